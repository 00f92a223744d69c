"""Trilinear interpolation between grids (pull, Ψ) and its adjoint (push, Ψᵀ).

``matrix`` always maps indices of the *sampled* grid, whose rows are walked, to indices of the
*source* volume. The source reaches half a voxel beyond its outer voxel centres; further out,
pull gives zero and push drops the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from .compilation import device, kernel
from .threads import spread

Shape = tuple[int, ...]


class Stencil(NamedTuple):
    """Where one row of X samples falls.

    ``cell``, (3, X), is the first corner of each sample's cell, ``fraction`` its place in the
    cell, and ``inside``, (X,), is 1 or 0.
    """

    cell: np.ndarray
    fraction: np.ndarray
    inside: np.ndarray


@kernel
def new_stencil(width: int) -> Stencil:
    """Allocate a stencil for rows of ``width`` samples."""
    return Stencil(np.empty((3, width), np.uint32), np.empty((3, width), f32), np.empty(width, f32))


@device
def locate(stencil: Stencil, matrix: np.ndarray, z: int, y: int, shape: Shape) -> None:
    """Fill the stencil for row (z, y) of samples, in a source of the given (Z, Y, X) shape."""
    cell, fraction, inside = stencil
    width = len(inside)
    for x in range(width):
        inside[x] = 1
    for axis in range(3):
        origin = f32(matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 3])
        step, last = f32(matrix[axis, 2]), f32(shape[axis] - 1)
        for x in range(width):
            position = origin + step * f32(np.int32(x))
            held = min(max(position, f32(0)), last)
            lower = min(np.floor(held), max(last - f32(1), f32(0)))
            cell[axis, x] = np.int32(lower)
            fraction[axis, x] = held - lower
            inside[x] *= f32(abs(position - held) <= f32(0.5))


@device
def _steps(volume: np.ndarray) -> tuple[u64, u64, u64]:
    """Return the flat distance to the next voxel of a (Z, Y, K, X) array; 0 along a flat axis."""
    depth, height, channels, width = volume.shape
    row = channels * width
    return u64(height * row * (depth > 1)), u64(row * (height > 1)), u64(width > 1)


@device
def _first_corner(volume: np.ndarray, channel: int, cell: np.ndarray, x: int) -> u64:
    """Return a flat index, unsigned so that Numba emits no test for negative indices."""
    _, height, channels, width = volume.shape
    return u64(((cell[0, x] * height + cell[1, x]) * channels + channel) * width + cell[2, x])


@device
def _blend(lower: f32, upper: f32, fraction: f32) -> f32:
    return lower + fraction * (upper - lower)


@device
def _pull_face(flat: np.ndarray, at: u64, dy: u64, dx: u64, fy: f32, fx: f32) -> f32:
    lower, upper = (
        _blend(flat[at], flat[at + dx], fx),
        _blend(flat[at + dy], flat[at + dy + dx], fx),
    )
    return _blend(lower, upper, fy)


@device
def pull_row(row: np.ndarray, volume: np.ndarray, channel: int, stencil: Stencil) -> None:
    """Interpolate one channel of a (Z, Y, K, X) array at the stencil's samples."""
    flat, (dz, dy, dx) = volume.reshape(volume.size), _steps(volume)
    cell, fraction, inside = stencil
    for x in range(len(row)):
        at, fy, fx = _first_corner(volume, channel, cell, x), fraction[1, x], fraction[2, x]
        lower, upper = (
            _pull_face(flat, at, dy, dx, fy, fx),
            _pull_face(flat, at + dz, dy, dx, fy, fx),
        )
        row[x] = _blend(lower, upper, fraction[0, x]) * inside[x]


@device
def _push_edge(flat: np.ndarray, at: u64, dx: u64, fx: f32, value: f32) -> None:
    flat[at] += value * (f32(1) - fx)
    flat[at + dx] += value * fx


@device
def _push_face(flat: np.ndarray, at: u64, dy: u64, dx: u64, fy: f32, fx: f32, value: f32) -> None:
    _push_edge(flat, at, dx, fx, value * (f32(1) - fy))
    _push_edge(flat, at + dy, dx, fx, value * fy)


