"""Align thick slices one by one within their planes, and smoothly along the spinal cord."""

import contextlib

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from .grid import Grid
from .itk import mutual_information
from .volume import FWHM_PER_SD, Volume
from .warp import Warp

_DEEP = 0.45  # of a slice's greatest depth; the spine lies deeper, and the chin and the fat less so
_LEVELS = (6.0, 3.0, 1.0)  # the FWHM of the smoothing, in pixels
_LEAST_PIXELS = 200  # in which both images have a value
_BINS = 16  # of the histogram, which has only the pixels of one slice
_CHANCE = 0.05  # the mutual information that unrelated slices may have
_TRUSTED = 0.6  # of the typical slice's mutual information; a wrong shift or a bad slice has less
_SMOOTHING_MM, _ALIKE_MM = 7.0, 0.3  # the SDs of the window along the cord, and among the shifts


def around_cord(outline: Volume, axis: int) -> np.ndarray:
    """Return the flags of the middle of each slice of an outline. A crop is middle all over."""
    middle = outline.data.copy()
    for plane in middle.swapaxes(0, axis):
        if not plane.all():
            depth = ndimage.distance_transform_edt(plane)
            plane &= depth > _DEEP * depth.max()
    return middle


def _shift(fixed: np.ndarray, mask: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the shift in pixels from one slice to another, and their mutual information."""
    shift = sitk.TranslationTransform(2)
    for fwhm in _LEVELS:
        method = mutual_information(sitk.GetImageFromArray(mask.astype(np.uint8)), 1, _BINS)
        method.SetOptimizerAsRegularStepGradientDescent(fwhm / 3, fwhm / 100, 50, 0.6, 1e-8)
        method.SetInitialTransform(shift, inPlace=True)
        images = (ndimage.gaussian_filter(image, fwhm / FWHM_PER_SD) for image in (fixed, moving))
        method.Execute(*map(sitk.GetImageFromArray, images))
    return np.array(shift.GetOffset()[::-1]), -method.GetMetricValue()


def _slice_shifts(fixed: Volume, mask: Volume, moving: Volume, axis: int) -> np.ndarray:
    """Return for each slice of ``fixed`` where ``moving`` lies, (N, 2) in pixels, or NaN."""
    grid = fixed.grid
    in_view = moving.with_data(np.ones(moving.grid.shape, bool)).labels_on(grid)
    volumes = fixed.data, mask.labels_on(grid) & in_view, moving.extended_to(grid)
    slices = zip(*(np.moveaxis(volume, axis, 0) for volume in volumes), strict=True)
    shifts, information = np.zeros((grid.shape[axis], 2)), np.zeros(grid.shape[axis])
    for k, (own, region, other) in enumerate(slices):
        if region.sum() >= _LEAST_PIXELS:
            with contextlib.suppress(RuntimeError):  # as for a blank slice
                shifts[k], information[k] = _shift(own, region, other)
    if information.max() < _CHANCE:
        raise RuntimeError("no slice can be registered")
    shifts[information < _TRUSTED * np.median(information[information >= _CHANCE])] = np.nan
    return shifts


def _smoothed(shifts: np.ndarray, spacing: float) -> np.ndarray:
    """Average the (N, 3) shifts in mm of slices so far apart, and fill in those that are NaN.

    Only like shifts are averaged, since slices that are excited one by one may really jump.
    """
    heights = spacing * np.arange(len(shifts))
    known = ~np.isnan(shifts[:, 0])
    shifts, at = shifts[known], heights[known]
    distances = (at[:, None] - at) / _SMOOTHING_MM
    differences = np.linalg.norm(shifts[:, None] - shifts, axis=2) / _ALIKE_MM
    weights = np.exp(-(distances**2 + differences**2) / 2)
    means = weights @ shifts / weights.sum(1, keepdims=True)
    return np.stack([np.interp(heights, at, part) for part in means.T], 1)


def align_slices(fixed: Volume, mask: Volume, moving: Volume, axis: int) -> Warp:
    """Return the shift of each slice across ``axis``. Raises RuntimeError if none can be found."""
    grid = fixed.grid
    in_plane = np.delete(grid.affine[:3, :3], axis, 1)
    shifts = _smoothed(_slice_shifts(fixed, mask, moving, axis) @ in_plane.T, grid.spacing[axis])
    shape = tuple(len(shifts) if k == axis else 1 for k in range(3))
    return Warp(shifts.reshape(*shape, 3).astype(np.float32), Grid(shape, grid.affine))
