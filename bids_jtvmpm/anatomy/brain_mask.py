"""Tell the brain from what surrounds it, by the maps and the placed template."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..space.volume import Volume
from .mixtures import by_rank, fit_classes
from .template import WORKING_MM, loose_priors, tissue_shares

_OTHER_CLASSES = 4  # bone, muscle, fat and whatever else lies around the brain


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
    inside = loose_priors().brain.resampled(grid, to_template)
    near = inside > 0.003
    features = np.stack([one.data[near] for one in maps])
    own = tissue_shares(grid, to_template, near) * inside[near]
    other = np.tile((1.001 - inside[near]).clip(0) / _OTHER_CLASSES, (_OTHER_CLASSES, 1))
    start = [
        by_rank(features[0], own, (2, 0, 1)),
        by_rank(features[-1], other, range(_OTHER_CLASSES)),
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
