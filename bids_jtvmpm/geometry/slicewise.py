"""Align thick slices one by one within their planes, and smoothly along the spinal cord."""

import contextlib

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from .edges import edge_parallelism
from .grid import Grid
from .itk import mutual_information
from .registration import MIN_SLICES
from .volume import FWHM_PER_SD, Volume
from .warp import Warp

_DEEP = 0.45  # of a slice's greatest depth; the spine lies deeper, and the chin and the fat less so
_LEVELS = (6.0, 3.0, 1.0)  # the FWHM of the smoothing, in pixels
_LEAST_PIXELS = 200  # in which both images have a value
_BINS = 16  # of the histogram, which has only the pixels of one slice
_MAX_SHIFT_MM = 10.0  # a search that goes further has left the anatomy for the skin
_BESIDE_PIXELS = 4  # from the shift, where the edges must agree clearly less
_CHANCE = 0.15  # the agreement of the edges that noise may give a slice
_LEAST_SLICES = 0.5  # the share of the slices whose shift must be confirmed
_SMOOTHING_MM, _ALIKE_MM = 7.0, 0.3  # the SDs of the window along the cord, and among the shifts


def slicewise_axis(grid: Grid) -> int | None:
    """Return the axis across slices that are too thick or too few for a warp in 3D, or None."""
    if grid.slice_axis is None and min(grid.shape) < MIN_SLICES:
        return int(np.argmin(grid.shape))
    return grid.slice_axis


def around_cord(outline: Volume, axis: int) -> np.ndarray:
    """Return the flags of the middle of each slice of an outline. A crop is middle all over."""
    middle = outline.data.copy()
    for plane in middle.swapaxes(0, axis):
        if not plane.all():
            depth = ndimage.distance_transform_edt(plane)
            plane &= depth > _DEEP * depth.max()
    return middle


def _search(fixed: np.ndarray, mask: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return the shift in pixels from one slice to another, by mutual information in a mask."""
    shift = sitk.TranslationTransform(2)
    for fwhm in _LEVELS:
        method = mutual_information(sitk.GetImageFromArray(mask.astype(np.uint8)), 1, _BINS)
        method.SetOptimizerAsRegularStepGradientDescent(fwhm / 3, fwhm / 100, 50, 0.6, 1e-8)
        method.SetInitialTransform(shift, inPlace=True)
        images = (ndimage.gaussian_filter(image, fwhm / FWHM_PER_SD) for image in (fixed, moving))
        method.Execute(*map(sitk.GetImageFromArray, images))
    return np.array(shift.GetOffset()[::-1])


def _confirmed(
    fixed: np.ndarray, mask: np.ndarray, moving: np.ndarray, shift: np.ndarray
) -> np.ndarray | None:
    """Return a shift or zero, whichever makes the edges of two slices agree better.

    Returns None unless they agree clearly better there than on each side of it.
    """
    pixels = np.array(np.nonzero(mask))
    own = np.stack(np.gradient(fixed))[:, mask]
    gradients = np.gradient(moving)

    def agreement(offset: np.ndarray) -> float:
        at = pixels + offset[:, None]
        other = np.stack([ndimage.map_coordinates(part, at, order=1) for part in gradients])
        return edge_parallelism(own, other, percentile=90)

    best = max(np.zeros(2), shift, key=agreement)
    steps = _BESIDE_PIXELS * np.vstack([np.eye(2), -np.eye(2)])
    beside = max(agreement(best + step) for step in steps)
    return best if agreement(best) > beside + _CHANCE else None


def _slice_shifts(fixed: Volume, mask: Volume, moving: Volume, axis: int) -> np.ndarray:
    """Return for each slice of ``fixed`` where ``moving`` lies, (N, 2) in pixels, or NaN."""
    grid = fixed.grid
    in_view = moving.with_data(np.ones(moving.grid.shape, bool)).labels_on(grid)
    volumes = fixed.data, mask.labels_on(grid) & in_view, moving.extended_to(grid)
    slices = zip(*(np.moveaxis(volume, axis, 0) for volume in volumes), strict=True)
    shifts = np.full((grid.shape[axis], 2), np.nan)
    tried = 0
    for k, (own, region, other) in enumerate(slices):
        if region.sum() < _LEAST_PIXELS:
            continue
        tried += 1
        with contextlib.suppress(RuntimeError):  # as for a blank slice
            shift = _search(own, region, other)
            is_near = np.linalg.norm(shift * np.delete(grid.spacing, axis)) < _MAX_SHIFT_MM
            if (confirmed := _confirmed(own, region, other, shift * is_near)) is not None:
                shifts[k] = confirmed
    if np.isfinite(shifts[:, 0]).sum() < max(_LEAST_SLICES * tried, 1):
        raise RuntimeError("too few slices can be registered")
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
    """Return the shift of each slice across ``axis``, or raise RuntimeError if too few have one."""
    grid = fixed.grid
    in_plane = np.delete(grid.affine[:3, :3], axis, 1)
    shifts = _smoothed(_slice_shifts(fixed, mask, moving, axis) @ in_plane.T, grid.spacing[axis])
    shape = tuple(len(shifts) if k == axis else 1 for k in range(3))
    return Warp(shifts.reshape(*shape, 3).astype(np.float32), Grid(shape, grid.affine))
