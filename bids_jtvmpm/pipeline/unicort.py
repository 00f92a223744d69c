"""UNICORT (Weiskopf et al. 2011): the transmit field from the unevenness of uncorrected R1."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..anatomy.segmentation.head import analyse
from ..anatomy.smooth_field import log_field
from ..geometry.volume import Volume
from ..images.reading import Header
from .mapping import Estimates

_SAMPLE_MM, _FIELD_MM = 1.5, 4.0


def estimate_transmit(
    estimates: Estimates, header: Header, mask: np.ndarray | None, threads: int
) -> Volume:
    """Return actual over nominal flip angle on a coarse grid, or raise NotApplicable.

    ``estimates`` were made with no B1 map, so their R1 is the true one over the factor's square.
    The data do not tell the factor's level: its geometric mean over the brain is set to 1.
    """

    def thinned(data: np.ndarray) -> Volume:
        return Volume(data, header.grid).thinned(_SAMPLE_MM)

    maps = {name: thinned(data).data for name, data in estimates.maps.items()}
    weighted = thinned(estimates.intercepts[0])
    with ThreadPoolExecutor(threads) as pool:
        given = None if mask is None else thinned(mask).data
        tissues = analyse(maps, weighted, given, pool, threads).tissues
    log_factor = log_field(weighted.with_data(maps["R1"]), tissues) / -2
    log_factor -= log_factor[tissues.brain].mean(dtype=float)
    factor, brain = (
        weighted.with_data(data).thinned(_FIELD_MM) for data in (np.exp(log_factor), tissues.brain)
    )
    return factor.filled(brain.data)
