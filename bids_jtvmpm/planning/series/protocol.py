"""Put the series of an acquisition in order, and name them by what their metadata say."""

import dataclasses
from collections.abc import Sequence

from ...bids.sidecars import Scan
from ...errors import InputError, Problems
from ...grouping import grouped
from ..plan import EchoSeries
from .echoes import CORRECT, MAX_ECHOES, ROLE, by_name, check_doubles, read_named_series, run_of

MAX_SERIES = 32
_SAME_ECHO_TIME = 1e-4  # seconds; shifts the ratio of two signals by 0.2 % in brain at 3 T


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
                f"is {label}, which contradicts its name. {CORRECT}"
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
            f"decay would bias every map. {CORRECT}"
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
    with problems.collect():
        check_doubles(groups)
    named: dict[EchoSeries, Scan] = {}
    for group in groups:
        with problems.collect():
            named |= dict.fromkeys(read_named_series(group), group[0])
    problems.raise_any()
    repeats = {one: run_of(named[one]) for one in _repeats(named)} if combine else {}
    distinct = [one for one in named if one not in repeats]
    _check_together(list(named), distinct)
    if distinct[0].contrast:
        distinct = _labelled(distinct, {one: _role(named[one]) for one in distinct})
    return tuple(_with_repeats(distinct, repeats))
