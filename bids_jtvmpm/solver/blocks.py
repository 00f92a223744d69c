"""Solve the small system Hθ = b of each voxel in closed form.

Intercepts meet only through R2*. So they are eliminated first, which leaves one equation for R2*
(its Schur complement), and each intercept then follows from R2*.
"""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread
from .domain import Domain, columns, copy_rows
from .problem import Quadratic

_TINY = f32(1e-25)  # added to each divisor, so that a voxel without data gets zeros


@device
def solve_row(
    solution: np.ndarray, rhs: np.ndarray, diagonal: np.ndarray, coupling: np.ndarray, span: range
) -> None:
    """Solve Hθ = b in each voxel of a row's span, into (P, X) ``solution``.

    b is (P, X) ``rhs``, and H is (P, X) ``diagonal`` with (C, X) ``coupling``. ``rhs`` and
    ``diagonal`` are overwritten: the intercepts' rows of the latter with their reciprocals.
    """
    r = len(coupling)
    decay_rhs, schur = rhs[r], diagonal[r]
    for c in range(r):
        for x in span:
            diagonal[c, x] = f32(1) / (diagonal[c, x] + _TINY)
        for x in span:
            schur[x] -= coupling[c, x] * diagonal[c, x] * coupling[c, x]
        for x in span:
            decay_rhs[x] -= coupling[c, x] * diagonal[c, x] * rhs[c, x]
    for x in span:
        solution[r, x] = decay_rhs[x] / (schur[x] + _TINY)
    for c in range(r):
        for x in span:
            solution[c, x] = (rhs[c, x] - coupling[c, x] * solution[r, x]) * diagonal[c, x]


@kernel
def _solve_planes(
    start: int, stop: int, theta: np.ndarray, quadratic: Quadratic, spans: np.ndarray
) -> None:
    """Solve planes ``start`` to ``stop``, on copies of the rows that ``solve_row`` overwrites."""
    rhs, diagonal = np.empty(theta.shape[2:], f32), np.empty(theta.shape[2:], f32)
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            span = columns(spans, z, y)
            copy_rows(rhs, quadratic.rhs[z, y], span)
            copy_rows(diagonal, quadratic.diagonal[z, y], span)
            solve_row(theta[z, y], rhs, diagonal, quadratic.coupling[z, y], span)


def solve_blocks(theta: np.ndarray, quadratic: Quadratic, domain: Domain, threads: int) -> None:
    """Set ``theta``, which may be ``quadratic.rhs``, to the minimum of the quadratic alone."""
    spread(_solve_planes, len(theta), threads, theta, quadratic, domain.spans)


@kernel
def _blend_planes(
    start: int,
    stop: int,
    target: np.ndarray,
    source: np.ndarray,
    target_factor: f32,
    source_factor: f32,
    spans: np.ndarray,
) -> None:
    """As ``blend``. A ``target_factor`` of 0 discards even a NaN or infinite target."""
    for z in range(start, stop):
        for y in range(target.shape[1]):
            for p in range(target.shape[2]):
                for x in columns(spans, z, y):
                    kept = target_factor * target[z, y, p, x] if target_factor else f32(0)
                    target[z, y, p, x] = kept + source_factor * source[z, y, p, x]


def blend(
    target: np.ndarray,
    source: np.ndarray,
    target_factor: float,
    source_factor: float,
    domain: Domain,
    threads: int,
) -> None:
    """Set (Z, Y, P, X) ``target`` to a weighted sum of itself and ``source``, within the domain."""
    factors = f32(target_factor), f32(source_factor)
    spread(_blend_planes, len(target), threads, target, source, *factors, domain.spans)
