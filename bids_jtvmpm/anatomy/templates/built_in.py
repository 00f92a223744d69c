"""The built-in template: ICBM 152 2009a symmetric, from the files in nilearn's wheel."""

import functools
import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...geometry.grid import Grid
from ...geometry.volume import Volume
from ...images.reading import read_volume

BUILT_IN = "MNI152NLin2009aSym"
WORKING_MM = 2.0  # the working resolution, at which mixtures are fitted and brains registered
_SLACK_MM = 8.0  # FWHM; an affine template is this far off in places
_PRIOR_FLOOR = 0.03  # added to each tissue's prior, so that the template rules none out
# The pons and the medulla, as a stack of discs on the midline, in mm of the template.
_STEM_Z = (-72, -60, -50, -42, -32, -22)
_STEM_Y = (-46, -43, -37, -30, -27, -24)  # of the centre
_STEM_RADIUS = (10, 11, 12, 15, 17, 14)
_STEM_EDGE_MM = 4  # over which the mask falls from 1 to 0


@dataclass(frozen=True, eq=False)
class Priors:
    """The skull-stripped T1w image, and the probabilities of brain, GM and WM."""

    t1w: Volume
    brain: Volume
    grey: Volume
    white: Volume


def built_in_path(kind: str) -> Path:
    """Return the file of ``t1``, ``gm`` or ``wm`` without the slow import of nilearn."""
    spec = importlib.util.find_spec("nilearn")
    assert spec and spec.origin
    name = f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    return Path(spec.origin).parent / "datasets" / "data" / name


@functools.cache
def priors(millimetres: float = WORKING_MM) -> Priors:
    """Return the template at about this resolution, with values from 0 to 1."""
    t1w, grey, white = (read_volume(built_in_path(kind)) for kind in ("t1", "gm", "wm"))
    brain = t1w.with_data(t1w.data > 0)
    volumes = (volume.coarsened(millimetres) for volume in (t1w, brain, grey, white))
    return Priors(*(volume.with_data(volume.data / np.max(volume.data)) for volume in volumes))


@functools.cache
def loose_priors() -> Priors:
    """Return the template blurred by the error of an affine placement."""
    sharp = priors()
    loose = (volume.smoothed(_SLACK_MM) for volume in (sharp.brain, sharp.grey, sharp.white))
    return Priors(sharp.t1w, *loose)


def tissue_shares(grid: Grid, to_template: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the (3, N) tissue priors of GM, WM and CSF in ``where``, given that it is brain.

    They sum to 1 in each voxel. ``to_template`` maps the mm of ``grid`` to the template's.
    """
    template = loose_priors()
    grey, white, brain = (
        volume.extended_to(grid, to_template)[where]
        for volume in (template.grey, template.white, template.brain)
    )
    fluid = (brain - grey - white).clip(0)
    shares = np.stack([grey, white, fluid])
    shares += _PRIOR_FLOOR
    return shares / shares.sum(0)


def coordinates() -> tuple[np.ndarray, ...]:
    """Return x, y and z in mm of the template's voxels, as arrays that broadcast to its grid."""
    grid = priors().brain.grid
    indices = np.indices(grid.shape, sparse=True)[::-1]
    return tuple(grid.affine[k, 3] + grid.affine[k, 2 - k] * indices[k] for k in range(3))


@functools.cache
def lower_brainstem() -> Volume:
    """Return a soft mask of the pons and the medulla, from 0 to 1, on the template's grid."""
    grid = priors().brain.grid
    x, y, z = coordinates()
    off_axis = np.hypot(x, y - np.interp(z, _STEM_Z, _STEM_Y))
    below_surface = np.interp(z, _STEM_Z, _STEM_RADIUS) - off_axis
    below_top = _STEM_Z[-1] - z
    inside = (np.minimum(below_surface, below_top) / _STEM_EDGE_MM + 0.5).clip(0, 1)
    return Volume(inside.astype(np.float32), grid)
