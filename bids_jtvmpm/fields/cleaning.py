"""Clean a transmit field of noise, stray values and a sagging rim, whatever its source.

The true field is smooth. So a map that is smooth too keeps its values, and only its holes are
filled. A noisy one is smoothed, but keeps whatever stands clear of its noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.masks import dilated, eroded
from ..geometry.volume import Volume

# Lengths are for a human head, and the field is in units of the nominal angle.
_WORKING_MM = 3.0  # finer maps are averaged to about this, which costs the field no detail
_SMOOTHING_MM = 8.0  # FWHM, as in the hMRI toolbox
_WIDER = 1.5  # smoothing twice takes as much noise away if its Gaussian is so much wider
_DETAIL_ROUNDS = 4  # in each of which a dropout gets back about half of what it still lacks
_CLEAR_SDS = 3.0  # from which such detail is no noise
_TREND_MM = 24.0  # FWHM of the trend, which follows the field and no anatomy
_POSSIBLE = (0.15, 3.0)  # anything else is a hole
_ROUGH = 0.002  # the scatter above which smoothing gains more than it costs at the field's peak
_MAX_JUMP = 0.3  # from the trend; fat and flow give such values
_LEAST_SPIKE, _SPIKE_SDS = 0.1, 4  # from the median of the neighbours; both must be exceeded
_MAD_TO_SD = 1.4826
_TINY = 1e-9  # keeps a quotient finite where a field is flat
_NEAR_ZERO, _FADED = 0.05, 0.25  # of the median: where a map ends, and its value there if it sags
_SAGGING = 0.01  # the relative fall per mm, where a blur of 12 mm has taken 2 % of the field
_OVER_TYPICAL = 2.5  # times the median fall, which noise or a field at 7 T may reach as well
_REACH_MM = 16.0  # how far the field's slope is followed beyond the last measured voxel


class CleanField(NamedTuple):
    """The field without holes, where it was ``measured``, and what was done to it."""

    factor: Volume
    measured: Volume
    smoothing_fwhm: float | None = None
    rim_replaced: bool = False


def possible(values: np.ndarray) -> np.ndarray:
    """Return the flags of the values that a transmit field can have."""
    return (values > _POSSIBLE[0]) & (values < _POSSIBLE[1])


def _averaged(field: Volume, millimetres: float) -> Volume:
    """Return the mean of the possible values in blocks of this size, or NaN if most are not."""
    valid = possible(field.data)
    share = field.with_data(valid).coarsened(millimetres)
    total = field.with_data(np.where(valid, field.data, 0)).coarsened(millimetres).data
    return share.with_data(np.where(share.data > 0.5, total / share.data.clip(0.5), np.nan))


def _robust_sd(values: np.ndarray) -> float:
    """Return the SD of values around zero, whatever a few of them are."""
    return _MAD_TO_SD * float(np.median(np.abs(values)))


def _scatter(field: Volume, valid: np.ndarray, inside: np.ndarray, fwhm: float) -> float:
    """Return the robust SD of the detail that smoothing would take away.

    The detail is taken twice over, since the field's own curvature is in it the first time.
    """
    detail = field
    for _ in range(2):
        detail = field.with_data(detail.data - detail.smoothed(fwhm, valid).data)
    return _robust_sd(detail.data[inside])


def _smoothed_twice(field: Volume, valid: np.ndarray, fwhm: float) -> np.ndarray:
    """Smooth by a Gaussian, and give back the smooth part of what that took away.

    A Gaussian alone would fill a dropout at 7 T, and lift the rim towards the centre.
    """
    once = field.smoothed(fwhm, valid).data
    return once + field.with_data(field.data - once).smoothed(fwhm, valid).data


def _without_strays(field: Volume, valid: np.ndarray, scatter: float, scale: float) -> np.ndarray:
    """Return the valid voxels that agree with their neighbours, most of which must do so too."""
    neighbours = ndimage.median_filter(field.filled(valid).data, 3, mode="nearest")
    agree = np.abs(field.data - neighbours) < max(_LEAST_SPIKE, _SPIKE_SDS * scatter)
    share = ndimage.uniform_filter(np.float32(agree | ~valid), 3, mode="nearest")
    kept = valid & agree & (share > 0.5)
    return kept & (np.abs(field.data - _smoothed_twice(field, kept, _TREND_MM * scale)) < _MAX_JUMP)


def _clear_detail(residual: Volume, valid: np.ndarray, fwhm: float, scale: float) -> np.ndarray:
    """Return the part of a residual, about ``fwhm`` wide, that its local noise does not explain."""
    detail = residual.smoothed(fwhm, valid).data
    scatter = residual.with_data(np.square(residual.data - detail))
    noise = np.sqrt(scatter.smoothed(_TREND_MM * scale, valid).data).clip(_TINY)
    # Neighbours may share their noise, so the map itself must tell how much of it smoothing leaves.
    limit = _CLEAR_SDS * noise * _robust_sd((detail / noise)[valid])
    return detail * (1 - np.square(limit / np.maximum(np.abs(detail), limit + _TINY)))


def _denoised(field: Volume, valid: np.ndarray, fwhm: float, scale: float) -> Volume:
    """Return a field with as little noise as a Gaussian of ``fwhm`` leaves, but with its detail."""
    smooth = _smoothed_twice(field, valid, _WIDER * fwhm)
    for _ in range(_DETAIL_ROUNDS):
        residual = field.with_data(np.where(valid, field.data - smooth, 0))
        smooth += _clear_detail(residual, valid, fwhm, scale)
    return field.with_data(smooth.clip(*_POSSIBLE))


def _fades_to_zero(field: np.ndarray, median: float) -> bool:
    """Tell whether a map sinks to zero by degrees, as one that was masked and then smoothed."""
    present = field > _NEAR_ZERO * median
    border = present & ~eroded(present)
    return bool(border.any() and np.median(field[border]) < _FADED * median)


def _relative_slopes(field: Volume, valid: np.ndarray) -> np.ndarray:
    """Return the (3, Z, Y, X) gradient of the logarithm per mm, which is NaN beside a hole."""
    logarithm = np.log(np.where(valid, field.data, np.nan))
    slopes = np.zeros((3, *valid.shape), np.float32)
    for axis in np.flatnonzero(np.array(valid.shape) > 1):
        slopes[axis] = np.gradient(logarithm, field.grid.spacing[axis], axis=axis)
    return slopes


def _inside_sag(field: Volume, valid: np.ndarray, core: np.ndarray, scale: float) -> np.ndarray:
    """Return the largest region within which the field falls no faster than a true one."""
    fall = np.linalg.norm(_relative_slopes(field, valid), axis=0)
    if not np.isfinite(fall[core]).any():
        return valid
    gentle = valid & (fall < max(_SAGGING / scale, _OVER_TYPICAL * np.nanmedian(fall[core])))
    # The erosion cuts off the scalp, on whose ridge the field is level but half as high.
    regions, count = ndimage.label(eroded(gentle))
    if not count:
        return valid
    return dilated(regions == 1 + np.argmax(np.bincount(regions.ravel())[1:]))


def _continued(field: Volume, valid: np.ndarray, scale: float) -> Volume:
    """Fill the holes from the nearest valid voxel, along the slope that the field has there."""
    spacing = field.grid.spacing
    distance, nearest = ndimage.distance_transform_edt(~valid, spacing, return_indices=True)
    followed = np.minimum(1, _REACH_MM * scale / np.maximum(distance, spacing.min()))
    change = np.zeros(valid.shape, np.float32)
    for axis, slope in enumerate(_relative_slopes(field, valid)):
        trend = field.with_data(slope).smoothed(_TREND_MM * scale, np.isfinite(slope)).data
        offset_mm = (np.indices(valid.shape, sparse=True)[axis] - nearest[axis]) * spacing[axis]
        change += trend[tuple(nearest)] * offset_mm * followed
    continued = ndimage.uniform_filter(
        field.data[tuple(nearest)] * np.exp(change), 3, mode="nearest"
    )
    return field.with_data(np.where(valid, field.data, continued))


def _in_core(flags: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Return the flags within the core, or all of them if a slab has none there."""
    return flags & core if (flags & core).any() else flags


