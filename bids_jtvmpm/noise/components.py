"""The thermal variance in each patch of three or more echoes, by their principal components.

Whatever the echoes of a patch share, be it decay, fat, flow or a ghost, has few principal
components. Thermal noise is new in each echo, and fills the others evenly. That holds also where
zero-filling correlates it between voxels.
"""

import numpy as np

MIN_ECHOES = 3
_BATCH = 128  # patches, which stay in the cache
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


def variance_across_echoes(patches: np.ndarray, usable: np.ndarray) -> np.ndarray:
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
