"""Choose and check the B0 map that unwarps an SE/STE B1 scan."""

import math

from ...bids.sidecars import Scan
from ...errors import InputError
from ..plan import FieldMap
from ..session import Session
from .links import choose, measurements, namesakes

_TO_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577e6}  # the units that BIDS allows
_ECHO_TIME_TOLERANCE = 0.01  # relative, between a phase's echo time and its magnitude's


def _identifiers(b0: Scan, session: Session) -> set[str]:
    """Return the ``B0FieldIdentifier`` values of all images of one B0 map."""
    return {
        word for scan in namesakes(b0, session).values() for word in scan.words("B0FieldIdentifier")
    }


def _choose(epi: list[Scan], session: Session) -> Scan | None:
    """Return the field, phase difference or second phase of the B0 map that serves ``epi``."""
    candidates = [
        b0
        for b0 in measurements(session.scans, ("phasediff", "fieldmap", "phase2"))
        if b0[0].name.suffix != "phase2" or "phasediff" not in namesakes(b0[0], session)
    ]
    wanted = {word for scan in epi for word in scan.words("B0FieldSource")}
    if wanted and any(_identifiers(b0[0], session) for b0 in candidates):
        candidates = [b0 for b0 in candidates if wanted & _identifiers(b0[0], session)]
        if not candidates:
            raise InputError(
                f"{epi[0].path}: B0FieldSource is {', '.join(sorted(wanted))}, which is the "
                "B0FieldIdentifier of no B0 map."
            )
    # Converters link these maps to all sorts of scans, so the only one serves whatever it names.
    chosen = candidates[0] if len(candidates) == 1 else choose(candidates, epi, session)
    return chosen[0] if chosen else None


def _delta_te(b0: Scan, siblings: dict[str, Scan]) -> float:
    """Return the seconds between the two echoes of a B0 map, checked against its magnitudes."""
    if b0.name.suffix == "phasediff":
        keys = "EchoTime1 and EchoTime2"
        early = b0.number("EchoTime1")
        late = b0.number("EchoTime2")
    elif "phase1" in siblings:
        keys = "the two phases' values of EchoTime"
        early = siblings["phase1"].number("EchoTime")
        late = b0.number("EchoTime")
    else:
        raise InputError(f"{b0.path}: has no phase1 image.")
    agreements = [
        math.isclose(siblings[name].number("EchoTime"), time, rel_tol=_ECHO_TIME_TOLERANCE)
        for name, time in (("magnitude1", early), ("magnitude2", late))
        if name in siblings and siblings[name].has("EchoTime")
    ]
    if late <= early or not all(agreements):
        raise InputError(f"{b0.path}: {keys} are out of order, or contradict the magnitudes.")
    return late - early


def read_field_map(epi: list[Scan], session: Session) -> FieldMap | None:
    """Return the B0 map for SE/STE images, or None if there is none. Refuse one in doubt."""
    b0 = _choose(epi, session)
    if b0 is None:
        return None
    first = epi[0]
    siblings = namesakes(b0, session)
    magnitude = siblings.get("magnitude1") or siblings.get("magnitude")
    readout_time = first.number("TotalReadoutTime")
    direction = first.text("PhaseEncodingDirection")
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(f"{first.path}: PhaseEncodingDirection is not given as i, j or k, ±.")
    if magnitude is None:
        raise InputError(f"{b0.path}: has no magnitude image.")
    if b0.name.suffix == "fieldmap":
        to_hertz = _TO_HERTZ.get(b0.text("Units").lower())
        if to_hertz is None:
            raise InputError(f"{b0.path}: Units is not Hz, rad/s or T.")
        return FieldMap(b0.path, magnitude.path, None, direction, readout_time, to_hertz=to_hertz)
    delta_te = _delta_te(b0, siblings)
    first_phase = siblings["phase1"].path if b0.name.suffix == "phase2" else None
    return FieldMap(b0.path, magnitude.path, delta_te, direction, readout_time, first_phase)
