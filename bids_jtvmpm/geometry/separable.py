"""Filters that act along one axis after the other.

Each axis is multiplied by a matrix, which is several times quicker than SciPy's filters. All values
must be finite, since even a weight of zero would carry a NaN along its whole line.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..kernels.threads import spread


def _filtered(
    data: np.ndarray, matrices: Sequence[np.ndarray], out: np.ndarray | None = None
) -> np.ndarray:
    """Return (Z, Y, X) data times one (new size, old size) matrix for each axis."""
    along_z, along_y, along_x = matrices
    planes = along_z @ np.asarray(data, np.float32).reshape(len(data), -1)
    rows = along_y @ planes.reshape(len(planes), *data.shape[1:])
    return np.matmul(rows, along_x.T, out=out)


@functools.lru_cache(64)
def _gaussian_matrix(size: int, sd: float, border: str) -> np.ndarray:
    return ndimage.gaussian_filter(np.eye(size, dtype=np.float32), (sd, 0), mode=border)


def blurred(data: np.ndarray, sds: np.ndarray, border: str = "reflect") -> np.ndarray:
    """Return what SciPy's Gaussian filter does with these (3,) SDs in voxels, as float32."""
    axes = zip(data.shape, sds.tolist(), strict=True)
    return _filtered(data, [_gaussian_matrix(size, sd, border) for size, sd in axes])


def _interpolation_matrix(size: int, samples: int, step: int) -> np.ndarray:
    """Return the (size, samples) weights of samples that lie ``step`` voxels apart."""
    distances = np.abs(np.arange(size)[:, None] / step - np.arange(samples))
    return (1 - distances).clip(0).astype(np.float32)


def enlarge(sparse: np.ndarray, steps: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Fill ``out`` by linear interpolation between values that lie whole ``steps`` apart."""
    along_z, along_y, along_x = map(_interpolation_matrix, out.shape, sparse.shape, steps)

    def fill_cells(start: int, stop: int) -> None:
        for cell in range(start, stop):
            planes, samples = slice(cell * steps[0], (cell + 1) * steps[0]), slice(cell, cell + 2)
            _filtered(sparse[samples], (along_z[planes, samples], along_y, along_x), out[planes])

    spread(fill_cells, len(sparse) - 1, threads)
