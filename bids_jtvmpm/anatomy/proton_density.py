"""Calibrate M0 to proton density: remove the remaining receive field, and set WM to 69 %."""

import functools

import numpy as np
from scipy import ndimage

from ..space.volume import Volume
from .placement import NotApplicable
from .tissues import Tissues

WHITE_MATTER_PERCENT = 69.0  # Tofts 2003
_FINEST_MM = 45.0  # half the shortest wavelength in the field
_STIFFNESS = 0.3
_MIN_WHITE_ML = 30.0
_SAMPLES = 8_000  # per tissue


def _cosines(size: int, first: int, end: int, spacing: float) -> np.ndarray:
    """Return (size, K) cosines over the range from ``first`` to ``end``, constant beyond it."""
    position = ((np.arange(size) - first + 0.5) / (end - first)).clip(0, 1)
    count = int((end - first) * spacing / _FINEST_MM) + 2
    return np.cos(np.pi * np.outer(position, np.arange(count))).astype(np.float32)


def _log_field(m0: Volume, tissues: Tissues) -> np.ndarray:
    """Fit log M0 in pure GM and WM as one level per tissue plus a smooth field."""
    box = ndimage.find_objects(tissues.brain.astype(np.uint8))[0]
    bases = [
        _cosines(size, span.start, span.stop, spacing)
        for size, span, spacing in zip(m0.grid.shape, box, m0.grid.spacing, strict=True)
    ]
    picks = [np.flatnonzero(tissues.pure(name, 0.9) & (m0.data > 0)) for name in ("WM", "GM")]
    picks = [flat[:: len(flat) // _SAMPLES + 1] for flat in picks]
    indices = np.unravel_index(np.concatenate(picks), m0.grid.shape)
    field = np.einsum(
        "ni,nj,nk->nijk", *(basis[at] for basis, at in zip(bases, indices, strict=True))
    )
    is_grey = np.repeat([0.0, 1.0], [len(flat) for flat in picks])
    design, observed = (
        np.column_stack([field.reshape(len(field), -1), is_grey]),
        np.log(m0.data[indices]),
    )
    bending = (
        functools.reduce(np.add.outer, [np.arange(basis.shape[1]) ** 2.0 for basis in bases]) ** 2
    )
    penalty, weights = np.diag([*(_STIFFNESS * 1e-2 * bending.ravel()), 1e-9]), np.ones(len(design))
    for _ in range(4):  # reweighting leaves out lesions and vessels
        solution = np.linalg.solve(
            (design.T * weights) @ design + penalty, design.T @ (weights * observed)
        )
        residual = observed - design @ solution
        weights = 1 / (1 + (residual / (3 * np.median(np.abs(residual)) + 1e-9)) ** 2)
    coefficients = solution[:-1].reshape(field.shape[1:]).astype(np.float32)
    return np.einsum("ijk,zi,yj,xk->zyx", coefficients, *bases, optimize=True)


def calibrate(m0: Volume, tissues: Tissues) -> np.ndarray:
    """Return PD in percent. Outside the brain, the field is only extrapolated."""
    white = tissues.pure("WM") & (m0.data > 0)
    if white.sum() * m0.grid.spacing.prod() / 1000 < _MIN_WHITE_ML:
        raise NotApplicable(f"less than {_MIN_WHITE_ML:g} ml of pure white matter was found")
    density = m0.data * np.exp(-_log_field(m0, tissues))
    density *= WHITE_MATTER_PERCENT / density[white].mean()
    density[density > 200] = 0
    return density
