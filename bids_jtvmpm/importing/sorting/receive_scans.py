"""Pair the head and body receive scans, and link each pair to the series that it serves."""

from collections.abc import Sequence

from ...errors import Problems
from ...grouping import grouped
from ..scanned_series import BidsFile, Measurement, ScannedSeries, nearest, number_runs
from .kinds import coil_of


def _normalised(series: ScannedSeries) -> bool:
    """Tell whether a series had prescan normalisation."""
    return "NORM" in series.images[0].filters


def _is_one_volume(series: ScannedSeries) -> bool:
    """Tell whether there is one magnitude image for each echo. We take the first."""
    times = [image.header.get("EchoTime") for image in series.magnitudes]
    return 0 < len(times) == len(set(times))


def _body_scan(
    head: ScannedSeries, scans: Sequence[ScannedSeries], weighted: Sequence[ScannedSeries]
) -> ScannedSeries | None:
    """Return the nearest body-coil scan on the same side of every weighted series, if any."""
    bodies = [series for series in scans if coil_of(series) == "body"]
    beside = [
        body
        for body in bodies
        if not any(
            (series.position < head.position) != (series.position < body.position)
            for series in weighted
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
    if any(head.rule.get("Serves") == "previous" for head in heads):
        side = [head for head in heads if head.position > series.position]
    else:
        side = [head for head in heads if head.position <= series.position]
    if not side and not any("Serves" in head.rule for head in heads):
        raise heads[0].question(
            f"no receive scan comes before series {series.number}, so each may serve the series "
            "before it or the next",
            Serves='<"previous" or "next">',
        )
    return nearest(side or heads, series)


def _shared_label(files: Sequence[BidsFile], entity: str) -> str:
    """Return the label that all files have for an entity, or an empty one if they differ."""
    labels = {file.entities.get(entity, "") for file in files}
    return labels.pop() if len(labels) == 1 else ""


def _pair(head: ScannedSeries, body: ScannedSeries | None, served: list[BidsFile]) -> Measurement:
    """Name a head scan, and its body scan if it has one, after the files that they serve."""
    acq = _shared_label(served, "acq")
    rec = _shared_label(served, "rec")
    files = []
    for coil, series in (("head", head), ("body", body)):
        if series:
            entities = {"acq": coil + acq, "rec": rec}
            files.append(BidsFile(series, series.magnitudes[0], "RB1COR", entities, serves=served))
    return files


def sort_receive(
    session: Sequence[ScannedSeries], collections: Sequence[Measurement], problems: Problems
) -> list[Measurement]:
    """Return the receive scans that serve the magnitudes of these collections."""
    scans = [series for series in session if series.kind == "RB1COR" and _is_one_volume(series)]
    for scan in scans:
        if coil_of(scan) is None:
            question = scan.question("the headers do not name its coil", Coil='<"head" or "body">')
            problems.add(*question.problems)
    heads = [scan for scan in scans if coil_of(scan) == "head"]
    magnitudes = [file for files in collections for file in files if file.image.part == "mag"]
    weighted = [file for file in magnitudes if file.suffix != "MEGRE"] or magnitudes

    served: dict[ScannedSeries, list[BidsFile]] = {}
    for files in grouped(weighted, lambda file: file.series):
        with problems.collect():
            if head := _head_scan(files[0].series, heads):
                served.setdefault(head, []).extend(files)

    pairs = []
    for head in heads:
        if head in served or not weighted:
            body = _body_scan(head, scans, [file.series for file in weighted])
            pairs.append(_pair(head, body, served.get(head, [])))
    used = {file.series for pair in pairs for file in pair}
    for scan in scans:
        if scan not in used and not problems.found:
            scan.leave("a receive scan that no imported series follows, with the same NORM filter")
    number_runs(pairs)
    return pairs
