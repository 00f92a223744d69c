"""Calibrate M0 to proton density: remove the remaining receive field, and set WM to 69 %."""

import numpy as np

from ..geometry.volume import Volume
from ..optional_steps import NotApplicable
from .segmentation.tissues import Tissues
from .smooth_field import log_field

WHITE_MATTER_PERCENT = 69.0  # Tofts 2003
_MIN_WHITE_ML = 30.0
_MAX_PERCENT = 200.0


def calibrate(m0: Volume, unbiased: np.ndarray, tissues: Tissues) -> tuple[np.ndarray, np.ndarray]:
    """Return PD in percent from M0, and from the ``unbiased`` M0, each with its own WM level.

    Outside the brain, the field is only extrapolated.
    """
    white = np.flatnonzero(tissues.pure("WM"))
    white = white[m0.data.ravel()[white] > 0]
    if len(white) * m0.grid.spacing.prod() / 1000 < _MIN_WHITE_ML:
        raise NotApplicable(f"less than {_MIN_WHITE_ML:g} ml of pure white matter was found")
    field = log_field(m0, tissues)
    np.exp(field, out=field)
    density, free = m0.data / field, np.divide(unbiased, field, out=field)
    for one in (density, free):
        one *= np.float32(WHITE_MATTER_PERCENT / one.ravel()[white].mean(dtype=float))
    possible = density <= _MAX_PERCENT
    density *= possible
    free *= possible
    return density, free
