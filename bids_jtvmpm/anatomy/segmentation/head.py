"""From the maps to a brain mask and tissues, where the data are of a living human head."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import Grid
from ...geometry.outline import head_outline
from ...geometry.volume import Volume
from ...optional_steps import ImplausibleMask, Mismatch, NotApplicable
from ..templates.built_in import WORKING_MM, priors
from .brain_mask import find_brain
from .placement import Placement, below_scalp, check_size, place_template
from .tissues import Tissues, segment
from .uniformity import evened, rough_level, unevenness

_MAX_WHITE_R1 = 1.9  # 1/s; living WM has about 1.5 at 1.5 T, and fixed WM 2.5 or more
_MAX_R2STAR = 150.0  # 1/s; beyond lie only bone and noise
_LEVEL_FWHM_MM = 30.0
_BRAIN_ML = (700, 2100)
_SHARE_OF_TEMPLATE = (0.7, 1.2)  # of the placed template's volume; real heads gave about 0.9
_MIN_WHITE_LEAD = 0.15  # adults gave 0.3 to 0.45


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Tissues on the grid of the maps, and the template's placement on the map ``source``.

    ``levels`` are the local WM levels of the maps that gave the tissues.
    """

    tissues: Tissues
    source: str
    placement: Placement
    levels: dict[str, Volume]


def _relative_brightness(intercept: Volume, head: Volume) -> Volume:
    """Divide by the local level, as a receive array is several times weaker in the centre."""
    coarse = intercept.coarsened(_LEVEL_FWHM_MM / 7)
    inside = head.labels_on(coarse.grid)
    level = coarse.smoothed(_LEVEL_FWHM_MM, inside).extended_to(intercept.grid)
    near = (head.extended_to(intercept.grid) > 0.1) & (level > 0)
    return intercept.with_data(np.divide(intercept.data, level, np.zeros_like(level), where=near))


def _feature(
    volume: Volume, signal: np.ndarray, ceiling: float, level: Volume | None = None
) -> Volume:
    """Return a thinned map over its local ``level``, and zero where the scan shows only noise."""
    thin = volume.thinned(WORKING_MM)
    values = thin.data / level.extended_to(thin.grid) if level else thin.data
    return thin.with_data(np.where(signal, values.clip(0, ceiling), 0))


def _millilitres(mask: Volume) -> float:
    return float(mask.data.sum(dtype=float) * mask.grid.spacing.prod() / 1000)


def _checked_mask(brain: Volume, placement: Placement, grid: Grid, threads: int) -> np.ndarray:
    """Return our mask on the grid of the maps, if it has the size of this head's brain."""
    found = _millilitres(brain)
    expected = _millilitres(priors().brain) * abs(np.linalg.det(placement.matrix))
    low, high = expected * np.array(_SHARE_OF_TEMPLATE)
    if not max(low, _BRAIN_ML[0]) < found < min(high, _BRAIN_ML[1]):
        raise ImplausibleMask(
            f"the brain mask would hold {found:.0f} ml, where the template placed on this head "
            f"holds {expected:.0f} and an adult brain about 1400"
        )
    return brain.resampled(grid, threads=threads) > 0.5


def _check_tissues(tissues: Tissues, r1: Volume, to_template: np.ndarray) -> None:
    """Raise Mismatch unless the brightest tissue lies where WM does, and relaxes as it does."""
    labels = r1.with_data(tissues.labels()).thinned(WORKING_MM)
    expected = priors().white.resampled(labels.grid, to_template)
    grey, white = labels.data == 1, labels.data == 2
    if not (grey.any() and white.any()) or (
        expected[white].mean() - expected[grey].mean() < _MIN_WHITE_LEAD
    ):
        raise Mismatch("white matter does not stand out from the cortex, as in an infant")
    if np.median(r1.thinned(WORKING_MM).data[white]) > _MAX_WHITE_R1:
        raise Mismatch(
            f"white matter R1 is above {_MAX_WHITE_R1} 1/s, as in fixed tissue, or a flip angle, "
            "TR or the B1 map is wrong"
        )


def segment_head(
    maps: Mapping[str, np.ndarray],
    intercept: Volume,
    mask: np.ndarray | None,
    pool: Executor,
    threads: int,
    corrected: bool = False,
) -> Anatomy:
    """Segment the brain, or raise NotApplicable. ``intercept`` is the PDw intercept.

    A given ``mask`` replaces ours. ``corrected`` tells that a B1 map went into the maps.
    """
    if "R1" not in maps:
        raise NotApplicable("there is neither an MTsat nor an R1 map")
    grid, names = intercept.grid, [name for name in ("MTsat", "R1") if name in maps]
    contrasts = [Volume(maps[name], grid) for name in names]
    head = head_outline(intercept)
    check_size(head, grid)
    brightness = _relative_brightness(intercept.thinned(WORKING_MM), head)
    signal = brightness.data > 0.4
    if not signal.any():
        raise NotApplicable("the scan shows no tissue")
    ceiling = 1.3 * np.percentile(contrasts[0].thinned(WORKING_MM).data[signal], 85)
    uneven = _feature(contrasts[0], signal, ceiling)
    level = rough_level(uneven, signal & below_scalp(head, uneven.grid))
    placement = place_template(_feature(contrasts[0], signal, 1.5, level), head, pool)
    to_template = np.linalg.inv(placement.matrix)
    levels = dict(zip(names, pool.map(unevenness, contrasts, repeat(to_template)), strict=True))
    if mask is None:
        features = [_feature(Volume(maps[name], grid), signal, 2.5, levels[name]) for name in names]
        if "R2star" in maps:
            features.append(_feature(Volume(maps["R2star"], grid), signal, _MAX_R2STAR))
        features.append(brightness.with_data(brightness.data.clip(0, 2)))
        mask = _checked_mask(find_brain(features, to_template), placement, grid, threads)
    if np.count_nonzero(mask) < 1000:
        raise NotApplicable("the brain mask is almost empty")
    # Tissues from MTsat alone follow its noise, which biases its means by up to 1.5 % at SNR 10.
    # But uncorrected R1 is too uneven to help.
    box, levels = Box.around(mask, grid), levels if corrected else {names[0]: levels[names[0]]}
    found = segment(evened(maps, levels, box, 0.5), box.cut(mask).data, to_template, pool)
    _check_tissues(found, box.cut(maps["R1"]), to_template)
    return Anatomy(Tissues(mask, found.probabilities), names[0], placement, levels)
