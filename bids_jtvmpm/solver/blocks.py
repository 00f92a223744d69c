"""Solve each voxel's arrowhead system in closed form, by the Schur complement of R2*."""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread
from .problem import Quadratic


@device
def solve_row(
    solution: np.ndarray, rhs: np.ndarray, diagonal: np.ndarray, coupling: np.ndarray
) -> None:
    """Solve one row of blocks into (P, X) ``solution``. Overwrites ``rhs`` and ``diagonal``."""
    r, width = coupling.shape
    for c in range(r):
        for x in range(width):
            diagonal[c, x] = f32(1) / diagonal[c, x]
        for x in range(width):
            diagonal[r, x] -= coupling[c, x] * diagonal[c, x] * coupling[c, x]
        for x in range(width):
            rhs[r, x] -= coupling[c, x] * diagonal[c, x] * rhs[c, x]
    for x in range(width):
        solution[r, x] = rhs[r, x] / diagonal[r, x]
    for c in range(r):
        for x in range(width):
            solution[c, x] = (rhs[c, x] - coupling[c, x] * solution[r, x]) * diagonal[c, x]


@device
def copy_rows(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a (K, X) array. Slice assignment would allocate, in case the two overlap."""
    for k in range(source.shape[0]):
        for x in range(source.shape[1]):
            target[k, x] = source[k, x]


@kernel
def _solve_planes(start: int, stop: int, theta: np.ndarray, model: Quadratic) -> None:
    rhs, diagonal = np.empty(theta.shape[2:], f32), np.empty(theta.shape[2:], f32)
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            copy_rows(rhs, model.rhs[z, y])
            copy_rows(diagonal, model.diagonal[z, y])
            solve_row(theta[z, y], rhs, diagonal, model.coupling[z, y])


def solve_blocks(theta: np.ndarray, model: Quadratic, threads: int) -> None:
    """Set ``theta`` to the minimum of the quadratic alone."""
    spread(_solve_planes, len(theta), threads, theta, model)
