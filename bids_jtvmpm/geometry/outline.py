"""Tell tissue from air by brightness, and fill the tissue in to the outline of the head.

This needs no model of the noise, so it also serves calibration scans and fitted maps. Where σ is
known and dim tissue matters, ``noise.air`` compares with the noise floor instead.
"""

import numpy as np
from scipy import ndimage

from .masks import dilated, eroded
from .volume import Volume

# Shares of the tissue level: one that surely leaves out air and ghosts, and one that keeps the
# dim centre of a head in a receive array.
TISSUE, DIM_TISSUE = 0.3, 0.15
_SAMPLES = 200_000  # voxels that suffice for a level
_CAPPED_PERCENTILE = 99.5  # vessels and fat above it count no more than it does
_POWER_CAPPED_PERCENTILE = 99  # lower, since they count by their square
_POWER_QUANTILE = 0.4  # of the summed power; this is about the median of the tissue
_OUTLINE_VOXELS = 64  # across the image
_CLOSING_VOXELS = 2  # the radius of the gaps in the scalp that are bridged


def tissue_level(image: np.ndarray, *, by_power: bool = False) -> float:
    """Return the typical magnitude of the tissue in an image, or 0 if no voxel is positive.

    This is a median in which voxels count by their magnitude, so the amount of air does not
    matter. Counting them ``by_power`` also withstands a high noise floor in that air, but follows
    a bright minority, such as fat near the coil, sooner.
    """
    values = image[image > 0]
    if not values.size:
        return 0.0
    values = np.sort(values[:: values.size // _SAMPLES + 1].astype(float))
    if by_power:
        summed = np.cumsum(np.minimum(values, np.percentile(values, _POWER_CAPPED_PERCENTILE)) ** 2)
        return float(values[np.searchsorted(summed, _POWER_QUANTILE * summed[-1])])
    summed = np.cumsum(np.minimum(values, np.percentile(values, _CAPPED_PERCENTILE)))
    return float(values[np.searchsorted(summed, summed[-1] / 2)])


def bright(image: np.ndarray, share: float = TISSUE) -> np.ndarray:
    """Return the flags of the voxels above a share of the image's tissue level."""
    return image > share * tissue_level(image)


def _enclosed(mask: np.ndarray, axis: int) -> np.ndarray:
    """Return the mask, and all that it encloses within the planes across ``axis``."""
    in_plane = ndimage.generate_binary_structure(3, 1)
    in_plane.swapaxes(0, axis)[::2] = False
    # The padding joins all that reaches a plane's border to that plane's corner.
    gaps = ndimage.label(np.pad(~mask, 1, constant_values=True), in_plane)[0].swapaxes(0, axis)
    return (gaps != gaps[:, :1, :1]).swapaxes(0, axis)[1:-1, 1:-1, 1:-1]


def solid(tissue: np.ndarray) -> np.ndarray:
    """Return a (Z, Y, X) mask of tissue with the skull and the cavities filled in.

    They are filled plane by plane, because a slab or the neck leaves them open at the ends.
    """
    padded = np.pad(tissue, _CLOSING_VOXELS, mode="edge")
    unpadded = (slice(_CLOSING_VOXELS, -_CLOSING_VOXELS),) * 3
    closed = eroded(dilated(padded, _CLOSING_VOXELS), _CLOSING_VOXELS)[unpadded]
    return np.logical_or.reduce([_enclosed(closed, axis) for axis in range(3)])


def head_outline(image: Volume) -> Volume:
    """Return the solid outline of the object on a coarse grid; all of it, if nothing is bright."""
    coarse = image.coarsened(image.grid.extent / _OUTLINE_VOXELS)
    head = solid(bright(coarse.data))
    return coarse.with_data(head if head.any() else ~head)


def depth_below(outline: Volume) -> Volume:
    """Return each voxel's distance from an outline in mm, which is negative outside it.

    The border of the image is no outline, so a crop of tissue is equally deep everywhere.
    """
    head, grid = outline.data, outline.grid
    if head.all() or not head.any():
        return Volume(np.full(grid.shape, grid.extent, np.float32), grid)
    inside = ndimage.distance_transform_edt(head, grid.spacing)
    outside = ndimage.distance_transform_edt(~head, grid.spacing)
    return Volume((inside - outside).astype(np.float32), grid)
