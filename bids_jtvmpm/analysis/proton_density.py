"""Calibrate M0 to proton density: remove the remaining receive field, and set WM to 69 %."""

from collections.abc import Mapping

import numpy as np

from ..anatomy.segmentation.tissues import Tissues
from ..anatomy.smooth_field import log_field
from ..derivatives.stored_maps import MAP_BITS, MapValues, round_unbiased
from ..geometry.grid import Grid
from ..geometry.volume import Volume
from ..kernels.rounding import round_to_bits
from ..optional_steps import NotApplicable
from .usable import is_tame

WHITE_MATTER_PERCENT = 69.0  # Tofts 2003
_MIN_WHITE_ML = 30.0  # of pure WM, to take its level from
_MAX_PERCENT = 200.0  # a higher PD is a failed fit, and gets no value


def calibrate_pd(maps: Mapping[str, MapValues], grid: Grid, tissues: Tissues) -> MapValues:
    """Return PD in percent: M0 over a smooth field, scaled so that pure WM averages 69.

    The map and its unbiased values are each scaled by their own mean. Outside the brain, the
    receive field is only extrapolated.
    """
    m0 = maps["M0"]
    tissues = tissues.without(m0.unbiased == 0)  # such as the edges of a slab
    white = np.flatnonzero(tissues.pure("WM"))
    white = white[is_tame(white, maps.values()) & (m0.values.take(white) > 0)]
    if len(white) * grid.voxel_ml < _MIN_WHITE_ML:
        raise NotApplicable(f"less than {_MIN_WHITE_ML:g} ml of pure white matter was found")
    log_level = log_field(Volume(m0.values, grid), tissues)
    inverse_in_white = np.exp(-log_level.take(white))
    scale, unbiased_scale = (
        WHITE_MATTER_PERCENT / float((values.take(white) * inverse_in_white).mean(dtype=float))
        for values in (m0.values, m0.unbiased)
    )
    pd, unbiased = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
    for z in np.flatnonzero(m0.values.any((1, 2))):  # planes of air then take no memory
        inverse = np.exp(-log_level[z])
        values = m0.values[z] * inverse * scale
        possible = values <= _MAX_PERCENT
        pd[z] = values * possible
        unbiased[z] = m0.unbiased[z] * inverse * unbiased_scale * possible
    result = MapValues(pd, unbiased, None, m0.regularised)
    if m0.regularised:  # as it will be stored
        round_to_bits(pd, MAP_BITS)
        round_unbiased({**maps, "PD": result}, "PD")
    return result
