"""From the maps to a brain mask and tissues, where the data are of a living human head."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..space.registration import head_mask
from ..space.volume import Volume
from .placement import Mismatch, NotApplicable, Placement, check_size, place_template
from .template import WORKING_MM
from .tissues import Tissues, find_brain, segment
from .uniformity import unevenness

_MAX_WHITE_R1 = 1.9  # 1/s; living WM has about 1.5 at 1.5 T, and fixed WM 2.5 or more
_MAX_R2STAR = 150.0  # 1/s; beyond lie only bone and noise
_LEVEL_FWHM_MM = 30.0


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Tissues on the grid of the maps, the map that gave them, and the template's placement."""

    tissues: Tissues
    source: str
    placement: Placement


def _relative_brightness(weighted: Volume, head: Volume) -> Volume:
    """Divide by the local level, as a receive array is several times weaker in the centre."""
    inside = head.labels_on(weighted.grid)
    level = weighted.smoothed(_LEVEL_FWHM_MM, inside).data
    near = ndimage.binary_dilation(inside) & (level > 0)
    return weighted.with_data(np.divide(weighted.data, level, np.zeros_like(level), where=near))


def _feature(
    volume: Volume, signal: np.ndarray, ceiling: float, level: Volume | None = None
) -> Volume:
    """Return a thinned map over its local ``level``, and zero where the scan shows only noise."""
    thin = volume.thinned(WORKING_MM)
    values = thin.data / level.extended_to(thin.grid) if level else thin.data
    return thin.with_data(np.where(signal, values.clip(0, ceiling), 0))


def analyse(
    maps: Mapping[str, np.ndarray],
    weighted: Volume,
    mask: np.ndarray | None,
    pool: Executor,
    threads: int,
) -> Anatomy:
    """Segment the brain, or raise NotApplicable. ``weighted`` is the PDw intercept.

    A given ``mask`` replaces ours.
    """
    if "R1" not in maps:
        raise NotApplicable("there is neither an MTsat nor an R1 map")
    grid, names = weighted.grid, [name for name in ("MTsat", "R1") if name in maps]
    contrasts = [Volume(maps[name], grid) for name in names]
    head = head_mask(weighted)
    check_size(head, grid)
    brightness = _relative_brightness(weighted.thinned(WORKING_MM), head)
    signal = brightness.data > 0.4
    if not signal.any():
        raise NotApplicable("the scan shows no tissue")
    ceiling = 1.3 * np.percentile(contrasts[0].thinned(WORKING_MM).data[signal], 85)
    placement = place_template(_feature(contrasts[0], signal, ceiling), head, pool)
    to_template = np.linalg.inv(placement.matrix)
    levels = list(pool.map(lambda contrast: unevenness(contrast, to_template), contrasts))
    if mask is None:
        features = [
            _feature(one, signal, 2.5, level) for one, level in zip(contrasts, levels, strict=True)
        ]
        if "R2star" in maps:
            features.append(_feature(Volume(maps["R2star"], grid), signal, _MAX_R2STAR))
        features.append(brightness.with_data(brightness.data.clip(0, 2)))
        mask = find_brain(features, to_template).resampled(grid, threads=threads) > 0.5
    if mask.sum() < 1000:
        raise NotApplicable("the brain mask is almost empty")
    evened = Volume(contrasts[0].data / levels[0].extended_to(grid, threads=threads), grid)
    tissues = segment(evened, mask, to_template, threads)
    white = maps["R1"][tissues.pure("WM", 0.5)]
    if not white.size or np.median(white[::7]) > _MAX_WHITE_R1:
        raise Mismatch(
            f"white matter R1 is above {_MAX_WHITE_R1} 1/s, as in fixed tissue, or a flip angle, "
            "TR or the B1 map is wrong"
        )
    return Anatomy(tissues, names[0], placement)
