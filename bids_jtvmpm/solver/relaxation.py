"""Over-relaxed block Gauss-Seidel on the data quadratic plus the weighted prior.

Rows are coloured like a chessboard in (Z, Y). Rows of one colour are independent, and all
voxels of a row move at once, so the loops vectorise and threads do not change the result.
"""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread
from .blocks import solve_row
from .prior import Prior, adjacent, pad
from .problem import Quadratic

_OVER_RELAXATION = f32(1.9)  # any value below 2 descends; see edge_weights
EDGE_ROWS = 7
_Z0, _Z1, _Y0, _Y1, _X0, _X1, _INERTIA = range(EDGE_ROWS)


@device
def edge_weights(
    edges: np.ndarray, line: np.ndarray, weights: np.ndarray, z: int, y: int, prior: Prior
) -> None:
    """Write the weights of the six edges of each voxel in row (z, y), and its inertia.

    The inertia stands for the prior on the block's diagonal. Edges along the row count twice,
    because both of their ends move at once: a sweep then descends for any weights and spacing.
    """
    depth, height, width = weights.shape
    (z0, z1), (y0, y1) = adjacent(z, depth), adjacent(y, height)
    pad(line, weights[z, y])
    for edge, (other_z, other_y) in enumerate(((z0, y), (z1, y), (z, y0), (z, y1))):
        k = f32(0) if other_z == z and other_y == y else prior.stiffness[edge // 2]
        for x in range(width):
            edges[edge, x] = k * (line[x + 1] + weights[other_z, other_y, x])
    k = prior.stiffness[2]
    for x in range(width):
        edges[_X0, x] = k * (line[x + 1] + line[x])
        edges[_X1, x] = k * (line[x + 1] + line[x + 2])
    edges[_X0, 0] = edges[_X1, width - 1] = 0
    for x in range(width):
        across = edges[_Z0, x] + edges[_Z1, x] + edges[_Y0, x] + edges[_Y1, x]
        along = edges[_X0, x] + edges[_X1, x]
        edges[_INERTIA, x] = (across + f32(2) * along) * (f32(1) / _OVER_RELAXATION)


@device
def row_system(
    rhs: np.ndarray,
    diagonal: np.ndarray,
    edges: np.ndarray,
    line: np.ndarray,
    theta: np.ndarray,
    model: Quadratic,
    z: int,
    y: int,
    prior: Prior,
) -> None:
    """Write the (P, X) system of row (z, y), with its neighbours held where they are."""
    depth, height, count, width = theta.shape
    (z0, z1), (y0, y1) = adjacent(z, depth), adjacent(y, height)
    for p in range(count):
        pad(line, theta[z, y, p])
        weight = prior.lambdas[p]
        for x in range(width):
            centre = line[x + 1]
            force = (
                edges[_Z0, x] * (theta[z0, y, p, x] - centre)
                + edges[_Z1, x] * (theta[z1, y, p, x] - centre)
                + edges[_Y0, x] * (theta[z, y0, p, x] - centre)
                + edges[_Y1, x] * (theta[z, y1, p, x] - centre)
                + edges[_X0, x] * (line[x] - centre)
                + edges[_X1, x] * (line[x + 2] - centre)
            )
            rhs[p, x] = model.rhs[z, y, p, x] + weight * (force + edges[_INERTIA, x] * centre)
        for x in range(width):
            diagonal[p, x] = model.diagonal[z, y, p, x] + weight * edges[_INERTIA, x]


@kernel
def _relax_planes(
    start: int,
    stop: int,
    colour: int,
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior,
    weights: np.ndarray,
) -> None:
    _, height, count, width = theta.shape
    edges, line = np.empty((EDGE_ROWS, width), f32), np.empty(width + 2, f32)
    rhs, diagonal = np.empty((count, width), f32), np.empty((count, width), f32)
    for z in range(start, stop):
        for y in range((z + colour) % 2, height, 2):
            edge_weights(edges, line, weights, z, y, prior)
            row_system(rhs, diagonal, edges, line, theta, model, z, y, prior)
            solve_row(theta[z, y], rhs, diagonal, model.coupling[z, y])


def sweep(
    theta: np.ndarray, model: Quadratic, prior: Prior, weights: np.ndarray, threads: int
) -> None:
    """Update every voxel of ``theta`` once, in place."""
    for colour in (0, 1):
        spread(_relax_planes, len(theta), threads, colour, theta, model, prior, weights)
