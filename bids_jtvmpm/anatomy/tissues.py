"""Brain mask and tissue probabilities, from the maps and the placed template."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..space.volume import Grid, Volume
from .mixtures import fit_classes
from .template import WORKING_MM, priors

TISSUES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, as BIDS has them
_OTHER_CLASSES = 4  # bone, muscle, fat and whatever else lies around the brain
_SLACK_MM = 8.0  # an affine template is this far off in places
_CEILING = 1.25  # times the WM level; above lie only vessels and fat
_PRIOR_FLOOR = 0.03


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

    def labels(self, probability: float = 0.0) -> np.ndarray:
        """Return the (Z, Y, X) most probable tissue, from 1, where it is at least this probable."""
        best = self.probabilities.argmax(0).astype(np.uint8) + 1
        return self.volume(best * (self.probabilities.max(0) >= probability))

    def pure(self, tissue: str, probability: float = 0.95) -> np.ndarray:
        """Return a (Z, Y, X) mask of the voxels that are surely of one tissue."""
        return self.volume(self.probabilities[TISSUES.index(tissue)] >= probability)


def _tissue_priors(
    grid: Grid, to_template: np.ndarray, where: np.ndarray, threads: int
) -> np.ndarray:
    """Return (3, N) shares of GM, WM and CSF within the brain, at the voxels in ``where``."""
    template = priors()
    fluid = template.brain.with_data(
        (template.brain.data - template.grey.data - template.white.data).clip(0)
    )
    shares = np.stack(
        [
            one.smoothed(_SLACK_MM).resampled(grid, to_template, threads)[where] + _PRIOR_FLOOR
            for one in (template.grey, template.white, fluid)
        ]
    )
    return shares / shares.sum(0)


def _by_rank(values: np.ndarray, shares: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return (K, N) starting memberships: classes take their share of the sorted values."""
    totals = shares.sum(1)[list(order)]
    limits = np.quantile(values[shares.sum(0) > 0.5], np.cumsum(totals)[:-1] / totals.sum())
    ranks = np.searchsorted(limits, values)
    return shares * (ranks == np.argsort(order)[:, None])


def _grown(mask: np.ndarray, millimetres: float, spacing: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask, spacing) <= millimetres


def _largest_part(mask: np.ndarray) -> np.ndarray:
    parts, count = ndimage.label(mask)
    return parts == np.bincount(parts.ravel())[1:].argmax() + 1 if count else mask


def find_brain(maps: Sequence[Volume], to_template: np.ndarray) -> Volume:
    """Return the brain's indicator at the working resolution.

    ``maps`` are there too; the first is bright in WM. ``to_template`` maps their mm to its mm.
    """
    grid = maps[0].grid
    inside = priors().brain.smoothed(_SLACK_MM).resampled(grid, to_template)
    near = inside > 0.003
    features = np.stack([one.data[near] for one in maps])
    own = _tissue_priors(grid, to_template, near, 1) * inside[near]
    other = np.tile((1.001 - inside[near]).clip(0) / _OTHER_CLASSES, (_OTHER_CLASSES, 1))
    start = [
        _by_rank(features[0], own, (2, 0, 1)),
        _by_rank(features[-1], other, range(_OTHER_CLASSES)),
    ]
    prior = np.concatenate([own, other])
    member = fit_classes(features, prior, np.concatenate(start)).posterior(features, prior)

    box = ndimage.find_objects(near.astype(np.uint8))[0]
    solid, fluid = np.zeros((2, *grid.shape), bool)
    solid[near], fluid[near] = member[0] + member[1] > 0.5, member[2] > 0.5
    solid, fluid = (np.pad(mask[box], 4) for mask in (solid | (inside > 0.99), fluid))
    # Opening cuts the bridges to dura and muscle; closing then takes in the sulci.
    core = _largest_part(ndimage.binary_erosion(solid))
    solid &= ndimage.binary_dilation(core, iterations=2)
    closed = ~_grown(~_grown(solid, 6.0, grid.spacing), 6.0, grid.spacing)
    brain = np.zeros(grid.shape, np.float32)
    whole = ndimage.binary_fill_holes(closed | (fluid & ndimage.binary_dilation(closed)))
    brain[box] = whole[4:-4, 4:-4, 4:-4]
    return Volume(brain, grid).smoothed(1.5 * WORKING_MM)


def segment(contrast: Volume, brain: np.ndarray, to_template: np.ndarray, threads: int) -> Tissues:
    """Classify the voxels of ``brain`` by a map that is low in CSF and about 1 in WM.

    Two more classes model voxels that mix neighbouring tissues, and count half for each.
    Without them, GM would swallow every mixed voxel.
    """
    values = contrast.data[brain]
    grey, white, fluid = _tissue_priors(contrast.grid, to_template, brain, threads)
    prior = np.stack([fluid, np.sqrt(fluid * grey) / 2, grey, np.sqrt(grey * white) / 2, white])
    sample = slice(None, None, values.size // 40_000 + 1)
    values = values.clip(0, _CEILING)[None]
    start = _by_rank(values[0, sample], prior[:, sample], range(5))
    classes = fit_classes(values[:, sample], prior[:, sample], start)
    levels = classes.means[:, 0]
    # Beyond the outer means, a broad class would win again over a narrow one.
    member = classes.posterior(
        np.clip(values, levels.min(), levels.max()).astype(np.float32), prior
    )
    lower, upper = (
        ((values[0] - levels[k]) / (levels[k + 2] - levels[k] + 1e-12)).clip(0, 1) for k in (0, 2)
    )
    fluid, white = member[0] + member[1] * (1 - lower), member[4] + member[3] * upper
    return Tissues(brain, np.stack([1 - fluid - white, white, fluid]).clip(0, 1).astype(np.float32))
