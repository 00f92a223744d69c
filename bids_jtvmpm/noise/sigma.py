"""Turn the variance of each patch into a smooth map of σ, the noise along the signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.volume import FWHM_PER_SD
from .channels import Channels
from .patches import Patches
from .survey import Survey

LEAST_SIGMA = 1e-4  # of the tissue level, so that noise-free data still give a finite fit
_LEAST_WEIGHT = 0.15  # of a patch that is far enough above the floor to show its σ
_AIR_WEIGHT = 0.05  # so that air sets the map only where there is no tissue
_KNOWN = 0.02  # of the highest smoothed weight; with less, the map is continued from nearby
# FWHM in patches: of the shape that the series share, from echoes and from spatial differences,
# and of each series' own departure from it.
_SHARED_FWHM, _SPATIAL_FWHM, _OWN_FWHM = 1.3, 4.0, 9.0
_MAX_DEPARTURE = 0.7  # in log σ, so that a wild patch cannot drag its series' map
_TINY = 1e-9  # keeps a quotient finite in patches that no series has measured


class Estimate(NamedTuple):
    """A series' σ per patch, in the unit of its images; where that comes from; and its L."""

    sigmas: np.ndarray
    source: str
    channels: Channels


def patch_sigmas(survey: Survey, channels: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each patch's σ in the unit of the images, and a weight that is 0 outside the tissue.

    The square of a magnitude x has the variance 4σ²·(x² − floor) + floor²/L_moments. With a floor
    of 2Lσ², x itself thus varies by σ²·(1 − κσ²/x²), where κ = L·(2 − L/L_moments). That is a
    quadratic in σ². The weight is its discriminant, which falls to 0 as the tissue nears the floor.
    """
    count = channels or 1
    kappa = count * (2 - min(count / survey.moment_channels, 1))
    weight = np.maximum(1 - 4 * kappa * survey.inverse_power * survey.variance, 0)
    variance = 2 * survey.variance / (1 + np.sqrt(weight))
    # Patches near the floor, or amid such patches, are dropped, unless none would be left.
    weight_around = survey.patches.median(np.where(survey.tissue, weight, 1))
    weight *= survey.tissue
    clear_of_floor = np.minimum(weight_around, weight) > min(_LEAST_WEIGHT, weight.max() / 2)
    if clear_of_floor.any():
        weight *= clear_of_floor
    return np.sqrt(variance).clip(LEAST_SIGMA) * survey.level, weight


def _with_air(survey: Survey, channels: float | None) -> tuple[np.ndarray, np.ndarray]:
    """As ``patch_sigmas``, and in air the σ that gives its floor, so that the fit knows it."""
    sigmas, weight = patch_sigmas(survey, channels)
    air = (survey.air_power > 0) & (weight == 0)
    sigmas[air] = np.sqrt(survey.air_power[air] / (2 * (channels or 1))) * survey.level
    weight[air] = _AIR_WEIGHT
    return sigmas, weight


def _smooth(patches: Patches, values: np.ndarray, weights: np.ndarray, fwhm: float) -> np.ndarray:
    """Return a weighted local mean of one value per patch, continued to where there is none.

    ``fwhm`` is in patches.
    """
    total, local_weight = (
        ndimage.gaussian_filter(patches.volume(part).data, fwhm / FWHM_PER_SD, mode="nearest")
        for part in (values * weights, weights)
    )
    known = local_weight > _KNOWN * local_weight.max()
    mean = patches.volume(np.divide(total, local_weight, np.zeros_like(total), where=known))
    return mean.filled(known).data.ravel()


def _offsets(log_sigmas: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return by how much the log σ of each of (series, patches) exceeds the best measured one."""
    best = int(weights.sum(1).argmax())
    tissue_in_both = (weights > _AIR_WEIGHT) & (weights[best] > _AIR_WEIGHT)
    return np.array(
        [
            np.median((series_logs - log_sigmas[best])[where]) if where.any() else 0
            for series_logs, where in zip(log_sigmas, tissue_in_both, strict=True)
        ]
    )


def _pooled_maps(survey: Survey, sigmas: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Smooth the (series, patches) σ of series on one grid, which share the map's fine shape.

    A series' log σ is the sum of that shape, of its own offset, and of its own departure from both,
    which is smoothed far more widely.
    """
    patches, log_sigmas, total_weight = survey.patches, np.log(sigmas), weights.sum(0)
    offsets = _offsets(log_sigmas, weights)
    pooled = (weights * (log_sigmas - offsets[:, None])).sum(0) / np.maximum(total_weight, _TINY)
    # Misfit that slips through raises single patches, which the median takes out.
    filled = patches.volume(pooled).filled(patches.volume(total_weight > 0).data).data
    fwhm = _SHARED_FWHM if survey.multi_echo else _SPATIAL_FWHM
    shared_shape = _smooth(patches, patches.median(filled), total_weight, fwhm)
    maps = []
    for series_logs, offset, weight in zip(log_sigmas, offsets, weights, strict=True):
        departure = (series_logs - pooled - offset).clip(-_MAX_DEPARTURE, _MAX_DEPARTURE)
        smooth_departure = _smooth(patches, departure, weight, _OWN_FWHM)
        maps.append(np.exp(shared_shape + offset + smooth_departure))
    return maps


def sigma_maps(
    surveys: Sequence[Survey], counts: Sequence[float | None], with_air: Sequence[bool]
) -> list[np.ndarray]:
    """Return each series' σ per patch, in the unit of its images, given its L in ``counts``.

    Where ``with_air`` is set, the map also follows the floor in air. Elsewhere it continues
    outwards from the tissue.
    """
    measured = [
        _with_air(survey, channels) if follows_air else patch_sigmas(survey, channels)
        for survey, channels, follows_air in zip(surveys, counts, with_air, strict=True)
    ]
    maps: dict[int, np.ndarray] = {}
    for k, (survey, (sigmas, weight)) in enumerate(zip(surveys, measured, strict=True)):
        if not weight.any():
            maps[k] = np.full_like(sigmas, survey.typical(sigmas))
        elif k not in maps:
            alike = [
                j
                for j, other in enumerate(surveys)
                if other.patches.grid.matches(survey.patches.grid)
                and other.multi_echo == survey.multi_echo
                and measured[j][1].any()
            ]
            alike_sigmas, alike_weights = np.stack([measured[j] for j in alike], 1)
            pooled = _pooled_maps(survey, alike_sigmas, alike_weights)
            maps |= dict(zip(alike, pooled, strict=True))
    return [maps[k] for k in range(len(surveys))]
