"""Move band-limited images rigidly, by five shears with a windowed sinc.

A shear shifts each line of voxels as a whole, so one short filter serves the line and its loop
vectorises. The shifts are nearly unitary: they neither blur the image nor colour its noise.
"""

import functools
import itertools

import numpy as np
from numpy import float32 as f32

from .compilation import device, kernel
from .threads import spread

_AXES = (2, 1, 0, 1, 2)  # every pair of axes meets as A, B, A, so no rotation is ill-conditioned
_TAPS = 24
_PHASES = 256  # per voxel
_KAISER = 6.5  # with less, ripple raises the contrast of moved series by a percent
_TINY = f32(1e-30)  # what undershoots zero is still a measurement


@functools.cache
def _filters() -> np.ndarray:
    """Return (phases, taps) weights for positions from one voxel to the next."""
    offsets = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    weights = np.sinc(offsets) * np.i0(_KAISER * np.sqrt(1 - (2 * offsets / _TAPS) ** 2))
    return (weights / weights.sum(1, keepdims=True)).astype(f32)


def _shears(values: np.ndarray) -> list[np.ndarray]:
    """Return (4, 4) shears along _AXES, from two slopes each."""
    matrices = [np.eye(4) for _ in _AXES]
    for matrix, axis, slopes in zip(matrices, _AXES, values.reshape(-1, 2), strict=True):
        matrix[axis, [other for other in range(3) if other != axis]] = slopes
    return matrices


def factorise(matrix: np.ndarray) -> list[np.ndarray]:
    """Return the gentlest shears whose product is a (4, 4) matrix of determinant 1."""

    def error(values: np.ndarray) -> np.ndarray:
        return (np.linalg.multi_dot(_shears(values)) - matrix)[:3, :3].ravel()

    values = np.zeros(2 * len(_AXES))
    for _ in range(30):  # Gauss-Newton, towards the solution of least norm
        slopes = np.stack([error(values + unit) - error(values) for unit in np.eye(len(values))], 1)
        values = np.linalg.lstsq(slopes, slopes @ values - error(values), rcond=1e-5)[0]
    shears = _shears(values)
    if np.abs(error(values)).max() > 1e-4:
        raise ValueError("sinc resampling needs equal voxels on both grids, and a moderate turn")
    # The first three run along all axes, so they can carry the translation.
    carried = [functools.reduce(np.matmul, shears[:k], np.eye(4))[:3, _AXES[k]] for k in range(3)]
    for k, shift in enumerate(np.linalg.solve(np.stack(carried, 1), matrix[:3, 3])):
        shears[k][_AXES[k], 3] = shift
    return shears


@device
def _bridge(line: np.ndarray, values: np.ndarray, reach: int) -> None:
    """Copy ``values`` into ``line`` from ``reach`` on; gaps and margins take the nearest value.

    A step down to zero would ring.
    """
    filled = 0
    for index in range(len(values)):
        value = values[index]
        if (value > 0) & (value < f32(np.inf)):
            here = index + reach
            if filled < here:
                middle = (filled + here) // 2 if filled else 0
                for gap in range(filled, here):
                    line[gap] = line[filled - 1] if gap < middle else value
            line[np.uint64(here)], filled = value, here + 1
    for gap in range(filled, len(line)):
        line[gap] = line[filled - 1] if filled else f32(0)


@device
def _shift_line(
    values: np.ndarray, shift: float, line: np.ndarray, out: np.ndarray, filters: np.ndarray
) -> None:
    """Write to ``out`` the values at each index + ``shift``, or 0 where the nearest is missing."""
    size, whole, nearest = len(values), int(np.floor(shift)), int(np.floor(shift + 0.5))
    first, end = min(max(-nearest, 0), size), max(min(size - nearest, size), 0)
    _bridge(line, values, _TAPS // 2)
    taps = filters[int((shift - whole) * _PHASES + 0.5)]
    source, seen, target = line[first + whole + 1 :], values[first + nearest :], out[first:end]
    for index in range(size):
        out[index] = 0
    for index in range(len(target)):
        total = f32(0)
        for tap in range(_TAPS):
            total += taps[tap] * source[index + tap]
        target[index] = (
            max(total, _TINY) if (seen[index] > 0) & (seen[index] < f32(np.inf)) else f32(0)
        )


@device
def _transpose(target: np.ndarray, source: np.ndarray) -> None:
    """Copy in strips of rows that stay in the cache."""
    for first in range(0, len(source), 16):
        strip = source[first : first + 16]
        for column in range(len(target)):
            part = target[column, first : first + 16]
            for row in range(len(strip)):
                part[row] = strip[row, column]


@kernel
def _shear_rows(
    start: int, stop: int, volume: np.ndarray, shear: np.ndarray, filters: np.ndarray
) -> None:
    """Shift along X in planes of Z; ``shear`` holds the slopes by Z and Y, and an offset."""
    _, height, width = volume.shape
    line, out = np.empty(width + _TAPS, f32), np.empty(width, f32)
    for z in range(start, stop):
        for y in range(height):
            _shift_line(volume[z, y], shear[0] * z + shear[1] * y + shear[2], line, out, filters)
            for x in range(width):
                volume[z, y, x] = out[x]


@kernel
def _shear_columns(
    start: int, stop: int, planes: np.ndarray, shear: np.ndarray, filters: np.ndarray
) -> None:
    """Shift a (planes, N, X) view along N, by slopes for the plane and for X, and an offset."""
    _, length, width = planes.shape
    columns, moved = np.empty((width, length), f32), np.empty((width, length), f32)
    line = np.empty(length + _TAPS, f32)
    for plane in range(start, stop):
        _transpose(columns, planes[plane])
        for x in range(width):
            _shift_line(
                columns[x], shear[0] * plane + shear[1] * x + shear[2], line, moved[x], filters
            )
        _transpose(planes[plane], moved)


def _frame(
    shears: list[np.ndarray], source: tuple[int, ...], target: tuple[int, ...]
) -> np.ndarray:
    """Return the (2, 3) box of indices that holds the source, and the target at every stage."""
    corners = np.array([[*c, 1] for c in itertools.product(*((0, n - 1) for n in target))]).T
    stages = [corners]
    for shear in shears[:0:-1]:
        stages.append(shear @ stages[-1])
    reach = np.concatenate(stages, 1)[:3]
    return np.array([np.floor(reach.min(1)), np.maximum(np.ceil(reach.max(1)) + 1, source)], int)


def move_rigidly(images: np.ndarray, matrix: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Sample (N, Z, Y, X) ``images`` at ``matrix @ index`` for each index of ``out``.

    ``out`` may be ``images``. Values that are not positive are missing, and give 0.
    """
    shears = factorise(matrix)
    first, end = _frame(shears, images.shape[1:], out.shape[1:])
    source, target = (tuple(map(slice, -first, one.shape[1:] - first)) for one in (images, out))
    work = np.empty(end - first, f32)
    for image, result in zip(images, out, strict=True):
        work.fill(0)
        work[source] = image
        for axis, shear in zip(_AXES, shears, strict=True):
            others = [other for other in range(3) if other != axis]
            slopes = shear[axis, others]
            terms = np.array([*slopes, shear[axis, 3] + slopes @ first[others]])
            if axis == 2:
                spread(_shear_rows, len(work), threads, work, terms, _filters())
            else:
                planes = work.swapaxes(0, others[0])
                spread(_shear_columns, len(planes), threads, planes, terms, _filters())
        result[:] = work[target]
