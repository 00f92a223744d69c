"""Follow the transmitter's reference voltage, to which every flip angle is proportional.

At 7 T the voltage is often set by hand after a first B1 scan, which then no longer describes the
series. Siemens states it as ``TxRefAmp``.
"""

import math
from collections.abc import Sequence

from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding
from .signal_keys import VOLTAGE

_ROUNDING = 0.005  # relative; a smaller difference is one of the digits that a sidecar keeps
_GREATEST_RATIO = 3.0  # between two voltages of one session; real ones at 7 T reach 1.95


def _voltage(scan: Scan) -> float | None:
    value = scan.value(VOLTAGE.key)
    return value if value and value > 0 else None


def _ratio(scan: Scan, base: Scan) -> float:
    """Return the voltage of one image over that of another, or 1 if either is not stated."""
    own, of_base = _voltage(scan), _voltage(base)
    if not own or not of_base or math.isclose(own, of_base, rel_tol=_ROUNDING):
        return 1.0
    if max(own / of_base, of_base / own) > _GREATEST_RATIO:
        raise InputError(
            f"{scan.path}: {_both(scan, base)}, which no adjustment explains. Correct the sidecar. "
            f"If the voltage was the same, {_undoing([scan], base)}"
        )
    return own / of_base


def _both(scan: Scan, base: Scan) -> str:
    return (
        f"{VOLTAGE.key} is {_voltage(scan):g} V in {scan.path.name} and {_voltage(base):g} V in "
        f"{base.path.name}"
    )


def _undoing(scans: Sequence[Scan], base: Scan) -> str:
    return f"give this --metadata: {overriding(scans, {VOLTAGE.key: _voltage(base)})}."


def voltage_base(scans: Sequence[Scan]) -> Scan:
    """Return the image to whose voltage all others are referred: the first that states one."""
    return next(filter(_voltage, scans), scans[0])


def series_factor(scans: Sequence[Scan], base: Scan, notes: list[Finding]) -> float:
    """Return the factor on the flip angles of a series, and say so if it is not 1."""
    factor = _ratio(scans[0], base)
    if factor != 1:
        notes.append(
            Finding(
                "note" if math.isclose(factor, 1, rel_tol=VOLTAGE.relative) else "warn",
                "series_differ",
                f"{_both(scans[0], base)}, so its flip angles are multiplied by {factor:.3f} in "
                "all maps but MTR.",
                f"{VOLTAGE.cause.meaning}. The factor is right if the head stayed in the coil.",
                "If the person was placed anew, the adjustment has kept the angles as they were. "
                f"Then run again with --overwrite, and {_undoing(scans, base)}",
            )
        )
    return factor


def field_factor(b1_scans: Sequence[Scan], base: Scan, notes: list[Finding]) -> float:
    """Return the factor that brings a B1 scan's field to the voltage of the series, and say so.

    In another session the coil has another load, for which the voltage makes up.
    """
    first = b1_scans[0]
    if first.name.get("ses") != base.name.get("ses"):
        return 1.0
    factor = 1 / _ratio(first, base)
    if factor != 1:
        # The tool that made a map may have scaled it already.
        may_be_scaled = first.preferred and first.name.suffix == "TB1map"
        notes.append(
            Finding(
                "warn" if may_be_scaled else "note",
                "b1_voltage",
                f"{_both(first, base)}, so the B1 field is multiplied by {factor:.3f}.",
                "The transmitter was adjusted between the B1 scan and the series.",
                "If the map allows for that already, run again with --overwrite, and "
                f"{_undoing(b1_scans, base)}",
            )
        )
    return factor
