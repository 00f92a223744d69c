"""Undo the scanner's option of giving each echo a series of its own."""

from collections.abc import Sequence

import numpy as np

from ..scanned_series import ScannedImage, ScannedSeries
from .repeats import unlike

_SHARED = (
    "ImageType", "ImageTypeText", "FlipAngle", "RepetitionTimeExcitation", "MTState", "ScanOptions",
    "SequenceVariant",
)  # fmt: skip
_SAME_START = 2.0  # seconds, by which the stated times of one scan's echoes may differ
_SAME_MM = 0.01  # by which the affines of its echoes may differ
_LEAST_SPACING = 0.0005  # seconds between two echoes; a repeat at "minimum TE" differs by less


def _contrast(series: ScannedSeries, image: ScannedImage) -> list[object]:
    """Return what the echoes of one scan share, by the rules or else by the headers."""
    stated = [series.rule.get(key, image.header.get(key)) for key in _SHARED]
    return [*stated, series.protocol and series.protocol.mt, series.identity]


def _is_numbered_next(series: ScannedSeries, following: ScannedSeries) -> bool:
    last, first = series.images[-1].header, following.images[0].header
    return bool(first.get("EchoNumber") == last.get("EchoNumber", 1) + 1)


def _began_at_once(series: ScannedSeries, following: ScannedSeries) -> bool:
    starts = [time for time in (series.time, following.time) if time is not None]
    return len(starts) == 2 and abs(starts[0] - starts[1]) < _SAME_START


def _continues(series: ScannedSeries, following: ScannedSeries) -> bool:
    """Tell whether the only image of a series is the next echo of another.

    Its echo number may say so. Or it differs from the last echo in nothing but a later echo time.
    """
    if not series.kind or series.kind != following.kind or len(following.images) != 1:
        return False
    last, first = series.images[-1], following.images[0]
    one_set = "Set" in series.rule and series.rule["Set"] == following.rule.get("Set")
    one_name = series.name == following.name or series.protocol_name == following.protocol_name
    if not (one_name or one_set) or _contrast(series, last) != _contrast(following, first):
        return False
    if _is_numbered_next(series, following):
        return True
    spacing = first.header.get("EchoTime", 0) - last.header.get("EchoTime", float("inf"))
    same_grid = last.shape == first.shape and np.allclose(last.affine, first.affine, atol=_SAME_MM)
    return spacing >= _LEAST_SPACING and same_grid and not unlike(series, following)


def join_echoes(session: Sequence[ScannedSeries]) -> None:
    """Move each such echo into the series of its first echo."""
    wanted = [series for series in session if series.kind]
    wanted.sort(key=lambda series: (series.images[0].header.get("EchoTime", 0), series.number))
    for series in wanted:
        starts = [one for one in wanted if one is not series and _continues(one, series)]
        if not starts:
            continue
        # Of several repeats, it belongs to the last one that began before it.
        start = min(
            starts, key=lambda one: (one.number > series.number, abs(one.number - series.number))
        )
        if not (_is_numbered_next(start, series) or _began_at_once(start, series)):
            start.unchecked.append(
                "its echoes were scanned one by one, and are taken to share a gain"
            )
        start.images += series.images
        start.faults += series.faults
        series.faults = []
        series.leave(f"echo {len(start.images)} of series {start.number}, and imported with it")
