"""Measure the signal that motion has thrown into the air."""

import numpy as np

from ...geometry.masks import dilated
from ...geometry.outline import TISSUE, bright
from ...geometry.volume import Volume
from ...noise.air import tissue_threshold
from ...noise.floor import floor_power
from ...noise.model import Noise

_BLOCKS = 64  # across the image
_MIN_BLOCKS = 100  # of tissue, and of air, to judge by
_GROWTH_BLOCKS, _ROUNDS = 3, 8  # by which the tissue may grow in a round, and how often
_SETTLED = 1.002  # times as much tissue as in the round before
_FITTED_BLOCKS = 5000  # that suffice to fit the brightness
_MARGIN_BLOCKS = 3  # beside the head, where the air holds its ringing
_DARK_PERCENTILE = 30  # of the air, which shows the floor where L or the air's σ is not known
_FLOOR_MARGIN = 1.5  # times the floor, which is uneven in air


def _quadratic_terms(shape: tuple[int, ...]) -> np.ndarray:
    """Return the (Z, Y, X, 10) terms of a polynomial of second degree in the position."""
    axes = [np.ones(shape), *(i / n - 0.5 for i, n in zip(np.indices(shape), shape, strict=True))]
    pairs = [a * b for k, a in enumerate(axes) for b in axes[k:]]
    return np.stack(pairs, -1).astype(np.float32)


def _local_level(signal: np.ndarray, tissue: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return a smooth fit to the tissue's brightness, which nowhere exceeds its median."""
    blocks = np.flatnonzero(tissue)[:: np.count_nonzero(tissue) // _FITTED_BLOCKS + 1]
    design = terms.reshape(signal.size, -1)[blocks].astype(float)
    logs = np.log(signal.take(blocks))
    solution = np.linalg.lstsq(design.T @ design, design.T @ logs, rcond=1e-9)[0]
    return np.exp(np.minimum(terms @ solution.astype(np.float32), np.median(logs)))


def _tissue_and_level(signal: np.ndarray, above_floor: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the tissue and its typical signal.

    Far from a surface coil, tissue is as dim as a ghost. So the tissue grows outwards from its
    bright part, wherever a block is bright against the fading level of its surroundings.
    """
    terms, tissue = _quadratic_terms(signal.shape), bright(signal)
    for _ in range(_ROUNDS):
        level = _local_level(signal, tissue, terms)
        count = np.count_nonzero(tissue)
        near = dilated(tissue, _GROWTH_BLOCKS)
        tissue |= near & above_floor & (signal > TISSUE * level)
        if np.count_nonzero(tissue) < _SETTLED * count:
            break
    return tissue, float(np.median(level[tissue]))


def _between(tissue: np.ndarray) -> np.ndarray:
    """Return the blocks with tissue on both sides along some axis.

    This is wider than the outline, since a hollow in it may hold dim tissue as well as air.
    """
    between = np.zeros(tissue.shape, bool)
    for axis in range(3):
        after = np.logical_or.accumulate(tissue, axis)
        before = np.flip(np.logical_or.accumulate(np.flip(tissue, axis), axis), axis)
        between |= after & before
    return between


def ghost_level(image: Volume, noise: Noise) -> float | None:
    """Return the signal in the air that lies in line with the tissue, in percent of the tissue's.

    What the noise explains is left out. None means that too little air is in view.
    """
    size, channels = image.grid.extent / _BLOCKS, noise.channels.count or 1
    blocks = image.with_data(np.square(image.data.clip(0) / np.float32(noise.sigma))).coarsened(
        size
    )
    power = blocks.data
    variance = (noise.field.extended_to(blocks.grid) / noise.sigma) ** 2
    floor = floor_power(channels) * variance
    signal = np.sqrt((power - floor).clip(1e-6))
    if bright(signal).sum() < _MIN_BLOCKS:
        return None
    samples = image.grid.size // blocks.grid.size
    tissue, level = _tissue_and_level(
        signal, power > tissue_threshold(channels, samples) * variance
    )
    unmasked = image.with_data(image.data > 0).coarsened(size).data > 0.5
    air = unmasked & ~dilated(_between(tissue), _MARGIN_BLOCKS)
    if air.sum() < _MIN_BLOCKS:
        return None
    floor = np.maximum(floor, np.percentile(power[air], _DARK_PERCENTILE))
    ghost_power = 0.0
    for axis in range(3):  # ghosts lie along an axis of phase encoding, which may be any
        in_line = air & tissue.any(axis, keepdims=True)
        if in_line.sum() >= _MIN_BLOCKS:
            excess = np.mean(power[in_line]) - _FLOOR_MARGIN * np.mean(floor[in_line])
            ghost_power = max(ghost_power, float(excess))
    return 100 * ghost_power**0.5 / level
