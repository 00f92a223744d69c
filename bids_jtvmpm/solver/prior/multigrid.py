"""Coarse-grid correction of the weighted quadratic problem.

Where total variation has flattened a region its weights are huge, and sweeps can hardly move
the region as a whole. On a grid of 2×2×2 blocks it moves in one step.

The coarse problem has the form of the fine one. Its unknown is one correction per block, and its
right-hand side is the residual of the fine one. So it is solved by the same sweeps, and by a
correction from a still coarser grid; that recursion is a V-cycle.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..domain import ONE, Domain, columns, is_empty
from ..problem import Quadratic
from .penalty import Prior, load_row, new_row_buffers
from .sweeps import row_system, sweep, weigh_edges

_SWEEPS = 2  # on each coarse grid, both before and after its own correction
_MIN_THREADED_VOXELS = 30_000  # on a smaller grid, waking a thread costs more than it saves
_VOXELS_PER_BLOCK = 8
_COARSEST_SIDE = 2  # voxels; a grid with no longer side is not coarsened
# Twice the spacing is a quarter of the stiffness. The weights take that factor, so that all grids
# share one Prior.
_COARSE_STIFFNESS = f32(0.25)


@device
def _add_pairs(coarse: np.ndarray, fine: np.ndarray, factor: f32, first: int, end: int) -> None:
    """Add ``factor · fine[x]`` to ``coarse[x // 2]`` for each x from ``first`` up to ``end``.

    A column without its partner, at either end, is added apart from the loop over whole pairs.
    """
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
    """Turn a row's (P, X) right-hand side b into its residual b − H·``point``, in place."""
    r = len(coupling)  # the row of R2*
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
    quadratic: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    coarse: Quadratic,
    coarse_weights: np.ndarray,
) -> None:
    """Sum residuals, Hessians and weights into the coarse planes from ``start`` to ``stop``.

    The residual is that of the whole problem at ``theta``; a sweep's inertia cancels in it. The
    Hessian is the data term's alone, since the coarse weights bring the prior's.
    """
    depth, height, parameters, width = theta.shape
    row, inertia = new_row_buffers(parameters, width), np.empty(width, f32)
    residual, diagonal = np.empty((parameters, width), f32), np.empty((parameters, width), f32)
    for z in range(2 * start, min(2 * stop, depth)):
        for y in range(height):
            if is_empty(spans, z, y):
                continue
            span = columns(spans, z, y)
            cz, cy = z // 2, y // 2  # the coarse row
            first, end = np.int64(spans[z, y, 0]), np.int64(spans[z, y, 1])
            load_row(row, theta, weights, prior, spans, z, y)
            weigh_edges(row, inertia, weights, span, z, y)
            row_system(residual, diagonal, row, inertia, theta, quadratic, prior, span, z, y)
            _subtract_product(residual, diagonal, quadratic.coupling[z, y], theta[z, y], span)
            data_diagonal, coupling = quadratic.diagonal[z, y], quadratic.coupling[z, y]
            for p in range(parameters):
                _add_pairs(coarse.rhs[cz, cy, p], residual[p], f32(1), first, end)
                _add_pairs(coarse.diagonal[cz, cy, p], data_diagonal[p], f32(1), first, end)
            for c in range(parameters - 1):
                _add_pairs(coarse.coupling[cz, cy, c], coupling[c], f32(1), first, end)
            _add_pairs(coarse_weights[cz, cy], weights[z, y], _COARSE_STIFFNESS, first, end)


@kernel
def _prolong(
    start: int, stop: int, correction: np.ndarray, theta: np.ndarray, spans: np.ndarray
) -> None:
    """Add each block's ``correction`` to its voxels, in the fine planes ``start`` to ``stop``."""
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            for p in range(theta.shape[2]):
                fine, coarse = theta[z, y, p], correction[z // 2, y // 2, p]
                for x in columns(spans, z, y):
                    fine[x] += coarse[x >> ONE]  # x // 2, unsigned


def correct(
    theta: np.ndarray,
    quadratic: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    threads: int,
) -> None:
    """Add to (Z, Y, P, X) ``theta`` the correction from one V-cycle over all coarser grids.

    The prior's (Z, Y, X) ``weights`` are held fixed. Unlike a sweep, this is not sure to descend.
    """
    if max(weights.shape) <= _COARSEST_SIDE:
        return
    depth, height, width = ((size + 1) // 2 for size in weights.shape)
    correction = np.zeros((depth, height, theta.shape[2], width), f32)
    coarse = Quadratic.zeros(correction.shape)
    coarse_weights = np.zeros((depth, height, width), f32)
    spread(
        _restrict, depth, threads, theta, quadratic, prior, weights, spans, coarse, coarse_weights
    )

    coarse_spans = Domain.of(coarse_weights != 0).spans
    coarse_threads = threads if weights.size > _VOXELS_PER_BLOCK * _MIN_THREADED_VOXELS else 1
    coarse_problem = correction, coarse, prior, coarse_weights, coarse_spans, coarse_threads
    for _ in range(_SWEEPS):
        sweep(*coarse_problem)
    correct(*coarse_problem)
    for _ in range(_SWEEPS):
        sweep(*coarse_problem)

    spread(_prolong, len(theta), threads, correction, theta, spans)
