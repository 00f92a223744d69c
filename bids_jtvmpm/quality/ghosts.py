"""Measure the signal that motion has thrown into the air."""

import numpy as np
from scipy import ndimage

from ..geometry.volume import Volume, foreground
from ..noise.model import Noise

_BLOCKS = 64  # across the image
_OBJECT = 0.3  # of the local level of the tissue
_ROUNDS = 8
_MIN_AIR = 100  # blocks


def _quadratic_terms(shape: tuple[int, ...]) -> np.ndarray:
    axes = [np.ones(shape), *(i / n - 0.5 for i, n in zip(np.indices(shape), shape, strict=True))]
    pairs = [a * b for k, a in enumerate(axes) for b in axes[k:]]
    return np.stack(pairs, -1).astype(np.float32)


def _outline(signal: np.ndarray, audible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the object and its smooth level, by following the coil's fall into the dim parts."""
    terms, inside = _quadratic_terms(signal.shape), foreground(signal)
    for _ in range(_ROUNDS):
        some = np.flatnonzero(inside)[:: np.count_nonzero(inside) // 5000 + 1]
        design, logs = (
            terms.reshape(signal.size, -1)[some].astype(float),
            np.log(signal.ravel()[some]),
        )
        solution = np.linalg.lstsq(design.T @ design, design.T @ logs, rcond=1e-9)[0]
        level = np.exp(np.minimum(terms @ solution.astype(np.float32), np.median(logs)))
        count, inside = (
            np.count_nonzero(inside),
            inside
            | (
                audible & (signal > _OBJECT * level) & ndimage.binary_dilation(inside, iterations=3)
            ),
        )
        if np.count_nonzero(inside) < 1.002 * count:
            break
    return inside, level


def _solid(inside: np.ndarray) -> np.ndarray:
    """Close the object along its lines, since bone, lungs and sinuses are no air to judge by."""
    between = [
        np.logical_or.accumulate(inside, axis)
        & np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis)
        for axis in range(3)
    ]
    return np.asarray(np.any(between, 0))


def ghost_level(image: Volume, noise: Noise) -> float | None:
    """Return the signal in the air that lies in line with the object, in percent of its own.

    What the noise explains is left out. None means that too little air is in view.
    """
    size = float((image.grid.spacing * image.grid.shape).max()) / _BLOCKS
    relative = image.with_data(np.square(image.data.clip(0) / np.float32(noise.sigma))).coarsened(
        size
    )
    power, whole = relative.data, image.with_data(image.data > 0).coarsened(size).data > 0.5
    floor = (
        2
        * (noise.channels.count or 1)
        * (noise.field.extended_to(relative.grid) / noise.sigma) ** 2
    )
    signal = np.sqrt((power - floor).clip(1e-6))
    if foreground(signal).sum() < _MIN_AIR:
        return None
    inside, level = _outline(signal, power > 2 * floor + 4)
    air = whole & ~ndimage.binary_dilation(_solid(inside), iterations=3)
    if air.sum() < _MIN_AIR:
        return None
    # Where L or the air's σ is not known, its darker part shows the floor.
    floor = np.maximum(floor, np.percentile(power[air], 30))
    typical, found = np.median(level[inside]), [0.0]
    for axis in range(3):
        if (shadow := air & inside.any(axis, keepdims=True)).sum() >= _MIN_AIR:
            found.append(np.mean(power[shadow]) - 1.5 * np.mean(floor[shadow]))
    return float(100 * np.sqrt(max(found)) / typical)
