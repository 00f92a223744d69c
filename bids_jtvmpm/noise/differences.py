"""An upper bound of the thermal variance in each patch of one or two echoes.

Second differences along each axis remove all but the finest anatomy. What is left of it raises
the result, and a filter in the reconstruction lowers it.
"""

import math

import numpy as np

from .patches import Patches

_MAD_TO_SD = 1.4826  # the SD of a Gaussian over its median absolute value
_THICK = 2.1  # times the finest spacing; across thicker slices, anatomy changes too much
# Third over first differences. White noise gives 1, anatomy 0.35 or more, and an image that was
# interpolated to twice its matrix 0.2.
_INTERPOLATED = 0.3
_CENTRE_REACH = 48  # voxels to each side of the centre, within which that ratio is taken
_MIN_SHARE = 0.15  # of a patch's voxels that must have a difference


def _differences(image: np.ndarray, axes: list[int], order: int, lag: int) -> np.ndarray:
    """Return differences along all ``axes`` in turn, scaled to keep the SD of white noise.

    They are of the given ``order``, between voxels that lie ``lag`` apart. Axes that are too short
    are passed over. The result has the shape of the image, with NaN at its borders.
    """
    result, reach = image.copy(), order * lag
    # The root of the summed squares of the binomial coefficients that a difference has.
    noise_growth = math.comb(2 * order, order) ** 0.5
    for axis in axes:
        along = values = result.swapaxes(0, axis)
        if len(along) <= reach + 1:
            continue
        for _ in range(order):
            values = values[lag:] - values[:-lag]
        along[:] = np.nan
        along[reach // 2 : reach // 2 + len(values)] = values / noise_growth
    return result


def _is_interpolated(tissue: np.ndarray, axes: list[int]) -> bool:
    """Tell whether the image lacks the finest scale. ``tissue`` is NaN outside the tissue."""
    middles = [size // 2 for size in tissue.shape]
    box = tuple(slice(max(middle - _CENTRE_REACH, 0), middle + _CENTRE_REACH) for middle in middles)
    centre = tissue[box]
    first, third = (np.abs(_differences(centre, axes, order, lag=1)) for order in (1, 3))
    known = np.isfinite(first + third)
    return known.any() and np.median(third[known]) < _INTERPOLATED * np.median(first[known])


def variance_across_voxels(
    echoes: np.ndarray, spacing: np.ndarray, patches: Patches, threshold: float
) -> np.ndarray:
    """Return the variance in each patch of (E, Z, Y, X) echoes, or 0 where it is not known.

    ``spacing`` is the voxel size in mm. Magnitudes above ``threshold`` are tissue.
    """
    # Clipped voxels are flatter than any tissue.
    usable = (echoes > 0).all(0) & (echoes[0] < np.nanmax(echoes[0]))
    image = np.where(usable, echoes[-1], np.float32(np.nan)).astype(np.float32)
    if len(echoes) > 1:  # most anatomy cancels between two echoes
        late, early = np.nansum(echoes[-1], dtype=float), np.nansum(echoes[0], dtype=float)
        late_over_early = np.float32(late / early)
        image = (image - late_over_early * echoes[0]) / np.hypot(np.float32(1), late_over_early)
    is_long = np.array(image.shape) > 3  # enough for two second differences
    if not is_long.any():
        return np.zeros(patches.grid.size)
    axes = np.flatnonzero(is_long & (spacing < _THICK * spacing[is_long].min())).tolist()
    # In an interpolated image, next neighbours share their noise.
    lag = 2 if _is_interpolated(np.where(echoes[0] > threshold, image, np.nan), axes) else 1
    differences = patches.cut(_differences(image, axes, order=2, lag=lag))
    ordered = np.sort(np.abs(differences))  # NaN comes last
    counts = np.isfinite(ordered).sum(1)
    medians = ordered[np.arange(len(ordered)), counts // 2].astype(float)
    return np.where(counts >= _MIN_SHARE * patches.voxels, (_MAD_TO_SD * medians) ** 2, 0)
