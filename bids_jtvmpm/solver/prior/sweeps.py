"""Over-relaxed block Gauss-Seidel on the data quadratic plus the weighted prior.

All voxels of a row move at once, so the loops vectorise. Planes are cut into slabs, of which the
even ones go first and then the odd ones, so threads do not change the result.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..blocks import solve_row
from ..domain import ONE, TWO, columns, is_empty
from ..problem import Quadratic
from .penalty import (
    X0,
    X1,
    Y0,
    Y1,
    Z0,
    Z1,
    Prior,
    RowBuffers,
    adjacent,
    load_row,
    new_row_buffers,
    reweigh_row,
)

_OVER_RELAXATION = f32(1.9)  # any value below 2 descends; see weigh_edges
_SLAB = 4  # planes


@device
def weigh_edges(
    row: RowBuffers, inertia: np.ndarray, weights: np.ndarray, span: range, z: int, y: int
) -> None:
    """Multiply each edge of a loaded row by the weights of its ends, and write the inertia.

    The inertia stands for the prior on the block's diagonal. Edges along the row count twice,
    because both of their ends move at once: a sweep then descends for any weights and spacing.
    """
    z0, z1 = adjacent(z, weights.shape[0])
    y0, y1 = adjacent(y, weights.shape[1])
    edges, own = row.edges, row.weights
    for edge, (other_z, other_y) in enumerate(((z0, y), (z1, y), (z, y0), (z, y1))):
        for x in span:
            edges[edge, x] *= own[x + ONE] + weights[other_z, other_y, x]
    for x in span:
        edges[X0, x] *= own[x + ONE] + own[x]
    for x in span:
        edges[X1, x] *= own[x + ONE] + own[x + TWO]
    for x in span:
        across = edges[Z0, x] + edges[Z1, x] + edges[Y0, x] + edges[Y1, x]
        inertia[x] = (across + f32(2) * (edges[X0, x] + edges[X1, x])) * (f32(1) / _OVER_RELAXATION)


@device
def row_system(
    rhs: np.ndarray,
    diagonal: np.ndarray,
    row: RowBuffers,
    inertia: np.ndarray,
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    span: range,
    z: int,
    y: int,
) -> None:
    """Write the (P, X) system of row (z, y), with its neighbours held where they are."""
    z0, z1 = adjacent(z, theta.shape[0])
    y0, y1 = adjacent(y, theta.shape[1])
    edges = row.edges
    for p in range(len(rhs)):
        line, weight = row.lines[p], prior.lambdas[p]
        for x in span:
            centre = line[x + ONE]
            force = (
                edges[Z0, x] * (theta[z0, y, p, x] - centre)
                + edges[Z1, x] * (theta[z1, y, p, x] - centre)
                + edges[Y0, x] * (theta[z, y0, p, x] - centre)
                + edges[Y1, x] * (theta[z, y1, p, x] - centre)
                + edges[X0, x] * (line[x] - centre)
                + edges[X1, x] * (line[x + TWO] - centre)
            )
            rhs[p, x] = model.rhs[z, y, p, x] + weight * (force + inertia[x] * centre)
        for x in span:
            diagonal[p, x] = model.diagonal[z, y, p, x] + weight * inertia[x]


@kernel
def _relax_slabs(
    first: int,
    last: int,
    parity: int,
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    renew: bool,
) -> None:
    depth, height, count, width = theta.shape
    row, inertia = new_row_buffers(count, width), np.empty(width, f32)
    rhs, diagonal = np.empty((count, width), f32), np.empty((count, width), f32)
    for slab in range(2 * first + parity, 2 * last + parity, 2):
        for z in range(slab * _SLAB, min((slab + 1) * _SLAB, depth)):
            for y in range(height):
                if is_empty(spans, z, y):
                    continue
                span = columns(spans, z, y)
                load_row(row, theta, weights, prior, spans, z, y)
                if renew:
                    reweigh_row(row, theta, weights, prior, span, z, y)
                weigh_edges(row, inertia, weights, span, z, y)
                row_system(rhs, diagonal, row, inertia, theta, model, prior, span, z, y)
                solve_row(theta[z, y], rhs, diagonal, model.coupling[z, y], span)


def sweep(
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    threads: int,
    renew: bool = False,
) -> None:
    """Update every voxel of ``theta`` once, in place; ``renew`` reweighs each row just before."""
    pairs = -(-len(theta) // (2 * _SLAB))
    for parity in (0, 1):
        spread(_relax_slabs, pairs, threads, parity, theta, model, prior, weights, spans, renew)
