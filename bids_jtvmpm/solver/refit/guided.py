"""The guided refit: pool the data of similar neighbours, and fit each voxel with no prior.

The regularised result serves only to say which neighbours are similar. Voxel i becomes

    θ_i = (Σ_j w_ij H_j)⁻¹ Σ_j w_ij b_j,    w_ij = exp(−Δᵀ H_i Δ / bandwidth − falloff·distance²),

where Δ is the difference of the guides, and H and b are the quadratic around the guide.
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
from ..problem import Quadratic, Shape

_RADIUS = 2  # of the neighbourhood, in voxels of the finest axis
# The Δᵀ H Δ at which a weight falls to 1/e. That is the χ² between the signals that two guides
# predict, so the value carries over to other protocols.
_BANDWIDTH = f32(4.5)
_FALLOFF = 0.175  # per squared voxel of the finest axis: a Gaussian with an SD of 1.7 voxels


@device
def _similarity(
    weights: np.ndarray,
    centre: np.ndarray,
    neighbour: np.ndarray,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    here: slice,
    there: slice,
    distance_term: f32,
) -> None:
    """Write to ``weights`` the w between each voxel of a row and its neighbour at one offset.

    The voxels are the columns ``here`` of the (P, X) guide ``centre``, whose H is ``diagonal`` and
    ``coupling``. Their neighbours are the columns ``there`` of ``neighbour``. ``distance_term`` is
    falloff·distance². Until the last loop, ``weights`` holds the sum Δᵀ H Δ.
    """
    r, width = len(coupling), len(weights)  # r is the row of R2*
    centre_decay, neighbour_decay = centre[r][here], neighbour[r][there]
    h_rr = diagonal[r][here]
    for x in range(width):
        delta_r = centre_decay[x] - neighbour_decay[x]
        weights[x] = h_rr[x] * delta_r * delta_r
    for c in range(r):
        centre_intercept, neighbour_intercept = centre[c][here], neighbour[c][there]
        h_cc, h_cr = diagonal[c][here], coupling[c][here]
        for x in range(width):
            delta_c, delta_r = (
                centre_intercept[x] - neighbour_intercept[x],
                centre_decay[x] - neighbour_decay[x],
            )
            weights[x] += delta_c * (h_cc[x] * delta_c + f32(2) * h_cr[x] * delta_r)
    for x in range(width):
        weights[x] = exp(weights[x] * (f32(-1) / _BANDWIDTH) - distance_term)


@device
def _pool(
    pooled: np.ndarray, rows: np.ndarray, weights: np.ndarray, here: slice, there: slice
) -> None:
    """Add the columns ``there`` of (K, X) ``rows``, weighted, to ``here`` of ``pooled``."""
    for k in range(len(rows)):
        total, values = pooled[k][here], rows[k][there]
        for x in range(len(weights)):
            total[x] += weights[x] * values[x]


@kernel
def _refit_planes(
    start: int,
    stop: int,
    guide: np.ndarray,
    quadratic: Quadratic,
    offsets: np.ndarray,
    distance_terms: np.ndarray,
    spans: np.ndarray,
    theta: np.ndarray,
) -> None:
    """Write the refit of planes ``start`` to ``stop`` to ``theta``.

    ``offsets``, (N, 3), lead from a voxel to its neighbours, and ``distance_terms``, (N,), is
    falloff·distance² of each. Neighbours outside the domain need no test: they have no data.
    """
    depth, height, parameters, width = guide.shape
    weight_buffer = np.empty(width, f32)
    for z in range(start, stop):
        for y in range(height):
            if is_empty(spans, z, y):
                continue
            span_first, span_end = np.int64(spans[z, y, 0]), np.int64(spans[z, y, 1])
            rhs, diagonal = np.zeros((parameters, width), f32), np.zeros((parameters, width), f32)
            coupling = np.zeros((parameters - 1, width), f32)
            for k in range(len(offsets)):
                other_z, other_y, shift = z + offsets[k, 0], y + offsets[k, 1], offsets[k, 2]
                if 0 <= other_z < depth and 0 <= other_y < height and abs(shift) < width:
                    # The part of the span whose neighbours lie within the row.
                    first, end = max(-shift, span_first), min(width - shift, span_end)
                    here, there = slice(first, end), slice(first + shift, end + shift)
                    weights = weight_buffer[here]
                    _similarity(
                        weights,
                        guide[z, y],
                        guide[other_z, other_y],
                        quadratic.diagonal[z, y],
                        quadratic.coupling[z, y],
                        here,
                        there,
                        distance_terms[k],
                    )
                    _pool(rhs, quadratic.rhs[other_z, other_y], weights, here, there)
                    _pool(diagonal, quadratic.diagonal[other_z, other_y], weights, here, there)
                    _pool(coupling, quadratic.coupling[other_z, other_y], weights, here, there)
            solve_row(theta[z, y], rhs, diagonal, coupling, columns(spans, z, y))


def _neighbourhood(shape: Shape, spacing: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, 3) index offsets to a voxel's neighbours, and falloff·distance² of each.

    The voxel itself is among them. Distances count in voxels of the finest axis, so that the
    neighbourhood reaches about as far in mm along thicker ones.
    """
    spacings_in_use = [mm for mm, size in zip(spacing, shape, strict=True) if size > 1]
    relative_spacing = np.asarray(spacing) / min(spacings_in_use, default=1.0)
    radii = np.rint(_RADIUS / relative_spacing.clip(1)).astype(int)
    ranges = [range(-radius, radius + 1) for radius in radii]
    offsets = np.array(list(itertools.product(*ranges)))
    squared_distances = np.square(offsets * relative_spacing).sum(1)
    return offsets, (_FALLOFF * squared_distances).astype(f32)


def guided_refit(
    guide: np.ndarray, quadratic: Quadratic, spacing: Sequence[float], domain: Domain, threads: int
) -> np.ndarray:
    """Return new (Z, Y, P, X) parameters from a guide of that shape and the quadratic around it.

    ``spacing`` is the voxel size in mm along Z, Y and X.
    """
    depth, height, _, width = guide.shape
    offsets, distance_terms = _neighbourhood((depth, height, width), spacing)
    theta = np.zeros(guide.shape, f32)
    spread(
        _refit_planes,
        len(guide),
        threads,
        guide,
        quadratic,
        offsets,
        distance_terms,
        domain.spans,
        theta,
    )
    return theta
