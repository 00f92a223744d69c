"""Decide which images of a session are fitted together, and what their outputs are called."""

from collections.abc import Iterator
from typing import NamedTuple

from ...bids.filters import SERIES_SUFFIXES
from ...bids.names import stem
from ...bids.sidecars import Scan
from ...grouping import grouped
from .echoes import ROLE, run_of
from .runs import contrasts_in, sort_runs

# Images that differ in one of these entities belong to different acquisitions.
_SHARED = ("task", "ce", "rec", "dir", "inv", "chunk")


class Collection(NamedTuple):
    """The output entities and the images of one acquisition; with a ``problem`` it is refused."""

    entities: dict[str, str]
    scans: list[Scan]
    problem: str = ""


def _tail(scan: Scan) -> str:
    """Return ``acq`` without the name of the contrast: ``hires`` for ``acq-PDwhires``."""
    return ROLE.sub("", scan.name.get("acq") or "", count=1)


def _gives_r1(scans: list[Scan]) -> bool:
    """Tell whether the images hold two weightings without MT pulse."""
    return len({contrast.t1_weighting for contrast in contrasts_in(scans) if not contrast.mt}) > 1


def _by_protocol(scans: list[Scan]) -> list[tuple[str, list[Scan]]]:
    """Split by ``acq`` where it names protocols, not where it names the contrasts of one.

    Each group of images comes with the ``acq`` of its outputs.
    """
    if scans[0].name.suffix == "MEGRE":
        groups = grouped(scans, lambda scan: scan.name.get("acq"))
        return [(group[0].name.get("acq") or "", group) for group in groups]
    groups = grouped(scans, _tail)
    if len(groups) > 1 and sum(map(_gives_r1, groups)) > 1:
        return [(_tail(group[0]), group) for group in groups]
    acq = scans[0].name.get("acq") or ""
    shared = all(scan.name.get("acq") == acq for scan in scans)
    return [(acq if shared else "", scans)]


def _collections(scans: list[Scan], combine: bool) -> Iterator[Collection]:
    """Sort images that differ in ``acq`` and ``run`` at most, and name them by those two."""
    apart = []
    for acq, members in _by_protocol(scans):
        sorting = sort_runs(members, combine)
        apart += sorting.apart
        if sorting.joined:
            one_run = not combine and len(grouped(sorting.joined, run_of)) == 1
            run = sorting.joined[0].name.entities.get("run", "") if one_run else ""
            yield Collection({"acq": acq, "run": run}, sorting.joined, sorting.problem)
    for group in grouped((scan for scan in scans if scan in apart), run_of):
        for acq, members in _by_protocol(group):
            yield Collection({"acq": acq, "run": group[0].name.entities.get("run", "")}, members)


def acquisitions_in(session: dict[str, str], scans: list[Scan], combine: bool) -> list[Collection]:
    """Return the acquisitions of a session. No two share entities."""
    by_stem: dict[str, Collection] = {}
    for suffix in SERIES_SUFFIXES:
        of_suffix = [scan for scan in scans if scan.name.suffix == suffix]
        for group in grouped(of_suffix, lambda scan: tuple(map(scan.name.get, _SHARED))):
            shared = {key: group[0].name.entities.get(key, "") for key in _SHARED}
            for collection in _collections(group, combine):
                merged = session | shared | collection.entities
                entities = {key: value for key, value in merged.items() if value}
                while stem(entities) in by_stem:  # such as an MPM and a MEGRE of one session
                    entities["acq"] = entities.get("acq", "") + suffix
                by_stem[stem(entities)] = collection._replace(entities=entities)
    return list(by_stem.values())
