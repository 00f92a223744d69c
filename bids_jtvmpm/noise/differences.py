"""An upper bound of the thermal variance in each patch of one or two echoes.

Second differences along each axis remove all but the finest anatomy. What is left of it raises
the result, and a filter in the reconstruction lowers it.
"""

import math

import numpy as np

from .patches import Patches

_MAD_TO_SD = 1.4826
_THICK = 2.1  # times the finest spacing; across thicker slices, anatomy changes too much
# Third over first differences. White noise gives 1, anatomy 0.35 or more, and an image that was
# interpolated to twice its matrix 0.2.
_INTERPOLATED = 0.3
_MIN_SHARE = 0.15  # of a patch's voxels that must have a difference


def _differences(image: np.ndarray, axes: list[int], order: int, lag: int) -> np.ndarray:
    """Return differences along all ``axes`` in turn, scaled to keep the SD of white noise.

    The result has the shape of the image, with NaN at its borders.
    """
    result, reach = image.copy(), order * lag
    for axis in axes:
        along = values = result.swapaxes(0, axis)
        if len(along) <= reach + 1:
            continue
        for _ in range(order):
            values = values[lag:] - values[:-lag]
        along[:] = np.nan
        along[reach // 2 : reach // 2 + len(values)] = values / math.comb(2 * order, order) ** 0.5
    return result


def _is_interpolated(tissue: np.ndarray, axes: list[int]) -> bool:
    """Tell whether the image lacks the finest scale. ``tissue`` is NaN outside the tissue."""
    centre = tissue[tuple(slice(max(n // 2 - 48, 0), n // 2 + 48) for n in tissue.shape)]
    first, third = (np.abs(_differences(centre, axes, order, 1)) for order in (1, 3))
    known = np.isfinite(first + third)
    return known.any() and np.median(third[known]) < _INTERPOLATED * np.median(first[known])


def variance_across_voxels(
    echoes: np.ndarray, spacing: np.ndarray, patches: Patches, threshold: float
) -> np.ndarray:
    """Return the variance in each patch of (E, Z, Y, X) echoes, or 0 where it is not known.

    Magnitudes above ``threshold`` are tissue.
    """
    # Clipped voxels are flatter than any tissue.
    usable = (echoes > 0).all(0) & (echoes[0] < np.nanmax(echoes[0]))
    image = np.where(usable, echoes[-1], np.float32(np.nan)).astype(np.float32)
    if len(echoes) > 1:  # most anatomy cancels between two echoes
        decay = np.float32(np.nansum(echoes[-1], dtype=float) / np.nansum(echoes[0], dtype=float))
        image = (image - decay * echoes[0]) / np.hypot(np.float32(1), decay)
    long = np.array(image.shape) > 3
    if not long.any():
        return np.zeros(patches.grid.size)
    axes = np.flatnonzero(long & (spacing < _THICK * spacing[long].min())).tolist()
    lag = 2 if _is_interpolated(np.where(echoes[0] > threshold, image, np.nan), axes) else 1
    ordered = np.sort(np.abs(patches.cut(_differences(image, axes, 2, lag))))  # NaN comes last
    counts = np.isfinite(ordered).sum(1)
    medians = ordered[np.arange(len(ordered)), counts // 2].astype(float)
    return np.where(counts >= _MIN_SHARE * patches.voxels, (_MAD_TO_SD * medians) ** 2, 0)
