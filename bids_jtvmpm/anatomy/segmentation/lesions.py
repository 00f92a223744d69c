"""Find the lesions of WM: what has the R1 and MTsat of GM, but lies where no brain has GM."""

import functools
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ...geometry.box import Box
from ...geometry.grid import Grid
from ...geometry.itk import resample, to_transform
from ...geometry.masks import dilated
from ...geometry.volume import Volume
from ..templates import warps
from ..templates.built_in import WORKING_MM, priors
from .tissues import FLUID, GREY, Tissues

MAX_VOXEL_MM = 2.5  # in larger voxels, a lesion cannot be told from mixed tissue

# The template is warped to the CSF alone, since a lesion would draw its GM into the WM.
_BRIGHTNESS = np.array([0.9, 1.0, 0.0], np.float32)  # of GM, WM and CSF
_ROUNDS = (warps.Round(8.0, 30, 0.6), warps.Round(6.0, 20, 0.7))
_MARGIN_MM = 8.0  # around the template's brain

# Depths are distances from the template's GM, which is where its probability exceeds this.
_TEMPLATE_GREY = 0.6
_SURELY_GREY_MM = 0.3
_SURELY_LESION_MM = 5.5  # a sulcus seldom reaches further than this beyond the template's
_WALL_MM = 4.0  # the depth from which CSF is that of the ventricles
_LIKELY_WHITE = 0.6  # the template's least probability of WM in a lesion's seed
_MIXED_MM = 1.4  # as far from CSF, a voxel may owe its value to that
_FLOOD_MM, _BLOCK_MM = 16.0, 4.0  # by which a flood is widened, and to what precision
_GREY_SEED, _LESION_SEED = 1, 2


class Misplaced(NamedTuple):
    """(Z, Y, X) flags of what looks like GM and is none: ``lesions``, and ``walls``.

    In the walls of the ventricles, WM and CSF share a voxel.
    """

    lesions: np.ndarray
    walls: np.ndarray


@functools.cache
def _template_depth() -> Volume:
    """Return the distance in mm from the template's GM and from its surface."""
    template = priors()
    within = (template.grey.data <= _TEMPLATE_GREY) & (template.brain.data >= 0.5)
    depth = ndimage.distance_transform_edt(within, template.grey.grid.spacing)
    return template.grey.with_data(depth.astype(np.float32))


def _warped_template(
    image: Volume, tissues: Tissues, view: Grid, to_head: np.ndarray
) -> list[np.ndarray]:
    """Return the template's depth and its WM on the image's grid, following the ventricles."""
    template = priors()
    box = Box.around(template.brain.data > 0, template.brain.grid, _MARGIN_MM)
    fixed = box.cut(_BRIGHTNESS[0] * template.grey.data + template.white.data)
    head = image.with_data(tissues.volume(_BRIGHTNESS @ tissues.probabilities))
    head = head.coarsened(WORKING_MM)
    moving = fixed.with_data(head.resampled(fixed.grid, to_head))
    moving = warps.completed(fixed, moving, view, to_head)
    _, unwarp = warps.demons(fixed, moving, threads=1, rounds=_ROUNDS)
    to_template = sitk.CompositeTransform([unwarp, to_transform(np.linalg.inv(to_head))])
    return [
        head.with_data(resample(volume, head.grid, to_template, 1)).extended_to(image.grid)
        for volume in (_template_depth(), template.white)
    ]


def _surroundings(flags: Volume) -> np.ndarray:
    """Return the voxels within about ``_FLOOD_MM`` of the flagged ones. Blocks make that quick."""
    steps = flags.grid.steps_for(_BLOCK_MM)
    blocks = np.zeros(np.array(flags.grid.shape) // steps + 1, bool)
    blocks[*(np.argwhere(flags.data) // steps).T] = True
    near = dilated(blocks, round(_FLOOD_MM / _BLOCK_MM))
    for axis, (step, size) in enumerate(zip(steps, flags.grid.shape, strict=True)):
        near = near.take(np.arange(size) // step, axis)
    return near


def _grown(
    image: Volume, sure_lesions: np.ndarray, sure_grey: np.ndarray, contested: np.ndarray
) -> np.ndarray:
    """Return the ``contested`` voxels that the lesions reach before the GM around them does.

    Flooding the whole cortex would take seconds. So the flood is kept near the lesions, and
    widened as long as they reach its rim.
    """
    from skimage.segmentation import watershed

    lesions, near = sure_lesions, np.zeros_like(contested)
    while (rim := contested & dilated(lesions) & ~near).any():
        near |= _surroundings(image.with_data(rim))
        bordering_grey = sure_grey & dilated(contested & near)
        flooded = (contested & near) | bordering_grey
        box = Box.around(flooded, image.grid)
        seeds = np.uint8(_GREY_SEED) * bordering_grey + np.uint8(_LESION_SEED) * sure_lesions
        grown = watershed(image.data[box.slices], seeds[box.slices], mask=flooded[box.slices])
        lesions = box.pasted(grown == _LESION_SEED)
    return lesions


def find_misplaced(image: Volume, tissues: Tissues, view: Grid, to_head: np.ndarray) -> Misplaced:
    """Return the GM of ``tissues`` that is none. ``image`` is the map that they were found in.

    GM grows from where the template has it, and lesions from deep in its WM, until the two meet
    at their brightest voxels. ``to_head`` maps the template's mm to the image's, and ``view`` is
    the grid of the whole scan.
    """
    depth, white_prior = _warped_template(image, tissues, view, to_head)
    labels = tissues.labels()
    grey, fluid = labels == GREY, labels == FLUID
    reach = max(round(_MIXED_MM / image.grid.spacing.min()), 1)
    mixed = dilated(fluid, reach)
    may_be_lesion = grey & ~mixed & (white_prior > _LIKELY_WHITE)

    in_doubt = grey & (depth >= _SURELY_GREY_MM)
    sure_grey, sure_lesions = grey & ~in_doubt, may_be_lesion & (depth >= _SURELY_LESION_MM)
    parts, count = ndimage.label(in_doubt)

    def parts_with(flags: np.ndarray) -> np.ndarray:
        """Return the connected parts of the GM in doubt that hold any flagged voxel."""
        chosen = np.zeros(count + 1, bool)
        chosen[parts[flags & in_doubt]] = True
        return chosen[parts]

    islands = may_be_lesion & in_doubt & ~parts_with(dilated(sure_grey))  # which no GM leads to
    lesions = islands | _grown(image, sure_lesions, sure_grey, parts_with(sure_lesions))
    return Misplaced(lesions, grey & mixed & (depth >= _WALL_MM) & ~lesions)
