"""Over-relaxed block Gauss-Seidel on the data quadratic plus the weighted prior.

With its neighbours j held fixed, a voxel moves from θ to the θ' that solves

    (H + λ·inertia) θ' = b + λ·(force + inertia·θ),    force = Σ_j edge_j·(θ_j − θ).

H and b are its quadratic, and an edge is its stiffness times the summed weights of its two ends.
λ·force is minus the gradient of the weighted prior, and λ·inertia stands for its curvature. The
inertia cancels where θ' = θ, so it sets the length of a step, and not the minimum.

All voxels of a row move at once, so the loops vectorise. Planes are grouped into slabs, of which
the even ones go first and then the odd ones. Slabs that move together thus never touch, and threads
do not change the result.
"""

import math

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

# Divides the inertia, which lengthens the steps. Any value below 2 descends; see weigh_edges.
_OVER_RELAXATION = f32(1.9)
_PLANES_PER_SLAB = 4  # consecutive planes that one thread updates in order


@device
def weigh_edges(
    row: RowBuffers, inertia: np.ndarray, weights: np.ndarray, span: range, z: int, y: int
) -> None:
    """Multiply each edge of a loaded row by the summed weights of its ends; write (X,) ``inertia``.

    The inertia is the sum of a voxel's edges, divided by the over-relaxation. Edges along the row
    count twice, because both of their ends move at once: a sweep then descends for any weights and
    spacing.
    """
    z0, z1 = adjacent(z, weights.shape[0])
    y0, y1 = adjacent(y, weights.shape[1])
    edges, row_weights = row.edges, row.padded_weights
    for edge, (other_z, other_y) in enumerate(((z0, y), (z1, y), (z, y0), (z, y1))):
        for x in span:
            edges[edge, x] *= row_weights[x + ONE] + weights[other_z, other_y, x]
    for x in span:
        edges[X0, x] *= row_weights[x + ONE] + row_weights[x]
    for x in span:
        edges[X1, x] *= row_weights[x + ONE] + row_weights[x + TWO]
    for x in span:
        across = edges[Z0, x] + edges[Z1, x] + edges[Y0, x] + edges[Y1, x]
        along = edges[X0, x] + edges[X1, x]
        inertia[x] = (across + f32(2) * along) * (f32(1) / _OVER_RELAXATION)


@device
def row_system(
    rhs: np.ndarray,
    diagonal: np.ndarray,
    row: RowBuffers,
    inertia: np.ndarray,
    theta: np.ndarray,
    quadratic: Quadratic,
    prior: Prior,
    span: range,
    z: int,
    y: int,
) -> None:
    """Write (P, X) ``rhs`` and ``diagonal`` of the module's equation for row (z, y).

    ``row`` and ``inertia`` come from ``weigh_edges``. The prior adds nothing to the coupling.
    """
    z0, z1 = adjacent(z, theta.shape[0])
    y0, y1 = adjacent(y, theta.shape[1])
    edges = row.edges
    for p in range(len(rhs)):
        line, lambda_p = row.padded_theta[p], prior.lambdas[p]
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
            rhs[p, x] = quadratic.rhs[z, y, p, x] + lambda_p * (force + inertia[x] * centre)
        for x in span:
            diagonal[p, x] = quadratic.diagonal[z, y, p, x] + lambda_p * inertia[x]


@kernel
def _relax_slabs(
    start: int,
    stop: int,
    parity: int,
    theta: np.ndarray,
    quadratic: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    renew: bool,
) -> None:
    """Update the even (``parity`` 0) or odd slab of each pair from ``start`` to ``stop``."""
    depth, height, parameters, width = theta.shape
    row, inertia = new_row_buffers(parameters, width), np.empty(width, f32)
    rhs, diagonal = np.empty((parameters, width), f32), np.empty((parameters, width), f32)
    for slab in range(2 * start + parity, 2 * stop + parity, 2):
        for z in range(slab * _PLANES_PER_SLAB, min((slab + 1) * _PLANES_PER_SLAB, depth)):
            for y in range(height):
                if is_empty(spans, z, y):
                    continue
                span = columns(spans, z, y)
                load_row(row, theta, weights, prior, spans, z, y)
                if renew:
                    reweigh_row(row, theta, weights, prior, span, z, y)
                weigh_edges(row, inertia, weights, span, z, y)
                row_system(rhs, diagonal, row, inertia, theta, quadratic, prior, span, z, y)
                solve_row(theta[z, y], rhs, diagonal, quadratic.coupling[z, y], span)


def sweep(
    theta: np.ndarray,
    quadratic: Quadratic,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    threads: int,
    renew: bool = False,
) -> None:
    """Update every voxel of (Z, Y, P, X) ``theta`` once, in place.

    With ``renew``, each row's JTV ``weights``, (Z, Y, X), are renewed just before it moves.
    """
    slab_pairs = math.ceil(len(theta) / (2 * _PLANES_PER_SLAB))
    for parity in (0, 1):
        spread(
            _relax_slabs,
            slab_pairs,
            threads,
            parity,
            theta,
            quadratic,
            prior,
            weights,
            spans,
            renew,
        )
