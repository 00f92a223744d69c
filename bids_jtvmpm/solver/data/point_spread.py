"""What a series with larger voxels sees of an image on the grid of the maps (P), and the adjoint.

The axes of the two grids are parallel, so P is one small matrix for each axis. That matrix takes
the image apart into cosines, weighs each as the scan does, and adds them up at the centres of the
series' voxels. Cosines mirror the image at its border, beyond which nothing is known of it.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.grid import Grid
from ...kernels.threads import spread
from ..problem import Series

_ROUNDING = 1e-3  # voxels; headers round their geometry by less than this

Slices = tuple[slice, ...]  # one for each of Z, Y and X


def _response(profile: str, frequencies: np.ndarray, step: float) -> np.ndarray:
    """Return the share that a voxel of ``step`` keeps of each frequency, in cycles per unit."""
    if profile == "box":
        return np.sinc(frequencies * step) / np.sinc(frequencies)  # the maps' slices are boxes too
    # A cosine at the very edge of k-space counts by the share of its band that lies within.
    band = 1 / (2 * len(frequencies))
    return np.clip(0.5 + (0.5 / step - frequencies) / band, 0, 1)


def _axis_matrix(profile: str, centres: np.ndarray, step: float, size: int) -> np.ndarray:
    """Return the (samples, size) matrix from a line of voxels to samples at these indices."""
    frequencies = np.arange(size) / (2 * size)

    def cosines(indices: np.ndarray) -> np.ndarray:
        return np.cos(2 * np.pi * np.outer(indices + 0.5, frequencies))

    norms = np.where(frequencies > 0, 2 / size, 1 / size)
    weights = norms * _response(profile, frequencies, step)
    return ((cosines(centres) * weights) @ cosines(np.arange(size)).T).astype(np.float32)


def _within(positions: np.ndarray, size: int) -> slice:
    """Return those of rising ``positions`` that lie in a line of so many voxels."""
    ends = np.searchsorted(positions, [-0.5 - _ROUNDING, size - 0.5 + _ROUNDING])
    return slice(int(ends[0]), int(ends[1]))


def _along(axis: int, matrix: np.ndarray, image: np.ndarray, threads: int) -> np.ndarray:
    """Multiply each line along one axis of a (Z, Y, X) image by a matrix."""
    shape = list(image.shape)
    shape[axis] = len(matrix)
    result = np.empty(shape, np.float32)
    # Plane by plane, so that the sums do not depend on the number of threads.
    planes, targets = (one.swapaxes(0, 1) if axis == 0 else one for one in (image, result))

    def multiply(start: int, stop: int) -> None:
        for plane, target in zip(planes[start:stop], targets[start:stop], strict=True):
            target[:] = plane @ matrix.T if axis == 2 else matrix @ plane

    spread(multiply, len(planes), threads)
    return result


@dataclass(frozen=True, eq=False)
class PointSpread:
    """P between the parts that two grids have in common.

    Attributes
    ----------
    voxels, samples : that part of the maps' grid, and of the series' grid.
    matrices : by axis, from the voxels to the samples. An axis on which they coincide has none.
    density : samples per voxel, at which PᵀP passes the frequencies that the series sees.
    """

    voxels: Slices
    samples: Slices
    matrices: dict[int, np.ndarray]
    density: float

    @classmethod
    def of(cls, series: Series, grid: Grid) -> "PointSpread":
        """Return the operator from a parallel grid, in the indices of the maps, to a series."""
        to_grid = series.grid.indices_in(grid)
        voxels, samples, matrices = [], [], {}
        for axis, profile in enumerate(series.point_spread or ("sinc",) * 3):
            step, first = to_grid[axis, axis], to_grid[axis, 3]
            count, size = series.shape[axis], grid.shape[axis]
            centres = first + step * np.arange(count)
            seen = _within((np.arange(size) - first) / step, count)
            seeing = _within(centres, size) if seen.stop > seen.start else slice(0, 0)
            centres, size = centres[seeing] - seen.start, seen.stop - seen.start
            if len(centres) != size or not np.allclose(centres, range(size), 0, _ROUNDING):
                matrices[axis] = _axis_matrix(profile, centres, step, size)
            voxels.append(seen)
            samples.append(seeing)
        return cls(tuple(voxels), tuple(samples), matrices, 1 / float(np.linalg.det(to_grid)))

    @property
    def is_empty(self) -> bool:
        """Whether the two grids have nothing in common."""
        return any(span.start == span.stop for span in self.samples)

    def forward(self, image: np.ndarray, threads: int = 1) -> np.ndarray:
        """Return P·image: the values at the ``samples``, from those at the ``voxels``."""
        for axis, matrix in self.matrices.items():
            image = _along(axis, matrix, image, threads)
        return image

    def adjoint(self, image: np.ndarray, threads: int = 1) -> np.ndarray:
        """Return Pᵀ·image: values at the ``voxels``, from those at the ``samples``."""
        for axis, matrix in reversed(self.matrices.items()):
            image = _along(axis, matrix.T, image, threads)
        return image
