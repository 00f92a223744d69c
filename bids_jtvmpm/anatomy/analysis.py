"""From the maps to a brain mask and tissues, where the data are of a living human head."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..volume import Grid, Volume
from .placement import Mismatch, NotApplicable, Placement, check_size, place_template
from .registration import head_mask
from .template import WORKING_MM
from .tissues import Tissues, find_brain, segment

_MAX_WHITE_R1 = 1.9  # 1/s; living WM has about 1.5 at 1.5 T, and fixed WM 2.5 or more
_LEVEL_FWHM_MM = 30.0
_CEILINGS = {"R1": 4.0, "R2star": 150.0}  # 1/s; beyond lie only bone and noise


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Tissues on the grid of the maps, the map that gave them, and the template's placement."""

    tissues: Tissues
    source: str
    placement: Placement


def _feature(name: str, values: Volume, signal: np.ndarray) -> Volume:
    """Return a thinned map that is zero where the scan shows only noise."""
    data = values.thinned(WORKING_MM)
    ceiling = _CEILINGS.get(name) or np.percentile(data.data[signal], 99.5)
    return data.with_data(np.where(signal, data.data.clip(0, ceiling), 0))


def analyse(
    maps: Mapping[str, np.ndarray], weighted: Volume, mask: np.ndarray | None, pool: Executor,
    threads: int,
) -> Anatomy:  # fmt: skip
    """Segment the brain, or raise NotApplicable. ``weighted`` is the PDw intercept.

    A given ``mask`` replaces ours.
    """
    grid: Grid = weighted.grid
    names = [name for name in ("MTsat", "R1", "R2star") if name in maps]
    if "R1" not in names:
        raise NotApplicable("there is neither an MTsat nor an R1 map")
    brightness = weighted.thinned(WORKING_MM)
    head = head_mask(brightness)
    check_size(head, grid)
    # Against the local level, because a receive array is several times weaker in the centre.
    inside = head.labels_on(brightness.grid)
    level = brightness.smoothed(_LEVEL_FWHM_MM, inside).data
    relative = np.divide(brightness.data, level, np.zeros_like(level), where=level > 0)
    signal = (relative > 0.4) & ndimage.binary_dilation(inside)
    if not signal.any():
        raise NotApplicable("the scan shows no tissue")
    features = [_feature(name, Volume(maps[name], grid), signal) for name in names]
    placement = place_template(features[0], head, pool)
    to_template = np.linalg.inv(placement.matrix)
    if mask is None:
        features.append(brightness.with_data(relative.clip(0, 2)))
        mask = find_brain(features, to_template).resampled(grid, threads=threads) > 0.5
    if mask.sum() < 1000:
        raise NotApplicable("the brain mask is almost empty")
    tissues = segment(Volume(maps[names[0]], grid), mask, to_template, threads)
    white = maps["R1"][tissues.pure("WM", 0.5)]
    if not white.size or np.median(white[::7]) > _MAX_WHITE_R1:
        raise Mismatch(
            f"white matter R1 is above {_MAX_WHITE_R1} 1/s, as in fixed tissue, or a flip angle, "
            "TR or the B1 map is wrong"
        )
    return Anatomy(tissues, names[0], placement)
