"""Read the templates and the atlases that an acquisition is compared with."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry.volume import Volume
from ...images.reading import read_volume
from .built_in import WORKING_MM
from .freesurfer_names import freesurfer_names
from .label_names import matched, read_names, table_beside
from .spaces import Atlas, Space

_WHITE_PERCENTILE = 90  # of a template's T1w image in its brain, which is the level of WM


@dataclass(frozen=True, eq=False)
class Template:
    """A template's file name, and its stripped image and brain mask at the working resolution."""

    name: str
    image: Volume
    mask: Volume

    @functools.cached_property
    def white_level(self) -> float:
        """The brightness of WM in its image."""
        return np.percentile(self.image.data[self.mask.data > 0.5], _WHITE_PERCENTILE)


def read_template(space: Space) -> Template:
    """Return a template at the working resolution."""
    image = read_volume(space.image)
    inside = read_volume(space.mask).resampled(image.grid) > 0.5 if space.mask else image.data > 0
    stripped = image.with_data(image.data * inside).coarsened(WORKING_MM)
    return Template(space.image.name, stripped, image.with_data(inside).coarsened(WORKING_MM))


def region_names(atlas: Atlas, path: Path, labels: Sequence[int]) -> dict[int, str]:
    """Return the names by label for an atlas's image at ``path``, which holds these ``labels``."""
    table = atlas.table or table_beside(path)  # each participant's atlas may have its own
    if not table:
        known = freesurfer_names(path) or dict(enumerate(atlas.usual_names, 1))
        if known:
            return {label: known[label] for label in labels if label in known}
    sided = {}
    for index, name in read_names(atlas.unsided).items():
        sided[2 * index] = f"Right {name}"
        sided[2 * index - 1] = f"Left {name}"
    return sided | matched(read_names(table), max(labels, default=0), table)


def read_labels(path: Path) -> Volume:
    """Return a label image, in the smallest type that holds it."""
    image = read_volume(path)
    if not np.array_equal(image.data, np.rint(image.data)):
        raise InputError(
            f"{path}: labels must be whole numbers, and probabilities must not exceed 1. Resample "
            "labels by the nearest voxel, or end the name of a map in percent with _probseg."
        )
    smallest_type = np.min_scalar_type(max(int(image.data.max()), 1))
    return image.with_data(image.data.clip(0).astype(smallest_type))
