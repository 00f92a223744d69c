"""UNICORT (Weiskopf et al. 2011): the transmit field from the unevenness of uncorrected R1."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..anatomy.segmentation.head import segment_head
from ..anatomy.smooth_field import log_field
from ..fields.transmit import TransmitField
from ..geometry.grid import Grid
from ..geometry.registration import SKIPPED
from ..geometry.volume import Volume
from .mapping import Estimates

_SAMPLE_MM = 1.5  # the tissues need no finer voxels to show a smooth field
_FIELD_MM = 4.0  # the voxel size of the result


def infer_transmit(
    estimates: Estimates,
    grid: Grid,
    mask: np.ndarray | None,
    threads: int,
    lesions: np.ndarray | None = None,
) -> TransmitField:
    """Return the transmit field on a coarse grid, or raise NotApplicable.

    ``estimates`` were made with no B1 map, so their R1 is the true one over the field's square.
    The data do not tell the field's level: its geometric mean over the brain is set to 1. A
    given brain ``mask`` or given ``lesions`` replace ours.
    """

    def thinned(data: np.ndarray) -> Volume:
        return Volume(data, grid).thinned(_SAMPLE_MM)

    maps = {name: thinned(data).data for name, data in estimates.maps.items()}
    intercept = thinned(estimates.intercepts[0])
    mask, lesions = (None if given is None else thinned(given).data for given in (mask, lesions))
    with ThreadPoolExecutor(threads) as pool:
        anatomy = segment_head(maps, intercept, mask, pool, threads, lesions=lesions)
    tissues = anatomy.tissues.without(anatomy.atypical())
    log_factor = log_field(intercept.with_data(maps["R1"]), tissues) / -2
    log_factor -= log_factor[tissues.brain].mean(dtype=float)
    factor = intercept.with_data(np.exp(log_factor)).thinned(_FIELD_MM)
    brain = intercept.with_data(tissues.brain).thinned(_FIELD_MM)
    details = {"Method": "UNICORT", "OverallLevel": "assumed"}
    return TransmitField(factor.filled(brain.data), SKIPPED, coverage=1.0, details=details)
