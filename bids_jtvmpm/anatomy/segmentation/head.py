"""From the maps to a brain mask and tissues, where the data are of a living human head."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import Grid
from ...geometry.masks import dilated
from ...geometry.outline import head_outline
from ...geometry.volume import Volume
from ...kernels.pages import trim_heap
from ...optional_steps import ImplausibleMask, Mismatch, NotApplicable
from ..templates.built_in import WORKING_MM, priors
from .brain_mask import find_brain
from .placement import Placement, below_scalp, check_size, place_template
from .revision import revise
from .tissues import GREY, WHITE, Tissues, segment
from .uniformity import evened, rough_level, white_level

# The local level of the PDw intercept.
_LEVEL_FWHM_MM = 30.0
_SAMPLES_PER_FWHM = 7  # so smooth a level needs no finer grid
_NEAR_HEAD = 0.1  # of the interpolated outline; further out, the brightness is set to 0
_MIN_BRIGHTNESS = 0.4  # times that level; darker voxels count as signal-free

# Ceilings, which keep fat, vessels and noise from stretching the range of a feature.
_TYPICAL_PERCENTILE, _UNEVEN_CEILING = 85, 1.3  # the latter times the former, in the head
_PLACEMENT_CEILING = 1.5  # times the rough level
_MASK_CEILING = 2.5  # times the WM level
_MAX_BRIGHTNESS = 2  # times the intercept's local level
_MAX_R2STAR = 150.0  # 1/s; beyond lie only bone and noise

# Tissues from MTsat alone follow its noise, which biases its means by up to 1.5 % at SNR 10.
_R1_SHARE = 0.5
_T1W_BRIGHTNESS = np.array([0.7, 1.0, 0.3], np.float32)  # of GM, WM and CSF in a T1w template

# What a living adult's brain is expected to show.
_MIN_MASK_VOXELS = 1000
_BRAIN_ML = (700, 2100)
_SHARE_OF_TEMPLATE = (0.7, 1.2)  # of the placed template's volume; real heads gave about 0.9
_MAX_WHITE_R1 = 1.9  # 1/s; living WM has about 1.5 at 1.5 T, and fixed WM 2.5 or more
_MIN_WHITE_LEAD = 0.15  # the mean prior of WM in our WM, less that in our GM; adults: 0.3 to 0.45


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Tissues on the grid of the maps, and the template's placement on the map ``source``.

    ``levels`` are the local WM levels of the maps that gave the tissues. ``as_t1w`` shows these
    at the working resolution with a template's contrast, so that no map's level moves a warp.
    ``revised`` flags the voxels whose tissue is not what those maps suggest. ``lesions``
    count as WM, and are None if none were given or sought.
    """

    tissues: Tissues
    source: str
    placement: Placement
    levels: dict[str, Volume]
    as_t1w: Volume
    revised: np.ndarray
    lesions: np.ndarray | None

    def atypical(self) -> np.ndarray:
        """Return the flags of the voxels that do not stand for their tissue's level."""
        return self.revised if self.lesions is None else self.revised | beside(self.lesions)


def beside(lesions: np.ndarray) -> np.ndarray:
    """Return the (Z, Y, X) flags of the lesions, and of the voxels that touch them."""
    if not lesions.any():
        return lesions
    box = Box.around(lesions, Grid(lesions.shape, np.eye(4)), margin_mm=1)
    return box.pasted(dilated(box.cut(lesions).data))


def _relative_brightness(intercept: Volume, outline: Volume) -> Volume:
    """Divide by the local level, as a receive array is several times weaker in the centre."""
    coarse = intercept.coarsened(_LEVEL_FWHM_MM / _SAMPLES_PER_FWHM)
    level = coarse.level(_LEVEL_FWHM_MM, outline.labels_on(coarse.grid))
    near = outline.extended_to(intercept.grid) > _NEAR_HEAD
    return intercept.with_data(near * intercept.data / level.extended_to(intercept.grid))


def _feature(
    volume: Volume, has_signal: np.ndarray, ceiling: float, level: Volume | None = None
) -> Volume:
    """Return a map at the working resolution, over its local ``level``, from 0 to ``ceiling``.

    It is 0 outside ``has_signal``, a mask at that resolution, since a map of noise has any value.
    """
    thinned = volume.thinned(WORKING_MM)
    values = thinned.data if level is None else thinned.data / level.extended_to(thinned.grid)
    return thinned.with_data(np.where(has_signal, values.clip(0, ceiling), 0))


def _roughly_evened(image: Volume, has_signal: np.ndarray, outline: Volume) -> Volume:
    """Return a map evened out well enough to place the template, which the WM level needs."""
    typical = np.percentile(image.thinned(WORKING_MM).data[has_signal], _TYPICAL_PERCENTILE)
    uneven = _feature(image, has_signal, _UNEVEN_CEILING * typical)
    level = rough_level(uneven, has_signal & below_scalp(outline, uneven.grid))
    return _feature(image, has_signal, _PLACEMENT_CEILING, level)


