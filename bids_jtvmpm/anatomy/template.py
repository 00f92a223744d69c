"""The built-in template: ICBM 152 2009a symmetric, from the files in nilearn's wheel."""

import functools
import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..dataset.images import read_volume
from ..space.volume import Volume

BUILT_IN = "MNI152NLin2009aSym"
WORKING_MM = 2.0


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
