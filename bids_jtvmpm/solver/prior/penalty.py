"""The spatial priors, and the weights of the quadratic that bounds them.

With G = Σ_parameters λ · ½ Σ_6 neighbours (difference / spacing)² in each voxel, joint total
variation is Σ √G and Tikhonov is Σ G / 2. Differences across the border of the domain are zero.

JTV is minimised by reweighting: √G is bounded by a quadratic with the weight 1 / √G at the present
parameters. Tikhonov keeps the weight 1. A voxel outside the domain has a weight of zero, and no
other has, so the (Z, Y, X) ``weights`` also serve as the mask of the domain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..domain import ONE, TWO, Domain, columns, is_empty

Z0, Z1, Y0, Y1, X0, X1 = range(6)  # the edges from a voxel to the one before and after, by axis
# Its square is added to G, which bounds the JTV weights in flat regions. For scale, √G is about 1
# where noise alone shapes it.
_SMOOTHING = f32(0.01)
_LARGEST_G = f32(1e30)  # so that no weight inside the domain becomes zero


class Prior(NamedTuple):
    """The constants of a prior.

    Attributes
    ----------
    lambdas : (P,) λ of each parameter, R2* last.
    stiffness : (3,) ½ / spacing² along Z, Y and X, in 1/mm²: the factor on a squared difference.
    total_variation : true for JTV, and false for Tikhonov.
    """

    lambdas: np.ndarray
    stiffness: np.ndarray
    total_variation: bool

    @classmethod
    def of(
        cls,
        method: str,
        lambdas: tuple[float, float],
        spacing: Sequence[float],
        voxel_volumes: Sequence[float],
        has_decay: bool,
    ) -> "Prior":
        """Return a method's prior on voxels of ``spacing`` mm.

        ``lambdas`` are the λ of all intercepts and of R2*. An R2* that is not fitted gets 0.
        ``voxel_volumes`` are those in which each contrast was measured, in voxels of the maps.
        """
        intercept_lambda, decay_lambda = lambdas
        # Large voxels show only the gentle part of a gradient, which the same λ would shrink more.
        by_parameter = [intercept_lambda / np.cbrt(max(volume, 1)) for volume in voxel_volumes]
        by_parameter.append(decay_lambda if has_decay else 0)
        stiffness = (0.5 / np.square(spacing)).astype(f32)
        return cls(np.array(by_parameter, f32), stiffness, total_variation=method == "jtv")


class RowBuffers(NamedTuple):
    """Room for the work on one row.

    The padded arrays have a spare column on each side, so that no loop needs a test for the border.
    Voxel x lies at x + 1 in them, and its neighbours in the row at x and x + 2.

    Attributes
    ----------
    padded_theta : (P, X + 2) the row's parameters.
    padded_weights : (X + 2,) its weights, with a zero on each side of the span.
    edges : (6, X) the stiffness towards each neighbour, in the order Z0 to X1.
    cost : (X,) each voxel's term of the prior.
    """

    padded_theta: np.ndarray
    padded_weights: np.ndarray
    edges: np.ndarray
    cost: np.ndarray


@kernel
def new_row_buffers(parameters: int, width: int) -> RowBuffers:
    """Allocate for a row of ``width`` voxels with so many ``parameters`` each."""
    padded_theta = np.zeros((parameters, width + 2), f32)
    padded_weights = np.zeros(width + 2, f32)
    edges, cost = np.zeros((6, width), f32), np.zeros(width, f32)
    return RowBuffers(padded_theta, padded_weights, edges, cost)


@device
def adjacent(index: int, size: int) -> tuple[int, int]:
    """Return the indices before and after; at the border, the index itself."""
    return max(index - 1, 0), min(index + 1, size - 1)


@device
def _edge_stiffness(weight: f32, neighbour_weight: f32, stiffness: f32) -> f32:
    """Return an edge's stiffness, or 0 if the weight of either end puts it outside the domain."""
    return stiffness if (weight != 0) & (neighbour_weight != 0) else f32(0)


