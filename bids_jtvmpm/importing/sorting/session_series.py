"""Decide what each series of a session becomes."""

import logging
from collections.abc import Collection, Sequence

from ...errors import Exit, InputError, Problems
from ..rules import Rules, apply_rule, matches, rule_for
from ..scanned_series import BidsFile, Measurement, ScannedSeries, nearest
from . import se_ste
from .b0_scans import sort_field_maps
from .b1_scans import METHODS, sort_transmit
from .collections import sort_echoes
from .kinds import find_receive_pairs, recognise
from .receive_scans import sort_receive

log = logging.getLogger(__name__)


def _recognise_all(series: Sequence[ScannedSeries], rules: Rules, skip: Collection[int]) -> None:
    if unknown := set(skip) - {one.number for one in series}:
        raise InputError(
            f"--skip {min(unknown)}: the source has no such series. List them with --dry-run.",
            code=Exit.USAGE,
        )
    for pattern in (p for p in rules if not any(matches(p, one.name) for one in series)):
        log.warning("The rule for %r fits no series of this session.", pattern)
    for one in series:
        one.rule = rule_for(one, rules)
        one.kind, reason = recognise(one)
        one.why = [*filter(None, [reason]), *(one.why if one.kind else [])]
        if one.number in skip:
            one.leave("by --skip")
        if one.number in skip or one.rule.get("Kind") == "ignore":
            one.faults.clear()
    find_receive_pairs(series)


def _settings(series: ScannedSeries) -> list[object]:
    keys = "ImageType", "FlipAngle", "RepetitionTimeExcitation", "MTState", "ScanOptions"
    return [series.name, *map(series.images[0].header.get, keys)]


def _repeat_of(broken: ScannedSeries, series: Sequence[ScannedSeries]) -> ScannedSeries | None:
    """Return the whole series that was acquired in place of a broken one."""
    for one in (one for one in series if one.position > broken.position and one.kind):
        if not one.faults and _settings(one) == _settings(broken):
            return one
        if one.kind == "echoes" and broken.kind == "RB1COR":
            break  # the scans after it were made for another series
    return None


def _set_aside_broken(series: Sequence[ScannedSeries], problems: Problems) -> None:
    for one in series:
        if one.kind == "TB1EPI" and not one.faults and (cause := se_ste.shortfall(one)):
            one.faults.append(cause)
    for one in (one for one in series if one.faults and (one.kind or not one.images)):
        cause = one.faults[0] + (f" (and {len(one.faults) - 1} more)" if one.faults[1:] else "")
        if one.images and (repeat := _repeat_of(one, series)):
            one.leave(f"aborted, and repeated as series {repeat.number}: {cause}")
        else:
            problems.add(*one.refusal(cause).problems)
            one.leave("incomplete")


def _link_transmit(collections: Sequence[Measurement], transmit: Sequence[Measurement]) -> None:
    """Give each collection the nearest measurement of the best method."""
    best = min((each[0].suffix for each in transmit), key=METHODS.index, default="")
    candidates = [each for each in transmit if each[0].suffix == best]
    for collection in (each for each in collections if each[0].suffix != "MEGRE" and candidates):
        positions, filters = [t.series.position for t in collection], collection[0].image.filters

        def rank(each: Measurement, last: int = max(positions), own: object = filters) -> tuple:
            position = each[0].series.position
            return position > last, each[0].image.filters != own, abs(position - last)

        for target in min(candidates, key=rank):
            target.serves += [one for one in collection if one.image.part == "mag"]
    if any(each[0].serves for each in transmit):
        for each in (each for each in transmit if not each[0].serves):
            each[0].series.why.append("not linked, since another B1 scan serves")


def _link_field_maps(transmit: Sequence[Measurement], field_maps: Sequence[Measurement]) -> None:
    usable = {each[0].series: each for each in field_maps if each[0].suffix != "phase1"}
    for scan in (each for each in transmit if each[0].suffix == "TB1EPI"):
        if closest := nearest(usable, scan[0].series):
            field = usable[closest][0]
            field.serves += scan
            name = field.image.header.get("B0FieldIdentifier", f"series{closest.number}")
            for target in usable[closest]:
                target.sidecar["B0FieldIdentifier"] = name
            for target in scan:
                target.sidecar["B0FieldSource"] = target.image.header.get("B0FieldSource", name)


def sort_session(
    series: Sequence[ScannedSeries], rules: Rules, skip: Collection[int], problems: Problems
) -> list[BidsFile]:
    """Return the images of the dataset. What cannot be decided is added to ``problems``."""
    series = sorted(series, key=lambda one: one.position)
    _recognise_all(series, rules, skip)
    _set_aside_broken(series, problems)
    for one in (one for one in series if one.kind):
        with problems.collect():
            apply_rule(one)
    collections = sort_echoes([one for one in series if one.kind == "echoes"], problems)
    transmit, field_maps = sort_transmit(series, problems), sort_field_maps(series, problems)
    receive = sort_receive(series, collections, problems)
    _link_transmit(collections, transmit)
    _link_field_maps(transmit, field_maps)
    targets = [
        target for each in (*collections, *transmit, *field_maps, *receive) for target in each
    ]
    used = {target.series for target in targets}
    for one in (one for one in series if one.kind and one not in used and not problems.found):
        one.leave(f"part of a scan of the kind {one.kind}, but not needed, or without the rest")
    return targets
