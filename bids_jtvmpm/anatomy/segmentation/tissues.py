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
GREY, WHITE, FLUID = 1, 2, 3
STEPS = 256  # of a probability; finer ones would only keep its image from compressing
_CEILING = 1.25  # times the WM level; above lie only vessels and fat
_TABLE_SIZE = 1024  # values from 0 to the ceiling, at which the classes' densities are tabulated
_SLAB_PLANES = 12  # that one thread classifies at a time
_LEAST_STEM_WHITE = 0.6  # the share of the lower brainstem's GM that goes to WM, at least
_TINY_GAP = 1e-12  # between the means of two classes, which may coincide

# The classes of the mixture, from dark to bright: the tissues, and the mixed voxels between them.
_CLASSES = range(5)
_CSF, _CSF_GM, _GM, _GM_WM, _WM = _CLASSES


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
        """The (N,) label of each voxel. An argmax over so short an axis is five times slower."""
        grey, white, fluid = self.probabilities
        white_or_fluid = np.uint8(WHITE) + (fluid > white)  # CSF has the next label
        return np.where(grey >= np.maximum(white, fluid), np.uint8(GREY), white_or_fluid)

    def labels(self, probability: float = 0.0) -> np.ndarray:
        """Return the (Z, Y, X) most probable tissue, from 1, where it is at least this probable."""
        sure = self.probabilities.max(0) >= probability if probability else True
        return self.volume(self._likeliest * sure)

    def without(self, left_out: np.ndarray) -> "Tissues":
        """Return the tissues with no probability in the flagged voxels."""
        return Tissues(self.brain, self.probabilities * ~left_out[self.brain])

    def probability_of(self, tissue: str) -> np.ndarray:
        """Return the (Z, Y, X) probability of one tissue."""
        return self.volume(self.probabilities[TISSUES.index(tissue)])

    def pure(self, tissue: str, probability: float = 0.95) -> np.ndarray:
        """Return a (Z, Y, X) mask of the voxels that are surely of one tissue."""
        return self.volume(self.probabilities[TISSUES.index(tissue)] >= probability)


def _values_and_priors(
    image: Volume, where: np.ndarray, to_template: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N,) values in ``where``, and the (5, N) priors of the classes there.

    A mixed class is likely where both of its tissues are: it gets half their geometric mean.
    """
    grey, white, fluid = tissue_shares(image.grid, to_template, where)
    priors = np.stack([fluid, np.sqrt(fluid * grey) / 2, grey, np.sqrt(grey * white) / 2, white])
    return image.data[where].clip(0, _CEILING), priors


def _membership(classes: Classes, values: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Return the (5, N) posterior of the classes, with their densities looked up in a table."""
    means = classes.means[:, 0].tolist()
    # Beyond the outer means, a broad class would win again over a narrow one.
    tabulated = np.linspace(0, _CEILING, _TABLE_SIZE, dtype=np.float32).clip(min(means), max(means))
    flat_priors = np.ones((len(_CLASSES), _TABLE_SIZE), np.float32)
    densities = classes.posterior(tabulated[None], flat_priors)
    nearest_entry = (values * ((_TABLE_SIZE - 1) / _CEILING) + 0.5).astype(np.intp)
    membership = densities.take(nearest_entry, axis=1) * priors
    membership /= membership.sum(0)
    return membership


def _probabilities(
    classes: Classes, values: np.ndarray, priors: np.ndarray, in_stem: np.ndarray
) -> np.ndarray:
    """Return (3, N) probabilities of GM, WM and CSF, which are multiples of 1 / STEPS.

    A mixed class is divided between its tissues by where the value lies between their means.
    ``in_stem`` is the (N,) probability of the lower brainstem, in which GM is given to the others.
    """
    means = classes.means[:, 0].tolist()
    membership = _membership(classes, values, priors)

    def brighter_share(dark: int, bright: int) -> np.ndarray:
        """Return 0 at the mean of the class ``dark``, rising to 1 at that of ``bright``."""
        return ((values - means[dark]) / (means[bright] - means[dark] + _TINY_GAP)).clip(0, 1)

    fluid = membership[_CSF] + membership[_CSF_GM] * (1 - brighter_share(_CSF, _GM))
    white = membership[_WM] + membership[_GM_WM] * brighter_share(_GM, _WM)

    # The brainstem's nuclei and tracts are mingled, which gives it a value between GM's and WM's.
    stem_grey = in_stem * (1 - fluid - white)
    to_white = np.maximum(brighter_share(_CSF, _WM), _LEAST_STEM_WHITE)
    white = white + stem_grey * to_white
    fluid = fluid + stem_grey * (1 - to_white)

    white = np.rint(white * STEPS) / STEPS
    fluid = np.minimum(np.rint(fluid * STEPS) / STEPS, 1 - white)  # both may have been rounded up
    return np.stack([1 - white - fluid, white, fluid])


def segment(image: Volume, brain: np.ndarray, to_template: np.ndarray, pool: Executor) -> Tissues:
    """Classify the voxels of the mask ``brain`` by a map that is low in CSF and about 1 in WM.

    Two more classes model voxels that mix neighbouring tissues, and are shared between them.
    Without them, GM would swallow every mixed voxel. The classes are fitted at the working
    resolution, and applied to every voxel. ``to_template`` maps the head's mm to the template's.
    """
    thinned_brain = image.with_data(brain).thinned(WORKING_MM).data
    values, priors = _values_and_priors(image.thinned(WORKING_MM), thinned_brain, to_template)
    classes = fit_classes(values[None], priors, by_rank(values, priors, _CLASSES))
    brainstem = lower_brainstem()

    def classify(slab: Box) -> np.ndarray:
        where = brain[slab.slices]
        in_stem = brainstem.extended_to(slab.grid, to_template)[where]
        slab_values, slab_priors = _values_and_priors(slab.cut(image.data), where, to_template)
        return _probabilities(classes, slab_values, slab_priors, in_stem)

    slabs = Box.around(brain, image.grid).slabs(_SLAB_PLANES)
    by_slab = list(pool.map(classify, slabs))
    return Tissues(brain, np.concatenate(by_slab, axis=1, dtype=np.float32))
