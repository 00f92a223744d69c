"""UNICORT (Weiskopf et al. 2011): the transmit field from the unevenness of uncorrected R1."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..anatomy.segmentation.head import segment_head
from ..anatomy.smooth_field import log_field
from ..fields.transmit import TransmitField
from ..geometry.registration import SKIPPED
from ..geometry.volume import Volume

_SAMPLE_MM = 1.5  # the tissues need no finer voxels to show a smooth field
_FIELD_MM = 4.0  # the voxel size of the result


def infer_transmit(
    maps: Mapping[str, np.ndarray], intercept: Volume, mask: np.ndarray | None, threads: int
) -> TransmitField:
    """Return the transmit field on a coarse grid, or raise NotApplicable.

    The ``maps``, on the grid of the PDw ``intercept``, were made with no B1 map. So their R1 is
    the true one over the field's square. The data do not tell the field's level: its geometric
    mean over the brain is set to 1. A given brain ``mask`` replaces ours.
    """

    def thinned(data: np.ndarray) -> np.ndarray:
        return intercept.with_data(data).thinned(_SAMPLE_MM).data

    maps = {name: thinned(data) for name, data in maps.items()}
    mask = None if mask is None else thinned(mask)
    intercept = intercept.thinned(_SAMPLE_MM)
    with ThreadPoolExecutor(threads) as pool:
        anatomy = segment_head(maps, intercept, mask, pool, threads)
    tissues = anatomy.tissues.without(anatomy.atypical())
    log_factor = log_field(intercept.with_data(maps["R1"]), tissues) / -2
    log_factor -= log_factor[tissues.brain].mean(dtype=float)
    factor = intercept.with_data(np.exp(log_factor)).thinned(_FIELD_MM)
    brain = intercept.with_data(tissues.brain).thinned(_FIELD_MM)
    details = {"Method": "UNICORT", "OverallLevel": "assumed"}
    return TransmitField(factor.filled(brain.data), SKIPPED, coverage=1.0, details=details)
