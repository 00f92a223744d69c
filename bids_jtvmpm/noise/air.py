"""Tell tissue from air by the noise floor, which finds tissue however dim it is."""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import kernel
from ..kernels.threads import spread
from .floor import floor_power

_EARLY_ECHOES = 4  # that tell tissue from air; later ones may have decayed
_SIGNIFICANT = 4.5  # standard deviations of the mean power of pure noise
_LEAST_POWER = 3.0  # in σ²; a weaker signal gives no map
_FLOOR_ERROR = 0.25  # of the floor's power, which allows for an error of σ


def tissue_threshold(channels: float | None, samples: int) -> float:
    """Return the power in σ² that the mean of so many samples exceeds only in tissue.

    An unknown number of channels counts as one.
    """
    count = channels or 1
    chance = _SIGNIFICANT * 2 * np.sqrt(count / samples)  # one power of noise has an SD of 2√L
    return floor_power(count) + max(chance, _LEAST_POWER, _FLOOR_ERROR * floor_power(count))


@kernel
def _flag_planes(
    start: int, stop: int, echoes: np.ndarray, scale: f32, threshold: f32, tissue: np.ndarray
) -> None:
    """Flag the voxels whose echoes, times ``scale``, have a mean square above ``threshold``."""
    excess = np.empty(tissue[0].size, f32)
    for z in range(start, stop):
        excess[:] = 0
        for echo in range(len(echoes)):
            values = echoes[echo, z].ravel()
            for index in range(len(values)):
                signal = f32(values[index]) * scale
                excess[index] += signal * signal - threshold if signal > 0 else f32(0)
        flags = tissue[z].ravel()
        for index in range(len(flags)):
            flags[index] = excess[index] > 0


def above_floor(
    echoes: np.ndarray,
    sigma: float,
    channels: float | None,
    threads: int,
    counts: np.ndarray | None = None,
) -> np.ndarray:
    """Return (Z, Y, X) flags of where (E, Z, Y, X) echoes stand clear of their noise floor.

    ``counts``, (E,), says how many measured echoes each stands for, if not one.
    """
    summed = np.cumsum(np.ones(len(echoes)) if counts is None else counts)
    early = min(int(np.searchsorted(summed, _EARLY_ECHOES)) + 1, len(echoes))
    tissue = np.zeros(echoes.shape[1:], bool)
    threshold = tissue_threshold(channels, round(summed[early - 1]))
    spread(
        _flag_planes, len(tissue), threads, echoes[:early], f32(1 / sigma), f32(threshold), tissue
    )
    return tissue


def without_lone_voxels(tissue: np.ndarray) -> np.ndarray:
    """Drop the single voxels that noise lifts in air, and close the pinholes that it makes.

    In a volume, a voxel stays tissue with two of its six neighbours, and becomes it with four.
    """
    axes = [axis for axis in range(3) if tissue.shape[axis] > 1]
    neighbours = np.zeros(tissue.shape, np.uint8)
    for axis in axes:
        counts = neighbours.swapaxes(0, axis)
        flags = tissue.view(np.uint8).swapaxes(0, axis)
        counts[1:] += flags[:-1]
        counts[:-1] += flags[1:]
    stays = tissue & (neighbours >= len(axes) - 1)
    return stays | (neighbours > max(len(axes), 1))
