"""The spatial priors, and the weights of the quadratic that bounds them.

With G = Σ_parameters λ · ½ Σ_6 neighbours (difference / spacing)² in each voxel, joint total
variation is Σ √G and Tikhonov is Σ G / 2. Differences across the border of the domain are zero.

JTV is minimised by reweighting: √G is bounded by a quadratic with the weight 1 / √G at the present
parameters. A voxel outside the domain has a weight of zero, and no other has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..domain import ONE, TWO, Domain, columns, is_empty

Z0, Z1, Y0, Y1, X0, X1 = range(6)  # the edges from a voxel to the one before and after, by axis
_SMOOTHING = f32(0.01)  # bounds the JTV weights; √G is about 1 where noise alone shapes it

_LARGEST = f32(1e30)  # of G, so that no weight inside the domain becomes zero


class Prior(NamedTuple):
    """``lambdas`` (P,), ``stiffness`` = ½ / spacing² along (Z, Y, X), and JTV or Tikhonov."""

    lambdas: np.ndarray
    stiffness: np.ndarray
    total_variation: bool

    @classmethod
    def of(
        cls,
        method: str,
        lambdas: tuple[float, float],
        spacing: Sequence[float],
        contrasts: int,
        has_decay: bool,
    ) -> "Prior":
        """Return a method's prior. ``lambdas`` are the weights of the intercepts and of R2*."""
        intercept, decay = lambdas
        weights = np.array([intercept] * contrasts + [decay if has_decay else 0], f32)
        return cls(weights, (0.5 / np.square(spacing)).astype(f32), method == "jtv")


class RowBuffers(NamedTuple):
    """Room for the work on one row.

    ``lines``, (P, X + 2), and ``weights``, (X + 2,), are the row with a zero on each side.
    ``edges``, (6, X), is the stiffness towards each neighbour, and ``cost``, (X,), the prior.
    """

    lines: np.ndarray
    weights: np.ndarray
    edges: np.ndarray
    cost: np.ndarray


@kernel
def new_row_buffers(count: int, width: int) -> RowBuffers:
    """Allocate for ``count`` parameters."""
    lines, weights = np.zeros((count, width + 2), f32), np.zeros(width + 2, f32)
    return RowBuffers(lines, weights, np.zeros((6, width), f32), np.zeros(width, f32))


@device
def adjacent(index: int, size: int) -> tuple[int, int]:
    """Return the indices before and after; at the border, the index itself."""
    return max(index - 1, 0), min(index + 1, size - 1)


@device
def _linked(own: f32, other: f32, stiffness: f32) -> f32:
    """Return an edge's stiffness, or 0 if the weight of either end puts it outside the domain."""
    return stiffness if (own != 0) & (other != 0) else f32(0)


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
    """Fill ``row`` for (z, y). An edge that leaves the domain gets no stiffness."""
    span = columns(spans, z, y)
    edges, own = row.edges, row.weights
    z0, z1 = adjacent(z, weights.shape[0])
    y0, y1 = adjacent(y, weights.shape[1])
    for p in range(len(row.lines)):
        for x in span:
            row.lines[p, x + ONE] = theta[z, y, p, x]
    for x in span:
        own[x + ONE] = weights[z, y, x]
    own[spans[z, y, 0]] = own[spans[z, y, 1] + ONE] = 0
    for edge, (other_z, other_y) in enumerate(((z0, y), (z1, y), (z, y0), (z, y1))):
        stiffness = f32(0) if other_z == z and other_y == y else prior.stiffness[edge // 2]
        for x in span:
            edges[edge, x] = _linked(own[x + ONE], weights[other_z, other_y, x], stiffness)
    stiffness = prior.stiffness[2]
    for x in span:
        edges[X0, x] = _linked(own[x + ONE], own[x], stiffness)
    for x in span:
        edges[X1, x] = _linked(own[x + ONE], own[x + TWO], stiffness)


@device
def _squared_gradient(
    row: RowBuffers, theta: np.ndarray, prior: Prior, span: range, z: int, y: int
) -> None:
    """Write G to ``row.cost``."""
    z0, z1 = adjacent(z, theta.shape[0])
    y0, y1 = adjacent(y, theta.shape[1])
    total, edges = row.cost, row.edges
    for x in span:
        total[x] = 0
    for p in range(len(row.lines)):
        line, weight = row.lines[p], prior.lambdas[p]
        for x in span:
            centre = line[x + ONE]
            total[x] += weight * (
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
    """Renew the weights of a loaded row, 1 / √G for JTV, and write its prior to ``row.cost``."""
    _squared_gradient(row, theta, prior, span, z, y)
    cost, own = row.cost, row.weights
    if not prior.total_variation:
        for x in span:
            cost[x] *= f32(0.5)
        return
    for x in span:
        norm = np.sqrt(min(cost[x], _LARGEST) + _SMOOTHING * _SMOOTHING)
        inside = own[x + ONE] != 0
        cost[x] = norm if inside else f32(0)
        own[x + ONE] = f32(1) / norm if inside else f32(0)
    for x in span:
        weights[z, y, x] = own[x + ONE]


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
    """Renew the (Z, Y, X) ``weights`` at ``theta``, and return the prior there."""
    costs = np.zeros((len(theta), theta.shape[3]))
    spread(_reweigh_planes, len(theta), threads, theta, prior, weights, domain.spans, costs)
    return float(costs.sum())
