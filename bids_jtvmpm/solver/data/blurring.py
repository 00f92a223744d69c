"""Show a fine series as a coarser one would have seen it, so that the two can be compared."""

import numpy as np

from ...kernels.bessel import MAX_CHANNELS
from ...noise.floor import Mean, floor_power
from ..problem import Series, Shape
from ..recipe import TRILINEAR
from .point_spread import PointSpread
from .preparing import prepare_arrays

_WHOLE = 0.9  # of a large voxel that must have been measured


def blurred_like(fine: Series, coarse: Series, shape: Shape, threads: int) -> Series:
    """Return the echoes of a whitened series at the voxels of one that is nowhere finer.

    ``shape`` is that of the maps.
    """
    if fine.interpolated:  # its axes are not parallel to the other's
        fine = prepare_arrays(fine, shape, TRILINEAR, threads=threads)
    operator = PointSpread.of(coarse, fine.grid)
    echoes = np.zeros((len(fine.echoes), *coarse.shape), np.float32)
    if not operator.is_empty:
        present = (fine.echoes[0][operator.voxels] > 0).astype(np.float32)
        whole = operator.forward(present, threads) > _WHOLE
        for blurred, echo in zip(echoes, fine.echoes, strict=True):
            values = np.nan_to_num(echo[operator.voxels] * np.float32(fine.quantum or 1), posinf=0)
            blurred[operator.samples] = operator.forward(values, threads) * whole
    # A mean of magnitudes has less noise, but keeps its floor. So its effective L is higher.
    floor = floor_power(fine.channels or 1, Mean.MAGNITUDE) / operator.density
    return Series(
        echoes,
        fine.echo_times,
        fine.sigma * operator.density**0.5,
        to_grid=coarse.to_grid,
        channels=min(max((floor + Mean.MAGNITUDE) / 2, 1), MAX_CHANNELS),
    )
