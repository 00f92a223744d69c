"""The variance of thermal noise in each patch, kept apart from anatomy and from misfit.

Whatever the echoes of a patch share, be it decay, fat, flow or a ghost, has few principal
components. Thermal noise is new in each echo, and fills the others evenly. That holds also where
zero-filling correlates it between voxels.
"""

import numpy as np
from numpy import float32 as f32

from .patches import Patches

MIN_ECHOES = 3
_BATCH = 128  # patches, which stay in the cache
_MAD_TO_SD = 1.4826
_INDEPENDENT = 0.5  # the share of a patch's voxels that count, allowing for zero-filling


def _noise_level(eigenvalues: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Return the mean of those (patches, E) rising eigenvalues that noise alone explains.

    The largest of p noise eigenvalues lies below (1 + √(p/N))² times their mean (Marchenko and
    Pastur), and each component that is taken out costs one degree of freedom.
    """
    count = eigenvalues.shape[1]
    kept = np.arange(1, count + 1)
    means = np.cumsum(eigenvalues, 1) / kept
    edge = (1 + np.sqrt((kept - 1) / (_INDEPENDENT * voxels[:, None]))) ** 2
    plausible = (eigenvalues <= edge * means) & (kept < count)
    plausible[:, 0] = True
    last = count - 1 - plausible[:, ::-1].argmax(1)
    return means[np.arange(len(means)), last] / np.maximum(voxels - count + last, 1)


def across_echoes(patches: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the variance in each of (E, patches, voxels), from its ``usable`` voxels."""
    voxels, variances = usable.sum(1), np.zeros(len(usable))
    chosen = np.flatnonzero(voxels)
    for own in np.array_split(chosen, len(chosen) // _BATCH + 1):
        centred = (patches[:, own] * usable[own]).transpose(1, 0, 2).astype(float, order="C")
        centred -= centred.sum(2, keepdims=True) / voxels[own, None, None]
        centred *= usable[own, None]
        eigenvalues = np.linalg.eigvalsh(centred @ centred.swapaxes(1, 2)).clip(0)
        variances[own] = _noise_level(eigenvalues, voxels[own])
    return variances


def across_voxels(echoes: np.ndarray, spacing: np.ndarray, tiles: Patches) -> np.ndarray:
    """Return the variance in each patch of one or two (E, Z, Y, X) echoes, by second differences.

    Fine anatomy raises it, and zero-filling lowers it.
    """
    residual = np.where((echoes > 0).all(0), echoes[-1], f32(np.nan))
    if len(echoes) > 1:  # most anatomy cancels between two echoes
        decay = f32(echoes[-1].sum(dtype=float) / echoes[0].sum(dtype=float))
        residual = (residual - decay * echoes[0]) / np.hypot(f32(1), decay)
    long = np.array(residual.shape) > 3
    if not long.any():
        return np.zeros(tiles.grid.size)
    for axis in np.flatnonzero(long & (spacing < 2.1 * spacing[long].min())):
        along = residual.swapaxes(0, axis)
        along[1:-1] = np.diff(along, 2, axis=0) / f32(np.sqrt(6))
        along[[0, -1]] = np.nan
    ordered = np.sort(np.abs(tiles.cut(residual)))  # NaN comes last
    counts = np.isfinite(ordered).sum(1)
    median = ordered[np.arange(len(ordered)), counts // 2 % ordered.shape[1]]
    return np.where(counts >= ordered.shape[1] / 4, (_MAD_TO_SD * median.astype(float)) ** 2, 0)


def undo_floor(
    variance: np.ndarray, nearness: np.ndarray, channels: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return σ², and a weight from 0 to 1 for how well the variance determines it.

    A magnitude x varies by only σ²·(1 − Lσ²/x²). ``nearness`` is each patch's mean of 1/x².
    """
    weight = np.maximum(1 - 4 * channels * nearness * variance, 0)
    return 2 * variance / (1 + np.sqrt(weight)), weight
