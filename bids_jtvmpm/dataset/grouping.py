"""Decide which images of a session are fitted together, and what their outputs are called."""

import contextlib

from ..errors import InputError
from .filters import SERIES_SUFFIXES
from .names import stem
from .series import ROLE, contrast_of, grouped
from .sidecars import Scan

_SHARED = ("task", "ce", "rec", "dir", "run", "inv", "chunk")


def _tail(scan: Scan) -> str:
    """Return ``acq`` without the name of the contrast: ``hires`` for ``acq-PDwhires``."""
    return ROLE.sub("", scan.name.get("acq") or "", count=1)


def _gives_r1(scans: list[Scan]) -> bool:
    weightings = set()
    for scan in scans:
        with contextlib.suppress(InputError):  # reported later, with all the other problems
            if (contrast := contrast_of(scan)) and not contrast.mt:
                weightings.add(contrast.t1_weighting)
    return len(weightings) > 1


def _by_protocol(scans: list[Scan]) -> list[tuple[str, list[Scan]]]:
    """Split by ``acq`` where it names protocols, not where it names the contrasts of one."""
    acq = scans[0].name.get("acq") or ""
    if scans[0].name.suffix == "MEGRE":
        groups = grouped(scans, lambda scan: scan.name.get("acq"))
        return [(group[0].name.get("acq") or "", group) for group in groups]
    groups = grouped(scans, _tail)
    if len(groups) > 1 and sum(map(_gives_r1, groups)) > 1:
        return [(_tail(group[0]), group) for group in groups]
    return [(acq if all(scan.name.get("acq") == acq for scan in scans) else "", scans)]


def acquisitions_in(
    session: dict[str, str], scans: list[Scan]
) -> list[tuple[dict[str, str], list[Scan]]]:
    """Return the output entities and the images of each acquisition. No two share entities."""
    found: dict[str, tuple[dict[str, str], list[Scan]]] = {}
    for suffix in SERIES_SUFFIXES:
        own = [scan for scan in scans if scan.name.suffix == suffix]
        for group in grouped(own, lambda scan: tuple(map(scan.name.get, _SHARED))):
            named = group[0].name.entities
            for acq, members in _by_protocol(group):
                entities = session | {key: named[key] for key in _SHARED if key in named}
                entities |= {"acq": acq} if acq else {}
                while stem(entities) in found:
                    entities["acq"] = entities.get("acq", "") + suffix
                found[stem(entities)] = entities, members
    return list(found.values())
