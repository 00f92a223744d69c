"""Find where the data determine each intercept, and where they hold nothing but noise."""

from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import kernel
from ...kernels.threads import spread
from ...kernels.trilinear import pull
from ..problem import Series, Shape, has_decay, intercept_indices

_EARLY = 4  # echoes that tell tissue from air; later ones may have decayed
_SIGNIFICANT = 4.5  # standard deviations of the power of pure noise
_LEAST_POWER = 3.0  # σ²; a weaker signal gives no map
_FLOOR_DOUBT = 0.25  # of the floor's power, for the error of σ


@kernel
def _count_planes(start: int, stop: int, echoes: np.ndarray, counts: np.ndarray) -> None:
    for z in range(start, stop):
        total = counts[z].ravel()
        for echo in range(len(echoes)):
            values = echoes[echo, z].ravel()
            for index in range(len(values)):
                present = (values[index] > 0) & (f32(values[index]) < f32(np.inf))
                total[index] = min(np.uint8(total[index] + present), np.uint8(2))


def observed(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (C, Z, Y, X) flags: the contrast has an echo there, and R2* two if it is fitted."""
    channels = intercept_indices(series)
    flags, decay_known = np.zeros((max(channels) + 1, *shape), bool), np.zeros(shape, bool)
    for channel, one in zip(channels, series, strict=True):
        counts = np.zeros(one.shape, np.uint8)
        spread(_count_planes, len(counts), threads, one.echoes, counts)
        if one.to_grid is None:
            flags[channel] |= counts > 0
            decay_known |= counts > 1
        else:
            shares = pull(counts, np.linalg.inv(one.to_grid), shape, threads)
            # Half of the full count, so that interpolation neither grows nor shrinks a region.
            flags[channel] |= shares > min(len(one.echoes), 2) / 2
            decay_known |= shares > 1.5
    if has_decay(series):
        flags &= decay_known
    return flags


@kernel
def _loud_planes(
    start: int, stop: int, echoes: np.ndarray, scale: f32, limit: f32, loud: np.ndarray
) -> None:
    """Flag the voxels whose echoes, times ``scale``, have a mean square above ``limit``."""
    excess = np.empty(loud[0].size, f32)
    for z in range(start, stop):
        excess[:] = 0
        for echo in range(min(len(echoes), _EARLY)):
            values = echoes[echo, z].ravel()
            for index in range(len(values)):
                signal = f32(values[index]) * scale
                excess[index] += signal * signal - limit if signal > 0 else f32(0)
        flags = loud[z].ravel()
        for index in range(len(flags)):
            flags[index] |= excess[index] > 0


def _vote(loud: np.ndarray) -> np.ndarray:
    """Drop the lone voxels that noise lifts in air, and close the pinholes that it makes."""
    votes, flags = np.zeros(loud.shape, np.uint8), loud.view(np.uint8)
    axes = [axis for axis in range(3) if loud.shape[axis] > 1]
    for axis in axes:
        total, along = votes.swapaxes(0, axis), flags.swapaxes(0, axis)
        total[1:] += along[:-1]
        total[:-1] += along[1:]
    return (loud & (votes >= min(len(axes) - 1, 2))) | (votes > max(len(axes), 1))


def above_floor(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (Z, Y, X) flags of where some series stands clear of its noise floor.

    Each series must have one σ. An unknown number of channels counts as one.
    """
    loud = np.zeros(shape, bool)
    for one in series:
        channels, count = one.channels or 1, min(len(one.echoes), _EARLY)
        chance = _SIGNIFICANT * 2 * np.sqrt(channels / count)
        limit = 2 * channels + max(chance, _LEAST_POWER, _FLOOR_DOUBT * 2 * channels)
        own = loud if one.to_grid is None else np.zeros(one.shape, bool)
        scale = f32((one.quantum or 1) / one.sigma)
        spread(_loud_planes, len(own), threads, one.echoes, scale, f32(limit), own)
        if one.to_grid is not None:
            loud |= pull(own, np.linalg.inv(one.to_grid), shape, threads) > 0.5
    return _vote(loud)
