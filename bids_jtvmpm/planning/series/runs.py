"""Decide what ``run`` means: a whole protocol again, one contrast again, or nothing at all."""

import contextlib
import itertools
from typing import NamedTuple

from ...bids.filters import leaving_out
from ...bids.sidecars import Scan
from ...errors import InputError
from ...grouping import grouped
from ...physics.maps import supported_maps
from ...physics.signal import Contrast
from .comparing import why_no_repeat
from .echoes import by_name, contrast_of, run_of


class Sorting(NamedTuple):
    """The images of one protocol: ``joined`` across runs, or left ``apart`` run by run.

    With a ``problem``, the joined ones are refused.
    """

    joined: list[Scan]
    apart: list[Scan]
    problem: str = ""


def contrasts_in(scans: list[Scan]) -> list[Contrast]:
    """Return the contrasts that can be read, each once."""
    contrasts = []
    for scan in scans:
        with contextlib.suppress(InputError):  # reported later, with all the other problems
            contrasts.append(contrast_of(scan))
    return [contrast for contrast in dict.fromkeys(contrasts) if contrast]


def _maps(scans: list[Scan]) -> set[str]:
    """Return the names of the R1, M0 and MT maps that these images would give."""
    return set(supported_maps(contrasts_in(scans)))


def _name(scans: list[Scan]) -> tuple[str | None, ...]:
    """Return the entities that name a series, apart from its run."""
    return tuple(map(scans[0].name.get, ("acq", "flip", "mt")))


def unlike_repeats(all_series: list[list[Scan]]) -> str:
    """Return the refusal of series that share a contrast and are no repeats, or else ""."""
    unlike = [
        (later, reason)
        for earlier, *others in grouped(all_series, lambda series: contrast_of(series[0]))
        for later in others
        if (reason := why_no_repeat(earlier[0], later[0]))
    ]
    if not unlike:
        return ""
    spare = [scan for later, _ in unlike for scan in later]
    kept = [scan for series in all_series for scan in series if scan not in spare]
    text = leaving_out([scan.name for scan in spare], [scan.name for scan in kept])
    return (
        f"{spare[0].path}: {unlike[0][1]} Leave out one of them, for instance with this "
        f"--bids-filter-file: {text}."
    )


def series_in(scans: list[Scan]) -> list[list[Scan]]:
    """Return the images of each series, earlier runs first. Refuse an unreadable contrast."""
    return [series for group in by_name(scans) for series in grouped(group, contrast_of)]


def _repeated(spare: list[Scan], scans: list[Scan]) -> str:
    """Return the refusal of runs that can be joined in several ways; ``spare`` are the repeats."""
    kept = [scan for scan in scans if scan not in spare]
    text = leaving_out([scan.name for scan in spare], [scan.name for scan in kept])
    return (
        f"{spare[0].path}: the runs complete one another in more than one way, since only some "
        "series were repeated or each has its own run. Fit all of them with --combine-runs, or "
        f"leave out the later scans with this --bids-filter-file: {text}. To keep a later scan, "
        "name the earlier run there."
    )


def _combined(scans: list[Scan], runs: list[list[Scan]]) -> Sorting:
    """Join all runs for ``--combine-runs``, unless two of them are different protocols."""
    whole = [(run, set(contrasts_in(run))) for run in runs if "R1" in _maps(run)]
    for (first, ours), (second, theirs) in itertools.combinations(whole, 2):
        if not (ours <= theirs or theirs <= ours):
            problem = (
                f"{second[0].path}: this run and that of {first[0].path.name} differ in FlipAngle, "
                "repetition time or MTState, so neither repeats the other. Drop --combine-runs."
            )
            return Sorting(joined=scans, apart=[], problem=problem)
    with contextlib.suppress(InputError):  # reported later, with all the other problems
        if len(whole) > 1 and (problem := unlike_repeats(series_in(scans))):
            return Sorting(joined=scans, apart=[], problem=f"{problem} Or drop --combine-runs.")
    return Sorting(joined=scans, apart=[])


def sort_runs(scans: list[Scan], combine: bool) -> Sorting:
    """Join the runs of a protocol where there is only one way to, or where the user asks."""
    runs = grouped(sorted(scans, key=run_of), run_of)
    if combine:
        return _combined(scans, runs)
    all_apart = Sorting(joined=[], apart=scans)
    all_joined = Sorting(joined=scans, apart=[])
    if len(runs) == 1:
        return all_apart

    run_is_echo = any(len(grouped(group, run_of)) > 1 for group in by_name(scans))
    try:
        all_series = series_in(scans)
    except InputError:  # the runs that can be read may be whole, and the others are refused
        return all_apart
    repeated: list[Scan] = []  # the images of every series but the first of its contrast
    for alike in grouped(all_series, lambda series: contrast_of(series[0])):
        for series in alike[1:]:
            repeated += series
    if run_is_echo and not repeated:
        return all_joined
    if scans[0].name.suffix == "MEGRE" or not _maps(scans):
        return all_apart

    # A whole run gives by itself all the maps that the runs give together, except perhaps MTR.
    needed = _maps(scans) - {"MTR"}
    whole = [run for run in runs if _maps(run) and _maps(run) >= needed]
    names_differ = len(set(map(_name, all_series))) == len(all_series)
    if not repeated and (not whole or (len(whole) == 1 and names_differ)):
        return all_joined
    if not whole or run_is_echo:
        problem = unlike_repeats(all_series) or _repeated(repeated, scans)
        return Sorting(joined=scans, apart=[], problem=problem)
    partial = [scan for run in runs if not _maps(run) for scan in run]
    apart = [scan for scan in scans if scan not in partial]
    problem = _incomplete(partial, apart, unlike_repeats(all_series)) if partial else ""
    return Sorting(joined=partial, apart=apart, problem=problem)


def _incomplete(partial: list[Scan], others: list[Scan], unlike: str) -> str:
    """Return the refusal of a partial run beside whole ones. An ``unlike`` one cannot join them."""
    text = leaving_out([scan.name for scan in partial], [scan.name for scan in others])
    remedy = "Leave" if unlike else "Fit it with the whole run by --combine-runs, or leave"
    return (
        f"{partial[0].path}: this run holds only part of the protocol, and gives no R1 or MT map "
        f"by itself. {remedy} it out with this --bids-filter-file: {text}. To use it in place of "
        "the earlier scan, name that run there."
    )
