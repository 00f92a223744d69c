"""Tissue-weighted smoothing in template space (Draganski et al. 2011)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.itk import mapped_indices
from ..geometry.volume import Volume
from .segmentation.tissues import TISSUES, Tissues
from .templates.warps import jacobian

SMOOTHED_TISSUES = TISSUES[:2]
MIN_WEIGHT = 0.05
_MARGIN_MM = 6.0


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Arrays within a ``box`` of the template: by tissue, and by tissue and map."""

    box: Box
    modulated: dict[str, np.ndarray]
    maps: dict[tuple[str, str], np.ndarray]


class _Modulation:
    """Carries amounts from the brain's box to the template's, keeping their integral."""

    def __init__(self, native: Grid, template: Grid, to_head: Any) -> None:
        # Sampling finer voxels at the template's would leave most of them, and their SNR, unused.
        self._native, self._size = native, float(template.spacing.min())
        coarse = Volume(np.zeros(native.shape, np.float32), native).coarsened(self._size).grid
        self._indices = mapped_indices(to_head, template, coarse)
        voxel_ratio = np.linalg.det(coarse.affine) / np.linalg.det(template.affine)
        self._stretch = (jacobian(self._indices) * float(voxel_ratio)).clip(0)

    def __call__(self, amount: np.ndarray) -> np.ndarray:
        coarse = Volume(amount, self._native).coarsened(self._size).data
        return self._stretch * ndimage.map_coordinates(coarse, self._indices, order=1)


def weighted_mean(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Divide the smoothed product of map and weight by the smoothed weight; 0 if that is small."""
    return np.divide(total, weight, np.zeros_like(total), where=weight > MIN_WEIGHT)


def smooth(
    maps: Mapping[str, np.ndarray],
    valid: np.ndarray,
    tissues: Tissues,
    grid: Grid,
    template: Volume,
    to_head: Any,
    fwhm: float,
    pool: Executor,
) -> Smoothed:
    """Return the modulated tissues, and the maps smoothed within GM and within WM.

    ``maps``, the voxels that are ``valid`` in them, and ``tissues`` lie on ``grid``. ``template``
    is its brain mask on the grid of the result, whose points ``to_head`` maps to the head.
    """
    native = Box.around(tissues.brain, grid, _MARGIN_MM)
    box = Box.around(template.data, template.grid, _MARGIN_MM + fwhm)
    modulate = _Modulation(native.grid, box.grid, to_head)
    within = Tissues(native.cut(tissues.brain).data, tissues.probabilities)

    def blurred(amount: np.ndarray) -> np.ndarray:
        return Volume(modulate(amount), box.grid).smoothed(fwhm).data

    def in_tissue(tissue: str) -> dict[tuple[str, str], np.ndarray]:
        weight = within.volume(within.probabilities[TISSUES.index(tissue)]) * native.cut(valid).data
        below = blurred(weight)
        return {
            (tissue, name): weighted_mean(blurred(weight * native.cut(data).data), below)
            for name, data in maps.items()
        }

    modulated = pool.map(lambda values: modulate(within.volume(values)), within.probabilities)
    grey, white = pool.map(in_tissue, SMOOTHED_TISSUES)
    return Smoothed(box, dict(zip(TISSUES, modulated, strict=True)), grey | white)
