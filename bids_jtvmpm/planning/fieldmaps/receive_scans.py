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
    """Plan one receive measurement: an RB1map, or a head-coil and perhaps a body-coil image."""
    if scans[0].name.suffix == "RB1map" and len(scans) == 1:
        return ReceiveScan(scans[0].path, ready_made=True)
    coils = {member_and_tail(scan)[0]: scan.path for scan in scans}
    if "head" not in coils or len(scans) != len(coils.keys() & {"head", "body"}):
        raise InputError(
            f"{scans[0].path}: needs one acq-head image, and at most one acq-body. {_REMEDY}"
        )
    return ReceiveScan(coils["head"], coils.get("body"))


def _choose_for(
    series: EchoSeries, candidates: list[list[Scan]], session: Session
) -> list[Scan] | None:
    """Return the receive measurement that serves one series, if any does."""
    served = session.of(series)
    label = (series.repeats or series.label).lower()
    acq = (served[0].name.get("acq") or "").lower()
    hints = {label, acq} - {""}
    eligible = []
    for candidate in candidates:
        _, tail = member_and_tail(candidate[0])
        role = ROLE.search(tail)
        # A scan named after another contrast serves only by a link, never by elimination.
        named_otherwise = role and role[0].lower() != label
        if not named_otherwise or targets(candidate, session) & set(series.images):
            eligible.append(candidate)
    return choose(eligible, served, session, hints)


def read_receive(
    all_series: Sequence[EchoSeries], session: Session, notes: list[Finding]
) -> tuple[ReceiveScan, ...]:
    """Return one calibration per series, or none if there is nothing to correct with."""
    candidates = measurements(session.scans, RECEIVE_SUFFIXES)
    choices = [_choose_for(series, candidates, session) for series in all_series]
    chosen = [measurement for measurement in choices if measurement]
    receive = [_read(measurement) for measurement in chosen]
    if not receive:
        return ()
    first = receive[0]
    if len(receive) < len(all_series) or len({scan.kind for scan in receive}) > 1:
        raise InputError(
            f"{first.image}: not every series has a receive calibration of this kind, and "
            f"correcting only some would bias R1 and MTsat. {_REMEDY}"
        )
    if first.ready_made:
        return tuple(receive)
    if len(set(receive)) == 1 and not first.body:  # one head-coil image has none to compare with
        return ()
    scales = common_scales([scan for measurement in chosen for scan in measurement], notes)
    scaled = []
    for calibration in receive:
        storage = tuple(Storage(scale=scales[path]) for path in calibration.files())
        scaled.append(dataclasses.replace(calibration, storage=storage))
    return tuple(scaled)
