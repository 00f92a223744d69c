"""An atlas on the participant's head: its regions without CSF, and how well each has landed."""

import re
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..anatomy.templates.references import Labels, Template
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.volume import Volume

# "Vent" alone may be ventral.
_NAMED_FLUID = re.compile(
    r"ventricle|(lat|inf|3rd|4th)[\W_]*vent(?![a-z])|csf|fluid|cistern|aqueduct", re.I
)
_SURELY_FLUID = 0.7  # of a region in CSF, where neither a name nor a template tells what it is
_FLUID_LEVEL = 0.5  # times the template's level of WM; darker voxels are CSF
_MOST_FLUID = 1 / 3  # of a voxel that stays in its region; more would dilute the caudate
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


def _shares(labels: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """Return, for each of ``count`` labels from 0, the share of its voxels that is flagged."""
    sizes = np.bincount(labels[labels > 0], minlength=count)
    return np.bincount(labels[flags], minlength=count) / sizes.clip(1)


def _fluid_in_template(atlas: Volume, template: Template, count: int) -> np.ndarray:
    """Return the share of each region that is CSF in the template's own brain."""
    brain = template.mask.data > 0.5
    dark = template.image.data < _FLUID_LEVEL * template.white_level
    return _shares(atlas.labels_on(template.image.grid) * brain, dark & brain, count)


def _widen(labels: np.ndarray, is_fluid: np.ndarray, given_up: np.ndarray, grid: Grid) -> None:
    """Let the fluid regions grow, in place, through the CSF that other regions have given up."""
    if not (in_fluid := is_fluid[labels]).any():
        return
    box = Box.around(in_fluid, grid, _REACH_MM)
    grown, free = box.cut(labels).data * box.cut(in_fluid).data, box.cut(given_up).data
    by_faces = ndimage.generate_binary_structure(3, 1)
    for _ in range(round(_REACH_MM / grid.spacing.mean())):
        reached = free & (grown == 0)
        grown[reached] = ndimage.grey_dilation(grown, footprint=by_faces)[reached]
    np.copyto(box.cut(labels).data, grown, where=free)


def _numbered(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Replace each label by its place among the sorted ``values``, which may be very large."""
    numbers = np.zeros(labels.shape, np.min_scalar_type(len(values)))
    labelled = labels > 0
    numbers[labelled] = np.searchsorted(values, labels[labelled])
    return numbers


def on_tissue(
    atlas: Labels, placed: Volume, fluid: np.ndarray | None, template: Template | None
) -> NativeAtlas:
    """Return an atlas whose labels were ``placed`` on the head, with the CSF taken out of them.

    ``fluid`` is our probability of CSF, if that is known. A region keeps its CSF if its name calls
    it a ventricle or CSF, or if it is mostly CSF in its ``template``. Else the head tells.
    """
    if fluid is None:
        return NativeAtlas(atlas.title, placed.data, atlas.names, atlas.space, {})
    given = atlas.image.data
    values = np.insert(np.unique(given[given > 0]), 0, 0)
    names = [atlas.names.get(label, "") for label in values.tolist()]
    regions, count = _numbered(placed.data, values), len(values)

    excess = _shares(regions, fluid > 0.5, count)
    is_fluid = np.array([bool(_NAMED_FLUID.search(name)) for name in names])
    if template:
        expected = _fluid_in_template(
            atlas.image.with_data(_numbered(given, values)), template, count
        )
        is_fluid |= expected > 0.5
        excess -= expected
    else:
        is_fluid |= (np.array(names) == "") & (excess > _SURELY_FLUID)
    is_fluid[0] = False
    millilitres = np.bincount(regions[regions > 0], minlength=count) * placed.grid.voxel_ml
    judged = ~is_fluid & (millilitres >= _LEAST_ML)
    missed = dict(zip(values[judged].tolist(), excess[judged].tolist(), strict=True))

    given_up = (fluid > _MOST_FLUID) & (regions > 0) & ~is_fluid[regions]
    regions[given_up] = 0
    _widen(regions, is_fluid, given_up, placed.grid)
    return NativeAtlas(atlas.title, values[regions], atlas.names, atlas.space, missed)
