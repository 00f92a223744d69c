"""Sort echoes into series, and name the series by what their metadata say."""

import collections
import contextlib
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
_ECHO_SPACING = 3e-4  # seconds; images closer than this are repeats, not echoes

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


def _runs_are_echoes(scans: list[Scan]) -> bool:
    """Tell whether each run holds one image of a contrast, at an echo time of its own."""
    with contextlib.suppress(InputError):  # reported later, with all the other problems
        trains = grouped(scans, contrast_of)
        times = [sorted(scan.number("EchoTime") for scan in train) for train in trains]
        gaps = [late - early for own in times for early, late in itertools.pairwise(own)]
        apart = all(len(grouped(train, run_of)) == len(train) for train in trains)
        return apart and min(gaps, default=0) > _ECHO_SPACING
    return False


def run_of(scan: Scan) -> int:
    """Return the number of an image's run, or −1 if its name has none."""
    return int(scan.name.get("run") or -1)


def by_name(scans: list[Scan]) -> list[list[Scan]]:
    """Group by ``acq``, ``flip``, ``mt`` and ``run``, unless that stands for the echo.

    Earlier runs come first.
    """
    groups = []
    for named in grouped(scans, lambda scan: tuple(map(scan.name.get, ("acq", "flip", "mt")))):
        runs = grouped(named, run_of)
        groups += [named] if len(runs) > 1 and _runs_are_echoes(named) else runs
    return sorted(groups, key=lambda group: min(map(run_of, group)))


def _read_named_series(scans: list[Scan]) -> list[EchoSeries]:
    """Read one of the groups that ``by_name`` gives."""
    problems, echoes = Problems(), []
    twins = grouped(scans, lambda scan: (scan.name.get("echo"), scan.name.get("run")))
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


def _role(scan: Scan) -> str:
    word = ROLE.search(scan.name.get("acq") or "")
    return word[0].lower() if word else ""


def _repeats(series: dict[EchoSeries, Scan]) -> list[EchoSeries]:
    """Return those that measure an earlier one again, by their metadata and their names."""
    found = []
    for first, *others in grouped(series, lambda one: (one.contrast, _role(series[one]))):
        run, flip = run_of(series[first]), series[first].name.get("flip")
        # Within a run, another flip index with the same angle means a copied sidecar.
        found += [
            o for o in others if run_of(series[o]) != run or series[o].name.get("flip") == flip
        ]
    return found


def _with_repeats(distinct: list[EchoSeries], repeats: dict[EchoSeries, int]) -> list[EchoSeries]:
    """Append the repeats, each labelled by the series that it repeats and by its run."""
    series = list(distinct)
    for original in distinct:
        own = [one for one in repeats if one.contrast == original.contrast]
        for count, one in enumerate(own, 2):
            label = f"{original.label}run{repeats[one]}"
            if repeats[one] < 0 or label in (other.label for other in series):
                label = f"{original.label}scan{count}"
            series.append(dataclasses.replace(one, label=label, repeats=original.label))
    return series


def _check_together(series: Sequence[EchoSeries], distinct: Sequence[EchoSeries]) -> None:
    problems = Problems()
    for first, second, *_ in (g for g in grouped(distinct, lambda s: s.contrast) if len(g) > 1):
        problems.add(
            f"{first.images[0]}: has the same FlipAngle, repetition time and MTState as "
            f"{second.images[0].name}. If it is a repeat, choose one with --bids-filter-file, "
            "or use both with --combine-runs; else give the right values with --metadata."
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
    elif len(distinct) == 1:
        problems.add(
            f"{series[0].images[0]}: a single image gives no map. Check that the other echoes and "
            "contrasts share its entities and pass --bids-filter-file."
        )
    problems.raise_any()


def read_series(scans: list[Scan], combine: bool) -> tuple[EchoSeries, ...]:
    """Return the series of one acquisition, the reference first and repeats last, or refuse."""
    groups = by_name(scans)
    if len(scans) > MAX_ECHOES or len(groups) > MAX_SERIES:
        raise InputError(
            f"{scans[0].path}: one of {len(scans)} images in {len(groups)} series, and the limits "
            f"are {MAX_ECHOES} and {MAX_SERIES}. Select fewer with --bids-filter-file."
        )
    problems = Problems()
    named: dict[EchoSeries, Scan] = {}
    for group in groups:
        with problems.collect():
            named |= dict.fromkeys(_read_named_series(group), group[0])
    problems.raise_any()
    repeats = {one: run_of(named[one]) for one in _repeats(named)} if combine else {}
    distinct = [one for one in named if one not in repeats]
    _check_together(list(named), distinct)
    if distinct[0].contrast:
        distinct = _labelled(distinct, {one: _role(named[one]) for one in distinct})
    return tuple(_with_repeats(distinct, repeats))
