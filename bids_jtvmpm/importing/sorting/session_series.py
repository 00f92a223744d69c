"""Decide what each series of a session becomes."""

import collections
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ...errors import Exit, InputError, Problems
from ..known_sequences import KnownSequence, look_up
from ..rules import Rules, apply_rule, matches, pick_images, rule_for
from ..scanned_series import BidsFile, Measurement, ScannedSeries
from .b0_scans import sort_field_maps
from .b1_scans import METHODS, sort_transmit
from .broken import set_aside_broken
from .collections import sort_echoes
from .joining import join_echoes
from .kinds import drop_computed, find_receive_pairs, other_sequence, recognise
from .linking import link_field_maps, link_transmit
from .receive_scans import sort_receive
from .visit import check_one_visit

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Instructions:
    """What the user has said about the series, beyond their headers."""

    rules: Rules
    sequences: list[KnownSequence]
    skip: Collection[int] = ()
    join_studies: bool = False

    def recognise(self, series: ScannedSeries) -> None:
        """Give a series its rule, its known sequence and its kind."""
        if series.number in self.skip:
            series.leave("by --skip")
            series.faults.clear()
            return
        series.rule = rule_for(series, self.rules)
        if series.images:
            series.sequence = look_up(series.images[0].sequence, self.sequences)
        series.kind, reason = recognise(series, self.sequences)
        if not series.kind:
            series.leave(reason)
        elif reason:
            series.why.insert(0, reason)
        if series.rule.get("Kind") == "ignore":
            series.faults.clear()

    def of_no_use(self, sample: ScannedSeries) -> bool:
        """Tell from a few slices that no further image could make us want a series."""
        self.recognise(sample)
        left_by_user = sample.number in self.skip or "Kind" in sample.rule
        return not sample.kind and (left_by_user or bool(other_sequence(sample)))


def _recognise_all(session: Sequence[ScannedSeries], instructions: Instructions) -> None:
    if unknown := set(instructions.skip) - {series.number for series in session}:
        raise InputError(
            f"--skip {min(unknown)}: the source has no such series. List them with --dry-run.",
            code=Exit.USAGE,
        )
    for pattern in instructions.rules:
        if not any(matches(pattern, series) for series in session):
            log.warning("The rule for %r fits no series of this session.", pattern)
    for series in session:
        instructions.recognise(series)
    join_echoes(session)
    find_receive_pairs(session)
    of_echoes = [series for series in session if series.kind == "echoes" and series.magnitudes]
    names = collections.Counter(series.name for series in of_echoes)
    for series in of_echoes:
        series.namesake = names[series.name] > 1


def _apply_rules(session: Sequence[ScannedSeries], problems: Mapping[str, Problems]) -> None:
    """Choose the images of each series that we want, and give them the values of its rule."""
    for series in (series for series in session if series.kind):
        with problems[series.kind].collect():
            pick_images(series)
            if series.kind == "echoes" and "Images" not in series.rule:
                drop_computed(series)
            apply_rule(series)


def _spare_kinds(all_series: Sequence[Measurement], transmit: Sequence[Measurement]) -> set[str]:
    """Return the kinds of calibration scan on which no map of this session would rest."""
    if not all_series:  # then the calibration scans are what the user came for
        return set()
    if all(files[0].suffix == "MEGRE" for files in all_series):
        return {*METHODS, "B0"}
    if not transmit:
        return {"B0"}
    best = min(METHODS.index(scan[0].suffix) for scan in transmit)
    return {*METHODS[best + 1 :], *(["B0"] if METHODS[best] != "TB1EPI" else [])}


def sort_session(
    session: Sequence[ScannedSeries], instructions: Instructions, problems: Problems
) -> list[BidsFile]:
    """Return the images of the dataset. What stands in their way is added to ``problems``."""
    session = sorted(session, key=lambda series: series.position)
    by_kind: dict[str, Problems] = collections.defaultdict(Problems)
    _recognise_all(session, instructions)
    set_aside_broken(session, by_kind)
    _apply_rules(session, by_kind)

    echoes = [series for series in session if series.kind == "echoes"]
    all_series = sort_echoes(echoes, by_kind["echoes"])
    transmit = [scan for kind in METHODS for scan in sort_transmit(kind, session, by_kind[kind])]
    field_maps = sort_field_maps(session, by_kind["B0"])
    receive = sort_receive(session, all_series, by_kind["RB1COR"])
    link_transmit(all_series, transmit)
    link_field_maps(transmit, field_maps)

    files = [file for files in (*all_series, *transmit, *field_maps, *receive) for file in files]
    used, spare = {file.series for file in files}, _spare_kinds(all_series, transmit)
    for series in session:
        if not series.kind or series in used:
            continue
        if not by_kind[series.kind].found:
            series.leave(f"part of a scan of the kind {series.kind}, and not needed")
        elif series.kind in spare:
            series.leave(f"a scan of the kind {series.kind} with an open question, and not needed")
    try:
        wanted = [series for series in session if series.kind or series.replaced]
        check_one_visit(wanted, instructions.join_studies)
    except InputError as error:  # which explains all other problems
        problems.add(*error.problems)
        return []
    problems.add(*(text for kind in by_kind if kind not in spare for text in by_kind[kind].found))
    return files
