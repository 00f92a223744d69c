"""Sort echoes into series, and read the contrast and the echo times of each."""

import contextlib
import itertools
import math
import re
from typing import NamedTuple

from ...bids.filters import leaving_out
from ...bids.sidecars import Scan
from ...errors import InputError, Problems
from ...grouping import grouped
from ...images.reading import Storage
from ...physics.signal import Contrast
from ..plan import EchoSeries
from .sequence import is_in_slices

MAX_ECHOES = 256  # over all series of an acquisition
ROLE = re.compile("PDw|T1w|MTw", re.IGNORECASE)  # the contrast that an acq entity claims
CHOOSE = "Choose one with --bids-filter-file."
CORRECT = "Correct the sidecars or the names, or give the right values with --metadata."
_ECHO_SPACING = 3e-4  # seconds; images closer than this are repeats, not echoes
_ECHO_TIME_TOLERANCE = 1e-3  # relative; within it, two images state the same echo time
_MAX_FLIP_ANGLE = 90  # degrees
# Contrasts are compared for equality, so their values are rounded to so many decimals.
_ANGLE_DECIMALS = 4  # of degrees
_TIME_DECIMALS = 7  # of seconds


class _Echo(NamedTuple):
    """An image with its contrast, unless it is MEGRE, and its echo time in seconds, if known."""

    scan: Scan
    contrast: Contrast | None
    time: float | None


def _has_mt(scan: Scan) -> bool:
    """Tell whether an MT pulse ran, by ``MTState`` or else by the name. Refuse if they differ."""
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
    return scan.flag("MTState")  # refuses, since the key is missing


def contrast_of(scan: Scan) -> Contrast | None:
    """Return the weighting of one image, or None for MEGRE."""
    if scan.name.suffix == "MEGRE":
        return None
    problems = Problems()
    with problems.collect():
        angle = scan.number("FlipAngle")
        if angle > _MAX_FLIP_ANGLE:
            problems.add(
                f"{scan.path}: FlipAngle is {angle:g}, above {_MAX_FLIP_ANGLE} degrees. {CORRECT}"
            )
    with problems.collect():
        time = scan.repetition_time()
    with problems.collect():
        mt = _has_mt(scan)
    problems.raise_any()
    return Contrast(round(angle, _ANGLE_DECIMALS), round(time, _TIME_DECIMALS), mt)


def _echo_time(scan: Scan, alone: bool) -> float | None:
    """Return the echo time in seconds. An image that is ``alone`` in its series may lack one."""
    if alone and not scan.has("EchoTime") and not scan.name.get("echo"):
        return None
    return scan.number("EchoTime")


def _one_series(echoes: list[_Echo]) -> EchoSeries:
    """Put echoes in order of time, and refuse those that cannot come from one excitation."""
    echoes = sorted(echoes, key=lambda echo: echo.time or 0)
    first = echoes[0]
    problems = Problems()
    for scan, contrast, time in echoes:
        if first.contrast and contrast and contrast != first.contrast:
            problems.add(
                f"{scan.path}: FlipAngle, RepetitionTimeExcitation or MTState differ from those of "
                f"{first.scan.path.name}, another echo of the same series. {CORRECT}"
            )
        if contrast and time and time >= contrast.repetition_time:
            problems.add(
                f"{scan.path}: EchoTime {time:g} s is not below the repetition time "
                f"{contrast.repetition_time:g} s. {CORRECT}"
            )
    for echo, following in itertools.pairwise(echoes):
        if math.isclose(echo.time or 0, following.time or 0, rel_tol=_ECHO_TIME_TOLERANCE):
            problems.add(
                f"{echo.scan.path}: EchoTime is {echo.time:g} here and in "
                f"{following.scan.path.name}. Each echo needs its own; one sidecar may have been "
                "copied to all. Give them with --metadata."
            )
    problems.raise_any()
    return EchoSeries(
        label="MEGRE",  # a series with a contrast gets its label once all series are known
        images=tuple(echo.scan.path for echo in echoes),
        echo_times=tuple(echo.time for echo in echoes if echo.time is not None),
        contrast=first.contrast,
        storage=tuple(Storage(echo.scan.volume, echo.scan.imaginary) for echo in echoes),
        in_slices=is_in_slices(first.scan),
        in_volume=first.scan.text("MRAcquisitionType").upper() == "3D",
    )


def _runs_are_echoes(scans: list[Scan]) -> bool:
    """Tell whether each run holds one image of a contrast, at an echo time of its own."""
    with contextlib.suppress(InputError):  # reported later, with all the other problems
        by_contrast = grouped(scans, contrast_of)
        gaps = []
        for group in by_contrast:
            times = sorted(scan.number("EchoTime") for scan in group)
            gaps += [late - early for early, late in itertools.pairwise(times)]
        one_per_run = all(len(grouped(group, run_of)) == len(group) for group in by_contrast)
        return one_per_run and min(gaps, default=0) > _ECHO_SPACING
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
        if len(runs) > 1 and _runs_are_echoes(named):
            groups.append(named)
        else:
            groups += runs
    return sorted(groups, key=lambda group: min(map(run_of, group)))


def _by_echo(scans: list[Scan]) -> list[list[Scan]]:
    """Group the files that hold the same echo. As a rule, each group has one."""
    return grouped(scans, lambda scan: (scan.name.get("echo"), run_of(scan), scan.volume))


def check_doubles(groups: list[list[Scan]]) -> None:
    """Refuse echoes that exist twice, with a filter that keeps the plainest name of each."""
    echoes = [copies for group in groups for copies in _by_echo(group)]
    doubles = [copies for copies in echoes if len(copies) > 1]
    if not doubles:
        return
    kept = []
    spare = []
    separable = True
    for copies in echoes:
        names = [scan.name for scan in copies]
        plainest, *others = sorted(names, key=lambda name: len(name.entities))
        kept.append(plainest)
        spare += others
        if any(other.covers(plainest) for other in others):
            separable = False
    if separable:
        filter_text = leaving_out(spare, kept)
        remedy = f"Choose one, for instance with this --bids-filter-file: {filter_text}."
    else:
        remedy = "Remove one, since no --bids-filter-file tells them apart."
    first, second = doubles[0][:2]
    problem = f"{first.path}: the same echo also exists as {second.path.name}"
    if len(doubles) > 1:
        problem += f", and {len(doubles) - 1} more exist twice"
    raise InputError(f"{problem}. {remedy}")


def read_named_series(scans: list[Scan]) -> list[EchoSeries]:
    """Return the series in one of the groups that ``by_name`` gives; as a rule there is one."""
    problems = Problems()
    unique = [copies[0] for copies in _by_echo(scans)]  # check_doubles refuses the other copies
    echoes = []
    for scan in unique:
        of_scan = Problems()
        with of_scan.collect():
            contrast = contrast_of(scan)
        with of_scan.collect():
            time = _echo_time(scan, alone=len(unique) == 1)
        problems.add(*of_scan.found)
        if not of_scan.found:
            echoes.append(_Echo(scan, contrast, time))
    problems.raise_any()
    # Where names tell nothing apart, the echo index runs on through several series. So may
    # the volumes of a 4D file.
    unnamed = not (scans[0].name.get("acq") or scans[0].name.get("flip"))
    times_recur = len({echo.time for echo in echoes}) < len(echoes)
    stacked = scans[0].volume is not None
    if stacked or (unnamed and times_recur):
        return [_one_series(group) for group in grouped(echoes, lambda echo: echo.contrast)]
    return [_one_series(echoes)]