@device
def load_row(
    row: RowBuffers,
    theta: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    spans: np.ndarray,
    z: int,
    y: int,
) -> None:
    """Copy row (z, y) of ``theta`` and ``weights`` into ``row``, and set its edges.

    An edge that leaves the domain or the grid gets no stiffness, so its difference never counts.
    """
    span = columns(spans, z, y)
    edges, row_weights = row.edges, row.padded_weights
    z0, z1 = adjacent(z, weights.shape[0])
    y0, y1 = adjacent(y, weights.shape[1])
    for p in range(len(row.padded_theta)):
        for x in span:
            row.padded_theta[p, x + ONE] = theta[z, y, p, x]
    for x in span:
        row_weights[x + ONE] = weights[z, y, x]
    # The columns just before and after the span may still hold the weights of another row.
    row_weights[spans[z, y, 0]] = 0
    row_weights[spans[z, y, 1] + ONE] = 0
    for edge, (other_z, other_y) in enumerate(((z0, y), (z1, y), (z, y0), (z, y1))):
        at_border = other_z == z and other_y == y
        axis = edge // 2
        stiffness = f32(0) if at_border else prior.stiffness[axis]
        for x in span:
            edges[edge, x] = _edge_stiffness(
                row_weights[x + ONE], weights[other_z, other_y, x], stiffness
            )
    stiffness = prior.stiffness[2]
    for x in span:
        edges[X0, x] = _edge_stiffness(row_weights[x + ONE], row_weights[x], stiffness)
    for x in span:
        edges[X1, x] = _edge_stiffness(row_weights[x + ONE], row_weights[x + TWO], stiffness)


@device
def _squared_gradient(
    row: RowBuffers, theta: np.ndarray, prior: Prior, span: range, z: int, y: int
) -> None:
    """Write G of each voxel of the loaded row (z, y) to ``row.cost``."""
    z0, z1 = adjacent(z, theta.shape[0])
    y0, y1 = adjacent(y, theta.shape[1])
    squared_gradient, edges = row.cost, row.edges
    for x in span:
        squared_gradient[x] = 0
    for p in range(len(row.padded_theta)):
        line, lambda_p = row.padded_theta[p], prior.lambdas[p]
        for x in span:
            centre = line[x + ONE]
            squared_gradient[x] += lambda_p * (
                edges[Z0, x] * (theta[z0, y, p, x] - centre) ** 2
                + edges[Z1, x] * (theta[z1, y, p, x] - centre) ** 2
                + edges[Y0, x] * (theta[z, y0, p, x] - centre) ** 2
                + edges[Y1, x] * (theta[z, y1, p, x] - centre) ** 2
                + edges[X0, x] * (line[x] - centre) ** 2
                + edges[X1, x] * (line[x + TWO] - centre) ** 2
            )


@device
def reweigh_row(
    row: RowBuffers,
    theta: np.ndarray,
    weights: np.ndarray,
    prior: Prior,
    span: range,
    z: int,
    y: int,
) -> None:
    """Write the prior of the loaded row (z, y) to ``row.cost``, and renew its weights.

    For JTV they become 1 / √G, both in ``row`` and in ``weights``. Tikhonov's never change.
    """
    _squared_gradient(row, theta, prior, span, z, y)
    cost, row_weights = row.cost, row.padded_weights
    if not prior.total_variation:
        for x in span:
            cost[x] *= f32(0.5)
        return
    for x in span:
        norm = np.sqrt(min(cost[x], _LARGEST_G) + _SMOOTHING * _SMOOTHING)
        inside = row_weights[x + ONE] != 0
        cost[x] = norm if inside else f32(0)
        row_weights[x + ONE] = f32(1) / norm if inside else f32(0)
    for x in span:
        weights[z, y, x] = row_weights[x + ONE]


@kernel
def _reweigh_planes(
    start: int,
    stop: int,
    theta: np.ndarray,
    prior: Prior,
    weights: np.ndarray,
    spans: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Renew the weights of planes ``start`` to ``stop``, and add their prior to (Z, X) ``costs``.

    Costs are kept per plane, so that their sum does not depend on the number of threads.
    """
    row = new_row_buffers(theta.shape[2], theta.shape[3])
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            if not is_empty(spans, z, y):
                load_row(row, theta, weights, prior, spans, z, y)
                reweigh_row(row, theta, weights, prior, columns(spans, z, y), z, y)
                for x in columns(spans, z, y):
                    costs[z, x] += row.cost[x]


def reweigh(
    theta: np.ndarray, prior: Prior, weights: np.ndarray, domain: Domain, threads: int
) -> float:
    """Renew the (Z, Y, X) ``weights`` at (Z, Y, P, X) ``theta``, and return the prior there."""
    costs = np.zeros((len(theta), theta.shape[3]))
    spread(_reweigh_planes, len(theta), threads, theta, prior, weights, domain.spans, costs)
    return float(costs.sum())
