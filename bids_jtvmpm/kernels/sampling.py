"""Sample images at any positions, with a short filter along each axis.

All echoes share the weights of a position. So they are stored side by side, and one loop over a
row of taps serves them all.
"""

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from .compilation import device, kernel
from .filling import embed
from .shears import PHASES, windowed_sinc
from .threads import spread

_TAPS = 8  # fewer than a shear has, since the work grows with their cube
_BEFORE = _TAPS // 2 - 1  # taps before the voxel at or below a position
_KAISER = 4.0
_TINY = 1e-30


def _polynomial(nodes: range) -> np.ndarray:
    """Return the (phases, taps) weights of Lagrange's polynomial through the voxels at ``nodes``.

    Node 0 is the voxel at or below the position.
    """
    weights, fractions = np.zeros((PHASES + 1, _TAPS), f32), np.linspace(0, 1, PHASES + 1)
    for node in nodes:
        factors = [(fractions - other) / (node - other) for other in nodes if other != node]
        weights[:, _BEFORE + node] = np.prod(factors, 0)
    return weights


def linear() -> np.ndarray:
    """Return the (phases, taps) weights of linear interpolation."""
    return _polynomial(range(2))


def cubic() -> np.ndarray:
    """Return those of third order, with which the hMRI toolbox reslices."""
    return _polynomial(range(-1, 3))


def short_sinc() -> np.ndarray:
    """Return those of a windowed sinc, for band-limited images."""
    return windowed_sinc(_TAPS, _KAISER)


@device
def _split(position: f32) -> tuple[int, int]:
    """Return where the first tap lies for a position, and the phase of its filter."""
    whole = np.floor(position)
    return int(whole) - _BEFORE, int((position - whole) * PHASES + 0.5)


@device
def _sum_rows(
    row: np.ndarray, images: np.ndarray, position: np.ndarray, filters: np.ndarray
) -> None:
    """Interpolate (Z, Y, X, N) ``images`` along Z and Y, into the taps × N values of a ``row``."""
    _, height, width, count = images.shape
    flat = images.reshape(images.size)
    z, z_phase = _split(position[0])
    y, y_phase = _split(position[1])
    x = _split(position[2])[0]
    for k in range(len(row)):
        row[k] = 0
    for dz in range(_TAPS):
        for dy in range(_TAPS):
            weight = filters[0, z_phase, dz] * filters[1, y_phase, dy]
            if weight:
                first = u64((((z + dz) * height + y + dy) * width + x) * count)
                for k in range(u64(0), u64(len(row))):
                    row[k] += weight * flat[first + k]


@kernel
def _sample_points(
    start: int,
    stop: int,
    images: np.ndarray,
    points: np.ndarray,
    filters: np.ndarray,
    samples: np.ndarray,
) -> None:
    """Write (N, M) ``samples`` of (Z, Y, X, N) images, at (M, 3) indices whose taps lie inside."""
    count = images.shape[3]
    row = np.empty(_TAPS * count, f32)
    for point in range(start, stop):
        _sum_rows(row, images, points[point], filters)
        weights = filters[2, _split(points[point, 2])[1]]
        for image in range(count):
            total = f32(0)
            for dx in range(_TAPS):
                total += weights[dx] * row[dx * count + image]
            samples[image, point] = total


def sample(
    images: np.ndarray, indices: np.ndarray, filters: np.ndarray, threads: int
) -> np.ndarray:
    """Return the (N, M) values of (N, Z, Y, X) images at (M, 3) indices, in the images' type.

    ``filters``, (3, phases, taps), are the weights along Z, Y and X. Missing values are treated as
    by ``move_rigidly``.
    """
    shape = np.array(images.shape[1:])
    nearest = np.floor(indices + f32(0.5)).astype(np.int32)
    inside = ((nearest >= 0) & (nearest < shape)).all(1)
    result = np.zeros((len(images), len(indices)), images.dtype)
    if not inside.any():
        return result
    nearest = nearest[inside]
    first, end = nearest.min(0) - _TAPS // 2, nearest.max(0) + _TAPS // 2 + 1
    part = tuple(slice(max(low, 0), high) for low, high in zip(first, end, strict=True))
    work, distances = np.empty(end - first, f32), np.empty(end - first, np.uint8)
    side_by_side = np.empty((*work.shape, len(images)), f32)
    for k, image in enumerate(images):
        embed(np.ascontiguousarray(image[part]), (-first).clip(0), work, distances, threads)
        side_by_side[..., k] = work

    points = np.ascontiguousarray(indices[inside] - first, f32)
    samples = np.empty((len(images), len(points)), f32)
    spread(_sample_points, len(points), threads, side_by_side, points, filters, samples)
    voxels = np.ravel_multi_index(tuple(nearest.T), images.shape[1:])
    for values, image, out in zip(samples, images, result, strict=True):
        held = np.rint(values).clip(1, 65535) if images.dtype == np.uint16 else values.clip(_TINY)
        source = image.take(voxels)
        out[inside] = np.where((source > 0) & np.isfinite(source), held, 0)
    return result
