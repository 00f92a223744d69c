"""Read the templates and the atlas that an acquisition is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..dataset.discovery import for_participant
from ..dataset.images import read_volume
from ..errors import InputError
from ..space.volume import Grid, Volume
from .regions import read_names
from .spaces import Atlas, Space
from .template import WORKING_MM


@dataclass(frozen=True, eq=False)
class Template:
    """A template's file name, and its stripped image and brain mask at the working resolution."""

    name: str
    image: Volume
    mask: Volume


@dataclass(frozen=True, eq=False)
class Labels:
    """An atlas, its regions' names, and the label of its space; None is the participant's own."""

    image: Volume
    names: dict[int, str]
    space: str | None


@dataclass(frozen=True, eq=False)
class References:
    """Templates by the label of their space, and the atlas if there is one."""

    templates: dict[str, Template]
    atlas: Labels | None


def _read_template(space: Space) -> Template:
    image = read_volume(space.image)
    inside = read_volume(space.mask).resampled(image.grid) > 0.5 if space.mask else image.data > 0
    parts = (image.with_data(data).coarsened(WORKING_MM) for data in (image.data * inside, inside))
    return Template(space.image.name, *parts)


def _read_labels(atlas: Atlas, entities: Mapping[str, str]) -> Labels:
    image = read_volume(for_participant(atlas.image, entities))
    if not np.array_equal(image.data, np.rint(image.data)):
        raise InputError(f"{atlas.image}: labels must be whole numbers. Give a label image.")
    space = atlas.space.label if atlas.space else None
    return Labels(image.with_data(image.data.astype(np.int32)), read_names(atlas.table), space)


def read_references(
    spaces: Sequence[Space], atlas: Atlas | None, entities: Mapping[str, str], grid: Grid
) -> References:
    """Return what the acquisition with these ``entities``, whose maps lie on ``grid``, needs."""
    atlas = atlas.for_grid(grid) if atlas else None
    wanted = [*([atlas.space] if atlas and atlas.space else []), *spaces]
    # Resolutions of one template share a world, and so one registration.
    by_label = {space.label: space for space in wanted}
    templates = {label: _read_template(space) for label, space in by_label.items()}
    return References(templates, _read_labels(atlas, entities) if atlas else None)
