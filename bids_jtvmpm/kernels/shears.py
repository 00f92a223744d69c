"""Move band-limited images rigidly, by five shears with a windowed sinc.

A shear shifts each line of voxels as a whole, so one short filter serves the line and its loop
vectorises. The shifts are nearly unitary: they neither blur the image nor colour its noise.
"""

import functools
import itertools

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from .compilation import device, kernel
from .filling import embed
from .threads import spread

_AXES = (2, 1, 0, 1, 2)  # every pair of axes meets as A, B, A, so no rotation is ill-conditioned
_TAPS, _LANES, _SPREAD = 24, 64, 4
PHASES = 256  # per voxel
_KAISER = 6.5  # with less, ripple raises the contrast of moved series by a percent
_TINY = 1e-30


@functools.cache
def windowed_sinc(taps: int = _TAPS, kaiser: float = _KAISER) -> np.ndarray:
    """Return (phases, taps) weights for positions from one voxel to the next."""
    offsets = np.arange(taps) - (taps // 2 - 1) - np.linspace(0, 1, PHASES + 1)[:, None]
    weights = np.sinc(offsets) * np.i0(kaiser * np.sqrt(1 - (2 * offsets / taps) ** 2))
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
        here, last = error(values), values
        slopes = np.stack([error(values + unit) - here for unit in np.eye(len(values))], 1)
        values = np.linalg.lstsq(slopes, slopes @ values - here, rcond=1e-5)[0]
        if np.abs(values - last).max() < 1e-9:
            break
    shears = _shears(values)
    if np.abs(error(values)).max() > 1e-4:
        raise ValueError("sinc resampling needs equal voxels on both grids, and a moderate turn")
    # The first three run along all axes, so they can carry the translation.
    carried = [functools.reduce(np.matmul, shears[:k], np.eye(4))[:3, _AXES[k]] for k in range(3)]
    for k, shift in enumerate(np.linalg.solve(np.stack(carried, 1), matrix[:3, 3])):
        shears[k][_AXES[k], 3] = shift
    return shears


@device
def _filter(out: np.ndarray, line: np.ndarray, taps: np.ndarray) -> None:
    for index in range(u64(0), u64(len(out))):
        total = f32(0)
        for tap in range(_TAPS):
            total += taps[tap] * line[index + u64(tap)]
        out[index] = total


@device
def _split(shift: float) -> tuple[int, int]:
    """Return where the first tap lies for a shift, and the phase of its filter."""
    whole = np.floor(shift)
    return int(whole) - (_TAPS // 2 - 1), int((shift - whole) * PHASES + 0.5)


@kernel
def _shear_rows(
    start: int, stop: int, volume: np.ndarray, shear: np.ndarray, filters: np.ndarray
) -> None:
    """Shift along X in planes of Z; ``shear`` holds the slopes by Z and Y, and an offset."""
    _, height, width = volume.shape
    line, taps = np.empty(width + _TAPS, f32), np.empty(_TAPS, f32)
    for z in range(start, stop):
        for y in range(height):
            row, (first, phase) = volume[z, y], _split(shear[0] * z + shear[1] * y + shear[2])
            before = min(max(-first, 0), len(line))
            inner = line[before : max(width - first, before)]
            line[:before], line[before + len(inner) :] = row[0], row[-1]
            source = row[max(first, 0) :]
            for x in range(len(inner)):
                inner[x] = source[x]
            for tap in range(_TAPS):
                taps[tap] = filters[phase, tap]
            _filter(row, line, taps)


@device
def _lane_filters(
    taps: np.ndarray, shift: float, slope: float, lanes: int, filters: np.ndarray
) -> int:
    """Fill (_TAPS + _SPREAD) × _LANES ``taps`` for neighbouring columns; return the first row."""
    first = min(_split(shift)[0], _split(shift + slope * (lanes - 1))[0])
    for index in range(len(taps)):
        taps[index] = 0
    for lane in range(lanes):
        own, phase = _split(shift + slope * lane)
        for tap in range(_TAPS):
            taps[(tap + own - first) * _LANES + lane] = filters[phase, tap]
    return first


@device
def _filter_lanes(
    out: np.ndarray, at: u64, lanes: u64, lines: np.ndarray, row: u64, taps: np.ndarray
) -> None:
    for lane in range(u64(0), lanes):
        total = f32(0)
        for tap in range(_TAPS + _SPREAD):
            total += taps[u64(tap * _LANES) + lane] * lines[row + u64(tap * _LANES) + lane]
        out[at + lane] = total


@kernel
def _shear_columns(
    start: int, stop: int, volume: np.ndarray, axis: int, shear: np.ndarray, filters: np.ndarray
) -> None:
    """Shift along Z or Y, by slopes for the other of the two and for X, and an offset.

    Columns go side by side, each with its own filter, as many as differ by under _SPREAD voxels.
    """
    length, flat, width = volume.shape[axis], volume.reshape(volume.size), volume.shape[2]
    along, across = (volume[0].size, width) if axis == 0 else (width, volume[0].size)
    rows, group = length + _TAPS + _SPREAD, _LANES
    while abs(shear[1]) * (group - 1) >= _SPREAD:
        group //= 2
    lines, taps = np.empty(rows * _LANES, f32), np.empty((_TAPS + _SPREAD) * _LANES, f32)
    for plane in range(start, stop):
        for left in range(0, width, group):
            lanes, corner = min(group, width - left), plane * across + left
            shift = shear[0] * plane + shear[1] * left + shear[2]
            first = _lane_filters(taps, shift, shear[1], lanes, filters)
            for row in range(rows):
                source = u64(corner + min(max(row + first, 0), length - 1) * along)
                for lane in range(u64(0), u64(lanes)):
                    lines[u64(row * _LANES) + lane] = flat[source + lane]
            for row in range(length):
                _filter_lanes(
                    flat, u64(corner + row * along), u64(lanes), lines, u64(row * _LANES), taps
                )


@kernel
def _keep_present(
    start: int,
    stop: int,
    moved: np.ndarray,
    distances: np.ndarray,
    matrix: np.ndarray,
    first: np.ndarray,
    least: f32,
    most: f32,
    out: np.ndarray,
) -> None:
    """Copy the target out of the frame, with 0 where the nearest voxel of the source is missing."""
    _, height, width = out.shape
    flat, nearest, rounding = (
        distances.reshape(distances.size),
        np.empty(width, np.int32),
        least / f32(2),
    )
    for z in range(start, stop):
        for y in range(height):
            nearest[:] = 0
            for axis in range(3):
                origin = f32(
                    matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 3] + 0.5 - first[axis]
                )
                step, size = f32(matrix[axis, 2]), np.int32(distances.shape[axis])
                for x in range(width):
                    index = min(
                        max(np.int32(origin + step * f32(np.int32(x))), np.int32(0)),
                        np.int32(size - 1),
                    )
                    nearest[x] = nearest[x] * size + index
            row, values = out[z, y], moved[z - first[0], y - first[1], -first[2] :]
            for x in range(width):
                row[x] = min(max(values[x] + rounding, least), most)
            for x in range(width):
                if flat[np.uint32(nearest[x])]:
                    row[x] = 0


def _frame(
    shears: list[np.ndarray], source: tuple[int, ...], target: tuple[int, ...]
) -> np.ndarray:
    """Return the (2, 3) box of indices that holds the source, and the target at every stage."""
    corners = np.array([[*c, 1] for c in itertools.product(*((0, n - 1) for n in target))]).T
    stages = [corners]
    for shear in shears[::-1]:
        stages.append(shear @ stages[-1])
    reach = np.concatenate(stages, 1)[:3]
    first, end = (
        np.floor(reach.min(1).clip(max=0)) - 1,
        np.maximum(np.ceil(reach.max(1)), source) + 1,
    )
    end[2] += -(end[2] - first[2]) % 8
    return np.array([first, end], int)


def move_rigidly(images: np.ndarray, matrix: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Sample (N, Z, Y, X) ``images`` at ``matrix @ index`` for each index of ``out``.

    Both are float32 or uint16, and may be one array. Values that are not positive are missing,
    and give 0. What undershoots is held just above that.
    """
    shears = factorise(matrix)
    first, end = _frame(shears, images.shape[1:], out.shape[1:])
    work, distances = np.empty(end - first, f32), np.empty(end - first, np.uint8)
    least, most = (1, 65535) if out.dtype == np.uint16 else (_TINY, np.inf)
    for image, result in zip(images, out, strict=True):
        embed(image, -first, work, distances, threads)
        for axis, shear in zip(_AXES, shears, strict=True):
            others = [other for other in range(3) if other != axis]
            slopes = shear[axis, others]
            terms = np.array([*slopes, shear[axis, 3] + slopes @ first[others]])
            if axis == 2:
                spread(_shear_rows, len(work), threads, work, terms, windowed_sinc())
            else:
                spread(
                    _shear_columns,
                    work.shape[others[0]],
                    threads,
                    work,
                    axis,
                    terms,
                    windowed_sinc(),
                )
        spread(
            _keep_present,
            len(result),
            threads,
            work,
            distances,
            matrix,
            first,
            f32(least),
            f32(most),
            result,
        )
