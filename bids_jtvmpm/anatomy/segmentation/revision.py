"""Correct the tissues where R1 and MTsat mislead: in the deep nuclei, and in lesions."""

from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid
from ...geometry.volume import Volume
from .lesions import MAX_VOXEL_MM, find_misplaced
from .nuclei import nuclei_share
from .tissues import STEPS, WHITE, Tissues


class Revision(NamedTuple):
    """The corrected tissues, those by which a template is ``matched``, and the lesions' flags.

    Lesions count as WM in both. Nuclei are GM in the first alone, since a template's T1w image
    shows them as R1 does. ``lesions`` is None if none were given or sought.
    """

    tissues: Tissues
    matched: Tissues
    lesions: np.ndarray | None


def _rounded(probability: np.ndarray) -> np.ndarray:
    return np.floor(probability * STEPS) / STEPS


def _without_misplaced(
    tissues: Tissues, image: Volume, lesions: np.ndarray, walls: np.ndarray
) -> Tissues:
    """Give the lesions to WM, and divide the GM of the walls between WM and CSF by its value."""
    probabilities = tissues.probabilities.copy()
    grey, white, fluid = probabilities
    in_wall = np.flatnonzero(walls[tissues.brain])
    to_white = _rounded(grey[in_wall] * image.data[walls & tissues.brain].clip(0, 1))
    white[in_wall] += to_white
    fluid[in_wall] += grey[in_wall] - to_white
    grey[in_wall] = 0
    probabilities[:, lesions[tissues.brain]] = [[0], [1], [0]]
    return Tissues(tissues.brain, probabilities)


def revise(
    tissues: Tissues,
    image: Volume,
    r2star: np.ndarray | None,
    given_lesions: np.ndarray | None,
    view: Grid,
    to_head: np.ndarray,
) -> Revision:
    """Return the tissues that were found in ``image``, with their nuclei and lesions put right.

    All arrays lie on the image's grid, which is part of the scan's ``view``. ``to_head`` maps the
    template's mm to the image's.
    """
    none = np.zeros_like(tissues.brain)
    nuclei = np.zeros(none.shape, np.float32)
    if r2star is not None:
        white = tissues.labels() == WHITE
        nuclei = nuclei_share(image.with_data(r2star), white, np.linalg.inv(to_head))

    lesions, walls = None, none
    if image.grid.spacing.max() <= MAX_VOXEL_MM:
        lesions, walls = find_misplaced(image, tissues, view, to_head)
        lesions &= nuclei < 0.5
    if given_lesions is not None:
        lesions = given_lesions & tissues.brain
    matched = tissues
    if lesions is not None:
        matched = _without_misplaced(tissues, image, lesions, walls)
        nuclei[lesions] = 0

    grey, white, fluid = matched.probabilities
    to_grey = _rounded(white * nuclei[tissues.brain])
    revised = Tissues(tissues.brain, np.stack([grey + to_grey, white - to_grey, fluid]))
    return Revision(revised, matched, lesions)
