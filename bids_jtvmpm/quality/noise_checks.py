"""Figures and findings about the noise: its floor, and whether the series share a gain."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ..bids.json_files import JsonObject
from ..findings import Finding
from ..noise.components import MIN_ECHOES
from ..noise.few_echoes import ASSUMED
from ..noise.model import Noise
from ..pipeline.mapping import converter
from ..pipeline.results import Results
from ..solver.estatics import fit_estatics
from ..solver.problem import Series
from .samples import true_signals, with_floor

_GAIN = 1.06  # estimates of one σ differ by up to 3 %
_CHANNELS = 1.4  # between the L of two series
_SHAPE = 1.35  # between the highest and lowest ratio of two σ maps
_FLOOR_NOTE, _FLOOR_WARNING = 1.0, 3.0  # percent
_TITLES = {"R1": "R1", "R2star": "R2*", "MTsat": "MTsat"}


def floor_biases(results: Results, sampled: Sequence[Series]) -> JsonObject:
    """Return the percent by which a floor that the fit ignored shifts each map's median."""
    likelihood, loglin = results.estimates.likelihood, results.settings.method == "loglin"
    if likelihood == "chi" or not all(one.channels for one in sampled):
        return {}
    # A mean logarithm, and the Rice likelihood, already allow for one channel.
    less, signals = 2 if loglin or likelihood == "rice" else 1, true_signals(sampled)
    raised = [with_floor(signal, one, less) for signal, one in zip(signals, sampled, strict=True)]

    def maps(echoes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        series = [
            dataclasses.replace(one, echoes=e) for one, e in zip(sampled, echoes, strict=True)
        ]
        fit = fit_estatics(series, (1, 1, 1), method="loglin")
        decay = {} if fit.r2star is None else {"R2star": fit.r2star}
        return converter(results.acquisition, results.settings, None)(fit.intercepts) | decay

    true, seen = maps(signals), maps(raised)
    return {
        f"floorbias_{name}": 100 * (np.nanmedian(seen[name]) / np.nanmedian(true[name]) - 1)
        for name in _TITLES
        if name in true and np.isfinite(true[name] + seen[name]).any()
    }


def _unknown_floor(results: Results) -> Iterator[Finding]:
    """Yield a warning if the images are known to be a sum of squares, and else a note."""
    reason = results.calibration.noise[0].channels.source
    text = f"The noise floor is not corrected, because {reason}."
    if any(series.sum_of_squares for series in results.acquisition.series):
        yield Finding(
            "warn",
            "channels_unknown",
            text,
            "The sidecars say sum of squares, whose floor can lower R2* and MTsat by a tenth.",
            "Use images whose air is as it was reconstructed, and no --sigma. Or give --channels "
            "the value that is reported for a multi-echo scan of the same coil and acceleration.",
        )
    elif results.estimates.likelihood == "gauss":
        text += " That matters if the images are a sum of squares over coils."
        yield Finding("note", "channels_unknown", text)


def _floor(results: Results, metrics: JsonObject) -> Iterator[Finding]:
    channels = results.calibration.noise[0].channels
    if channels.count is None:
        yield from _unknown_floor(results)
    biases = {
        title: metrics[key]
        for name, title in _TITLES.items()
        if (key := f"floorbias_{name}") in metrics
    }
    if (worst := max(map(abs, biases.values()), default=0)) > _FLOOR_NOTE:
        shifts = ", ".join(f"{title} by {value:+.1f} %" for title, value in biases.items())
        yield Finding(
            "warn" if worst > _FLOOR_WARNING else "note",
            "noise_floor",
            f"The noise floor of {channels.count:g} channel(s) is not "
            f"corrected, and shifts {shifts}.",
            "Neither --method loglin nor --likelihood gauss or rice models this floor.",
            "Use the default method and likelihood, or the unbiased_mean of a loglin run.",
        )


def _gain(own: Noise, reference: Noise, ratios: np.ndarray, exact: bool) -> float:
    """Return the factor between two series' noise that both air and tissue bear out."""
    airs = [one.air for one in (own, reference) if one.air]
    by_air = len(airs) == 2 and (exact or (own.air_is_even and reference.air_is_even))
    witnesses = [float(np.median(ratios))] if exact or by_air else []
    if by_air:
        witnesses.append(float(np.sqrt(airs[0].power / airs[1].power)))
    if not witnesses or min(witnesses) < 1 < max(witnesses):
        return 1.0
    return min(witnesses, key=lambda factor: abs(np.log(factor)))


def _unlike_series(results: Results) -> Iterator[Finding]:
    calibration, (first, *others) = results.calibration, results.acquisition.series
    core, reference = calibration.core, calibration.noise[0]
    for one, noise, grid in zip(others, calibration.noise[1:], calibration.grids[1:], strict=True):
        if one.noise_factor is None or noise.source == "--sigma":
            continue
        exact = min(len(one.images), len(first.images)) >= MIN_ECHOES
        ratios = np.divide(*(n.field.extended_to(core.grid)[core.data] for n in (noise, reference)))
        # Noise grows as a voxel shrinks, and less if the field of view stays, as it then takes
        # longer.
        shrink = calibration.grids[0].spacing.prod() / grid.spacing.prod()
        expected = one.noise_factor * np.array(
            [1, shrink, calibration.grids[0].size / grid.size * shrink**2]
        ) ** [1, 1, 0.5]
        gain, (low, high) = _gain(noise, reference, ratios, exact), np.percentile(ratios, [5, 95])
        counts = noise.channels.count or 1, reference.channels.count or 1
        if noise.source == reference.source and max(counts) > _CHANNELS * min(counts):
            text = f"has {counts[0]:g} channel(s) and {first.label} {counts[1]:g}"
        elif not expected.min() / _GAIN < gain < expected.max() * _GAIN and gain != 1:
            text = (
                f"has {gain:.2f} times the noise of {first.label}, and the sidecars give no reason"
            )
        elif exact and one.noise_factor == 1 and high > _SHAPE * low:
            text = f"has from {low:.2f} to {high:.2f} times the noise of {first.label}, by place"
        else:
            continue
        yield Finding(
            "warn",
            "noise_differs",
            f"{one.label} {text}.",
            "It has another receiver gain, scale or reconstruction, which biases R1 and MTsat by "
            "twice as much or more. Another bandwidth, acceleration or number "
            "of averages is harmless.",
            "Compare the two protocols. Export both alike, or give "
            "PixelBandwidth, NumberOfAverages "
            "or ParallelReductionFactorInPlane with --metadata.",
        )


def noise_findings(results: Results, metrics: JsonObject) -> Iterator[Finding]:
    """Yield what the noise says about the maps."""
    yield from _floor(results, metrics)
    yield from _unlike_series(results)
    if any(noise.source == ASSUMED for noise in results.calibration.noise):
        text = (
            "Anatomy hides the noise and no air is in view, so σ is assumed to be 0.8 % of the "
            "signal. The maps "
            "may keep some noise, and their standard errors be too small. Give --sigma if you can."
        )
        yield Finding("note", "sigma_assumed", text)
    if metrics.get("snr", np.inf) < 6:
        yield Finding(
            "warn",
            "low_snr",
            f"The SNR is {metrics['snr']:.1f}.",
            "The voxels are small for this coil, or the coil was faulty.",
            "Expect the prior to shrink contrast. Compare the unbiased_mean of regions."
            + " Try --refit." * (not results.settings.refit),
        )
