"""σ and L of a series with one or two echoes, where anatomy and noise are hard to tell apart.

Spatial differences measure σ only if noise dominates them. Otherwise σ comes from the air, and
without air from the flattest tissue, so that anatomy cannot raise it.
"""

import numpy as np

from ..kernels.bessel import MAX_CHANNELS
from .channels import NO_AIR, ONLY_TISSUE, Channels
from .sigma import LEAST_SIGMA, Estimate, patch_sigmas
from .survey import Survey

_EVEN = 1.6  # 85th over 15th percentile of the patches' σ, where noise alone gives 1.35 to 1.5
_MIN_PATCHES = 12  # to judge that by
_FLATTEST_PERCENTILE, _FLATTEST_OF_NOISE = 5, 0.8  # at that percentile, noise alone gives 0.8 σ
_CALMER = 0.9  # magnitudes vary 0.7 times as much in air as in tissue, and dark tissue as much
_FILTERED = 2.5  # no filter lowers the differences in tissue further below the σ of the air
_ONE_CHANNEL = 1.8  # filters and interpolation raise the moments of one channel up to this
_LEAST_CHANNELS = 0.15  # a normalisation lowers the air no further below Rice's floor in the tissue
_ABOVE_AIR = 1.25  # σ in the tissue over that in air, beyond which the two plainly differ
_NOISIEST_PERCENTILE = 90  # of the bright patches, whose σ is so compared with that in air
# In real crops of a neck, anatomy and ghosts gave differences of up to 5.5 % of the signal even in
# the flattest tissue, while the noise had 0.8 %.
_TEXTURE, _HIDDEN_NOISE = 0.06, 0.008  # of the signal

ASSUMED = "assumed"


def _flattest_sigma(survey: Survey) -> float:
    """Return σ by the spatial differences of the flattest tissue, in the unit of the images."""
    if not survey.tissue.any():
        return LEAST_SIGMA * survey.level
    lowest = np.sqrt(np.percentile(survey.variance[survey.tissue], _FLATTEST_PERCENTILE))
    return max(float(lowest) / _FLATTEST_OF_NOISE, LEAST_SIGMA) * survey.level


def _shows_noise(survey: Survey, smooth_sigmas: np.ndarray, channels: float | None) -> bool:
    """Tell whether spatial differences are as even as noise makes them, and anatomy does not."""
    sigmas, weight = patch_sigmas(survey, channels)
    ratios = (sigmas / smooth_sigmas)[survey.bright & (weight > 0)]
    if len(ratios) < _MIN_PATCHES:
        return False
    low, high = np.percentile(ratios, [15, 85])
    return bool(high < _EVEN * low)


def _without_air(survey: Survey, reference_sigma: float | None) -> tuple[float, str]:
    """Return one σ for a series whose spatial differences hold anatomy, and its source.

    A crop may hold no flat tissue at all. Too low a σ is then the lesser evil, since it only
    leaves some noise in the maps.
    """
    sigma, assumed = _flattest_sigma(survey), _HIDDEN_NOISE * survey.signal
    if not survey.air_in_view(floor_known=False):
        if reference_sigma is not None and reference_sigma < sigma:
            return reference_sigma, "the reference series"
        if reference_sigma is None and assumed < sigma < _TEXTURE * survey.signal:
            return assumed, ASSUMED
    return sigma, "the flattest tissue"


def _from_air(survey: Survey) -> tuple[float, Channels]:
    """Return the σ and L that the moments of the air give, or 0 and why they cannot be had.

    Together they give the right floor. If the channels are not independent, though, this σ is
    lower than the noise along the signal, and this L higher than the one that goes with that.
    """
    air = (survey.air_power > 0) & (survey.variance > 0)
    if not air.any() or survey.moment_channels > MAX_CHANNELS:
        return 0.0, Channels(None, NO_AIR)
    count = survey.moment_channels if survey.moment_channels > _ONE_CHANNEL else 1.0
    sigma = float(np.sqrt(np.median(survey.air_power[air]) / (2 * count))) * survey.level
    differences = np.sqrt(np.median(survey.variance[air])) * survey.level
    # True air varies less than the flattest tissue, and its σ is not far above that tissue's.
    if max(differences / _CALMER, sigma / _FILTERED) > _flattest_sigma(survey):
        return 0.0, Channels(None, ONLY_TISSUE)
    return sigma, Channels(count, "air")


def estimate_from_few_echoes(
    survey: Survey, sigmas: np.ndarray, guess: float | None, reference_sigma: float | None
) -> Estimate:
    """Return σ and L. ``sigmas`` is the map that spatial differences give if L is ``guess``.

    ``reference_sigma`` is the σ of the reference series, or None if this is that series.
    """
    air_sigma, channels = _from_air(survey)
    if _shows_noise(survey, sigmas, guess):
        if channels.count is None:
            return Estimate(sigmas, "spatial differences", channels)
        # With the σ of the tissue, fewer channels give the same floor.
        count = channels.count * min(air_sigma / survey.typical(sigmas), 1) ** 2
        noisiest = np.percentile(sigmas[survey.bright], _NOISIEST_PERCENTILE)
        above_air = noisiest > _ABOVE_AIR * air_sigma
        if above_air and count > _LEAST_CHANNELS:
            fewer_channels = Channels(max(count, 1), "air", at_skin=count)
            return Estimate(sigmas, "spatial differences", fewer_channels)
    sigma, source = (air_sigma, "air") if channels.count else _without_air(survey, reference_sigma)
    return Estimate(np.full_like(sigmas, sigma), source, channels)
