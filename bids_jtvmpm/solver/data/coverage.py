"""Find where on the grid of the maps the series have data, and where they show tissue."""

from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import kernel
from ...kernels.threads import spread
from ...kernels.trilinear import pull
from ...noise.air import above_floor, without_lone_voxels
from ..problem import Series, Shape, has_decay, intercept_indices


@kernel
def _count_echoes(start: int, stop: int, echoes: np.ndarray, counts: np.ndarray) -> None:
    """Count in each voxel the echoes that are not missing, up to the two that R2* needs."""
    for z in range(start, stop):
        total = counts[z].ravel()
        for echo in range(len(echoes)):
            values = echoes[echo, z].ravel()
            for index in range(len(values)):
                present = (values[index] > 0) & (f32(values[index]) < f32(np.inf))
                total[index] = min(np.uint8(total[index] + present), np.uint8(2))


def observed(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (C, Z, Y, X) flags: the contrast has an echo there, and R2* two if it is fitted."""
    contrasts = intercept_indices(series)
    flags = np.zeros((max(contrasts) + 1, *shape), bool)
    decay_known = np.zeros(shape, bool)
    for contrast, one in zip(contrasts, series, strict=True):
        counts = np.zeros(one.shape, np.uint8)
        spread(_count_echoes, len(counts), threads, one.echoes, counts)
        if one.to_grid is None:
            flags[contrast] |= counts > 0
            decay_known |= counts > 1
        else:
            interpolated = pull(counts, np.linalg.inv(one.to_grid), shape, threads)
            # Half of the full count, so that interpolation neither grows nor shrinks a region.
            flags[contrast] |= interpolated > min(len(one.echoes), 2) / 2
            decay_known |= interpolated > 1.5
    if has_decay(series):
        flags &= decay_known
    return flags


def tissue_voxels(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (Z, Y, X) flags of where any of the whitened series lies above its noise floor."""
    tissue = np.zeros(shape, bool)
    for one in series:
        own = above_floor(one.echoes, one.stored_sigma, one.channels, threads)
        if one.to_grid is not None:
            own = pull(own, np.linalg.inv(one.to_grid), shape, threads) > 0.5
        tissue |= own
    return without_lone_voxels(tissue)
