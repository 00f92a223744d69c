"""Trilinear interpolation between grids (pull, Ψ) and its adjoint (push, Ψᵀ).

``matrix`` always maps indices of the *sampled* grid, whose rows are walked, to indices of the
*source* volume. The source reaches half a voxel beyond its outer voxel centres; further out,
pull gives zero and push drops the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from .compilation import device, kernel
from .problem import Shape
from .threads import spread


class Stencil(NamedTuple):
    """Where one row of samples falls: the cell (3, X), and weights (8, X) of its corners."""

    cell: np.ndarray
    fraction: np.ndarray
    inside: np.ndarray
    weights: np.ndarray


@kernel
def new_stencil(width: int) -> Stencil:
    """Allocate a stencil for rows of ``width`` samples."""
    cell, fraction = np.empty((3, width), np.uint32), np.empty((3, width), f32)
    return Stencil(cell, fraction, np.empty(width, f32), np.empty((8, width), f32))


@device
def locate(stencil: Stencil, matrix: np.ndarray, z: int, y: int, shape: Shape) -> None:
    """Fill the stencil for row (z, y) of samples, in a source of the given (Z, Y, X) shape."""
    cell, fraction, inside, weights = stencil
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
    for corner in range(8):
        # Each factor is the fraction for the upper corner and its complement for the lower.
        kz, ky, kx = f32(1 - (corner >> 2)), f32(1 - (corner >> 1 & 1)), f32(1 - (corner & 1))
        for x in range(width):
            weight = (kz - fraction[0, x]) * (ky - fraction[1, x]) * (kx - fraction[2, x])
            weights[corner, x] = abs(weight) * inside[x]


@device
def _corners(volume: np.ndarray) -> tuple[Any, ...]:
    """Return flat offsets of a cell's corners in a (Z, Y, K, X) array; 0 along a flat axis."""
    depth, height, channels, width = volume.shape
    dz = np.uint64(height * channels * width if depth > 1 else 0)
    dy = np.uint64(channels * width if height > 1 else 0)
    dx = np.uint64(1 if width > 1 else 0)
    return np.uint64(0), dx, dy, dy + dx, dz, dz + dx, dz + dy, dz + dy + dx


@device
def _first_corner(volume: np.ndarray, channel: int, cell: np.ndarray, x: int) -> np.uint64:
    """Return a flat index, unsigned so that Numba emits no test for negative indices."""
    _, height, channels, width = volume.shape
    return np.uint64(((cell[0, x] * height + cell[1, x]) * channels + channel) * width + cell[2, x])


@device
def pull_row(row: np.ndarray, volume: np.ndarray, channel: int, stencil: Stencil) -> None:
    """Interpolate one channel of a (Z, Y, K, X) array at the stencil's samples."""
    flat, corners = volume.reshape(volume.size), _corners(volume)
    for x in range(len(row)):
        first = _first_corner(volume, channel, stencil.cell, x)
        total = f32(0)
        for corner in range(8):
            total += stencil.weights[corner, x] * flat[first + corners[corner]]
        row[x] = total


@device
def push_row(row: np.ndarray, volume: np.ndarray, channel: int, stencil: Stencil) -> None:
    """Add a row of samples into one channel of a (Z, Y, K, X) array: the adjoint of pull."""
    flat, corners = volume.reshape(volume.size), _corners(volume)
    for x in range(len(row)):
        first, value = _first_corner(volume, channel, stencil.cell, x), row[x]
        for corner in range(8):
            flat[first + corners[corner]] += stencil.weights[corner, x] * value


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
