"""Findings about the noise: its floor, and whether the series share a gain."""

from collections.abc import Iterator

import numpy as np

from ...bids.json_files import JsonObject
from ...findings import Checks, Finding
from ...geometry.grid import Grid
from ...noise.components import MIN_ECHOES
from ...noise.evidence import MAY_BE_FLUID
from ...noise.few_echoes import ASSUMED
from ...noise.model import Noise
from ...planning.plan import Acquisition
from ...quality import limits
from ...solver.recipe import Recipe
from ..calibrating import Calibration
from .denoising import denoising_findings, may_be_denoised
from .floor_bias import BIASED_MAPS

_FLOOR_NOTE = 1.0  # percent; a shift by the floor that is worth a note


def _unknown_floor(plan: Acquisition, noise: Noise, likelihood: str) -> Iterator[Finding]:
    """Yield a warning if the images are known to be a sum of squares, and else a note."""
    text = f"The noise floor is not corrected, because {noise.channels.source}."
    if noise.channels.source == MAY_BE_FLUID:
        text += f" If they are air, give --channels {noise.measured_channels:g}."
    if any(series.sum_of_squares for series in plan.series):
        yield Finding(
            "warn",
            "channels_unknown",
            text,
            "The sidecars say sum of squares, whose floor can lower R2* and MTsat by a tenth.",
            "Use images whose air is as it was reconstructed, and no --sigma. Or give --channels "
            "the value that is reported for a head with the same coil and acceleration.",
        )
    elif likelihood == "gauss":
        text += " The floor matters if the images are a sum of squares over coils."
        yield Finding("note", "channels_unknown", text)


def _floor(
    plan: Acquisition, noise: Noise, likelihood: str, metrics: JsonObject
) -> Iterator[Finding]:
    channels = noise.channels
    if channels.count is None:
        yield from _unknown_floor(plan, noise, likelihood)
    biases = {
        title: metrics[key]
        for name, title in BIASED_MAPS.items()
        if (key := f"floorbias_{name}") in metrics
    }
    if (worst := max(map(abs, biases.values()), default=0)) > _FLOOR_NOTE:
        shifts = ", ".join(f"{title} by {value:+.1f} %" for title, value in biases.items())
        yield Finding(
            limits.FLOOR_BIAS.level(worst) or "note",
            "noise_floor",
            f"The noise floor of {channels.count:g} channel(s) is not "
            f"corrected, and shifts {shifts}.",
            "Neither --method loglin nor --likelihood gauss or rice models this floor.",
            "Use the default method and likelihood.",
        )


def _noise_factor(own: Noise, reference: Noise, ratios: np.ndarray, multi_echo: bool) -> float:
    """Return the factor between two series' noise that both tissue and air bear out, or else 1.

    ``ratios`` are those of their maps of σ. With few echoes, only air without ghosts can tell.
    """
    factors = []
    if own.air and reference.air and (multi_echo or (own.air_is_even and reference.air_is_even)):
        factors.append(float(np.sqrt(own.air.power / reference.air.power)))
    if factors or multi_echo:
        factors.append(float(np.median(ratios)))
    if not factors or min(factors) < 1 < max(factors):
        return 1.0
    return min(factors, key=lambda factor: abs(np.log(factor)))


def _expected_factors(stated: float, grid: Grid, reference: Grid) -> list[float]:
    """Return the factors between two series' noise that the protocol may explain.

    The sidecars give ``stated`` for equal voxels. Noise may also grow as a voxel shrinks: by that
    factor, or by less if there are more voxels and the scan takes longer.
    """
    smaller_by = reference.spacing.prod() / grid.spacing.prod()
    return [stated, stated * smaller_by, stated * smaller_by * np.sqrt(reference.size / grid.size)]


def _difference(plan: Acquisition, calibration: Calibration, k: int) -> str | None:
    """Say how the noise of series ``k`` differs from the reference's, if it does."""
    series, first = plan.series[k], plan.series[0]
    noise, reference = calibration.noise[k], calibration.noise[0]
    if series.noise_factor is None or noise.source == "--sigma":
        return None
    counts = noise.channels.count or 1, reference.channels.count or 1
    if noise.source == reference.source and limits.NOISE_CHANNELS.level(max(counts) / min(counts)):
        return f"has {counts[0]:g} channel(s) and {first.label} {counts[1]:g}"

    core = calibration.core
    ratios = (noise.field.extended_to(core.grid) / reference.field.extended_to(core.grid))[
        core.data
    ]
    multi_echo = min(len(series.images), len(first.images)) >= MIN_ECHOES
    factor = _noise_factor(noise, reference, ratios, multi_echo)
    expected = _expected_factors(series.noise_factor, calibration.grids[k], calibration.grids[0])
    unexplained = max(factor / max(expected), min(expected) / factor)
    if factor != 1 and limits.NOISE_GAIN.level(unexplained):
        return f"has {factor:.2f} times the noise of {first.label}, and the sidecars give no reason"
    low, high = np.percentile(ratios, [5, 95])
    if multi_echo and series.noise_factor == 1 and limits.NOISE_SHAPE.level(high / low):
        return f"has from {low:.2f} to {high:.2f} times the noise of {first.label}, by place"
    return None


def _unlike_series(
    plan: Acquisition, calibration: Calibration, metrics: JsonObject
) -> Iterator[Finding]:
    for k, series in enumerate(plan.series[1:], 1):
        if not (text := _difference(plan, calibration, k)):
            continue
        if may_be_denoised(
            plan, calibration.noise[0], metrics
        ):  # which alone has given ratios from 0.8 to 1.5
            yield Finding(
                "note",
                "denoised",
                f"{series.label} {text}. That is harmless if the images were denoised, as they "
                "seem. Otherwise it has another gain, and R1 and MTsat are wrong.",
            )
            continue
        yield Finding(
            "warn",
            "noise_differs",
            f"{series.label} {text}.",
            "It has another receiver gain, scale or reconstruction, which biases R1 and MTsat by "
            "twice as much or more. Another bandwidth, acceleration or number of averages is "
            "harmless.",
            "Compare the two protocols, and export both alike. Or give PixelBandwidth, "
            "NumberOfAverages or ParallelReductionFactorInPlane of each series with --metadata, "
            "and run again with --overwrite.",
        )


def _level(noises: list[Noise], refit: bool, metrics: JsonObject) -> Iterator[Finding]:
    if any(noise.source == ASSUMED for noise in noises):
        text = (
            "Anatomy hides the noise and no air is in view, so σ is assumed to be 0.8 % of the "
            "signal. The maps "
            "may keep some noise, and their standard errors be too small. Give --sigma if you can."
        )
        yield Finding("note", "sigma_assumed", text)
    if level := limits.LOW_SNR.level(metrics.get("snr", np.inf)):
        remedy = "Expect the prior to shrink contrast. Compare the unbiased_mean of regions."
        yield Finding(
            level,
            "low_snr",
            f"The SNR is {metrics['snr']:.1f}.",
            "The voxels are small for this coil, or the coil was faulty.",
            remedy if refit else f"{remedy} Try --refit.",
        )


def noise_checks(
    plan: Acquisition, calibration: Calibration, recipe: Recipe, metrics: JsonObject
) -> Checks:
    """Return the checks of what the noise says about the maps."""
    return {
        "the noise floor": _floor(plan, calibration.noise[0], recipe.likelihood, metrics),
        "the series' gains": _unlike_series(plan, calibration, metrics),
        "denoising": denoising_findings(plan),
        "the SNR": _level(calibration.noise, recipe.refit, metrics),
    }
