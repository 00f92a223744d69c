"""Pair the head and body receive scans, and link each pair to the series that it serves."""

from collections.abc import Sequence

from ...errors import Problems
from ...grouping import grouped
from ..scanned_series import BidsFile, Measurement, ScannedSeries, nearest, number_runs
from .kinds import coil_of


def _normalised(series: ScannedSeries) -> bool:
    return "NORM" in series.images[0].filters


def _is_one_volume(series: ScannedSeries) -> bool:
    """Tell whether there is one magnitude image for each echo. We take the first."""
    times = [image.header.get("EchoTime") for image in series.magnitudes]
    return 0 < len(times) == len(set(times))


def _body_scan(
    head: ScannedSeries, scans: Sequence[ScannedSeries], echoes: Sequence[ScannedSeries]
) -> ScannedSeries | None:
    """Return the nearest body-coil scan on the same side of every weighted series, if any."""
    bodies = [one for one in scans if coil_of(one) == "body"]
    beside = [
        body
        for body in bodies
        if not any(
            (one.position < head.position) != (one.position < body.position) for one in echoes
        )
    ]
    distortion = set(head.images[0].filters) - {"NORM"}
    alike = [body for body in beside if set(body.images[0].filters) - {"NORM"} == distortion]
    return nearest(alike or beside, head)


def _head_scan(series: ScannedSeries, heads: Sequence[ScannedSeries]) -> ScannedSeries | None:
    """Return the last head-coil scan before a series, of those filtered like it."""
    heads = [head for head in heads if _normalised(head) == _normalised(series)]
    heads = [head for head in heads if head.images[0].filters == series.images[0].filters] or heads
    if len(heads) <= 1:
        return next(iter(heads), None)
    after = any(head.rule.get("Serves") == "previous" for head in heads)
    side = [head for head in heads if (head.position > series.position) == after]
    if not side and not any("Serves" in head.rule for head in heads):
        raise heads[0].question(
            f"no receive scan comes before series {series.number}, so each may serve the series "
            "before it or the next",
            Serves='<"previous" or "next">',
        )
    return nearest(side or heads, series)


def sort_receive(
    series: Sequence[ScannedSeries], collections: Sequence[Measurement], problems: Problems
) -> list[Measurement]:
    """Return the receive scans that serve the magnitudes of these collections."""
    scans = [one for one in series if one.kind == "RB1COR" and _is_one_volume(one)]
    for one in (one for one in scans if coil_of(one) is None):
        question = one.question("the headers do not name its coil", Coil='<"head" or "body">')
        problems.add(*question.problems)
    heads = [one for one in scans if coil_of(one) == "head"]
    magnitudes = [target for each in collections for target in each if target.image.part == "mag"]
    weighted = [target for target in magnitudes if target.suffix != "MEGRE"] or magnitudes
    served: dict[ScannedSeries, list[BidsFile]] = {}
    for targets in grouped(weighted, lambda target: target.series):
        with problems.collect():
            if head := _head_scan(targets[0].series, heads):
                served.setdefault(head, []).extend(targets)
    found = []
    for head in (head for head in heads if head in served or not weighted):
        targets = served.get(head, [])
        tails = {target.entities.get("acq", "") for target in targets}
        recs = {target.entities.get("rec", "") for target in targets}
        tail, rec = (labels.pop() if len(labels) == 1 else "" for labels in (tails, recs))
        body = _body_scan(head, scans, [target.series for target in weighted])
        found.append(
            [
                BidsFile(
                    one,
                    one.magnitudes[0],
                    "RB1COR",
                    {"acq": coil + tail, "rec": rec},
                    serves=targets,
                )
                for coil, one in (("head", head), ("body", body))
                if one
            ]
        )
    used = {target.series for each in found for target in each}
    for one in (one for one in scans if one not in used and not problems.found):
        one.leave("a receive scan that no imported series follows, with the same NORM filter")
    number_runs(found)
    return found
