"""Find the smooth factor by which a map departs from one level in GM and another in WM."""

import functools
from typing import NamedTuple

import numpy as np

from ..geometry.box import Box
from ..geometry.volume import Volume
from .segmentation.tissues import Tissues

_FINEST_MM = 45.0  # half the shortest wavelength in the field
_STIFFNESS = 3e-3  # the weight of the field's bending, against the squared residuals of logarithms
_PURE = 0.9  # the least probability of its tissue in a voxel that is fitted
_BLOCK_MM = 6.0  # within which the voxels of a tissue are averaged
_TISSUE_WEIGHT = 8_000  # of all blocks of one tissue together, against the bending
_ROUNDS = 4  # of reweighting
_HALF_WEIGHT_RESIDUAL = 3  # times the median absolute residual
_TINY = 1e-9  # keeps the fit defined without GM, or without residuals


def _cosines(size: int, extent: slice, spacing: float) -> np.ndarray:
    """Return (size, K) cosines along one axis, which are constant beyond the brain's ``extent``.

    Column k has k half waves within that extent. ``spacing`` is in mm.
    """
    length = extent.stop - extent.start
    position = ((np.arange(size) - extent.start + 0.5) / length).clip(0, 1)
    count = int(length * spacing / _FINEST_MM) + 2  # at least a constant and one half wave
    return np.cos(np.pi * np.outer(position, np.arange(count))).astype(np.float32)


class _Blocks(NamedTuple):
    """For N blocks: the (3, N) index of the centre, the mean logarithm, and the weight."""

    centres: np.ndarray
    logarithms: np.ndarray
    weights: np.ndarray


def _blocks(image: Volume, where: np.ndarray) -> _Blocks:
    """Average the logarithms of all positive voxels in ``where``, block by block."""
    voxels = np.flatnonzero(where)
    voxels = voxels[image.data.take(voxels) > 0]
    indices, steps = np.unravel_index(voxels, where.shape), image.grid.steps_for(_BLOCK_MM)
    coarse = tuple(index // step for index, step in zip(indices, steps, strict=True))
    blocks = np.ravel_multi_index(coarse, where.shape // steps + 1)
    counts = np.bincount(blocks)
    filled = counts > 0
    *centres, logarithms = (
        np.bincount(blocks, values)[filled] / counts[filled]
        for values in (*indices, np.log(image.data.take(voxels)))
    )
    weights = counts[filled] * min(_TISSUE_WEIGHT / max(len(voxels), 1), 1)
    return _Blocks(np.rint(centres).astype(int), logarithms, weights)


def _bending(counts: tuple[int, ...]) -> np.ndarray:
    """Return (i² + j² + k²)², the cost of the product of the cosines i, j and k, flattened."""
    squared_orders = [np.arange(count) ** 2.0 for count in counts]
    return (functools.reduce(np.add.outer, squared_orders) ** 2).ravel()


def _robust_fit(
    design: np.ndarray, observed: np.ndarray, sizes: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Return (P,) coefficients from an (N, P) design, (N,) data and weights, and a (P, P) penalty.

    The least squares are reweighted with Cauchy's weights, to leave out lesions and vessels.
    """
    weights = sizes
    for _ in range(_ROUNDS):
        normal_matrix = (design.T * weights) @ design + penalty
        solution = np.linalg.solve(normal_matrix, design.T @ (weights * observed))
        residual = observed - design @ solution
        scale = (
            _HALF_WEIGHT_RESIDUAL
            * np.quantile(np.abs(residual), 0.5, weights=sizes, method="inverted_cdf")
            + _TINY
        )
        weights = sizes / (1 + (residual / scale) ** 2)
    return solution


def log_field(image: Volume, tissues: Tissues) -> np.ndarray:
    """Return the (Z, Y, X) logarithm of a map's WM level, fitted in pure GM and WM.

    The model is log(map) = field + a constant in GM, so that the cortex too informs the field.
    The field is a sum of products of one cosine along each axis.
    """
    grid = image.grid
    extents = Box.around(tissues.brain, grid).slices
    along_z, along_y, along_x = map(_cosines, grid.shape, extents, grid.spacing)
    white, grey = (_blocks(image, tissues.pure(tissue, _PURE)) for tissue in ("WM", "GM"))
    (z, y, x), logarithms, sizes = (np.hstack(pair) for pair in zip(white, grey, strict=True))

    products = np.einsum("ni,nj,nk->nijk", along_z[z], along_y[y], along_x[x])
    counts = products.shape[1:]
    is_grey = np.repeat([0.0, 1.0], [len(white.weights), len(grey.weights)])
    design = np.column_stack([products.reshape(len(products), -1), is_grey])
    penalty = np.diag([*(_STIFFNESS * _bending(counts)), _TINY])
    solution = _robust_fit(design, logarithms, sizes, penalty)

    coefficients = solution[:-1].reshape(counts).astype(np.float32)  # all but GM's constant
    return np.einsum("ijk,zi,yj->zyk", coefficients, along_z, along_y, optimize=True) @ along_x.T
