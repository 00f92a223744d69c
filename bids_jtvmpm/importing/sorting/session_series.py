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


def _recognise_all(session: Sequence[ScannedSeries], rules: Rules, skip: Collection[int]) -> None:
    """Give each series its rule and its kind. The faults of one that the user leaves are void."""
    if unknown := set(skip) - {series.number for series in session}:
        raise InputError(
            f"--skip {min(unknown)}: the source has no such series. List them with --dry-run.",
            code=Exit.USAGE,
        )
    for pattern in rules:
        if not any(matches(pattern, series.name) for series in session):
            log.warning("The rule for %r fits no series of this session.", pattern)
    for series in session:
        series.rule = rule_for(series, rules)
        series.kind, reason = recognise(series)
        if not series.kind:
            series.why = []
        if reason:
            series.why.insert(0, reason)
        if series.number in skip:
            series.leave("by --skip")
        if series.number in skip or series.rule.get("Kind") == "ignore":
            series.faults.clear()
    find_receive_pairs(session)


def _settings(series: ScannedSeries) -> list[object]:
    """Return what a series and its repeat have in common."""
    keys = "ImageType", "FlipAngle", "RepetitionTimeExcitation", "MTState", "ScanOptions"
    return [series.name, *map(series.images[0].header.get, keys)]


def _repeat_of(broken: ScannedSeries, session: Sequence[ScannedSeries]) -> ScannedSeries | None:
    """Return the whole series that was acquired in place of a broken one."""
    later = [series for series in session if series.position > broken.position and series.kind]
    for series in later:
        if not series.faults and _settings(series) == _settings(broken):
            return series
        if series.kind == "echoes" and broken.kind == "RB1COR":
            break  # the scans after it were made for another series
    return None


def _set_aside_broken(session: Sequence[ScannedSeries], problems: Problems) -> None:
    """Leave each faulty series that we may need, and refuse it unless a whole repeat follows."""
    for series in session:
        if series.kind == "TB1EPI" and not series.faults:
            cause = se_ste.shortfall(series)
            if cause:
                series.faults.append(cause)
    # Without images, nothing tells whether we need a series.
    broken = [series for series in session if series.faults and (series.kind or not series.images)]
    for series in broken:
        cause = series.faults[0]
        if len(series.faults) > 1:
            cause += f" (and {len(series.faults) - 1} more)"
        repeat = _repeat_of(series, session) if series.images else None
        if repeat:
            series.leave(f"aborted, and repeated as series {repeat.number}: {cause}")
        else:
            problems.add(*series.refusal(cause).problems)
            series.leave("incomplete")


def _transmit_for(collection: Measurement, candidates: Sequence[Measurement]) -> Measurement:
    """Choose a B1 scan: from before the collection's end, then filtered alike, then nearest."""
    end = max(file.series.position for file in collection)

    def rank(scan: Measurement) -> tuple[bool, bool, int]:
        position = scan[0].series.position
        other_filters = scan[0].image.filters != collection[0].image.filters
        return position > end, other_filters, abs(position - end)

    return min(candidates, key=rank)


def _link_transmit(collections: Sequence[Measurement], transmit: Sequence[Measurement]) -> None:
    """Give each collection a B1 scan of the best method. R2* alone, from MEGRE, needs none."""
    if not transmit:
        return
    best_method = min((scan[0].suffix for scan in transmit), key=METHODS.index)
    candidates = [scan for scan in transmit if scan[0].suffix == best_method]
    for collection in collections:
        if collection[0].suffix != "MEGRE":
            magnitudes = [file for file in collection if file.image.part == "mag"]
            for file in _transmit_for(collection, candidates):
                file.serves += magnitudes
    if any(scan[0].serves for scan in transmit):
        for scan in transmit:
            if not scan[0].serves:
                scan[0].series.why.append("not linked, since another B1 scan serves")


def _link_field_maps(transmit: Sequence[Measurement], field_maps: Sequence[Measurement]) -> None:
    """Give each SE/STE scan the nearest B0 map, with which its distortion can be undone."""
    usable = {files[0].series: files for files in field_maps if files[0].suffix != "phase1"}
    se_ste_scans = [scan for scan in transmit if scan[0].suffix == "TB1EPI"]
    for scan in se_ste_scans:
        if closest := nearest(usable, scan[0].series):
            field = usable[closest][0]
            field.serves += scan
            name = field.image.header.get("B0FieldIdentifier", f"series{closest.number}")
            for file in usable[closest]:
                file.sidecar["B0FieldIdentifier"] = name
            for file in scan:
                file.sidecar["B0FieldSource"] = file.image.header.get("B0FieldSource", name)


def sort_session(
    session: Sequence[ScannedSeries], rules: Rules, skip: Collection[int], problems: Problems
) -> list[BidsFile]:
    """Return the images of the dataset. What cannot be decided is added to ``problems``."""
    session = sorted(session, key=lambda series: series.position)
    _recognise_all(session, rules, skip)
    _set_aside_broken(session, problems)
    for series in session:
        if series.kind:
            with problems.collect():
                apply_rule(series)

    collections = sort_echoes([series for series in session if series.kind == "echoes"], problems)
    transmit = sort_transmit(session, problems)
    field_maps = sort_field_maps(session, problems)
    receive = sort_receive(session, collections, problems)
    _link_transmit(collections, transmit)
    _link_field_maps(transmit, field_maps)

    measurements = [*collections, *transmit, *field_maps, *receive]
    files = [file for measurement in measurements for file in measurement]
    used = {file.series for file in files}
    for series in session:
        if series.kind and series not in used and not problems.found:
            series.leave(
                f"part of a scan of the kind {series.kind}, but not needed, or without the rest"
            )
    return files
