"""Check the metadata of a B1 measurement, and put its images in order."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .links import choose, measurements, member_and_tail
from .plan import FieldMap, Remark, TransmitScan
from .series import grouped
from .session import Session
from .sidecars import Scan, on_metadata

_REMEDY = "Correct it, give the right values with --metadata, or go without by --b1 none."
_ASSUMED_T1 = ((3.0, 7.0), (1.192, 1.633))  # tesla, seconds: the hMRI toolbox's values


def _members(scans: list[Scan], *names: str) -> list[Scan]:
    by_name = {member_and_tail(scan)[0]: scan for scan in scans}
    if sorted(by_name) != sorted(names) or len(scans) != len(names):
        wanted = " and ".join(f"acq-{name}" for name in names)
        raise InputError(f"{scans[0].path}: needs one image each of {wanted}. {_REMEDY}")
    return [by_name[name] for name in names]


def _namesakes(scan: Scan, others: Sequence[Scan]) -> dict[str, Scan]:
    """Return by suffix the images that have the same entities."""
    return {one.name.suffix: one for one in others if one.name.entities == scan.name.entities}


def _afi(scans: list[Scan]) -> TransmitScan:
    short, long = _members(scans, "tr1", "tr2")
    first, second = short.repetition_time(), long.repetition_time()
    if second < 1.5 * first:
        cause = "Converters often write one TR to both." if first == second else "Are they swapped?"
        raise InputError(
            f"{long.path}: RepetitionTimeExcitation is {second:g} s, and {first:g} s for acq-tr1, "
            f"but AFI needs a much longer second TR. {cause} {_REMEDY}"
        )
    if (angle := short.number("FlipAngle")) != long.number("FlipAngle"):
        raise InputError(f"{long.path}: FlipAngle differs from that of acq-tr1. {_REMEDY}")
    return TransmitScan("TB1AFI", (short.path, long.path), short.path, (angle,), second / first)


def _dam(scans: list[Scan]) -> TransmitScan:
    scans = sorted(scans, key=lambda scan: scan.number("FlipAngle"))
    angles = [scan.number("FlipAngle") for scan in scans]
    if len(scans) != 2 or not math.isclose(angles[1], 2 * angles[0], rel_tol=0.01):
        raise InputError(
            f"{scans[0].path}: the double-angle method needs two images with FlipAngle α and 2α, "
            f"not {angles}. {_REMEDY}"
        )
    return TransmitScan("TB1DAM", (scans[0].path, scans[1].path), scans[0].path, (angles[0],))


def _angle_map(scans: list[Scan]) -> TransmitScan:
    angles, *anatomy = _members(scans, *("famp", "anat")[: len(scans)])
    companion = anatomy[0].path if anatomy else None
    # The anatomical image may carry the readout's angle, not that of the preparation.
    return TransmitScan(
        angles.name.suffix, (angles.path,), companion, (angles.number("FlipAngle"),)
    )


def _field_map(epi: list[Scan], session: Session) -> FieldMap | None:
    """Return the B0 map for SE/STE images, or None if there is none. Refuse one in doubt."""
    candidates = measurements(session.scans, ("phasediff", "fieldmap"))
    # Converters link these maps to all sorts of scans, so the only one serves whatever it names.
    chosen = candidates[0] if len(candidates) == 1 else choose(candidates, epi, session)
    if chosen is None:
        return None
    b0, first = chosen[0], epi[0]
    siblings = _namesakes(b0, session.scans)
    magnitude = siblings.get("magnitude1") or siblings.get("magnitude")
    readout_time, direction = first.number("TotalReadoutTime"), first.text("PhaseEncodingDirection")
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(f"{first.path}: PhaseEncodingDirection is not given as i, j or k, ±.")
    if magnitude is None:
        raise InputError(f"{b0.path}: has no magnitude image.")
    delta_te = None
    if b0.name.suffix == "phasediff":
        times = b0.number("EchoTime1"), b0.number("EchoTime2")
        delta_te = times[1] - times[0]
        stated = [
            (siblings[name].number("EchoTime"), time)
            for name, time in zip(("magnitude1", "magnitude2"), times, strict=True)
            if name in siblings and siblings[name].has("EchoTime")
        ]
        if delta_te <= 0 or not all(math.isclose(*pair, rel_tol=0.01) for pair in stated):
            raise InputError(
                f"{b0.path}: EchoTime1 and EchoTime2 are out of order, or contradict the "
                "magnitudes."
            )
    elif b0.text("Units") != "Hz":
        raise InputError(f"{b0.path}: Units is not Hz.")
    return FieldMap(b0.path, magnitude.path, delta_te, direction, readout_time)


def _spin_and_stimulated(
    scans: list[Scan], session: Session, tesla: float | None, notes: list[Remark]
) -> TransmitScan:
    pairs = [
        sorted(pair, key=lambda scan: int(scan.name.get("echo") or 0))
        for pair in grouped(scans, lambda scan: scan.number("FlipAngle"))
    ]
    pairs.sort(key=lambda pair: pair[0].number("FlipAngle"))
    if len(pairs) < 3 or any([s.name.get("echo") for s in pair] != ["1", "2"] for pair in pairs):
        raise InputError(
            f"{scans[0].path}: SE/STE needs echo-1 and echo-2 for each of at least three values of "
            f"FlipAngle. {_REMEDY}"
        )
    field_map = None
    try:
        if (field_map := _field_map(scans, session)) is None:
            notes.append(
                on_metadata("The SE/STE B1 map is not unwarped: the session has no B0 map for it.")
            )
    except InputError as error:
        notes.append(on_metadata(f"The SE/STE B1 map is not unwarped. {error}"))
    return TransmitScan(
        "TB1EPI",
        tuple(pair[echo].path for echo in (0, 1) for pair in pairs),
        flip_angles=tuple(pair[0].number("FlipAngle") for pair in pairs),
        mixing_time=scans[0].number("MixingTime"),
        assumed_t1=float(
            np.interp(tesla or scans[0].number("MagneticFieldStrength"), *_ASSUMED_T1)
        ),
        field_map=field_map,
    )


def read_transmit(
    scans: list[Scan], session: Session, tesla: float | None, notes: list[Remark]
) -> TransmitScan:
    """Return the plan for one B1 measurement."""
    first = scans[0]
    match first.name.suffix:
        case "TB1AFI":
            return _afi(scans)
        case "TB1DAM":
            return _dam(scans)
        case "TB1TFL" | "TB1RFM":
            return _angle_map(scans)
        case "TB1EPI":
            return _spin_and_stimulated(scans, session, tesla, notes)
        case "TB1map" if len(scans) == 1:
            twins = _namesakes(first, session.scans)
            # Beside a B0 map of the same name, the magnitude image is that map's.
            own = "magnitude" in twins and "fieldmap" not in twins
            return TransmitScan("TB1map", (first.path,), twins["magnitude"].path if own else None)
        case "TB1map":
            raise InputError(f"{first.path}: also exists as {scans[1].path.name}. Remove one.")
    raise InputError(
        f"{first.path}: {first.name.suffix} scans are not supported. Add a TB1map made by another "
        "tool and select it with --bids-filter-file, or use --b1 none."
    )
