"""Read the templates and the atlases that an acquisition is compared with."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...bids.names import for_participant
from ...errors import InputError
from ...geometry.volume import Volume
from ...images.reading import read_header, read_volume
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

    @property
    def white_level(self) -> float:
        """The brightness of WM in its image."""
        return np.percentile(self.image.data[self.mask.data > 0.5], _WHITE_PERCENTILE)


@dataclass(frozen=True, eq=False)
class Labels:
    """An atlas, its regions' names, and the label of its space; None is the participant's own.

    ``oriented`` tells that its header has a qform or sform, so that left and right are known.
    """

    image: Volume
    names: dict[int, str]
    space: str | None
    oriented: bool
    title: str


def read_template(space: Space) -> Template:
    """Return a template at the working resolution."""
    image = read_volume(space.image)
    inside = read_volume(space.mask).resampled(image.grid) > 0.5 if space.mask else image.data > 0
    stripped = image.with_data(image.data * inside).coarsened(WORKING_MM)
    return Template(space.image.name, stripped, image.with_data(inside).coarsened(WORKING_MM))


def _region_names(atlas: Atlas, path: Path, labels: np.ndarray) -> dict[int, str]:
    """Return the names by label for the image at ``path``, which holds these ``labels``."""
    table = atlas.table or table_beside(path)  # each participant's atlas may have its own
    if not table and (known := freesurfer_names(path)):
        return {label: known[label] for label in np.unique(labels).tolist() if label in known}
    sided = {}
    for index, name in read_names(atlas.unsided).items():
        sided[2 * index] = f"Right {name}"
        sided[2 * index - 1] = f"Left {name}"
    return sided | matched(read_names(table), int(labels.max()), table)


def read_labels(atlas: Atlas, entities: Mapping[str, str]) -> Labels:
    """Return an atlas for the acquisition with these ``entities``."""
    path = for_participant(atlas.image, entities)
    image, oriented = read_volume(path), read_header(path).oriented
    if not np.array_equal(image.data, np.rint(image.data)):
        raise InputError(f"{path}: labels must be whole numbers. Give a label image.")
    highest = int(image.data.max())
    smallest_type = np.min_scalar_type(max(highest, 1))
    labels = image.with_data(image.data.clip(0).astype(smallest_type))
    space = atlas.space.label if atlas.space else None
    return Labels(labels, _region_names(atlas, path, labels.data), space, oriented, atlas.title)
