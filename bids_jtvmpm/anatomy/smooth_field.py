"""Find the smooth factor by which a map departs from one level in GM and another in WM."""

import functools

import numpy as np

from ..geometry.box import Box
from ..geometry.volume import Volume
from .segmentation.tissues import Tissues

_FINEST_MM = 45.0  # half the shortest wavelength in the field
_STIFFNESS = 3e-3
_SAMPLES = 8_000  # per tissue


def _cosines(size: int, span: slice, spacing: float) -> np.ndarray:
    """Return (size, K) cosines over the range ``span``, constant beyond it."""
    length = span.stop - span.start
    position = ((np.arange(size) - span.start + 0.5) / length).clip(0, 1)
    count = int(length * spacing / _FINEST_MM) + 2
    return np.cos(np.pi * np.outer(position, np.arange(count))).astype(np.float32)


def _picks(image: Volume, where: np.ndarray) -> np.ndarray:
    flat = np.flatnonzero(where)
    flat = flat[:: len(flat) // _SAMPLES + 1]
    return flat[image.data.ravel()[flat] > 0]


def log_field(image: Volume, tissues: Tissues) -> np.ndarray:
    """Fit the logarithm in pure GM and WM, and return the (Z, Y, X) field with the level of WM."""
    grid = image.grid
    spans = Box.around(tissues.brain, grid).slices
    bases = [_cosines(*axis) for axis in zip(grid.shape, spans, grid.spacing, strict=True)]
    picks = [_picks(image, tissues.pure(name, 0.9)) for name in ("WM", "GM")]
    indices = np.unravel_index(np.concatenate(picks), grid.shape)
    field = np.einsum(
        "ni,nj,nk->nijk", *(basis[at] for basis, at in zip(bases, indices, strict=True))
    )
    is_grey = np.repeat([0.0, 1.0], [len(flat) for flat in picks])
    design = np.column_stack([field.reshape(len(field), -1), is_grey])
    observed = np.log(image.data[indices])
    orders = [np.arange(basis.shape[1]) ** 2.0 for basis in bases]
    bending = functools.reduce(np.add.outer, orders) ** 2
    penalty, weights = np.diag([*(_STIFFNESS * bending.ravel()), 1e-9]), np.ones(len(design))
    for _ in range(4):  # reweighting leaves out lesions and vessels
        solution = np.linalg.solve(
            (design.T * weights) @ design + penalty, design.T @ (weights * observed)
        )
        residual = observed - design @ solution
        weights = 1 / (1 + (residual / (3 * np.median(np.abs(residual)) + 1e-9)) ** 2)
    coefficients = solution[:-1].reshape(field.shape[1:]).astype(np.float32)
    return np.einsum("ijk,zi,yj->zyk", coefficients, *bases[:2], optimize=True) @ bases[2].T
