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
        plane_counts = counts[z].ravel()
        for echo in range(len(echoes)):
            values = echoes[echo, z].ravel()
            for index in range(len(values)):
                present = (values[index] > 0) & (f32(values[index]) < f32(np.inf))
                plane_counts[index] = min(np.uint8(plane_counts[index] + present), np.uint8(2))


def observed(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (C, Z, Y, X) flags: the contrast has an echo there, and R2* two if it is fitted."""
    contrasts = intercept_indices(series)
    flags = np.zeros((max(contrasts) + 1, *shape), bool)
    decay_known = np.zeros(shape, bool)
    for contrast, one_series in zip(contrasts, series, strict=True):
        counts = np.zeros(one_series.shape, np.uint8)
        spread(_count_echoes, len(counts), threads, one_series.echoes, counts)
        if one_series.to_grid is None:
            flags[contrast] |= counts > 0
            decay_known |= counts > 1
        else:
            interpolated = pull(counts, np.linalg.inv(one_series.to_grid), shape, threads)
            # Half of the full count, so that interpolation neither grows nor shrinks a region.
            flags[contrast] |= interpolated > min(len(one_series.echoes), 2) / 2
            decay_known |= interpolated > 1.5  # nearer to two echoes than to one
    if has_decay(series):
        flags &= decay_known
    return flags


def tissue_voxels(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (Z, Y, X) flags of where any of the whitened series lies above its noise floor."""
    tissue = np.zeros(shape, bool)
    for one_series in series:
        series_tissue = above_floor(
            one_series.echoes,
            one_series.stored_sigma,
            one_series.channels,
            threads,
            one_series.counts,
        )
        if one_series.to_grid is not None:
            series_tissue = (
                pull(series_tissue, np.linalg.inv(one_series.to_grid), shape, threads) > 0.5
            )
        tissue |= series_tissue
    return without_lone_voxels(tissue)
