"""Which voxels hold an estimate that may enter a mean.

Beside bone and air, and where the head has moved, the series may see different tissue in one
voxel. Its maps then come near their poles: R1 may be 7/s. Such a voxel shows by its standard
error, which is compared with that of its own region. All errors grow alike with the noise, so the
same voxels are left out at any SNR.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_WILD = 4.0  # times the region's median error; 999 in 1000 voxels of a brain stay below 2.5
_SAMPLES = 20_000  # voxels that suffice for a median


class MapValues(NamedTuple):
    """A (Z, Y, X) map, its unbiased values, and their standard errors if those are known.

    Each is 0 where it has no value.
    """

    values: np.ndarray
    unbiased: np.ndarray
    errors: np.ndarray | None
    regularised: bool


def without_wild(voxels: np.ndarray, maps: Iterable[MapValues]) -> np.ndarray:
    """Return those flat indices of one region at which no map is wild."""
    usable = np.ones(len(voxels), bool)
    for measured in maps:
        if measured.errors is not None:
            errors = measured.errors.take(voxels)
            if (sample := errors[errors > 0]).size:
                usable &= errors <= _WILD * np.median(sample[:: sample.size // _SAMPLES + 1])
    return voxels[usable]
