"""The thermal variance in each patch of three or more echoes, by their principal components.

Whatever the echoes of a patch share, be it decay, fat, flow or a ghost, has few principal
components. Thermal noise is new in each echo, and fills the others evenly. Where zero-filling has
correlated it between voxels, a patch must pass over some, or it would hold too few samples.
"""

import numpy as np

MIN_ECHOES = 3  # with fewer, σ comes from differences between voxels
_BATCH = 128  # patches, which stay in the cache
_INDEPENDENT = 0.5  # the share of a patch's voxels that count, allowing for mild zero-filling
_CORRELATED = 0.38  # between neighbours; three quarters of k-space give 0.3, and two thirds 0.41
_BLOCK_VOXELS = 64  # along each axis, within which that is measured


def independent_strides(echoes: np.ndarray) -> np.ndarray:
    """Return along each axis of (E, Z, Y, X) echoes the step to a voxel with other noise: 1 or 2.

    The weakest principal component of the bright voxels in the centre stands for the noise.
    """
    starts = [max(size - _BLOCK_VOXELS, 0) // 2 for size in echoes.shape[1:]]
    block = echoes[:, *(slice(start, start + _BLOCK_VOXELS) for start in starts)]
    block = np.nan_to_num(block.astype(float), posinf=0)
    tissue = (block[0] >= block[0].mean()) & (block > 0).all(0)
    weakest = np.linalg.eigh(block[:, tissue] @ block[:, tissue].T)[1][:, 0]
    noise = np.tensordot(weakest, block, 1) * tissue

    def correlation(axis: int, lag: int) -> float:
        here, beside = noise.swapaxes(0, axis)[lag:], noise.swapaxes(0, axis)[:-lag]
        return np.sum(here * beside) / (np.sum(here**2, where=beside != 0) or 1)

    # What a denoiser leaves is correlated so far that a stride would not even halve it.
    helps = [correlation(k, 1) > max(_CORRELATED, 2 * correlation(k, 2)) for k in range(3)]
    return 1 + np.array(helps, int)


def _noise_variance(eigenvalues: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Return each patch's variance, from those of its rising eigenvalues that noise explains.

    ``eigenvalues``, (patches, E), are those of sums of products over N ``voxels``, (patches,). The
    largest of p noise eigenvalues lies below (1 + √(p/N))² times their mean (Marchenko and Pastur).
    The most that pass this test are taken for noise: at least one, and never all.
    """
    echoes = eigenvalues.shape[1]
    noise_components = np.arange(1, echoes + 1)
    means = np.cumsum(eigenvalues, 1) / noise_components
    upper_edge = (1 + np.sqrt((noise_components - 1) / (_INDEPENDENT * voxels[:, None]))) ** 2
    plausible = (eigenvalues <= upper_edge * means) & (noise_components < echoes)
    plausible[:, 0] = True
    last_plausible = echoes - 1 - plausible[:, ::-1].argmax(1)
    # The patch's mean, and each component that is taken out, cost one degree of freedom.
    degrees_of_freedom = np.maximum(voxels - echoes + last_plausible, 1)
    return means[np.arange(len(means)), last_plausible] / degrees_of_freedom


def variance_across_echoes(patches: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the (patches,) variances of (E, patches, voxels) magnitudes.

    Only the ``usable`` voxels, (patches, voxels), count. A patch that has none gets 0.
    """
    voxels, variances = usable.sum(1), np.zeros(len(usable))
    with_voxels = np.flatnonzero(voxels)
    for batch in np.array_split(with_voxels, len(with_voxels) // _BATCH + 1):
        centred = (patches[:, batch] * usable[batch]).transpose(1, 0, 2).astype(float, order="C")
        centred -= centred.sum(2, keepdims=True) / voxels[batch, None, None]
        centred *= usable[batch, None]
        eigenvalues = np.linalg.eigvalsh(centred @ centred.swapaxes(1, 2)).clip(0)
        variances[batch] = _noise_variance(eigenvalues, voxels[batch])
    return variances
