"""An atlas on the participant's head: its regions without CSF, and how well each has landed."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.volume import Volume
from .templates.references import Labels, Template

_NAMED_FLUID = re.compile(r"(?<![a-z])(ventricles?|vent|csf|cisterns?|aqueduct)(?![a-z])", re.I)
_WHITE_PERCENTILE = 90  # of a template's T1w image in its brain, which is the level of WM
_FLUID_LEVEL = 0.5  # times that level; darker voxels are CSF
_REACH_MM = 8.0  # how far a ventricle may extend into the CSF that other regions give up
_LEAST_ML = 0.5  # a smaller region misses by chance, and is not judged


class NativeAtlas(NamedTuple):
    """(Z, Y, X) ``labels`` on the grid of the maps, and their ``names``.

    ``missed`` holds, by label, how much more of a region fell into CSF than it has in the template,
    as a share of the region. ``space`` is the label of that template, if there is one.
    """

    title: str
    labels: np.ndarray
    names: dict[int, str]
    space: str | None
    missed: dict[int, float]

    def name_of(self, label: int) -> str:
        """Return a region's name, or for want of one its label."""
        return self.names.get(label, str(label))

    def present(self) -> list[int]:
        """Return the labels that have a voxel."""
        return np.flatnonzero(np.bincount(self.labels[self.labels > 0])).tolist()


def _shares(labels: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """Return, for each of ``count`` labels from 0, the share of its voxels that is flagged."""
    sizes = np.bincount(labels[labels > 0], minlength=count)
    return np.bincount(labels[flags], minlength=count) / sizes.clip(1)


def _fluid_in_template(atlas: Volume, template: Template, count: int) -> np.ndarray:
    """Return the share of each region that is CSF in the template's own brain."""
    brain, image = template.mask.data > 0.5, template.image.data
    dark = image < _FLUID_LEVEL * np.percentile(image[brain], _WHITE_PERCENTILE)
    return _shares(atlas.labels_on(template.image.grid) * brain, dark & brain, count)


def _named_fluid(names: Mapping[int, str], count: int) -> np.ndarray:
    return np.array([bool(_NAMED_FLUID.search(names.get(label, ""))) for label in range(count)])


def _widen(labels: np.ndarray, is_fluid: np.ndarray, given_up: np.ndarray, grid: Grid) -> None:
    """Let the fluid regions grow, in place, through the CSF that other regions have given up."""
    if not (in_fluid := is_fluid[labels]).any():
        return
    box = Box.around(in_fluid, grid, _REACH_MM)
    grown, free = box.cut(labels).data * box.cut(in_fluid).data, box.cut(given_up).data
    by_faces = ndimage.generate_binary_structure(3, 1)
    for _ in range(round(_REACH_MM / grid.spacing.min())):
        reached = free & (grown == 0)
        grown[reached] = ndimage.grey_dilation(grown, footprint=by_faces)[reached]
    np.copyto(box.cut(labels).data, grown, where=free)


def on_tissue(
    atlas: Labels, placed: Volume, fluid: np.ndarray | None, template: Template | None
) -> NativeAtlas:
    """Return an atlas whose labels were ``placed`` on the head, with the CSF taken out of them.

    ``fluid`` flags our CSF, if that is known. A region keeps it if its name calls it a ventricle or
    CSF, or if it is mostly CSF in its ``template``. Without one, the head itself tells.
    """
    labels = placed.data.copy()
    if fluid is None:
        return NativeAtlas(atlas.title, labels, atlas.names, atlas.space, {})
    count = int(atlas.image.data.max()) + 1
    found = _shares(labels, fluid, count)
    expected = _fluid_in_template(atlas.image, template, count) if template else found
    is_fluid = (expected > 0.5) | _named_fluid(atlas.names, count)
    is_fluid[0] = False

    millilitres = np.bincount(labels[labels > 0], minlength=count) * placed.grid.voxel_ml
    judged = np.flatnonzero(~is_fluid & (millilitres >= _LEAST_ML)).tolist()
    excess = found - expected if template else found
    missed = {label: float(excess[label]) for label in judged}

    given_up = fluid & (labels > 0) & ~is_fluid[labels]
    labels[given_up] = 0
    _widen(labels, is_fluid, given_up, placed.grid)
    return NativeAtlas(atlas.title, labels, atlas.names, atlas.space, missed)
