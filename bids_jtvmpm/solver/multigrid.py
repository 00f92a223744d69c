"""Coarse-grid correction of the weighted quadratic problem.

Where total variation has flattened a region its weights are huge, and sweeps can hardly move
the region as a whole. On a grid of 2×2×2 blocks it moves in one step.
"""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread
from .prior import Prior
from .problem import Quadratic
from .relaxation import EDGE_ROWS, edge_weights, row_system, sweep

_SWEEPS = 2  # before and after each deeper level
_SMALL = 30_000  # voxels below which waking a thread costs more than it saves


@device
def _add_pairs(coarse: np.ndarray, fine: np.ndarray, factor: f32) -> None:
    """Add neighbouring pairs of a row of X values, times ``factor``, to ⌈X/2⌉ sums."""
    pairs = len(fine) // 2
    for x in range(pairs):
        coarse[x] += factor * (fine[2 * x] + fine[2 * x + 1])
    if len(fine) % 2:
        coarse[pairs] += factor * fine[2 * pairs]


@device
def _subtract_product(
    rhs: np.ndarray, diagonal: np.ndarray, coupling: np.ndarray, point: np.ndarray
) -> None:
    """Turn the (P, X) right-hand side of a row into its residual at ``point``."""
    r, width = coupling.shape
    for p in range(r + 1):
        for x in range(width):
            rhs[p, x] -= diagonal[p, x] * point[p, x]
    for c in range(r):
        for x in range(width):
            rhs[c, x] -= coupling[c, x] * point[r, x]
        for x in range(width):
            rhs[r, x] -= coupling[c, x] * point[c, x]


@kernel
def _restrict(
    start: int,
    stop: int,
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    coarse: Quadratic,
    coarse_weights: np.ndarray,
) -> None:
    """Sum residuals, Hessians and weights into the coarse planes from ``start`` to ``stop``."""
    depth, height, count, width = theta.shape
    edges, line = np.empty((EDGE_ROWS, width), f32), np.empty(width + 2, f32)
    residual, diagonal = np.empty((count, width), f32), np.empty((count, width), f32)
    for z in range(2 * start, min(2 * stop, depth)):
        for y in range(height):
            edge_weights(edges, line, weights, z, y, prior)
            row_system(residual, diagonal, edges, line, theta, model, z, y, prior)
            _subtract_product(residual, diagonal, model.coupling[z, y], theta[z, y])
            cz, cy = z // 2, y // 2
            for p in range(count):
                _add_pairs(coarse.rhs[cz, cy, p], residual[p], f32(1))
                _add_pairs(coarse.diagonal[cz, cy, p], model.diagonal[z, y, p], f32(1))
            for c in range(count - 1):
                _add_pairs(coarse.coupling[cz, cy, c], model.coupling[z, y, c], f32(1))
            # Twice the spacing is a quarter of the stiffness.
            _add_pairs(coarse_weights[cz, cy], weights[z, y], f32(0.25))


@kernel
def _prolong(start: int, stop: int, correction: np.ndarray, theta: np.ndarray) -> None:
    _, height, count, width = theta.shape
    for z in range(start, stop):
        for y in range(height):
            for p in range(count):
                fine, coarse = theta[z, y, p], correction[z // 2, y // 2, p]
                for x in range(width // 2):
                    fine[2 * x] += coarse[x]
                    fine[2 * x + 1] += coarse[x]
                if width % 2:
                    fine[width - 1] += coarse[width // 2]


def correct(
    theta: np.ndarray, model: Quadratic, prior: Prior, weights: np.ndarray, threads: int
) -> None:
    """Add to ``theta`` the correction from one V-cycle over all coarser grids."""
    if max(weights.shape) <= 2:
        return
    depth, height, width = ((size + 1) // 2 for size in weights.shape)
    count = theta.shape[2]
    correction = np.zeros((depth, height, count, width), f32)
    coarse = Quadratic.zeros(correction.shape)
    coarse_weights = np.zeros((depth, height, width), f32)
    spread(_restrict, depth, threads, theta, model, prior, weights, coarse, coarse_weights)
    below = correction, coarse, prior, coarse_weights, threads if weights.size > 8 * _SMALL else 1
    for _ in range(_SWEEPS):
        sweep(*below)
    correct(*below)
    for _ in range(_SWEEPS):
        sweep(*below)
    spread(_prolong, len(theta), threads, correction, theta)
