"""The voxels that stand for each tissue in the tables."""

from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np
from scipy import ndimage

from ..anatomy.segmentation.head import Anatomy
from ..anatomy.segmentation.tissues import Tissues, segment
from ..anatomy.segmentation.uniformity import evened
from ..derivatives.stored_maps import MapValues
from ..geometry.box import Box
from ..geometry.grid import Grid

PURE = 0.9  # the least probability of the tissue
FINE_MM = 1.4  # borders are dropped along finer axes only; beyond, the cortex is all border
MARGIN_MM = 2.2  # the rim of the brain mask that is dropped
_BLUR_MM, _BLUR_VOXELS = 0.75, (0.5, 1.0)  # SD, and its limits
_BLUR_REACH = 2.4  # SDs, at which the Gaussian is cut off
_BLEND_RANGE = (-1, 2)  # times the WM level, so that no wild voxel spreads to its neighbours
_R1_SHARE = 0.7  # before regularisation, R1 has twice MTsat's ratio of contrast to noise


def without_rim(brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the mask without its rim, where CSF and skull pass for GM and raise its R2*."""
    inner = brain.copy()
    for axis, step in enumerate(spacing):
        along = inner.swapaxes(0, axis)
        for _ in range(max(round(MARGIN_MM / step), 1)):
            # An erosion by one voxel from either side, in place: ``along`` is a view.
            both_inside = along[1:] & along[:-1]
            along[1:] = both_inside
            along[:-1] &= both_inside
    return inner


def pure_tissue(tissues: Tissues, spacing: np.ndarray) -> np.ndarray:
    """Return (Z, Y, X) labels without the borders, where voxels and the prior both mix tissues."""
    labels, pure = tissues.labels(), tissues.labels(PURE)
    for axis in np.flatnonzero(spacing < FINE_MM):
        labels_along, pure_along = labels.swapaxes(0, axis), pure.swapaxes(0, axis)
        same_as_next = labels_along[1:] == labels_along[:-1]
        pure_along[1:] *= same_as_next
        pure_along[:-1] *= same_as_next
    pure *= without_rim(tissues.brain, spacing)
    return pure


def unbiased_pure_tissue(
    anatomy: Anatomy, maps: Mapping[str, MapValues], grid: Grid, pool: Executor
) -> np.ndarray:
    """Return (Z, Y, X) labels of pure tissue that depend little on the SNR.

    They come from a fixed blur of the unbiased values. The prior flattens the difference
    between tissues more as the SNR falls, and keeps part of each voxel's noise. Pure tissue from
    regularised maps thus raised GM's mean MTsat by 2.3 % from SNR 40 to 10.
    """
    brain = anatomy.tissues.brain
    box = Box.around(brain, grid, 2 * _BLUR_MM)
    filled = {}
    for name in anatomy.levels:  # the map stands in at a slab's edges, which would pass for CSF
        unbiased, values = box.cut(maps[name].unbiased).data, box.cut(maps[name].values).data
        filled[name] = np.where(unbiased != 0, unbiased, values)
    blend = evened(filled, anatomy.levels, box.grid, _R1_SHARE)
    sd_voxels = (_BLUR_MM / grid.spacing).clip(*_BLUR_VOXELS)
    blurred = ndimage.gaussian_filter(
        blend.data.clip(*_BLEND_RANGE), sd_voxels, truncate=_BLUR_REACH
    )
    to_template = np.linalg.inv(anatomy.placement.matrix)
    tissues = segment(blend.with_data(blurred), box.cut(brain).data, to_template, pool)
    return box.pasted(pure_tissue(tissues, grid.spacing))
