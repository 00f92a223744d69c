"""Coarse-grid correction of the weighted quadratic problem.

Where total variation has flattened a region its weights are huge, and sweeps can hardly move
the region as a whole. On a grid of 2×2×2 blocks it moves in one step.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..domain import ONE, Domain, columns, is_empty
from ..problem import Quadratic
from .penalty import Prior, load_row, new_row_buffers
from .sweeps import row_system, sweep, weigh_edges

_SWEEPS = 2  # before and after each deeper level
_SMALL = 30_000  # voxels below which waking a thread costs more than it saves


@device
def _add_pairs(coarse: np.ndarray, fine: np.ndarray, factor: f32, first: int, end: int) -> None:
    """Add the columns from ``first`` to ``end`` of a row, times ``factor``, to sums of pairs."""
    if first % 2:
        coarse[first // 2] += factor * fine[first]
    sums, values = coarse[(first + 1) // 2 : end // 2], fine[first + first % 2 :]
    for x in range(len(sums)):
        sums[x] += factor * (values[2 * x] + values[2 * x + 1])
    if end % 2:
        coarse[end // 2] += factor * fine[end - 1]


@device
def _subtract_product(
    rhs: np.ndarray, diagonal: np.ndarray, coupling: np.ndarray, point: np.ndarray, span: range
) -> None:
    """Turn the (P, X) right-hand side of a row into its residual at ``point``."""
    r = len(coupling)
    for p in range(r + 1):
        for x in span:
            rhs[p, x] -= diagonal[p, x] * point[p, x]
    for c in range(r):
        for x in span:
            rhs[c, x] -= coupling[c, x] * point[r, x]
        for x in span:
            rhs[r, x] -= coupling[c, x] * point[c, x]


@kernel
def _restrict(
    start: int,
    stop: int,
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    coarse: Quadratic,
    coarse_weights: np.ndarray,
) -> None:
    """Sum residuals, Hessians and weights into the coarse planes from ``start`` to ``stop``."""
    depth, height, count, width = theta.shape
    row, inertia = new_row_buffers(count, width), np.empty(width, f32)
    residual, diagonal = np.empty((count, width), f32), np.empty((count, width), f32)
    for z in range(2 * start, min(2 * stop, depth)):
        for y in range(height):
            if is_empty(spans, z, y):
                continue
            span, cz, cy = columns(spans, z, y), z // 2, y // 2
            first, end = np.int64(spans[z, y, 0]), np.int64(spans[z, y, 1])
            load_row(row, theta, weights, prior, spans, z, y)
            weigh_edges(row, inertia, weights, span, z, y)
            row_system(residual, diagonal, row, inertia, theta, model, prior, span, z, y)
            _subtract_product(residual, diagonal, model.coupling[z, y], theta[z, y], span)
            for p in range(count):
                _add_pairs(coarse.rhs[cz, cy, p], residual[p], f32(1), first, end)
                _add_pairs(coarse.diagonal[cz, cy, p], model.diagonal[z, y, p], f32(1), first, end)
            for c in range(count - 1):
                _add_pairs(coarse.coupling[cz, cy, c], model.coupling[z, y, c], f32(1), first, end)
            # Twice the spacing is a quarter of the stiffness.
            _add_pairs(coarse_weights[cz, cy], weights[z, y], f32(0.25), first, end)


@kernel
def _prolong(
    start: int, stop: int, correction: np.ndarray, theta: np.ndarray, spans: np.ndarray
) -> None:
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            for p in range(theta.shape[2]):
                fine, coarse = theta[z, y, p], correction[z // 2, y // 2, p]
                for x in columns(spans, z, y):
                    fine[x] += coarse[x >> ONE]


def correct(
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    threads: int,
) -> None:
    """Add to ``theta`` the correction from one V-cycle over all coarser grids."""
    if max(weights.shape) <= 2:
        return
    depth, height, width = ((size + 1) // 2 for size in weights.shape)
    correction = np.zeros((depth, height, theta.shape[2], width), f32)
    coarse = Quadratic.zeros(correction.shape)
    coarse_weights = np.zeros((depth, height, width), f32)
    spread(_restrict, depth, threads, theta, model, prior, weights, spans, coarse, coarse_weights)
    coarse_spans, workers = (
        Domain.of(coarse_weights != 0).spans,
        threads if weights.size > 8 * _SMALL else 1,
    )
    below = correction, coarse, prior, coarse_weights, coarse_spans, workers
    for _ in range(_SWEEPS):
        sweep(*below)
    correct(*below)
    for _ in range(_SWEEPS):
        sweep(*below)
    spread(_prolong, len(theta), threads, correction, theta, spans)
