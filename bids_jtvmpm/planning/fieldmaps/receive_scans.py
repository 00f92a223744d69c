"""Give each series its receive calibration."""

import dataclasses
from collections.abc import Sequence

from ...bids.filters import RECEIVE_SUFFIXES
from ...bids.sidecars import Scan
from ...errors import InputError
from ...findings import Finding
from ...images.reading import Storage
from ..plan import EchoSeries, ReceiveScan
from ..series.echoes import ROLE
from ..series.scaling import common_scales
from ..session import Session
from .links import choose, measurements, member_and_tail, targets

_REMEDY = 'Complete the set, or leave all out with --bids-filter-file: {"rb1": {"suffix": []}}.'


def _read(scans: list[Scan]) -> ReceiveScan:
    if scans[0].name.suffix == "RB1map" and len(scans) == 1:
        return ReceiveScan(scans[0].path, ready_made=True)
    coils = {member_and_tail(scan)[0]: scan.path for scan in scans}
    if "head" not in coils or len(scans) != len(coils.keys() & {"head", "body"}):
        raise InputError(
            f"{scans[0].path}: needs one acq-head image, and at most one acq-body. {_REMEDY}"
        )
    return ReceiveScan(coils["head"], coils.get("body"))


def read_receive(
    series: Sequence[EchoSeries], session: Session, notes: list[Finding]
) -> tuple[ReceiveScan, ...]:
    """Return one calibration per series, or none if there is nothing to correct with."""
    candidates, chosen = measurements(session.scans, RECEIVE_SUFFIXES), []
    for one in series:
        served, label = session.of(one), (one.repeats or one.label).lower()
        hints = {label, (served[0].name.get("acq") or "").lower()} - {""}
        # A scan named after another contrast never serves by elimination.
        eligible = [
            group
            for group in candidates
            if not (role := ROLE.search(member_and_tail(group[0])[1]))
            or role[0].lower() == label
            or targets(group, session) & set(one.images)
        ]
        chosen.append(choose(eligible, served, session, hints))
    found = [_read(group) for group in chosen if group]
    if not found:
        return ()
    if len(found) < len(series) or len({scan.kind for scan in found}) > 1:
        raise InputError(
            f"{found[0].image}: not every series has a receive calibration of this kind, and "
            f"correcting only some would bias R1 and MTsat. {_REMEDY}"
        )
    nothing_to_compare = len(set(found)) == 1 and not (found[0].body or found[0].ready_made)
    if nothing_to_compare or found[0].ready_made:
        return () if nothing_to_compare else tuple(found)
    scales = common_scales([scan for group in chosen for scan in group or ()], notes)
    return tuple(
        dataclasses.replace(scan, storage=tuple(Storage(scale=scales[p]) for p in scan.files()))
        for scan in found
    )
