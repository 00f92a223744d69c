"""Read the user's masks onto the grid of the maps."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry.grid import Grid
from ..geometry.volume import Volume
from .reading import read_header, read_volume, read_voxels


def read_brain_mask(path: Path, grid: Grid) -> np.ndarray:
    """Return the (Z, Y, X) flags of a mask, which must overlap the grid."""
    image = read_volume(path)
    mask = image.with_data(image.data >= min(image.data.max(), 1) / 2).labels_on(grid)
    if not mask.any():
        raise InputError(
            f"{path}: does not overlap the reference series. Give a mask in its space."
        )
    return mask


def read_lesions(path: Path, grid: Grid) -> np.ndarray:
    """Return a lesion mask, or a map of probabilities from one half. It may mark nothing."""
    header = read_header(path)
    return Volume(read_voxels(header) >= 0.5, header.grid).labels_on(grid)
