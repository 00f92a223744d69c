"""The noise model of each series: a smooth map of thermal σ, and the number of channels L."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.volume import Volume
from ..kernels.bessel import MAX_CHANNELS
from .channels import Channels, channels_by_echoes, floor_bound
from .few_echoes import estimate_from_few_echoes
from .sigma import Estimate, sigma_maps
from .signal_free import SignalFree
from .survey import Survey

_ROUNDS = 2  # σ depends a little on L, and L on σ
_ALIKE = 1.4  # the factor between the floors, or moments, of series that were reconstructed alike
# Twice the true floor would bias the maps as much as no correction, and ours may be a fifth off.
_CONTRADICTED = 1.5  # times the measured L
_NO_AIR = 3.0  # times the user's L; a measured L above that is not of air
_ABOVE_DARKEST = 1.2  # times the power of the darkest tissue, which allows for the error of σ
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
    measured_channels : the L that the images show for this σ, whatever --channels says, or None.
    most_channels : the highest L that the images do not plainly contradict.
    air : the darkest air or bone, if this series shows its floor.
    air_is_even : whether the rest of the air is about as dark, and so holds no ghosts.
    air_in_view : whether any part of the image holds no tissue, be it masked or not.
    """

    sigma: float
    field: Volume
    source: str
    channels: Channels
    measured_channels: float | None
    most_channels: float
    air: SignalFree | None
    air_is_even: bool
    air_in_view: bool


def _rounded(count: float) -> float:
    """Return L to three digits and at most MAX_CHANNELS, or 1 if it is near or below that."""
    return float(f"{min(count, MAX_CHANNELS):.3g}") if count > _ROUNDS_TO_ONE else 1.0


def _own_estimates(surveys: Sequence[Survey], guesses: Sequence[float | None]) -> list[Estimate]:
    """Return each series' σ and its own L, given a first guess of L."""
    maps = sigma_maps(surveys, guesses, with_air=[False] * len(surveys))
    estimates: list[Estimate] = []
    for survey, sigmas, guess in zip(surveys, maps, guesses, strict=True):
        if survey.multi_echo:
            channels = channels_by_echoes(survey, surveys[0], sigmas)
            estimates.append(Estimate(sigmas, "components across echoes", channels))
        else:
            reference_sigma = surveys[0].typical(estimates[0].sigmas) if estimates else None
            estimates.append(estimate_from_few_echoes(survey, sigmas, guess, reference_sigma))
    return estimates


def _shared_channels(surveys: Sequence[Survey], estimates: Sequence[Estimate]) -> list[Channels]:
    """Return one L for the series that were reconstructed alike, and whose σ was found alike.

    The lower median leaves out a series whose ghosts raise its floor. A series that does not show
    its floor takes that of the reference, which comes first.
    """
    reference = estimates[0].channels
    if reference.count is None:  # the others may take CSF for air, since it is dark in T1w
        return [reference] * len(surveys)

    def among_peers(k: int) -> float:
        """Return the lower median L of series like ``k``, less those with a far higher floor."""
        estimate = estimates[k]
        return statistics.median_low(
            other.channels.count
            for survey, other in zip(surveys, estimates, strict=True)
            if other.channels.count
            and other.source == estimate.source
            and 1 / _ALIKE < survey.moment_channels / surveys[k].moment_channels < _ALIKE
            and other.channels.at_skin < _ALIKE * estimate.channels.at_skin
        )

    reference_count = among_peers(0)
    shared = []
    for k, (survey, estimate) in enumerate(zip(surveys, estimates, strict=True)):
        if estimate.channels.count:
            shared.append(Channels(_rounded(among_peers(k)), estimate.channels.source))
            continue
        sigma_ratio = surveys[0].typical(estimates[0].sigmas) / survey.typical(estimate.sigmas)
        # Under plainly more noise than the reference's, fewer channels give the same floor.
        count = reference_count if _ALIKE * sigma_ratio**2 > 1 else reference_count * sigma_ratio**2
        shared.append(Channels(_rounded(count), reference.source))
    return shared


def _measured_noise(
    survey: Survey, estimate: Estimate, channels: Channels, sigmas: np.ndarray
) -> Noise:
    """Return a series' model from its final map ``sigmas``, and its shared ``channels``."""
    if channels.count:
        most_channels = _CONTRADICTED * channels.count
    else:
        floor_per_channel = 2 * survey.typical(estimate.sigmas) ** 2
        most_channels = _ABOVE_DARKEST * floor_bound(survey) / floor_per_channel
    air = survey.darkest if channels.count and estimate.channels.count else None
    return Noise(
        sigma=survey.typical(sigmas),
        field=survey.patches.volume(sigmas.astype(np.float32)),
        source=estimate.source,
        channels=channels,
        measured_channels=channels.count,
        most_channels=most_channels,
        air=air and air.scaled(survey.level),
        air_is_even=survey.air_is_even(),
        air_in_view=survey.air_in_view(floor_known=channels.count is not None),
    )


def _with_sigma(noise: Noise, sigma: float) -> Noise:
    """Return the model with the user's σ. The floor stays what it is, so L makes up for it."""
    variance_ratio, channels = (noise.sigma / sigma) ** 2, noise.channels
    if channels.count and variance_ratio * channels.count < _FAR_BELOW_ONE:
        channels = Channels(None, f"--sigma is far above the {noise.sigma:.3g} of the images")
    elif channels.count:
        channels = Channels(_rounded(variance_ratio * channels.count), channels.source)
    return replace(
        noise,
        sigma=sigma,
        field=noise.field.with_data(np.full_like(noise.field.data, sigma)),
        source="--sigma",
        channels=channels,
        measured_channels=channels.count,
        most_channels=variance_ratio * noise.most_channels,
    )


def estimate_noise(
    surveys: Sequence[Survey], sigmas: Sequence[float] = (), channels: float | None = None
) -> list[Noise]:
    """Return the noise of the series of one acquisition, the reference first.

    σ in the tissue and L are estimated in turn. The maps of σ are then continued into the air.
    Last, the user's ``sigmas``, for all or for each, and ``channels`` replace our estimates.
    """
    counts: list[float | None] = [None] * len(surveys)
    for _ in range(_ROUNDS):
        estimates = _own_estimates(surveys, counts)
        shared = _shared_channels(surveys, estimates)
        counts = [shared_channels.count for shared_channels in shared]
    # The map follows the air only in a multi-echo series that shows its own floor.
    with_air = [
        bool(survey.multi_echo and count and estimate.channels.count)
        and (count or 1) < _NO_AIR * (channels or MAX_CHANNELS)
        for survey, count, estimate in zip(surveys, counts, estimates, strict=True)
    ]
    maps = sigma_maps(surveys, [channels or count for count in counts], with_air)
    noises = []
    for survey, estimate, shared_channels, new_map in zip(
        surveys, estimates, shared, maps, strict=True
    ):
        final_map = new_map if survey.multi_echo else estimate.sigmas
        noises.append(_measured_noise(survey, estimate, shared_channels, final_map))
    if sigmas:
        given = np.broadcast_to(sigmas, len(noises)).tolist()
        noises = [_with_sigma(noise, sigma) for noise, sigma in zip(noises, given, strict=True)]
    if channels:
        noises = [replace(noise, channels=Channels(channels, "--channels")) for noise in noises]
    return noises
