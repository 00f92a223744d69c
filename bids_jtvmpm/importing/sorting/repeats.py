"""Choose among the repeats of a contrast. None gives way to another on a guess."""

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


def _as_scan(series: ScannedSeries, image: ScannedImage) -> Scan:
    """Return an image as the app will see it, named for messages."""
    path, name = Path(f"series {series.number}"), Name({"mt": "on"}, "")  # so MT pulses compare too
    return Scan(path, name, [], [Layer(path, name, image.header, level=0)])


def unlike(first: ScannedSeries, second: ScannedSeries) -> str:
    """Say in what the app's own comparison finds two series to differ, or return ""."""
    scans = [_as_scan(series, series.images[0]) for series in (first, second)]
    return "; ".join(map(str, differences(scans)))


def _check_headers(dropped: Stack, kept: Stack) -> None:
    """Ask before one stack replaces another whose headers differ from its own."""
    scans = [_as_scan(stack.series, stack.images[0]) for stack in (dropped, kept)]
    if found := differences(scans):
        raise kept.series.question(
            f"it has the contrast of series {dropped.series.number}, but is no repeat of it, since "
            f"{'; '.join(map(str, found))}",
            Set='"<a label that keeps it apart>"',
        )


def _check_level(dropped: Stack, kept: Stack) -> None:
    """Ask before a stack replaces a far brighter or darker one: a header may hide an MT pulse."""
    if all("MTState" in stack.series.rule for stack in (dropped, kept)):
        return
    levels = [mean_value(stack.images[0]) for stack in (dropped, kept)]
    if min(levels) < (1 - _SAME_LEVEL) * max(levels):
        darker = dropped if levels[0] < levels[1] else kept
        unsure = next(s for s in (darker, dropped, kept) if "MTState" not in s.series.rule)
        raise unsure.series.question(
            f"series {dropped.series.number} and {kept.series.number} have the same headers, but "
            f"series {darker.series.number} is {1 - min(levels) / max(levels):.0%} darker, so it "
            "may have an unmarked MT pulse",
            MTState="<true or false>",
        )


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
        _check_headers(dropped, repeat)
        _check_level(dropped, repeat)
        number = repeat.series.number
        dropped.give_way(f"replaced by its repeat, series {number}; --skip {number} would keep it")
    return kept
