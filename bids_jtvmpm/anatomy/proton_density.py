"""Calibrate M0 to proton density: remove the remaining receive field, and set WM to 69 %."""

from collections.abc import Mapping

import numpy as np

from ..geometry.grid import Grid
from ..geometry.volume import Volume
from ..optional_steps import NotApplicable
from .segmentation.tissues import Tissues
from .smooth_field import log_field
from .usable import MapValues, without_wild

WHITE_MATTER_PERCENT = 69.0  # Tofts 2003
_MIN_WHITE_ML = 30.0  # of pure WM, to take its level from
_MAX_PERCENT = 200.0  # a higher PD is a failed fit, and gets no value


def calibrate_pd(maps: Mapping[str, MapValues], grid: Grid, tissues: Tissues) -> MapValues:
    """Return PD in percent: M0 over a smooth field, scaled so that pure WM averages 69.

    The map and its unbiased values are each scaled by their own mean. Outside the brain, the
    receive field is only extrapolated.
    """
    m0 = maps["M0"]
    white = without_wild(np.flatnonzero(tissues.pure("WM")), maps.values())
    white = white[m0.values.take(white) > 0]
    if len(white) * grid.voxel_ml < _MIN_WHITE_ML:
        raise NotApplicable(f"less than {_MIN_WHITE_ML:g} ml of pure white matter was found")
    field = log_field(Volume(m0.values, grid), tissues)
    np.exp(field, out=field)  # in place, here and below, to save whole volumes
    pd = m0.values / field
    unbiased = np.divide(m0.unbiased, field, out=field)
    for values in (pd, unbiased):
        values *= np.float32(WHITE_MATTER_PERCENT / values.take(white).mean(dtype=float))
    possible = pd <= _MAX_PERCENT
    pd *= possible
    unbiased *= possible
    return MapValues(pd, unbiased, None, m0.regularised)
