"""Find which calibration scans belong to which images, by ``IntendedFor`` or by elimination."""

import os
import re
import urllib.parse
from collections.abc import Collection, Sequence
from pathlib import Path

from ...bids.sidecars import Scan
from ...errors import InputError
from ...grouping import grouped
from ..series.echoes import CHOOSE
from ..session import Session

_MEMBER = re.compile("^(tr1|tr2|anat|famp|sfam|head|body)", re.IGNORECASE)
_WITH_MEMBERS = ("TB1AFI", "TB1TFL", "TB1RFM", "RB1COR")


def member_and_tail(scan: Scan) -> tuple[str, str]:
    """Split ``acq`` into the image's part in its measurement and the rest: ``head``, ``PDw``.

    ``sfam``, for Siemens' scaled flip angle map, is another name of ``famp``.
    """
    acq = scan.name.get("acq") or ""
    match = _MEMBER.match(acq) if scan.name.suffix in _WITH_MEMBERS else None
    if not match:
        return "", acq
    member = match[0].lower().replace("sfam", "famp")
    return member, acq[match.end() :]


def measurements(scans: Sequence[Scan], suffixes: Collection[str]) -> list[list[Scan]]:
    """Group the images of these kinds into whole measurements."""

    def key(scan: Scan) -> tuple[str | None, ...]:
        shared = map(scan.name.get, ("ce", "rec", "dir", "run", "chunk", "desc"))
        return str(scan.path.parent), scan.name.suffix, member_and_tail(scan)[1], *shared

    return grouped((scan for scan in scans if scan.name.suffix in suffixes), key)


def namesakes(scan: Scan, session: Session) -> dict[str, Scan]:
    """Return by suffix the images in the same folder that have the same entities."""
    return {
        other.name.suffix: other
        for other in session.scans
        if other.path.parent == scan.path.parent and other.name.entities == scan.name.entities
    }


def targets(measurement: Sequence[Scan], session: Session) -> set[Path]:
    """Return the existing files of this session that ``IntendedFor`` names.

    A name holds its participant and session, so the datatype and the name decide, whether the
    link is a URI of any dataset or a path from any folder.
    """
    paths = set()
    for scan in measurement:
        value = scan.lookup("IntendedFor")[0]
        entries = value if isinstance(value, list) else [value]
        for entry in entries:
            parts = re.split(r"[/\\:]+", urllib.parse.unquote(str(entry)).strip())[-2:]
            path = session.folder.joinpath(*parts)
            if len(parts) == 2 and not {"", ".", ".."} & set(parts) and os.path.lexists(path):
                paths.add(path)
    return paths


def _of_run(pool: list[list[Scan]], run: str | None, session: Session) -> list[list[Scan]]:
    """Return the candidates of a run, if they are numbered as the session's series are."""
    runs = {candidate[0].name.get("run") for candidate in pool}
    if not runs <= session.runs:
        return []
    return [candidate for candidate in pool if candidate[0].name.get("run") == run]


def _from_derivatives(pool: list[list[Scan]]) -> list[list[Scan]]:
    return [candidate for candidate in pool if candidate[0].preferred]


def choose(
    candidates: Sequence[list[Scan]],
    served: Sequence[Scan],
    session: Session,
    hints: Collection[str] = (),
) -> list[Scan] | None:
    """Return the measurement meant for ``served``, or None; refuse if several could be.

    Those of ``--derivatives`` go first. A link decides. Without one, candidates that are linked
    to other files drop out. Then a name whose ``acq`` ends in one of ``hints`` goes
    first, and then the run of the first image.
    """
    images = {scan.path for scan in served}
    linked = []
    unlinked = []
    for candidate in candidates:
        paths = targets(candidate, session)
        if paths & images:
            linked.append(candidate)
        elif not paths:
            unlinked.append(candidate)
    pool = _from_derivatives(linked) or _from_derivatives(unlinked) or linked or unlinked
    hinted = [candidate for candidate in pool if member_and_tail(candidate[0])[1].lower() in hints]
    pool = hinted or pool
    pool = _of_run(pool, served[0].name.get("run"), session) or pool
    if len(pool) > 1:
        others = ", ".join(candidate[0].path.name for candidate in pool[1:])
        raise InputError(
            f"{pool[0][0].path}: this and {others} could each serve {min(images).name}. {CHOOSE} "
            "Or set IntendedFor with --metadata."
        )
    return pool[0] if pool else None