@device
def push_row(row: np.ndarray, volume: np.ndarray, channel: int, stencil: Stencil) -> None:
    """Add a row of samples into one channel of a (Z, Y, K, X) array: the adjoint of pull."""
    flat, (dz, dy, dx) = volume.reshape(volume.size), _steps(volume)
    cell, fraction, inside = stencil
    for x in range(len(row)):
        if not inside[x]:  # its cell is on the border, where even adding 0 races other threads
            continue
        at, value = _first_corner(volume, channel, cell, x), row[x]
        fz, fy, fx = fraction[0, x], fraction[1, x], fraction[2, x]
        _push_face(flat, at, dy, dx, fy, fx, value * (f32(1) - fz))
        _push_face(flat, at + dz, dy, dx, fy, fx, value * fz)


def spread_pushes(
    plane_kernel: Callable[..., None], planes: int, matrix: np.ndarray, threads: int, *args: Any
) -> None:
    """Run ``plane_kernel(start, stop, *args)``, which pushes, with no two threads on one voxel.

    Sampled planes are cut into slabs so thick that two slabs with one between them touch no
    common voxel. Even slabs run first, then odd ones, so sums keep their order on any
    number of threads.
    """
    thickness = int(np.ceil(3 * np.abs(np.linalg.inv(matrix)[0, :3]).sum()))

    def run_slabs(first: int, last: int, starts: range) -> None:
        for start in starts[first:last]:
            plane_kernel(start, min(start + thickness, planes), *args)

    for offset in (0, thickness):
        starts = range(offset, planes, 2 * thickness)
        spread(run_slabs, len(starts), threads, starts)


@kernel
def _pull_planes(
    start: int, stop: int, source: np.ndarray, matrix: np.ndarray, samples: np.ndarray
) -> None:
    stencil = new_stencil(samples.shape[2])
    for z in range(start, stop):
        for y in range(samples.shape[1]):
            locate(stencil, matrix, z, y, grid_shape(source))
            pull_row(samples[z, y], source, 0, stencil)


@device
def grid_shape(volume: np.ndarray) -> Shape:
    """Return (Z, Y, X) of a (Z, Y, K, X) array."""
    return volume.shape[0], volume.shape[1], volume.shape[3]


def pull(source: np.ndarray, matrix: np.ndarray, shape: Shape, threads: int = 1) -> np.ndarray:
    """Interpolate a finite (Z, Y, X) volume at ``matrix @ index`` for each index of ``shape``."""
    if source.ndim != 3 or source.size == 0 or not np.isfinite(matrix).all():
        raise ValueError("pull needs a 3D volume and a finite matrix")
    source = np.require(source, f32, ["C", "W", "E"])
    samples = np.empty(shape, f32)
    matrix = np.array(matrix, np.float64, order="C").reshape(4, 4)
    spread(_pull_planes, shape[0], threads, np.expand_dims(source, 2), matrix, samples)
    return samples


@kernel
def _nearest_planes(
    start: int, stop: int, source: np.ndarray, matrix: np.ndarray, samples: np.ndarray
) -> None:
    stencil = new_stencil(samples.shape[2])
    cell, fraction, inside = stencil
    for z in range(start, stop):
        for y in range(samples.shape[1]):
            locate(stencil, matrix, z, y, source.shape)
            for axis in range(3):
                for x in range(len(inside)):
                    cell[axis, x] += fraction[axis, x] >= f32(0.5)
            for x in range(len(inside)):
                samples[z, y, x] = source[cell[0, x], cell[1, x], cell[2, x]] & (inside[x] > 0)


def pull_mask(source: np.ndarray, matrix: np.ndarray, shape: Shape) -> np.ndarray:
    """As ``pull``, but take the nearest voxel of a Boolean volume."""
    samples, matrix = np.empty(shape, bool), np.array(matrix, np.float64, order="C")
    _nearest_planes(0, shape[0], np.require(source, bool, ["C", "W", "E"]), matrix, samples)
    return samples
