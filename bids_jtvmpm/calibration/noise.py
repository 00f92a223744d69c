"""The noise model of each series: a smooth map of thermal σ, and the number of channels L."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..space.volume import Volume
from . import thermal
from .air import Air
from .channels import Channels, count_channels
from .patches import Patches
from .survey import Survey

# FWHM in patches of the shared shape, of one from spatial differences, and of each series' own
# part.
_FINE, _COARSE, _WIDE = 1.3, 4.0, 9.0
_PLATEAU = 1.55  # 85th over 15th percentile, where noise alone gives 1.35
_SAME = 1.25  # two estimates of σ within this factor agree


@dataclass(frozen=True, eq=False)
class Noise:
    """σ in the unit of the images: its median in tissue, and a coarse map in the series' world.

    ``source`` says where σ comes from. ``air`` is there if it holds the floor of ``channels``.
    """

    sigma: float
    field: Volume
    source: str
    channels: Channels
    air: Air | None


def _smooth(tiles: Patches, values: np.ndarray, weights: np.ndarray, fwhm: float) -> np.ndarray:
    """Return a weighted local mean of one value per patch, continued to where there is none."""
    total, share = (
        ndimage.gaussian_filter(tiles.volume(part).data, fwhm / 2.355, mode="nearest")
        for part in (values * weights, weights)
    )
    known = share > 0.02 * share.max()
    mean = tiles.volume(np.divide(total, share, np.zeros_like(total), where=known))
    return mean.filled(known).data.ravel()


def _maps(surveys: Sequence[Survey], channels: Sequence[Channels]) -> list[np.ndarray]:
    """Return each series' σ per patch. They share one grid, and so the fine shape of their maps."""
    tiles = surveys[0].tiles
    sigmas, weights = np.stack(
        [s.sigmas(n.count or 1, bool(n.air)) for s, n in zip(surveys, channels, strict=True)], 1
    )
    if not weights.any(1).all():
        if len(surveys) > 1:
            return [_maps([s], [n])[0] for s, n in zip(surveys, channels, strict=True)]
        return [np.full(tiles.grid.size, surveys[0].spread(channels[0].count or 1)[1])]
    logs = np.log(sigmas)
    best = int(weights.sum(1).argmax())
    common = [(own > 0) & (weights[best] > 0) for own in weights]
    levels = [
        np.median((own - logs[best])[at]) if at.any() else 0
        for own, at in zip(logs, common, strict=True)
    ]
    total = weights.sum(0)
    pooled = (weights * (logs - np.c_[levels])).sum(0) / np.maximum(total, 1e-9)
    # Misfit that slips through raises single patches, which the median takes out.
    filled = tiles.volume(pooled).filled(tiles.volume(total > 0).data).data
    fwhm = _FINE if surveys[0].echoes >= thermal.MIN_ECHOES else _COARSE
    shape = _smooth(tiles, tiles.median(filled), total, fwhm)
    return [
        np.exp(
            shape + level + _smooth(tiles, (own - pooled - level).clip(-0.7, 0.7), weight, _WIDE)
        )
        for own, level, weight in zip(logs, levels, weights, strict=True)
    ]


def _shows_noise(one: Survey, smooth: np.ndarray, channels: float) -> bool:
    """Tell whether spatial differences are as even as noise makes them, and anatomy does not."""
    sigmas, weight = one.sigmas(channels)
    ratios = (sigmas / smooth)[one.bright & (weight > 0)]
    return len(ratios) > 20 and bool(
        np.percentile(ratios, 85) < _PLATEAU * np.percentile(ratios, 15)
    )


def _model(one: Survey, sigmas: np.ndarray, channels: Channels, given: float | None) -> Noise:
    source, air, count = "components across echoes", channels.air, channels.count or 1
    if one.echoes < thermal.MIN_ECHOES:
        source, even = "spatial differences", _shows_noise(one, sigmas, count)
        in_air = air and np.sqrt(air.typical / (2 * count))
        if in_air and not (even and np.percentile(sigmas[one.bright], 90) > _SAME * in_air):
            source, sigmas = "air", np.full_like(sigmas, in_air)
        elif not even:
            sigmas = np.full_like(sigmas, np.percentile(sigmas[one.bright], 25))
    sigma = float(np.median(sigmas[one.bright]))
    if given is not None:
        if channels.source == "air" and not 1 / _SAME < given / sigma < _SAME:
            channels = Channels(
                None, f"--sigma is far from the {sigma:.3g} that the floor goes with"
            )
        sigma, source, sigmas = given, "--sigma", np.full_like(sigmas, given)
    return Noise(sigma, one.tiles.volume(sigmas.astype(np.float32)), source, channels, air)


def estimate_noise(
    surveys: Sequence[Survey],
    sigmas: Sequence[float] = (),
    channels: float | None = None,
) -> list[Noise]:
    """Return the noise of the series of one acquisition, the reference first.

    ``sigmas``, for all or for each, and ``channels`` are the user's, and replace our estimates.
    """
    found = count_channels(
        [one.air for one in surveys],
        [one.spread(max(one.air.channels, 1) if one.air else 1) for one in surveys],
        [one.echoes >= thermal.MIN_ECHOES for one in surveys],
    )
    if channels:
        found = [dataclasses.replace(one, count=channels, source="--channels") for one in found]
    maps: dict[int, np.ndarray] = {}
    for k, one in enumerate(surveys):
        if k not in maps:
            alike = [
                j
                for j, other in enumerate(surveys)
                if other.tiles.grid.matches(one.tiles.grid)
                and (other.echoes < thermal.MIN_ECHOES) == (one.echoes < thermal.MIN_ECHOES)
            ]
            shared = _maps([surveys[j] for j in alike], [found[j] for j in alike])
            maps |= dict(zip(alike, shared, strict=True))
    given = np.broadcast_to(np.array(sigmas or None), len(surveys)).tolist()
    return [_model(one, maps[k], found[k], given[k]) for k, one in enumerate(surveys)]
