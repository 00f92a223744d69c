"""The noise model of each series: a smooth map of thermal σ, and the number of channels L."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.bessel import MAX_CHANNELS
from ..space.volume import Volume
from .air import Air
from .few_echoes import estimate_from_few_echoes
from .floor import Channels, channels_by_echoes, floor_bound
from .outline import air_in_view
from .sigma import Estimate, sigma_maps
from .survey import Survey

_ROUNDS = 2  # σ depends a little on L, and L on σ
_ALIKE = 1.4  # the factor between the moments of series that were reconstructed alike
_ROUNDS_TO_ONE = 1.15  # channels
_FAR_BELOW_ONE = 0.7  # channels; even Rice's floor would then be too high


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one series, in the unit of its images.

    Attributes
    ----------
    sigma : the median of σ in the tissue.
    field : a coarse map of σ, in the series' own world.
    source : where σ comes from.
    channels : the L that the fit takes, which makes 2Lσ² the floor.
    shown_channels : the L that the images show, or at most allow, whatever the user gave.
    air : the darkest air or bone, if this series shows its floor.
    air_is_even : whether the rest of the air is about as dark, and so holds no ghosts.
    air_in_view : whether any part of the image holds no tissue, be it masked or not.
    """

    sigma: float
    field: Volume
    source: str
    channels: Channels
    shown_channels: float
    air: Air | None
    air_is_even: bool
    air_in_view: bool


def _rounded(count: float) -> float:
    return float(f"{min(count, MAX_CHANNELS):.3g}") if count > _ROUNDS_TO_ONE else 1.0


def _own_estimates(surveys: Sequence[Survey], guesses: Sequence[float | None]) -> list[Estimate]:
    """Return each series' σ and its own L, given a first guess of L."""
    maps = sigma_maps(surveys, guesses, with_air=[False] * len(surveys))
    return [
        Estimate(sigmas, "components across echoes", channels_by_echoes(survey, sigmas))
        if survey.multi_echo
        else estimate_from_few_echoes(survey, surveys[0], sigmas, guess)
        for survey, sigmas, guess in zip(surveys, maps, guesses, strict=True)
    ]


def _shared_channels(surveys: Sequence[Survey], found: Sequence[Channels]) -> list[Channels]:
    """Return one L for all series that were reconstructed alike.

    The lower median leaves out a series whose ghosts raise its floor. A series that does not show
    its floor takes that of the reference, which comes first.
    """
    if found[0].count is None:  # the others may take CSF for air, since it is dark in T1w
        return [found[0]] * len(found)
    shared = []
    for k, own in enumerate(found):
        like = k if own.count else 0
        counts = [
            other.count
            for survey, other in zip(surveys, found, strict=True)
            if other.count
            and 1 / _ALIKE < survey.moment_channels / surveys[like].moment_channels < _ALIKE
        ]
        shared.append(Channels(_rounded(statistics.median_low(counts)), found[like].source))
    return shared


def _noise(
    survey: Survey,
    own: Estimate,
    measured: Channels,
    sigmas: np.ndarray,
    given_sigma: float | None,
    given_channels: float | None,
) -> Noise:
    """Return a series' model. ``sigmas`` is its final map, and ``measured`` its shared L."""
    sigma, source, channels = survey.typical(sigmas), own.source, measured
    shown = measured.count or floor_bound(survey) / (2 * sigma**2)
    if given_sigma is not None:  # the floor stays what it is, so L makes up for another σ
        shown *= (sigma / given_sigma) ** 2
        if measured.count and shown < _FAR_BELOW_ONE:
            channels = Channels(None, f"--sigma is far above the {sigma:.3g} that the images show")
        elif measured.count:
            channels = Channels(_rounded(shown), measured.source)
        sigma, source, sigmas = given_sigma, "--sigma", np.full_like(sigmas, given_sigma)
    air = survey.darkest if measured.count and own.channels.count else None
    return Noise(
        sigma,
        survey.patches.volume(sigmas.astype(np.float32)),
        source,
        Channels(given_channels, "--channels") if given_channels else channels,
        _rounded(shown),
        air and air.scaled(survey.level),
        survey.air_is_even(),
        air_in_view(survey.powers, survey.depth, floor_known=measured.count is not None),
    )


def estimate_noise(
    surveys: Sequence[Survey], sigmas: Sequence[float] = (), channels: float | None = None
) -> list[Noise]:
    """Return the noise of the series of one acquisition, the reference first.

    ``sigmas``, for all or for each, and ``channels`` are the user's, and replace our estimates.
    """
    counts: list[float | None] = [None] * len(surveys)
    for _ in range(_ROUNDS):
        estimates = _own_estimates(surveys, counts)
        measured = _shared_channels(surveys, [estimate.channels for estimate in estimates])
        counts = [one.count for one in measured]
    with_air = [
        survey.multi_echo and bool(count and estimate.channels.count)
        for survey, count, estimate in zip(surveys, counts, estimates, strict=True)
    ]
    maps = sigma_maps(surveys, [channels or count for count in counts], with_air)
    given = np.broadcast_to(np.array(sigmas or None), len(surveys)).tolist()
    noises = []
    for k, (survey, own) in enumerate(zip(surveys, estimates, strict=True)):
        final = maps[k] if survey.multi_echo else own.sigmas
        noises.append(_noise(survey, own, measured[k], final, given[k], channels))
    return noises
