"""Sort echoes into series."""

import contextlib
import itertools
import math
import re

from ...bids.filters import leaving_out
from ...bids.sidecars import Scan
from ...errors import InputError, Problems
from ...grouping import grouped
from ...images.reading import Storage
from ...physics.signal import Contrast
from ..plan import EchoSeries

MAX_ECHOES = 256  # over all series of an acquisition
ROLE = re.compile("PDw|T1w|MTw", re.IGNORECASE)
CHOOSE = "Choose one with --bids-filter-file."
CORRECT = "Correct the sidecars or the names, or give the right values with --metadata."
_ECHO_SPACING = 3e-4  # seconds; images closer than this are repeats, not echoes


def _has_mt(scan: Scan) -> bool:
    named = scan.name.get("mt")
    if scan.has("MTState"):
        state = scan.flag("MTState")
        if named and state != (named == "on"):
            raise InputError(
                f"{scan.path}: MTState is {str(state).lower()}, but the name says mt-{named}. "
                f"{CORRECT}"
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
    with problems.collect():
        if (angle := scan.number("FlipAngle")) > 90:
            problems.add(f"{scan.path}: FlipAngle is {angle:g}, above 90 degrees. {CORRECT}")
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
                f"{first.path.name}, another echo of the same series. {CORRECT}"
            )
        if other and time and time >= other.repetition_time:
            problems.add(
                f"{scan.path}: EchoTime {time:g} s is not below the repetition time "
                f"{other.repetition_time:g} s. {CORRECT}"
            )
    for (scan, _, time), (following, _, next_time) in itertools.pairwise(echoes):
        if math.isclose(time or 0, next_time or 0, rel_tol=1e-3):
            problems.add(
                f"{scan.path}: EchoTime is {time:g} here and in {following.path.name}. Each echo "
                "needs its own; one sidecar may have been copied to all. Give them with --metadata."
            )
    problems.raise_any()
    times = tuple(time for _, _, time in echoes if time is not None)
    storage = tuple(Storage(scan.volume, scan.imaginary) for scan, _, _ in echoes)
    paths = tuple(scan.path for scan, _, _ in echoes)
    return EchoSeries("MEGRE", paths, times, contrast, storage=storage)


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


def _by_echo(scans: list[Scan]) -> list[list[Scan]]:
    return grouped(scans, lambda scan: (scan.name.get("echo"), run_of(scan), scan.volume))


def check_doubles(groups: list[list[Scan]]) -> None:
    """Refuse echoes that exist twice, with a filter that keeps the plainest name of each."""
    echoes = [twins for group in groups for twins in _by_echo(group)]
    if not (doubles := [twins for twins in echoes if len(twins) > 1]):
        return
    ranked = [sorted((s.name for s in twins), key=lambda n: len(n.entities)) for twins in echoes]
    kept, spare = [names[0] for names in ranked], [name for names in ranked for name in names[1:]]
    remedy = f"Choose one, for instance with this --bids-filter-file: {leaving_out(spare, kept)}."
    if any(name.covers(names[0]) for names in ranked for name in names[1:]):
        remedy = "Remove one, since no --bids-filter-file tells them apart."
    first, second, *_ = doubles[0]
    raise InputError(
        f"{first.path}: the same echo also exists as {second.path.name}"
        + f", and {len(doubles) - 1} more exist twice" * (len(doubles) > 1)
        + f". {remedy}"
    )


def read_named_series(scans: list[Scan]) -> list[EchoSeries]:
    """Read one of the groups that ``by_name`` gives."""
    problems, echoes = Problems(), []
    twins = _by_echo(scans)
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
    # Where names tell nothing apart, the echo index runs on through several series. So may
    # the volumes of a 4D file.
    unnamed = not (scans[0].name.get("acq") or scans[0].name.get("flip"))
    stacked = scans[0].volume is not None
    if stacked or (unnamed and len({time for _, _, time in echoes}) < len(echoes)):
        return [_one_series(group) for group in grouped(echoes, lambda echo: echo[1])]
    return [_one_series(echoes)]
