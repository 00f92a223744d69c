"""Put the series of an acquisition in order, and name them by what their metadata say."""

import dataclasses
from collections.abc import Sequence

from ...bids.sidecars import Scan
from ...errors import InputError, Problems
from ...grouping import grouped
from ..plan import EchoSeries
from .echoes import CORRECT, MAX_ECHOES, ROLE, by_name, check_doubles, read_named_series, run_of
from .runs import series_in, unlike_repeats

MAX_SERIES = 32  # in one acquisition
_SAME_ECHO_TIME = 1e-4  # seconds; shifts the ratio of two signals by 0.2 % in brain at 3 T


def _contradicts(label: str, claim: str, all_claims: list[str]) -> bool:
    """Tell whether the contrast that a name claims, such as ``t1w``, rules out this label."""
    role = label[:3].lower()
    if not claim or claim == role:
        return False
    if "mtw" in (claim, role):
        return True
    # A middle angle may be called T1w or PDw, and several series may all share one of the two.
    return role != "mid" and all_claims.count(claim) == 1


def _labelled(distinct: list[EchoSeries], claims: dict[EchoSeries, str]) -> list[EchoSeries]:
    """Return PDw, any angles between, T1w and MTw, in that order and with those labels.

    The metadata decide. ``claims`` are the contrasts that the file names give, or "".
    """
    weighted = [(series.contrast, series) for series in distinct if series.contrast]
    ordered = sorted(weighted, key=lambda pair: pair[0].t1_weighting)
    without_mt = [series for contrast, series in ordered if not contrast.mt]
    with_mt = [series for contrast, series in ordered if contrast.mt]
    labels = []
    if len(without_mt) == 1:  # with nothing to compare it to, the name decides
        labels = ["T1w" if claims[without_mt[0]] == "t1w" else "PDw"]
    elif without_mt:
        middle = [f"mid{number}" for number in range(1, len(without_mt) - 1)]
        labels = ["PDw", *middle, "T1w"]
    for number in range(1, len(with_mt) + 1):
        labels.append("MTw" if number == 1 else f"MTw{number}")

    problems = Problems()
    labelled = []
    for series, label in zip(without_mt + with_mt, labels, strict=True):
        if _contradicts(label, claims[series], list(claims.values())):
            problems.add(
                f"{series.images[0]}: by FlipAngle, RepetitionTimeExcitation and MTState this "
                f"series is {label}, which contradicts its name. {CORRECT}"
            )
        labelled.append(dataclasses.replace(series, label=label))
    problems.raise_any()
    return labelled


def _claim(scan: Scan) -> str:
    """Return in lower case the contrast that an image's ``acq`` names, or ""."""
    word = ROLE.search(scan.name.get("acq") or "")
    return word[0].lower() if word else ""


def _repeats(first_scans: dict[EchoSeries, Scan]) -> list[EchoSeries]:
    """Return the series that measure an earlier one again, by their metadata and their names."""
    repeats = []
    alike = grouped(first_scans, lambda series: (series.contrast, _claim(first_scans[series])))
    for original, *others in alike:
        earlier = first_scans[original]
        for series in others:
            later = first_scans[series]
            # Within a run, another flip index with the same angle means a copied sidecar.
            same_flip = later.name.get("flip") == earlier.name.get("flip")
            if run_of(later) != run_of(earlier) or same_flip:
                repeats.append(series)
    return repeats


def _with_repeats(
    distinct: list[EchoSeries], run_of_repeat: dict[EchoSeries, int]
) -> list[EchoSeries]:
    """Append the repeats, each labelled by the series that it repeats and by its run."""
    series = list(distinct)
    for original in distinct:
        repeats = [repeat for repeat in run_of_repeat if repeat.contrast == original.contrast]
        for count, repeat in enumerate(repeats, 2):
            run = run_of_repeat[repeat]
            label = f"{original.label}run{run}"
            if run < 0 or label in (other.label for other in series):
                label = f"{original.label}scan{count}"
            series.append(dataclasses.replace(repeat, label=label, repeats=original.label))
    return series


def _check_together(all_series: Sequence[EchoSeries], distinct: Sequence[EchoSeries]) -> None:
    """Refuse series that are each valid, but from which together no sound map follows."""
    problems = Problems()
    for alike in grouped(distinct, lambda series: series.contrast):
        if len(alike) == 1:
            continue
        first, second = alike[:2]
        problems.add(
            f"{first.images[0]}: has the same FlipAngle, repetition time and MTState as "
            f"{second.images[0].name}. If it is a repeat, choose one with --bids-filter-file, "
            "or use both with --combine-runs; else give the right values with --metadata."
        )
    times = [time for series in all_series for time in series.echo_times]
    if any(len(series.images) > 1 for series in all_series):
        for series in all_series:
            if not series.echo_times:
                problems.add(f"{series.images[0]}: EchoTime is missing. Give it with --metadata.")
    elif times and max(times) - min(times) > _SAME_ECHO_TIME:
        problems.add(
            f"{all_series[0].images[0]}: the series have one echo each but differ in EchoTime, so "
            f"T2* decay would bias every map. {CORRECT}"
        )
    elif len(distinct) == 1:
        problems.add(
            f"{all_series[0].images[0]}: a single image gives no map. Check that the other echoes "
            "and contrasts share its entities and pass --bids-filter-file."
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
    with problems.collect():
        check_doubles(groups)
    first_scans: dict[EchoSeries, Scan] = {}
    for group in groups:
        with problems.collect():
            first_scans |= dict.fromkeys(read_named_series(group), group[0])
    problems.raise_any()
    if unlike := unlike_repeats(series_in(scans)):
        raise InputError(unlike)
    run_of_repeat = {}
    if combine:
        run_of_repeat = {series: run_of(first_scans[series]) for series in _repeats(first_scans)}
    distinct = [series for series in first_scans if series not in run_of_repeat]
    _check_together(list(first_scans), distinct)
    if distinct[0].contrast:
        distinct = _labelled(distinct, {series: _claim(first_scans[series]) for series in distinct})
    return tuple(_with_repeats(distinct, run_of_repeat))
