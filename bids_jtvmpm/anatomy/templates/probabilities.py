"""Read an atlas of probabilities: one region as a 3D image, or one in each volume of a 4D one."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...bids.names import suffix_of
from ...errors import InputError
from ...geometry.volume import Volume
from ...images.reading import each_volume, read_header, read_voxels

_OVERSHOOT = 0.25  # of the range, by which interpolation may leave it on either side
_FULL_SCALE = 255  # the highest value that stands for certainty; others use 1 or 100


def holds_probabilities(path: Path) -> bool:
    """Tell an atlas of probabilities from one of labels, by its shape, its name or its values."""
    header = read_header(path, volume=0)
    if header.volumes > 1 or suffix_of(path) == "probseg":
        return True
    values = read_voxels(header)
    return values.max() <= 1 + _OVERSHOOT and not np.array_equal(values, np.rint(values))


def read_probabilities(path: Path) -> Iterator[Volume]:
    """Yield the weights of each region in the file's own scale, which no mean depends on."""
    header = read_header(path, volume=0)
    for values in each_volume(header):
        lowest, highest = values.min(), values.max()
        if lowest < -_OVERSHOOT * highest or highest > _FULL_SCALE:
            raise InputError(
                f"{path}: has values from {lowest:g} to {highest:g}, which are no probabilities. "
                "Give weights from 0 to 1 or to 100, or a 3D image of labels."
            )
        yield Volume(values.clip(0), header.grid)
