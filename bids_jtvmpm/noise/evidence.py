"""Correct a noise floor only where something shows that the dark voxels are noise.

A dim fluid that hardly decays looks just like the floor of many channels, and taking it for that
floor ruins the maps. So the darkest voxels must vary as no signal can, lie around a head, or be
alike in multi-echo series whose contrast would change a fluid with a long T1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .channels import ONE_CHANNEL, Channels
from .model import Noise
from .survey import Survey

MAY_BE_FLUID = "nothing shows that the darkest voxels are noise, and not a dim fluid"

_SCALP_AND_SKULL = np.linspace(0, 0.35, 11)  # layers, in shares of the greatest depth
_DARK = 0.2  # of the power of the deep tissue
# The share of a layer that is dark, beyond that of a layer above it. Heads gave 0.3 to 0.8 unless
# their marrow was bright; tubes, abdomens and brains in fluid gave up to 0.13.
_SKULL_SHARE = 0.25
_OTHER_CONTRAST = 3.0  # in α²/TR, which changes the power of a fluid with a long T1 about as much
_SAME_FLOOR = 1.15  # the factor within which two series' darkest voxels agree


def _has_skull(survey: Survey) -> bool:
    """Tell whether a dark layer lies beneath a bright one. Folds of a specimen form no layer."""
    powers = survey.powers.early - (survey.darkest.power if survey.darkest else 0)
    depth = survey.depth.data / survey.depth.data.max()
    dark = powers < _DARK * np.median(powers[depth > _SCALP_AND_SKULL[-1]])
    voxels, dark_voxels = (np.histogram(one, _SCALP_AND_SKULL)[0] for one in (depth, depth[dark]))
    shares = dark_voxels[voxels > 0] / voxels[voxels > 0]
    return bool((shares - np.minimum.accumulate(shares) > _SKULL_SHARE).any())


def _agree(first: float, second: float) -> bool:
    return max(first, second) < _SAME_FLOOR * min(first, second)


def _same_floor(first: Survey, second: Survey) -> bool:
    """Tell whether the darkest voxels have one power or, under other noise, one shape."""
    if not (first.darkest and second.darkest):
        return False
    powers = first.darkest.power * first.level**2, second.darkest.power * second.level**2
    return _agree(*powers) or _agree(first.moment_channels, second.moment_channels)


def _shows_noise(surveys: Sequence[Survey], noise: Noise, weightings: Sequence[float]) -> bool:
    """Tell whether the darkest voxels are noise. ``noise`` is that of the reference series."""
    reference = surveys[0]
    if noise.channels.count == 1 or reference.moment_channels < ONE_CHANNEL:
        return True  # any signal would make them vary less
    # Two flip angles give one signal at some T1. With single echoes, nothing else rules that out.
    contrasts_agree = reference.multi_echo and any(
        max(weighting, weightings[0]) > _OTHER_CONTRAST * min(weighting, weightings[0])
        and _same_floor(reference, other)
        for other, weighting in zip(surveys, weightings, strict=True)
    )
    return contrasts_agree or _has_skull(reference)


def with_evidence(
    noises: Sequence[Noise], surveys: Sequence[Survey], weightings: Sequence[float]
) -> list[Noise]:
    """Return the noise of the series with every L, or else with none.

    ``weightings`` are their α²/TR, in any one unit. Correcting only some series would bias the maps
    more than correcting none. ``measured_channels`` stays, for the user to confirm.
    """
    unknown = [noise.channels for noise in noises if noise.channels.count is None]
    if not unknown and _shows_noise(surveys, noises[0], weightings):
        return list(noises)
    channels = unknown[0] if unknown else Channels(None, MAY_BE_FLUID)
    without_floor = []
    for noise, survey in zip(noises, surveys, strict=True):
        air_in_view = survey.air_in_view(floor_known=False)
        without_floor.append(replace(noise, channels=channels, air=None, air_in_view=air_in_view))
    return without_floor
