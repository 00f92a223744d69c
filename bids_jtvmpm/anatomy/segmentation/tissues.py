"""Tissue probabilities within a brain mask, from one map and the placed template."""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ...geometry.box import Box
from ...geometry.volume import Volume
from ..templates.built_in import WORKING_MM, lower_brainstem, tissue_shares
from .mixtures import Classes, by_rank, fit_classes

TISSUES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, as BIDS has them
GREY, WHITE = 1, 2
STEPS = 256  # of a probability; finer ones would only keep its image from compressing
_CEILING = 1.25  # times the WM level; above lie only vessels and fat
_LEVELS = 1024  # at which the classes' densities are tabulated
_PLANES = 8


@dataclass(frozen=True, eq=False)
class Tissues:
    """A (Z, Y, X) brain mask, and (3, N) probabilities of GM, WM and CSF in its N voxels."""

    brain: np.ndarray
    probabilities: np.ndarray

    def volume(self, values: np.ndarray) -> np.ndarray:
        """Spread one value per brain voxel over the grid, with zeros outside."""
        volume = np.zeros(self.brain.shape, values.dtype)
        volume[self.brain] = values
        return volume

    @functools.cached_property
    def _likeliest(self) -> np.ndarray:
        grey, white, fluid = self.probabilities
        other = np.uint8(2) + (fluid > white)  # argmax over a short axis is five times slower
        return np.where(grey >= np.maximum(white, fluid), np.uint8(1), other)

    def labels(self, probability: float = 0.0) -> np.ndarray:
        """Return the (Z, Y, X) most probable tissue, from 1, where it is at least this probable."""
        sure = self.probabilities.max(0) >= probability if probability else True
        return self.volume(self._likeliest * sure)

    def pure(self, tissue: str, probability: float = 0.95) -> np.ndarray:
        """Return a (Z, Y, X) mask of the voxels that are surely of one tissue."""
        return self.volume(self.probabilities[TISSUES.index(tissue)] >= probability)


def _observed(
    contrast: Volume, where: np.ndarray, to_template: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (N,) values, and the (5, N) priors of the classes from CSF up."""
    values = contrast.data[where]
    grey, white, fluid = tissue_shares(contrast.grid, to_template, where)
    prior = np.stack([fluid, np.sqrt(fluid * grey) / 2, grey, np.sqrt(grey * white) / 2, white])
    return values.clip(0, _CEILING), prior


def _probabilities(
    classes: Classes, values: np.ndarray, prior: np.ndarray, stem: np.ndarray
) -> np.ndarray:
    """Return (3, N) probabilities of the tissues; ``stem`` is that of the lower brainstem."""
    means = classes.means[:, 0].tolist()
    # Beyond the outer means, a broad class would win again over a narrow one.
    tabulated = np.linspace(0, _CEILING, _LEVELS, dtype=np.float32).clip(min(means), max(means))
    densities = classes.posterior(tabulated[None], np.ones((5, _LEVELS), np.float32))
    member = densities.take((values * ((_LEVELS - 1) / _CEILING) + 0.5).astype(np.intp), 1) * prior
    member /= member.sum(0)

    def share(low: int, high: int) -> np.ndarray:
        return ((values - means[low]) / (means[high] - means[low] + 1e-12)).clip(0, 1)

    fluid, white = member[0] + member[1] * (1 - share(0, 2)), member[4] + member[3] * share(2, 4)
    # The brainstem's nuclei and tracts are mingled, which gives it a value between GM's and WM's.
    mingled, solid = stem * (1 - fluid - white), np.maximum(share(0, 4), 0.6)
    white, fluid = (
        np.rint(part * STEPS) / STEPS
        for part in (white + mingled * solid, fluid + mingled * (1 - solid))
    )
    fluid = np.minimum(fluid, 1 - white)
    return np.stack([1 - white - fluid, white, fluid])


def segment(
    contrast: Volume, brain: np.ndarray, to_template: np.ndarray, pool: Executor
) -> Tissues:
    """Classify the voxels of ``brain`` by a map that is low in CSF and about 1 in WM.

    Two more classes model voxels that mix neighbouring tissues, and are shared between them.
    Without them, GM would swallow every mixed voxel.
    """
    sampled = contrast.with_data(brain).thinned(WORKING_MM).data
    values, prior = _observed(contrast.thinned(WORKING_MM), sampled, to_template)
    classes = fit_classes(values[None], prior, by_rank(values, prior, range(5)))
    brainstem = lower_brainstem()

    def classify(slab: Box) -> np.ndarray:
        where = brain[slab.slices]
        stem = brainstem.resampled(slab.grid, to_template)[where]
        observed = _observed(slab.cut(contrast.data), where, to_template)
        return _probabilities(classes, *observed, stem)

    slabs = Box.around(brain, contrast.grid).slabs(_PLANES)
    return Tissues(brain, np.concatenate(list(pool.map(classify, slabs)), 1, dtype=np.float32))