def _mask_features(
    maps: Mapping[str, np.ndarray],
    grid: Grid,
    levels: Mapping[str, Volume],
    brightness: Volume,
    has_signal: np.ndarray,
) -> list[Volume]:
    """Return what ``find_brain`` sees: the maps that have WM ``levels``, R2* and the brightness."""
    features = [
        _feature(Volume(maps[name], grid), has_signal, _MASK_CEILING, level)
        for name, level in levels.items()
    ]
    if "R2star" in maps:
        features.append(_feature(Volume(maps["R2star"], grid), has_signal, _MAX_R2STAR))
    features.append(brightness.with_data(brightness.data.clip(0, _MAX_BRIGHTNESS)))
    return features


def _millilitres(mask: Volume) -> float:
    return float(mask.data.sum(dtype=float) * mask.grid.spacing.prod() / 1000)


def _checked_mask(brain: Volume, placement: Placement, grid: Grid, threads: int) -> np.ndarray:
    """Return our mask on the grid of the maps, if it has the size of this head's brain."""
    brain_ml = _millilitres(brain)
    template_ml = _millilitres(priors().brain) * abs(np.linalg.det(placement.matrix))
    low, high = template_ml * np.array(_SHARE_OF_TEMPLATE)
    if not max(low, _BRAIN_ML[0]) < brain_ml < min(high, _BRAIN_ML[1]):
        raise ImplausibleMask(
            f"the brain mask would hold {brain_ml:.0f} ml, where the template placed on this head "
            f"holds {template_ml:.0f} and an adult brain about 1400"
        )
    return brain.resampled(grid, threads=threads) > 0.5


def _check_tissues(tissues: Tissues, r1: Volume, to_template: np.ndarray) -> None:
    """Raise Mismatch unless the brightest tissue lies where WM does, and relaxes as it does."""
    labels = r1.with_data(tissues.labels()).thinned(WORKING_MM)
    white_prior = priors().white.resampled(labels.grid, to_template)
    grey, white = labels.data == GREY, labels.data == WHITE
    if not (grey.any() and white.any()) or (
        white_prior[white].mean() - white_prior[grey].mean() < _MIN_WHITE_LEAD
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
    lesions: np.ndarray | None = None,
) -> Anatomy:
    """Place the template, find the brain, and classify its voxels; or raise NotApplicable.

    The (Z, Y, X) ``maps`` lie on the grid of ``intercept``, the PDw intercept. A given ``mask``
    or given ``lesions`` replace ours. ``corrected`` tells that a B1 map went into the maps.
    """
    if "R1" not in maps:
        raise NotApplicable("there is neither an MTsat nor an R1 map")
    grid = intercept.grid
    bright_in_wm = {name: Volume(maps[name], grid) for name in ("MTsat", "R1") if name in maps}
    source = "MTsat" if "MTsat" in maps else "R1"

    outline = head_outline(intercept)
    check_size(outline, grid)
    brightness = _relative_brightness(intercept.thinned(WORKING_MM), outline)
    has_signal = brightness.data > _MIN_BRIGHTNESS
    if not has_signal.any():
        raise NotApplicable("the scan shows no tissue")

    target = _roughly_evened(bright_in_wm[source], has_signal, outline)
    placement = place_template(target, outline, pool)
    to_template = np.linalg.inv(placement.matrix)
    each_level = pool.map(white_level, bright_in_wm.values(), repeat(to_template))
    levels = dict(zip(bright_in_wm, each_level, strict=True))

    if mask is None:
        features = _mask_features(maps, grid, levels, brightness, has_signal)
        mask = _checked_mask(find_brain(features, to_template), placement, grid, threads)
    if np.count_nonzero(mask) < _MIN_MASK_VOXELS:
        raise NotApplicable("the brain mask is almost empty")

    if not corrected:  # R1 is then too uneven to help MTsat
        levels = {source: levels[source]}
    box = Box.around(mask, grid)
    blend = evened({name: box.cut(maps[name]).data for name in levels}, levels, box.grid, _R1_SHARE)
    by_contrast = segment(blend, box.cut(mask).data, to_template, pool)
    _check_tissues(by_contrast, box.cut(maps["R1"]), to_template)

    r2star, given = (
        None if one is None else box.cut(one).data for one in (maps.get("R2star"), lesions)
    )
    trim_heap()
    tissues, matched, found = revise(by_contrast, blend, r2star, given, grid, placement.matrix)
    as_t1w = Volume(box.pasted(matched.volume(_T1W_BRIGHTNESS @ matched.probabilities)), grid)
    return Anatomy(
        Tissues(mask, tissues.probabilities),
        source,
        placement,
        levels,
        as_t1w.coarsened(WORKING_MM),
        revised=box.pasted(tissues.labels() != by_contrast.labels()),
        lesions=None if found is None else box.pasted(found),
    )
