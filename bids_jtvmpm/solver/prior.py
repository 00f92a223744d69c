"""The spatial priors, and the weights of the quadratic that bounds them.

With G = Σ_channels λ · ½ Σ_6 neighbours (difference / spacing)² in each voxel, joint total
variation is Σ √G and Tikhonov is Σ G / 2. Differences across the border are zero.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread


class Prior(NamedTuple):
    """``lambdas`` (P,), ``stiffness`` = ½ / spacing² along (Z, Y, X), and JTV or Tikhonov."""

    lambdas: np.ndarray
    stiffness: np.ndarray
    total_variation: bool


@device
def pad(line: np.ndarray, row: np.ndarray) -> None:
    """Copy ``row`` into ``line``, two longer, repeating the ends."""
    width = len(row)
    for x in range(width):
        line[x + 1] = row[x]
    line[0], line[width + 1] = row[0], row[width - 1]


@device
def adjacent(index: int, size: int) -> tuple[int, int]:
    """Return the indices before and after; at the border, the index itself."""
    return max(index - 1, 0), min(index + 1, size - 1)


@device
def _squares(before: f32, centre: f32, after: f32) -> f32:
    return (before - centre) * (before - centre) + (after - centre) * (after - centre)


@device
def _squared_gradient(
    total: np.ndarray, line: np.ndarray, theta: np.ndarray, z: int, y: int, prior: Prior
) -> None:
    """Write G for row (z, y) to ``total``."""
    depth, height, count, width = theta.shape
    (z0, z1), (y0, y1) = adjacent(z, depth), adjacent(y, height)
    kz, ky, kx = prior.stiffness[0], prior.stiffness[1], prior.stiffness[2]
    for x in range(width):
        total[x] = 0
    for p in range(count):
        pad(line, theta[z, y, p])
        weight = prior.lambdas[p]
        for x in range(width):
            centre = line[x + 1]
            total[x] += weight * (
                kz * _squares(theta[z0, y, p, x], centre, theta[z1, y, p, x])
                + ky * _squares(theta[z, y0, p, x], centre, theta[z, y1, p, x])
                + kx * _squares(line[x], centre, line[x + 2])
            )


@kernel
def _reweigh_planes(
    start: int,
    stop: int,
    theta: np.ndarray,
    prior: Prior,
    smoothing: f32,
    weights: np.ndarray,
    costs: np.ndarray,
) -> None:
    _, height, _, width = theta.shape
    squared, line = np.empty(width, f32), np.empty(width + 2, f32)
    for z in range(start, stop):
        for y in range(height):
            _squared_gradient(squared, line, theta, z, y, prior)
            if prior.total_variation:
                for x in range(width):
                    norm = np.sqrt(squared[x] + smoothing * smoothing)
                    weights[z, y, x] = f32(1) / norm
                    costs[z, x] += norm
            else:
                for x in range(width):
                    weights[z, y, x] = 1
                    costs[z, x] += f32(0.5) * squared[x]


def reweigh(
    theta: np.ndarray, prior: Prior, smoothing: float, weights: np.ndarray, threads: int
) -> float:
    """Fill (Z, Y, X) ``weights`` with 1 / √(G + smoothing²), or ones, and return the prior."""
    costs = np.zeros((len(theta), theta.shape[3]))
    spread(_reweigh_planes, len(theta), threads, theta, prior, f32(smoothing), weights, costs)
    return float(costs.sum())
