"""An atlas on the participant's head: its regions without CSF, and how well each has landed."""

import re
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ..anatomy.templates.references import Template
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.volume import Volume
from .regions import Region

# "Vent" alone may be ventral.
_NAMED_FLUID = re.compile(
    r"ventricle|(lat|inf|3rd|4th)[\W_]*vent(?![a-z])|csf|fluid|cistern|aqueduct|choroid", re.I
)
_SURELY_FLUID = 0.7  # of a region in CSF, where neither a name nor a template tells what it is
_FLUID_LEVEL = 0.5  # times the template's level of WM; darker voxels are CSF
_MOST_FLUID = 1 / 3  # of a voxel that stays in its region; more would dilute the caudate
_REACH_MM = 8.0  # how far a ventricle may extend into the CSF that other regions give up
_LEAST_ML = 0.5  # a smaller region misses by chance, and is not judged


def _shares(labels: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """Return, for each of ``count`` labels from 0, the share of its voxels that is flagged."""
    sizes = np.bincount(labels[labels > 0], minlength=count)
    return np.bincount(labels[flags], minlength=count) / sizes.clip(1)


def _fluid_of(template: Template) -> tuple[np.ndarray, np.ndarray]:
    """Return the flags of a template's brain, and of the CSF in it."""
    brain = template.mask.data > 0.5
    return brain, brain & (template.image.data < _FLUID_LEVEL * template.white_level)


def is_named_fluid(name: str) -> bool:
    """Tell whether a name is that of a ventricle or of CSF."""
    return bool(_NAMED_FLUID.search(name))


def _holds_fluid(name: str, in_head: float, in_template: float | None) -> bool:
    """Tell whether a region keeps its CSF, by its name, or else by its shares in CSF."""
    if is_named_fluid(name):
        return True
    return in_template > 0.5 if in_template is not None else not name and in_head > _SURELY_FLUID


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


def labels_on_tissue(
    given: Volume,
    placed: Volume,
    names: Mapping[int, str],
    fluid: np.ndarray,
    template: Template | None,
) -> tuple[np.ndarray, dict[int, float]]:
    """Take the CSF out of ``given`` labels that were ``placed`` on the head, and say what missed.

    ``fluid`` is our probability of CSF. ``template`` is the one in whose space the labels were.
    """
    values = np.insert(np.unique(given.data[given.data > 0]), 0, 0)
    regions, count = _numbered(placed.data, values), len(values)
    in_head, in_template = _shares(regions, fluid > 0.5, count), np.zeros(count)
    if template:
        brain, dark = _fluid_of(template)
        there = _numbered(given.labels_on(template.image.grid) * brain, values)
        in_template = _shares(there, dark, count)
    is_fluid = np.array(
        [
            label > 0 and _holds_fluid(names.get(label, ""), own, usual if template else None)
            for label, own, usual in zip(values.tolist(), in_head, in_template, strict=True)
        ]
    )
    millilitres = np.bincount(regions[regions > 0], minlength=count) * placed.grid.voxel_ml
    judged = ~is_fluid & (millilitres >= _LEAST_ML)
    excess = (in_head - in_template)[judged]

    given_up = (fluid > _MOST_FLUID) & (regions > 0) & ~is_fluid[regions]
    regions[given_up] = 0
    _widen(regions, is_fluid, given_up, placed.grid)
    return values[regions], dict(zip(values[judged].tolist(), excess.tolist(), strict=True))


def weights_on_tissue(
    given: Volume, placed: Region, name: str, fluid: Volume, template: Template | None
) -> tuple[Region, float | None]:
    """Do the same for one region of probabilities. What missed is None if it is not judged."""
    assert placed.weights is not None
    own = fluid.data.take(placed.voxels)
    in_head, in_template = float(np.average(own > 0.5, weights=placed.weights)), None
    if template:
        brain, dark = _fluid_of(template)
        there = given.resampled(template.image.grid)
        in_template = float(there[dark].sum() / max(there[brain].sum(), np.finfo(np.float32).tiny))
    if _holds_fluid(name, in_head, in_template):
        return placed, None
    is_judged = placed.effective_size() * fluid.grid.voxel_ml >= _LEAST_ML
    return placed.where(own <= _MOST_FLUID), (in_head - (in_template or 0) if is_judged else None)
