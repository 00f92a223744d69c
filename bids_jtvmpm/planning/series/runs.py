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
    found = []
    for scan in scans:
        with contextlib.suppress(InputError):  # reported later, with all the other problems
            found.append(contrast_of(scan))
    return [contrast for contrast in dict.fromkeys(found) if contrast]


def _maps(scans: list[Scan]) -> set[str]:
    return set(supported_maps(contrasts_in(scans)))


def _name(scans: list[Scan]) -> tuple[str | None, ...]:
    return tuple(map(scans[0].name.get, ("acq", "flip", "mt")))


def _repeated(spare: list[Scan], scans: list[Scan]) -> str:
    kept = [scan for scan in scans if scan not in spare]
    text = leaving_out([scan.name for scan in spare], [scan.name for scan in kept])
    return (
        f"{spare[0].path}: the runs complete one another in more than one way, since only some "
        "series were repeated or each has its own run. Fit all of them with --combine-runs, or "
        f"leave out the later scans with this --bids-filter-file: {text}. To keep a later scan, "
        "name the earlier run there."
    )


def _combined(scans: list[Scan], runs: list[list[Scan]]) -> Sorting:
    whole = [(run, set(contrasts_in(run))) for run in runs if "R1" in _maps(run)]
    for (first, ours), (second, theirs) in itertools.combinations(whole, 2):
        if not (ours <= theirs or theirs <= ours):
            return Sorting(
                scans,
                [],
                f"{second[0].path}: this run and that of {first[0].path.name} differ in FlipAngle, "
                "repetition time or MTState, so neither repeats the other. Drop --combine-runs.",
            )
    return Sorting(scans, [])


def sort_runs(scans: list[Scan], combine: bool) -> Sorting:
    """Join the runs of a protocol where there is only one way to, or where the user asks."""
    runs = grouped(sorted(scans, key=run_of), run_of)
    if combine:
        return _combined(scans, runs)
    if len(runs) == 1:
        return Sorting([], scans)
    named = by_name(scans)
    run_is_echo = any(len(grouped(group, run_of)) > 1 for group in named)
    try:
        series = [one for group in named for one in grouped(group, contrast_of)]
    except InputError:  # the runs that can be read may be whole, and the others are refused
        return Sorting([], scans)
    rivals = grouped(series, lambda one: contrast_of(one[0]))
    spare = [scan for _, *later in rivals for one in later for scan in one]
    if run_is_echo and not spare:
        return Sorting(scans, [])
    if scans[0].name.suffix == "MEGRE" or not _maps(scans):
        return Sorting([], scans)
    whole = [run for run in runs if _maps(run) >= _maps(scans) - {"MTR"} and _maps(run)]
    renamed = len(set(map(_name, series))) == len(series)
    if not spare and (not whole or (len(whole) == 1 and renamed)):
        return Sorting(scans, [])
    if not whole or run_is_echo:
        return Sorting(scans, [], _repeated(spare, scans))
    short = [scan for run in runs if not _maps(run) for scan in run]
    apart = [scan for scan in scans if scan not in short]
    return Sorting(short, apart, _incomplete(short, apart) if short else "")


def _incomplete(short: list[Scan], others: list[Scan]) -> str:
    text = leaving_out([scan.name for scan in short], [scan.name for scan in others])
    return (
        f"{short[0].path}: this run holds only part of the protocol, and gives no R1 or MT map by "
        "itself. Fit it with the whole run by --combine-runs, or leave it out with this "
        f"--bids-filter-file: {text}. To use it in place of the earlier scan, name that run there."
    )
