"""Bring images to one intensity scale, where their sidecars give the factors.

Philips stores each series with a scale of its own. dcm2niix writes either the floating-point
values, which compare, or the displayed ones: those times rescale slope times scale slope.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from ...bids.json_files import as_flag
from ...bids.names import listed
from ...bids.sidecars import Scan, overriding
from ...errors import InputError
from ...findings import Finding

_IS_FLOAT = "UsePhilipsFloatNotDisplayScaling"
_SLOPES = ("PhilipsRescaleSlope", "PhilipsScaleSlope")
SCALE_KEYS = (_IS_FLOAT, *_SLOPES)
_TOLERANCE = 1e-4  # relative, between equal factors; sidecars give six digits
_FACTOR_RANGE = (1e-20, 1e20)  # a product of the slopes beyond it counts as not given


def _is_float(scan: Scan) -> bool | None:
    """Tell whether an image holds floating-point values, not displayed ones; None if unstated."""
    return as_flag(scan.lookup(_IS_FLOAT)[0])


def _display_factor(scan: Scan) -> float | None:
    """Return displayed over floating-point value, if the sidecar gives it."""
    for key in _SLOPES:
        if scan.has(key) and scan.value(key) is None:
            raise InputError(
                f"{scan.lookup(key)[1]}: {key} is {scan.text(key)!r:.60}, not one number with a "
                "decimal point. Correct the sidecar, or give the value with --metadata."
            )
    product = math.prod(scan.value(key) or 0 for key in _SLOPES)
    return product if _FACTOR_RANGE[0] < product < _FACTOR_RANGE[1] else None


def stored_value_of(displayed: float, scan: Scan) -> float | None:
    """Return what a displayed value became in a Philips image that holds floating-point values."""
    factor = _display_factor(scan)
    return displayed / factor if factor and _is_float(scan) else None


def _factors(scans: Sequence[Scan]) -> list[float]:
    """Return each image's values over the floating-point ones, up to a common factor."""
    kinds = [_is_float(scan) for scan in scans]
    slopes = [_display_factor(scan) for scan in scans]
    alike = all(math.isclose(slope or 0, slopes[0] or 0, rel_tol=_TOLERANCE) for slope in slopes)
    if alike and len(set(kinds)) == 1:
        return [1.0] * len(scans)
    any_displayed = False in kinds
    factors = []
    for scan, is_float, slope in zip(scans, kinds, slopes, strict=True):
        displayed = is_float is False
        lacks_kind = is_float is None and (slope or any_displayed)
        lacks_slope = displayed and not slope
        if lacks_kind or lacks_slope:
            raise InputError(
                f"{scan.path}: the Philips scaling differs between the images, and this one lacks "
                f"{_IS_FLOAT} or one of {' and '.join(_SLOPES)}. Convert all with dcm2niix -p y. "
                "If that was done, say so with this --metadata: "
                f"{overriding(scans, {_IS_FLOAT: 1})}. For displayed values, give 0 there, and "
                "both slopes."
            )
        factors.append(slope if displayed and slope else 1.0)
    return factors


def common_scales(scans: Sequence[Scan], notes: list[Finding]) -> dict[Path, float]:
    """Return the factor that brings each image to the scale of the first, and note any in use."""
    factors = _factors(scans)
    scales = {}
    for scan, factor in zip(scans, factors, strict=True):
        same = math.isclose(factor, factors[0], rel_tol=_TOLERANCE)
        scales[scan.path] = 1.0 if same else factors[0] / factor
    if changed := {path: scale for path, scale in scales.items() if scale != 1}:
        values = ", ".join(dict.fromkeys(f"{scale:.4g}" for scale in changed.values()))
        notes.append(
            Finding(
                "note",
                "rescaled",
                f"Multiplied by {values} to the scale of {scans[0].path.name}: "
                f"{listed(list(changed))}.",
                f"They hold Philips' displayed values, with other {' or '.join(_SLOPES)}.",
            )
        )
    return scales
