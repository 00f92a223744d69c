"""Tell the brain from what surrounds it, by the maps and the placed template."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...geometry.box import Box
from ...geometry.volume import Volume
from ..templates.built_in import WORKING_MM, loose_priors, tissue_shares
from .mixtures import by_rank, fit_classes

_OTHER_CLASSES = 4  # bone, muscle, fat and whatever else lies around the brain
_NEAR = 0.003  # of the blurred template: about 9 mm beyond its edge
_LEAST_VARIANCE = 0.04  # narrower classes lose the lobes beside the air of the ears


def _ball(radius: float, spacing: np.ndarray) -> np.ndarray:
    z, y, x = np.ix_(*(h * np.arange(-(radius // h), radius // h + 1) for h in spacing))
    return z**2 + y**2 + x**2 <= radius**2


def _largest_part(mask: np.ndarray) -> np.ndarray:
    parts, count = ndimage.label(mask)
    return parts == np.bincount(parts.ravel())[1:].argmax() + 1 if count else mask


def _connected(solid: np.ndarray) -> np.ndarray:
    """Cut the bridges to dura and muscle by an opening, and keep the largest part."""
    core = _largest_part(ndimage.binary_erosion(solid))
    return solid & ndimage.binary_dilation(core, iterations=2)


def _class_priors(shares: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return (K, N) priors: those of the three tissues, and then of the classes around them."""
    other = np.tile((1.001 - inside).clip(0) / _OTHER_CLASSES, (_OTHER_CLASSES, 1))
    return np.concatenate([shares * inside, other])


def find_brain(maps: Sequence[Volume], to_template: np.ndarray) -> Volume:
    """Return the brain's indicator at the working resolution.

    ``maps`` are there too; the first is bright in WM. ``to_template`` maps their mm to its mm.
    """
    placed = loose_priors().brain.resampled(maps[0].grid, to_template)
    box = Box.around(placed > _NEAR, maps[0].grid)
    grid, inside = box.grid, box.cut(placed).data
    near = inside > _NEAR
    features = np.stack([box.cut(one.data).data[near] for one in maps])
    prior = _class_priors(tissue_shares(grid, to_template, near), inside[near])
    start = [
        by_rank(features[0], prior[:3], (2, 0, 1)),
        by_rank(features[-1], prior[3:], range(_OTHER_CLASSES)),
    ]
    classes = fit_classes(features, prior, np.concatenate(start), _LEAST_VARIANCE)
    member = classes.posterior(features, prior)
    solid, fluid = np.zeros((2, *grid.shape), bool)
    solid[near], fluid[near] = member[0] + member[1] > 0.5, member[2] > 0.5
    solid = _connected(solid | (inside > 0.99))
    solid, fluid = np.pad(solid, 5), np.pad(fluid, 5)
    closed = ndimage.binary_closing(solid, _ball(6.01, grid.spacing))  # takes in the sulci
    whole = ndimage.binary_fill_holes(closed | (fluid & ndimage.binary_dilation(closed)))
    return Volume(box.pasted(whole[5:-5, 5:-5, 5:-5]), box.whole).smoothed(1.5 * WORKING_MM)
