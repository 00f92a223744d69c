"""Choose among the repeats of a contrast. None gives way to another on a guess."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from ...bids.names import Name
from ...bids.sidecars import Layer, Scan
from ...planning.series.comparing import differences
from ..scanned_series import ScannedImage, ScannedSeries, nearest
from ..sources.nifti import mean_value
from .stacks import Stack

_SAME_LEVEL = 0.15  # relative; moving in the coil changes less, and an MT pulse takes over 25 %
_SAME_PLACE_MM = 30  # between the centres of a scan and of its repeat


def _as_scan(series: ScannedSeries, image: ScannedImage) -> Scan:
    """Return an image as the app will see it, named for messages."""
    path, name = Path(f"series {series.number}"), Name({"mt": "on"}, "")  # so MT pulses compare too
    return Scan(path, name, [], [Layer(path, name, image.header, level=0)])


def unlike(first: ScannedSeries, second: ScannedSeries) -> str:
    """Say in what the app's own comparison finds two series to differ, or return ""."""
    scans = [_as_scan(series, series.images[0]) for series in (first, second)]
    return "; ".join(map(str, differences(scans)))


def _check_alike(dropped: Stack, kept: Stack) -> None:
    """Ask before one stack replaces another whose headers or place differ from its own."""
    scans = [_as_scan(stack.series, stack.images[0]) for stack in (dropped, kept)]
    reasons = list(map(str, differences(scans)))
    if (apart := math.dist(dropped.images[0].centre, kept.images[0].centre)) > _SAME_PLACE_MM:
        reasons.append(f"it lies {apart:.0f} mm away")
    if reasons:
        raise kept.series.question(
            f"it has the contrast of series {dropped.series.number}, but is no repeat of it, since "
            f"{'; '.join(reasons)}",
            Set='"<a label that keeps it apart>"',
        )


def _level_ratio(first: Stack, second: Stack) -> float:
    """Return how bright one stack's first echo is against another's, or NaN if nothing tells."""
    level, other_level = (mean_value(stack.images[0]) for stack in (first, second))
    return other_level / level if level > 0 and other_level > 0 else math.nan


def _check_level(first: Stack, second: Stack, expected: float = 1.0) -> None:
    """Ask if a repeat is far brighter or darker than ``expected``: an MT pulse can go unmarked."""
    if all("MTState" in stack.series.rule for stack in (first, second)):
        return
    ratio = _level_ratio(first, second) / expected
    if (loss := 1 - min(ratio, 1 / ratio)) > _SAME_LEVEL:
        darker = first if ratio > 1 else second
        unsure = next(one for one in (darker, first, second) if "MTState" not in one.series.rule)
        raise unsure.series.question(
            f"series {first.series.number} and {second.series.number} have the same headers, but "
            f"series {darker.series.number} is {loss:.0%} darker, so it may have an unmarked MT "
            "pulse",
            MTState="<true or false>",
        )


def check_runs(contrasts: Sequence[Sequence[Stack]]) -> None:
    """Ask unless the level changes alike in every contrast from the first run to each other."""
    first, *others = zip(*contrasts, strict=True)
    for run in others if len(contrasts) > 1 else ():
        pairs = list(zip(first, run, strict=True))
        steadiest = min((_level_ratio(*pair) for pair in pairs), key=lambda one: abs(math.log(one)))
        for pair in pairs:
            _check_level(*pair, expected=steadiest)


def _base_name(series: ScannedSeries) -> str:
    """Return the name of a series' protocol, without what operators add to mark a repeat."""
    return re.sub(r"[\W_]|repeat|rpt|redo|run.?\d+|\d+$", "", series.protocol_name.lower())


def without_aborted(repeats: Sequence[Stack]) -> list[Stack]:
    """Leave the stacks that are only the start of another."""
    kept = []
    for stack in repeats:
        larger = [
            other.series
            for other in repeats
            if other.size > stack.size
            and set(stack.times) <= set(other.times)
            and _base_name(other.series) == _base_name(stack.series)
            and not unlike(stack.series, other.series)
        ]
        if whole := nearest(larger, stack.series):
            repeat = next(other for other in repeats if other.series is whole)
            if repeat.images[0].shape == stack.images[0].shape:  # or their means would differ
                _check_level(stack, repeat)
            stack.give_way(f"aborted: series {whole.number} is the same scan, and has more of it")
        else:
            kept.append(stack)
    return kept


def check_repeats(repeats: Sequence[Stack]) -> None:
    """Refuse stacks of one contrast that may be different scans: an MT pulse can go unmarked."""
    first = repeats[0]
    for other in repeats[1:]:
        stated = all("MTState" in stack.series.rule for stack in (first, other))
        if other.times != first.times:
            raise other.series.question(
                f"it has the contrast of series {first.series.number}, but other echo times",
                Set='"<a label for the scans that are fitted together>"',
            )
        if _base_name(other.series) != _base_name(first.series) and not stated:
            unsure = other if "MTState" not in other.series.rule else first
            raise unsure.series.question(
                f"series {first.series.number} and {other.series.number} differ in name but not in "
                "their headers, so one may be a repeat or have an unmarked MT pulse",
                MTState="<true or false>",
            )


def keep_repeats(repeats: Sequence[Stack], runs: int) -> list[Stack]:
    """Leave all but ``runs`` stacks. A scan that is done again at once was the bad one."""
    kept = list(repeats)
    while len(kept) > runs:
        gaps = [
            later.series.position - earlier.series.position for earlier, later in pairwise(kept)
        ]
        k = gaps.index(min(gaps))
        dropped, repeat = kept.pop(k), kept[k]
        _check_alike(dropped, repeat)
        _check_level(dropped, repeat)
        number = repeat.series.number
        dropped.give_way(f"replaced by its repeat, series {number}; --skip {number} would keep it")
    return kept
