"""Find where the data determine each intercept."""

from collections.abc import Sequence

import numpy as np

from ..kernels.compilation import kernel
from ..kernels.threads import spread
from ..kernels.trilinear import pull
from .problem import Series, Shape, has_decay


@kernel
def _count_planes(start: int, stop: int, echoes: np.ndarray, counts: np.ndarray) -> None:
    for z in range(start, stop):
        for echo in range(len(echoes)):
            values, total = echoes[echo, z].ravel(), counts[z].ravel()
            for index in range(len(values)):
                total[index] += np.float32((values[index] > 0) & (values[index] < np.inf))


def observed(series: Sequence[Series], shape: Shape, threads: int) -> np.ndarray:
    """Return (C, Z, Y, X) flags: the series has an echo there, and R2* has two if it is fitted."""
    flags, decay_known = np.empty((len(series), *shape), bool), np.zeros(shape, bool)
    for channel, one in enumerate(series):
        counts = np.zeros(one.shape, np.float32)
        spread(_count_planes, len(counts), threads, one.echoes, counts)
        if one.to_grid is not None:
            counts = pull(np.minimum(counts, 2), np.linalg.inv(one.to_grid), shape, threads)
        # Half of the full count, so that interpolation neither grows nor shrinks a region.
        flags[channel] = counts > min(len(one.echoes), 2) / 2 if one.to_grid is not None else counts
        decay_known |= counts > 1.5
    return flags & decay_known if has_decay(series) else flags
