"""The one way from any B1 scan to the transmit field: placed, scaled, checked and cleaned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.grid import IDENTITY
from ..geometry.outline import DIM_TISSUE, bright, depth_below
from ..geometry.registration import Alignment, FixedImage
from ..geometry.volume import Volume
from ..planning.plan import TransmitScan
from .cleaning import clean, possible, uncleaned
from .placement import register_from
from .raw_transmit import RawField, raw_field
from .transmit_images import TransmitImages

# Of the median over the head. The lowest falls with the field strength in tesla, since the
# transmitter is adjusted to the centre, and the periphery gets ever less.
_LOWEST, _HIGHEST = ((3.0, 7.0), (0.65, 0.45)), 1.4
_VOUCHED_FOR = (0.2, 2.5)  # the median, once the user has stated the unit or trusts the scan
_MIN_COVERAGE = 0.3  # of the head; with less, most of the field would be a guess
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
    ``position_in_doubt`` says that its header and its shape disagree on where it lies.
    """

    factor: Volume
    alignment: Alignment
    coverage: float
    details: dict[str, Any]
    position_in_doubt: bool = False


def _refusal(scan: TransmitScan, finding: str, may_be_right: bool = False) -> InputError:
    text = f"{scan.images[0]}: {finding}. {_CAUSES[scan.kind]}, or use --b1 none."
    if scan.voltage_factor != 1:
        text += f" The field was multiplied by {scan.voltage_factor:.3g}, the ratio of TxRefAmp."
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
    may_be_right = _VOUCHED_FOR[0] <= ratio <= _VOUCHED_FOR[1]
    vouched_for = scan.trusted or (scan.kind == "TB1map" and units != "auto")
    if not (_plausible(scan, ratio) or (may_be_right and vouched_for)):
        finding = f"gives a median flip angle of {100 * ratio:.3g} % of the nominal one"
        raise _refusal(scan, finding, may_be_right)


def _falls_towards_centre(field: Volume, head: np.ndarray, valid: np.ndarray) -> bool:
    """Angles mirrored about 90° give about 2 − f: a plausible range, but inside out."""
    depth = depth_below(field.with_data(head)).data[head & valid]
    values = field.data[head & valid]
    inner = values[depth >= np.percentile(depth, _CENTRE_PERCENTILE)]
    outer = values[depth <= np.median(depth)]
    return not head.all() and bool(np.median(inner) < _WEAKER * np.median(outer))


def _match_to_head(field: Volume, reference: FixedImage) -> float:
    """Return how well a field follows the depth in the head, in whose centre it peaks."""
    depth = depth_below(reference.head)
    values = field.with_data(np.nan_to_num(field.data)).resampled(depth.grid)
    with np.errstate(all="ignore"):  # a field that is out of view has no correlation
        return float(np.nan_to_num(np.corrcoef(values.ravel(), depth.data.clip(0).ravel())[0, 1]))


def _locate(
    raw: RawField, reference: FixedImage, starts: Sequence[np.ndarray], align: bool
) -> tuple[Alignment, bool]:
    """Return where the scan lies, and whether that is in doubt.

    Without anatomy to register by, the field's own shape chooses among the ``starts``.
    """
    alignment = Alignment(starts[0], "skipped")
    if align and raw.anatomy:
        alignment = register_from(reference, raw.anatomy, starts)
    if alignment.registered or len(starts) == 1:
        return alignment, False
    best = int(np.argmax([_match_to_head(raw.factor.placed(one), reference) for one in starts]))
    return Alignment(starts[best], alignment.status), best != 0


def _head_on(field: Volume, scan: TransmitScan, reference: FixedImage) -> np.ndarray:
    """Return the flags of the field's voxels in the head, or refuse a scan that misses it."""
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
    return head


def _tissue(field: Volume, anatomy: Volume | None, reference: FixedImage) -> Volume:
    """Return where the scan had signal: by its own anatomy, or else as far as the series show."""
    if anatomy:
        return anatomy.with_data(bright(anatomy.data, DIM_TISSUE))
    dark = reference.image.with_data(~bright(reference.image.data, DIM_TISSUE))
    return field.with_data(dark.resampled(field.grid) < 0.5)


def estimate_transmit(
    scan: TransmitScan,
    images: TransmitImages,
    reference: FixedImage,
    units: str,
    align: bool,
    starts: Sequence[np.ndarray] = (IDENTITY,),
    cleaning: bool = True,
) -> TransmitField:
    """Return the field, or refuse an implausible one with its likely cause.

    ``starts`` are the scan's ``placements``. Without ``cleaning``, only holes are filled.
    """
    raw = raw_field(scan, images)
    alignment, in_doubt = _locate(raw, reference, starts, align)
    field = raw.factor.placed(alignment.matrix)
    anatomy = raw.anatomy.placed(alignment.matrix) if raw.anatomy else None
    head = _head_on(field, scan, reference)

    median = scan.voltage_factor * float(np.nanmedian(field.data[head]))
    nominal = _nominal_value(scan, units, median)
    _check_median(scan, median / nominal, units)
    field = field.with_data(field.data * (scan.voltage_factor / nominal))

    if cleaning:
        cleaned = clean(field, reference.core, _tissue(field, anatomy, reference), reference.scale)
    else:
        cleaned = uncleaned(field, reference.scale)
    if (coverage := _share(cleaned.measured, reference)) < _MIN_COVERAGE:
        raise _refusal(scan, f"gives a consistent flip angle in only {coverage:.0%} of the tissue")
    may_be_mirrored = scan.kind in ("TB1DAM", "TB1EPI") and not scan.trusted
    if may_be_mirrored and _falls_towards_centre(field, head, possible(field.data)):
        raise _refusal(
            scan, "gives a field that is weakest in the centre, where it should peak", True
        )

    input_units = {100.0: "percent", 1.0: "ratio"}.get(nominal, f"{nominal:g} is nominal")
    by_qforms = not alignment.registered and not np.array_equal(alignment.matrix, IDENTITY)
    where_they_apply = {
        "Trusted": scan.trusted,
        "InputUnits": scan.kind == "TB1map" and input_units,
        "VoltageFactor": scan.voltage_factor != 1 and round(scan.voltage_factor, 4),
        "PlacedByQforms": by_qforms,
        "NotCleaned": not cleaning,
        "SmoothingFWHM": cleaned.smoothing_fwhm,
        "RimReplaced": cleaned.rim_replaced,
    }
    details = {"Method": scan.kind, **raw.details}
    details |= {key: value for key, value in where_they_apply.items() if value}
    return TransmitField(cleaned.factor, alignment, coverage, details, in_doubt)


def _share(mask: Volume, reference: FixedImage) -> float:
    """Return the share of the head that a mask covers."""
    return float(mask.labels_on(reference.core.grid)[reference.core.data].mean())