def _with_holes_filled(field: Volume, coarse: Volume, measured: Volume, scale: float) -> Volume:
    """Return a field with its own values where it was measured, on its own grid."""
    continued = _continued(coarse, measured.data, scale).extended_to(field.grid)
    as_given = possible(field.data) & measured.labels_on(field.grid)
    return field.with_data(np.where(as_given, field.data, continued))


def uncleaned(field: Volume, scale: float) -> CleanField:
    """Return a field with every value that it has. Only where it has none is it continued."""
    coarse = _averaged(field, _WORKING_MM * scale)
    measured = coarse.with_data(possible(coarse.data))
    if not measured.data.any():
        return CleanField(coarse, measured)
    continued = _continued(coarse, measured.data, scale).extended_to(field.grid)
    return CleanField(field.with_data(np.where(field.data > 0, field.data, continued)), measured)


def clean(field: Volume, core: Volume, tissue: Volume, scale: float) -> CleanField:
    """Return a field that is smooth and has a value everywhere.

    ``field`` is in units of the nominal angle, and NaN where it was not measured. The masks lie on
    any grid in its world: ``core`` is the object without its scalp, and ``tissue`` is where a noisy
    measurement can be believed. ``scale`` is the object's size over that of a human head.
    """
    coarse, fwhm = _averaged(field, _WORKING_MM * scale), _SMOOTHING_MM * scale
    nothing_measured = CleanField(coarse, coarse.with_data(np.zeros(coarse.data.shape, bool)))
    valid, inner = possible(coarse.data), core.resampled(coarse.grid) > 0.5
    if not valid.any():
        return nothing_measured

    # Drop a rim that sags.
    sags = _fades_to_zero(field.data, float(np.median(coarse.data[_in_core(valid, inner)])))
    if sags:
        valid = valid & _inside_sag(coarse, valid, _in_core(valid, inner), scale)

    # Drop stray values, and those of a noisy map where there was no signal.
    scatter = _scatter(coarse, valid, _in_core(valid, inner), fwhm)
    noisy = scatter > _ROUGH
    if noisy and (with_signal := valid & tissue.labels_on(coarse.grid)).any():
        valid = with_signal
    measured = coarse.with_data(_without_strays(coarse, valid, scatter, scale))
    if not measured.data.any():
        return nothing_measured

    # Smooth a noisy map, and fill the holes of any.
    if not noisy:
        return CleanField(_with_holes_filled(field, coarse, measured, scale), measured, None, sags)
    smooth = _denoised(coarse, measured.data, fwhm, scale)
    return CleanField(_continued(smooth, measured.data, scale), measured, fwhm, sags)
