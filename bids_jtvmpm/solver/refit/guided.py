"""The guided refit: pool the data of similar neighbours, and fit each voxel with no prior.

The regularised result serves only to say which neighbours are similar. Voxel i becomes

    θ_i = (Σ_j w_ij H_j)⁻¹ Σ_j w_ij b_j,    w_ij = exp(−Δᵀ H_i Δ / bandwidth − falloff·distance²),

where Δ is the difference of the guides, and H and b model the data term around the guide.
This is a precision-weighted mean of unregularised estimates, and it inherits motion,
receive fields, missing voxels and the likelihood from the data term.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.special import exp
from ...kernels.threads import spread
from ..blocks import solve_row
from ..domain import Domain, columns, is_empty
from ..problem import Quadratic

_RADIUS = 2  # voxels along the finest axis
_BANDWIDTH = f32(4.5)  # Δᵀ H Δ is the χ² between the signals that two guides predict
_FALLOFF = 0.175  # per squared voxel: a Gaussian of 1.7 voxels


@device
def _similarity(
    weights: np.ndarray,
    centre: np.ndarray,
    other: np.ndarray,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    here: slice,
    there: slice,
    penalty: f32,
) -> None:
    """Write w between voxels ``here`` of the (P, X) row ``centre`` and ``there`` of ``other``."""
    r, width = len(coupling), len(weights)
    own_decay, other_decay, h_rr = centre[r][here], other[r][there], diagonal[r][here]
    for x in range(width):
        delta_r = own_decay[x] - other_decay[x]
        weights[x] = h_rr[x] * delta_r * delta_r
    for c in range(r):
        own, neighbour = centre[c][here], other[c][there]
        h_cc, h_cr = diagonal[c][here], coupling[c][here]
        for x in range(width):
            delta, delta_r = own[x] - neighbour[x], own_decay[x] - other_decay[x]
            weights[x] += delta * (h_cc[x] * delta + f32(2) * h_cr[x] * delta_r)
    for x in range(width):
        weights[x] = exp(weights[x] * (f32(-1) / _BANDWIDTH) - penalty)


@device
def _pool(
    pooled: np.ndarray, rows: np.ndarray, weights: np.ndarray, here: slice, there: slice
) -> None:
    for k in range(len(rows)):
        total, values = pooled[k][here], rows[k][there]
        for x in range(len(weights)):
            total[x] += weights[x] * values[x]


@kernel
def _refit_planes(
    start: int,
    stop: int,
    guide: np.ndarray,
    model: Quadratic,
    offsets: np.ndarray,
    penalties: np.ndarray,
    spans: np.ndarray,
    theta: np.ndarray,
) -> None:
    depth, height, count, width = guide.shape
    buffer = np.empty(width, f32)
    for z in range(start, stop):
        for y in range(height):
            if is_empty(spans, z, y):
                continue
            left, right = np.int64(spans[z, y, 0]), np.int64(spans[z, y, 1])
            rhs, diagonal = np.zeros((count, width), f32), np.zeros((count, width), f32)
            coupling = np.zeros((count - 1, width), f32)
            for k in range(len(offsets)):
                nz, ny, shift = z + offsets[k, 0], y + offsets[k, 1], offsets[k, 2]
                if 0 <= nz < depth and 0 <= ny < height and abs(shift) < width:
                    first, last = max(-shift, left), min(width - shift, right)
                    here, there = slice(first, last), slice(first + shift, last + shift)
                    weights = buffer[here]
                    _similarity(
                        weights,
                        guide[z, y],
                        guide[nz, ny],
                        model.diagonal[z, y],
                        model.coupling[z, y],
                        here,
                        there,
                        penalties[k],
                    )
                    _pool(rhs, model.rhs[nz, ny], weights, here, there)
                    _pool(diagonal, model.diagonal[nz, ny], weights, here, there)
                    _pool(coupling, model.coupling[nz, ny], weights, here, there)
            solve_row(theta[z, y], rhs, diagonal, coupling, columns(spans, z, y))


def guided_refit(
    guide: np.ndarray, model: Quadratic, spacing: Sequence[float], domain: Domain, threads: int
) -> np.ndarray:
    """Return new (Z, Y, P, X) parameters from a guide and the data quadratic around it."""
    sizes = np.delete(guide.shape, 2)
    finest = min((h for h, size in zip(spacing, sizes, strict=True) if size > 1), default=1.0)
    steps = np.asarray(spacing) / finest
    ranges = [range(-radius, radius + 1) for radius in np.rint(_RADIUS / steps.clip(1)).astype(int)]
    offsets = np.array(list(itertools.product(*ranges)))
    penalties = (_FALLOFF * np.square(offsets * steps).sum(1)).astype(f32)
    theta = np.zeros(guide.shape, f32)
    spread(
        _refit_planes, len(guide), threads, guide, model, offsets, penalties, domain.spans, theta
    )
    return theta
