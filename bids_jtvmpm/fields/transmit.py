"""The transmit field on the grid of the maps: checked, smoothed, filled and registered."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.outline import depth_below
from ..geometry.registration import SKIPPED, Alignment, FixedImage, register
from ..geometry.volume import Volume
from ..planning.plan import TransmitScan
from .raw_transmit import raw_field
from .transmit_images import TransmitImages

_SMOOTHING_MM = 8.0  # FWHM, for a human head
_POSSIBLE = (0.15, 3.0)  # in a voxel; anything else is a hole
# Of the median over the head. The lowest falls with the field strength in tesla, since the
# transmitter is adjusted to the centre, and the periphery gets ever less.
_LOWEST, _HIGHEST = ((3.0, 7.0), (0.65, 0.45)), 1.4
_VOUCHED_FOR = (0.2, 2.5)  # the median, once the user has stated the unit or trusts the scan
_MIN_COVERAGE = 0.3  # of the head; with less, most of the field would be a guess
_MAX_JUMP = 0.3  # from the field's trend, in units of the nominal angle
_TREND_MM = 24.0  # FWHM of that trend
_PERCENT_ABOVE = 10  # a median above this is no ratio
_CENTRE_PERCENTILE = 85  # of the depth in the head
_WEAKER = 0.95  # the centre over the periphery
_CAUSES = {
    "TB1map": "It was read as percent or as a ratio, not degrees or scanner units, unless Units, "
    "--b1-units or --b1-scale says otherwise. Give the stored value that means the nominal angle "
    "with --b1-scale",
    "TB1AFI": "The acq-tr1 and acq-tr2 images may be swapped, or FlipAngle or a TR wrong. Rename "
    "the files, or correct the values with --metadata",
    "TB1DAM": "The two images may be swapped or scaled differently, or FlipAngle wrong. Correct "
    "the values with --metadata",
    "TB1TFL": "FlipAngle of acq-famp must be that of the preparation pulse, and the map in tenths "
    "of a degree; acq-anat and acq-famp may be swapped. Correct it with --metadata",
    "TB1RFM": "FlipAngle of acq-famp may be wrong, or acq-anat and acq-famp swapped. Correct it "
    "with --metadata",
    "TB1EPI": "The FlipAngle values may be halved, doubled or in reverse order, or the echoes "
    "swapped. Correct them with --metadata",
}


@dataclass(frozen=True, eq=False)
class TransmitField:
    """The ratio of actual to nominal flip angle, in the world of the reference series.

    ``coverage`` is the share of the head in which it was measured rather than filled in.
    """

    factor: Volume
    alignment: Alignment
    coverage: float
    details: dict[str, Any]


def _refusal(scan: TransmitScan, finding: str, may_be_right: bool = False) -> InputError:
    text = f"{scan.images[0]}: {finding}. {_CAUSES[scan.kind]}, or use --b1 none."
    if may_be_right:
        text += " If the field is really like this, vouch for it with --trust-b1."
    return InputError(text)


def _plausible(scan: TransmitScan, ratio: float) -> bool:
    return bool(np.interp(scan.field_strength or 3, *_LOWEST) <= ratio <= _HIGHEST)


def _nominal_value(scan: TransmitScan, units: str, median: float) -> float:
    """Return the value of the raw field that means the nominal angle."""
    if scan.kind != "TB1map":
        return 1.0
    if scan.scale:
        return scan.scale
    if units != "auto":
        return 100.0 if units == "percent" else 1.0
    # A map that another tool made may carry a copy of the scanner's sidecar.
    if scan.display_scale and _plausible(scan, median / scan.display_scale):
        return scan.display_scale
    return 100.0 if median > _PERCENT_ABOVE else 1.0


def _check_median(scan: TransmitScan, ratio: float, units: str) -> None:
    possible = _VOUCHED_FOR[0] <= ratio <= _VOUCHED_FOR[1]
    vouched_for = scan.trusted or (scan.kind == "TB1map" and units != "auto")
    if not (_plausible(scan, ratio) or (possible and vouched_for)):
        finding = f"gives a median flip angle of {100 * ratio:.3g} % of the nominal one"
        raise _refusal(scan, finding, possible)


def _falls_towards_centre(field: Volume, head: np.ndarray, valid: np.ndarray) -> bool:
    """Angles mirrored about 90° give about 2 − f: a plausible range, but inside out."""
    depth = depth_below(field.with_data(head)).data[head & valid]
    values = field.data[head & valid]
    inner = values[depth >= np.percentile(depth, _CENTRE_PERCENTILE)]
    outer = values[depth <= np.median(depth)]
    return not head.all() and bool(np.median(inner) < _WEAKER * np.median(outer))


def estimate_transmit(
    scan: TransmitScan, images: TransmitImages, reference: FixedImage, units: str, align: bool
) -> TransmitField:
    """Return the field, or refuse an implausible one with its likely cause."""
    raw = raw_field(scan, images)
    alignment = register(reference, raw.anatomy) if align and raw.anatomy else SKIPPED
    field = raw.factor.placed(alignment.matrix)
    head = reference.core.labels_on(field.grid)
    if not head.any():
        head = reference.core.resampled(field.grid) > 0
    in_view = _share(field.with_data(np.ones_like(head)), reference)
    if in_view < _MIN_COVERAGE or not head.any():
        raise InputError(
            f"{scan.images[0]}: covers only {in_view:.0%} of the imaged tissue. Check that it "
            "belongs to this session and that its header is right, or use --b1 none."
        )
    if not np.isfinite(field.data[head]).any():
        raise _refusal(scan, "gives no flip angle in the tissue")
    median = float(np.nanmedian(field.data[head]))
    nominal = _nominal_value(scan, units, median)
    field = field.with_data(field.data / nominal)
    _check_median(scan, median / nominal, units)
    valid = (field.data > _POSSIBLE[0]) & (field.data < _POSSIBLE[1])
    if (coverage := _share(field.with_data(valid), reference)) < _MIN_COVERAGE:
        raise _refusal(scan, f"gives a consistent flip angle in only {coverage:.0%} of the tissue")
    may_be_mirrored = scan.kind in ("TB1DAM", "TB1EPI") and not scan.trusted
    if may_be_mirrored and _falls_towards_centre(field, head, valid):
        raise _refusal(
            scan, "gives a field that is weakest in the centre, where it should peak", True
        )
    details = {"Method": scan.kind, **raw.details} | ({"Trusted": True} if scan.trusted else {})
    if scan.kind == "TB1map":
        details["InputUnits"] = {100.0: "percent", 1.0: "ratio"}.get(
            nominal, f"{nominal:g} is nominal"
        )
    else:
        details["SmoothingFWHM"] = _SMOOTHING_MM * reference.scale
        trend = field.smoothed(_TREND_MM * reference.scale, valid).data
        valid &= np.abs(field.data - trend) < _MAX_JUMP  # fat and flow give stray values
        field = field.smoothed(details["SmoothingFWHM"], valid)
    return TransmitField(field.filled(valid), alignment, coverage, details)


def _share(mask: Volume, reference: FixedImage) -> float:
    """Return the share of the head that a mask covers."""
    return float(mask.labels_on(reference.core.grid)[reference.core.data].mean())
