"""Sort echoes into series, and name the series by what their metadata say."""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from ..errors import InputError, Problems
from ..physics.signal import Contrast
from .plan import EchoSeries
from .sidecars import Scan

MAX_ECHOES = 256  # over all series of an acquisition
MAX_SERIES = 32
ROLE = re.compile("PDw|T1w|MTw", re.IGNORECASE)
CHOOSE = "Choose one with --bids-filter-file."
_CORRECT = "Correct the sidecars or the names, or give the right values with --metadata."
_SAME_ECHO_TIME = 1e-4  # seconds; shifts the ratio of two signals by 0.2 % in brain at 3 T

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Group items by key, in order of first appearance."""
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _has_mt(scan: Scan) -> bool:
    named = scan.name.get("mt")
    if scan.has("MTState"):
        state = scan.flag("MTState")
        if named and state != (named == "on"):
            raise InputError(
                f"{scan.path}: MTState is {str(state).lower()}, but the name says mt-{named}. "
                f"{_CORRECT}"
            )
        return state
    if named or scan.name.suffix == "VFA":
        return named == "on"
    return scan.flag("MTState")


def contrast_of(scan: Scan) -> Contrast | None:
    """Return the weighting of one image, or None for MEGRE."""
    if scan.name.suffix == "MEGRE":
        return None
    problems = Problems()
    if "SSFP" in scan.text("PulseSequenceType").upper():
        problems.add(
            f"{scan.path}: PulseSequenceType is SSFP, and we model spoiled gradient echoes only. "
            "Leave it out with --bids-filter-file."
        )
    with problems.collect():
        if (angle := scan.number("FlipAngle")) > 90:
            problems.add(f"{scan.path}: FlipAngle is {angle:g}, above 90 degrees. {_CORRECT}")
    with problems.collect():
        time = scan.repetition_time()
    with problems.collect():
        mt = _has_mt(scan)
    problems.raise_any()
    return Contrast(round(angle, 4), round(time, 7), mt)


def _echo_time(scan: Scan, alone: bool) -> float | None:
    if alone and not scan.has("EchoTime") and not scan.name.get("echo"):
        return None
    return scan.number("EchoTime")


def _one_series(echoes: list[tuple[Scan, Contrast | None, float | None]]) -> EchoSeries:
    echoes = sorted(echoes, key=lambda echo: echo[2] or 0)
    first, contrast, _ = echoes[0]
    problems = Problems()
    for scan, other, time in echoes:
        if contrast and other and other != contrast:
            problems.add(
                f"{scan.path}: FlipAngle, RepetitionTimeExcitation or MTState differ from those of "
                f"{first.path.name}, another echo of the same series. {_CORRECT}"
            )
        if other and time and time >= other.repetition_time:
            problems.add(
                f"{scan.path}: EchoTime {time:g} s is not below the repetition time "
                f"{other.repetition_time:g} s. {_CORRECT}"
            )
    for (scan, _, time), (following, _, next_time) in itertools.pairwise(echoes):
        if math.isclose(time or 0, next_time or 0, rel_tol=1e-3):
            problems.add(
                f"{scan.path}: EchoTime is {time:g} here and in {following.path.name}. Each echo "
                "needs its own; one sidecar may have been copied to all. Give them with --metadata."
            )
    problems.raise_any()
    times = tuple(time for _, _, time in echoes if time is not None)
    return EchoSeries("MEGRE", tuple(scan.path for scan, _, _ in echoes), times, contrast)


def _read_named_series(scans: list[Scan]) -> list[EchoSeries]:
    """Read the images that share ``acq``, ``flip`` and ``mt``."""
    problems, echoes = Problems(), []
    twins = grouped(scans, lambda scan: scan.name.get("echo"))
    for first, second, *_ in (group for group in twins if len(group) > 1):
        problems.add(f"{first.path}: the same echo also exists as {second.path.name}. {CHOOSE}")
    for scan, *_ in twins:
        own = Problems()
        with own.collect():
            contrast = contrast_of(scan)
        with own.collect():
            time = _echo_time(scan, alone=len(twins) == 1)
        problems.add(*own.found)
        if not own.found:
            echoes.append((scan, contrast, time))
    problems.raise_any()
    # Where names tell nothing apart, the echo index runs on through several series.
    unnamed = not (scans[0].name.get("acq") or scans[0].name.get("flip"))
    if unnamed and len({time for _, _, time in echoes}) < len(echoes):
        return [_one_series(group) for group in grouped(echoes, lambda echo: echo[1])]
    return [_one_series(echoes)]


def _labelled(series: list[EchoSeries], hints: dict[EchoSeries, str]) -> list[EchoSeries]:
    """Return PDw, any angles between, T1w and MTw, in that order."""
    weighted = [(one.contrast, one) for one in series if one.contrast]
    ordered = sorted(weighted, key=lambda pair: pair[0].t1_weighting)
    plain = [one for contrast, one in ordered if not contrast.mt]
    saturated = [one for contrast, one in ordered if contrast.mt]
    labels = [f"mid{k}" for k in range(len(plain))]
    if plain:
        labels[-1] = "T1w"
    if len(plain) > 1 or (plain and hints[plain[0]] != "t1w"):
        labels[0] = "PDw"
    labels += [f"MTw{k + 1 if k else ''}" for k in range(len(saturated))]
    problems, named = Problems(), []
    for one, label in zip(plain + saturated, labels, strict=True):
        role, hint = label[:3].lower(), hints[one]
        # Several series may all be called T1w, or PDw, as long as none has a truer claim.
        shared = role != "mtw" and hint != "mtw" and list(hints.values()).count(hint) > 1
        if hint and hint != role and not (shared or (role == "mid" and hint != "mtw")):
            problems.add(
                f"{one.images[0]}: by FlipAngle, RepetitionTimeExcitation and MTState this series "
                f"is {label}, which contradicts its name. {_CORRECT}"
            )
        named.append(dataclasses.replace(one, label=label))
    problems.raise_any()
    return named


def _check_together(series: Sequence[EchoSeries]) -> None:
    problems = Problems()
    for first, second, *_ in (g for g in grouped(series, lambda s: s.contrast) if len(g) > 1):
        problems.add(
            f"{first.images[0]}: has the same FlipAngle, repetition time and MTState as "
            f"{second.images[0].name}. If it is a repeat, choose one with --bids-filter-file; "
            "else give the right values with --metadata."
        )
    times = [time for one in series for time in one.echo_times]
    if any(len(one.images) > 1 for one in series):
        for one in (one for one in series if not one.echo_times):
            problems.add(f"{one.images[0]}: EchoTime is missing. Give it with --metadata.")
    elif times and max(times) - min(times) > _SAME_ECHO_TIME:
        problems.add(
            f"{series[0].images[0]}: the series have one echo each but differ in EchoTime, so T2* "
            f"decay would bias every map. {_CORRECT}"
        )
    elif len(series) == 1:
        problems.add(
            f"{series[0].images[0]}: a single image gives no map. Check that the other echoes and "
            "contrasts share its entities and pass --bids-filter-file."
        )
    problems.raise_any()


def read_series(scans: list[Scan]) -> tuple[EchoSeries, ...]:
    """Return the series of one acquisition, the reference first, or refuse."""
    groups = grouped(scans, lambda scan: tuple(map(scan.name.get, ("acq", "flip", "mt"))))
    if len(scans) > MAX_ECHOES or len(groups) > MAX_SERIES:
        raise InputError(
            f"{scans[0].path}: one of {len(scans)} images in {len(groups)} series, and the limits "
            f"are {MAX_ECHOES} and {MAX_SERIES}. Select fewer with --bids-filter-file."
        )
    problems = Problems()
    hints: dict[EchoSeries, str] = {}
    for group in groups:
        with problems.collect():
            word = ROLE.search(group[0].name.get("acq") or "")
            hints |= dict.fromkeys(_read_named_series(group), word[0].lower() if word else "")
    problems.raise_any()
    series = list(hints)
    _check_together(series)
    return tuple(_labelled(series, hints) if series[0].contrast else series)
