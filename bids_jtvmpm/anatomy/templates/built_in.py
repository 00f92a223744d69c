"""The built-in template: ICBM 152 2009a symmetric, from the files in nilearn's wheel."""

import functools
import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...geometry.grid import Grid, transform_points
from ...geometry.volume import Volume
from ...images.reading import read_volume

BUILT_IN = "MNI152NLin2009aSym"
WORKING_MM = 2.0
_SLACK_MM = 8.0  # an affine template is this far off in places
_PRIOR_FLOOR = 0.03
# The pons and the medulla: heights, and at each the y of their axis and their radius, in mm.
_STEM_Z, _STEM_Y, _STEM_RADIUS = (
    (-72, -60, -50, -42, -32, -22),
    (-46, -43, -37, -30, -27, -24),
    (10, 11, 12, 15, 17, 14),
)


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
    volumes = (one.coarsened(millimetres) for one in (t1w, brain, grey, white))
    return Priors(*(one.with_data(one.data / np.max(one.data)) for one in volumes))


@functools.cache
def loose_priors() -> Priors:
    """Return the template blurred by the error of an affine placement."""
    sharp = priors()
    loose = (one.smoothed(_SLACK_MM) for one in (sharp.brain, sharp.grey, sharp.white))
    return Priors(sharp.t1w, *loose)


def tissue_shares(grid: Grid, to_template: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return (3, N) prior shares of GM, WM and CSF within the brain, at the voxels in ``where``."""
    template = loose_priors()
    shares = np.stack(
        [
            one.resampled(grid, to_template)[where]
            for one in (template.grey, template.white, template.brain)
        ]
    )
    shares[2] = (shares[2] - shares[0] - shares[1]).clip(0)
    shares += _PRIOR_FLOOR
    return shares / shares.sum(0)


@functools.cache
def lower_brainstem() -> Volume:
    """Return a soft mask of the pons and the medulla."""
    grid = priors().brain.grid
    x, y, z = transform_points(grid.affine, np.indices(grid.shape).reshape(3, -1).T).T
    depth = np.interp(z, _STEM_Z, _STEM_RADIUS) - np.hypot(x, y - np.interp(z, _STEM_Z, _STEM_Y))
    inside = (np.minimum(depth, _STEM_Z[-1] - z) / 4 + 0.5).clip(0, 1)
    return Volume(inside.reshape(grid.shape).astype(np.float32), grid)
