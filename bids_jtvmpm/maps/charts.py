"""The charts of one acquisition's report."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..bids.json_files import JsonObject
from ..report.colours import chart_style
from .results import Results

_BINS = 45


def _histogram(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the density between edges, with no comb from whole-number intensities."""
    levels, counts = np.unique(values, return_counts=True)
    cumulative = np.interp(edges, levels, (np.cumsum(counts) - counts / 2) / len(values), left=0)
    return np.diff(cumulative) / np.diff(edges)


def _chi_density(x: np.ndarray, channels: float) -> np.ndarray:
    """Return the density of the magnitude of pure noise, in units of σ."""
    constant = (channels - 1) * np.log(2) + math.lgamma(channels)
    return np.exp((2 * channels - 1) * np.log(x) - x**2 / 2 - constant)


def _noise(axes: Axes, results: Results, measured: JsonObject) -> None:
    """Plot each series' air against the chi law of its moments, or else its darker voxels."""
    calibration = results.calibration
    for k, series in enumerate(results.acquisition.series):
        air, colour = calibration.noise[k].air, f"C{k % 10}"
        if air:
            channels = max(air.moment_channels, 1)
            values, sigma = air.magnitudes, np.sqrt(air.power / (2 * channels))
        else:
            first_echo = calibration.first_echoes[k].data
            values, sigma = first_echo[first_echo > 0], calibration.noise[k].sigma
        edges = np.linspace(0, 1.2 * np.percentile(values, 99.9 if air else 90), _BINS)
        density = _histogram(values, edges) * sigma
        axes.stairs(density, edges / sigma, fill=True, alpha=0.3, color=colour, label=series.label)
        if air:
            x = np.linspace(1e-3, edges[-1] / sigma, 200)
            axes.plot(x, _chi_density(x, channels), colour)
    label = "Air / its σ" if calibration.noise[0].air else "First echo / σ"
    axes.set(xlabel=label, ylabel="Density")
    axes.margins(y=0.25)


def _residuals(axes: Axes, results: Results, measured: JsonObject) -> None:
    for k, series in enumerate(results.acquisition.series):
        own = measured["EchoResiduals"][series.label]
        axes.plot(1000 * series.times, own["RMS"], f"C{k % 10}o-", label=series.label)
        axes.plot(1000 * series.times, own["Mean"], f"C{k % 10}.:")
    axes.set(xlabel="Echo time (ms)", ylabel="Residual / σ")
    axes.margins(y=0.2)


def _decay(axes: Axes, results: Results, measured: JsonObject) -> None:
    for k, (tissue, curves) in enumerate(measured["DecayCurves"].items()):
        for c, series in enumerate(results.acquisition.series):
            own = curves[series.label]
            first = own["Fitted"][0]
            axes.plot(
                1000 * series.times,
                np.divide(own["Measured"], first),
                f"C{k}{'os^Dv'[c % 5]}",
                mfc="none",
            )
            axes.plot(
                1000 * series.times,
                np.divide(own["Fitted"], first),
                f"C{k}",
                label=None if c else tissue,
            )
    axes.set(xlabel="Echo time (ms)", ylabel="Signal / first echo")


def _convergence(axes: Axes, results: Results, measured: JsonObject) -> None:
    objective = np.array(results.estimates.objective)
    gains = -np.diff(objective) / np.maximum(np.abs(objective[:-1]), 1)
    axes.plot(np.arange(1, len(objective)), np.log10(gains.clip(1e-9)), "o-")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Iteration", ylabel="log₁₀ (relative decrease)")


def _about_noise(results: Results) -> str:
    noise = results.calibration.noise[0]
    channels = noise.channels
    if noise.air and channels.count:
        return (
            "The darkest air or bone, and the chi law with the same moments, which should fit it. "
            f"Against the noise in the tissue, its floor is that of {channels.count:g} channel(s)."
        )
    if channels.count is None:
        return f"The darker voxels. The number of channels is not known, because {channels.source}."
    return "The darker voxels."


def draw_charts(
    results: Results, measured: JsonObject, save: Callable[[Figure, str], str]
) -> Iterator[JsonObject]:
    """Yield the figures that the data allow."""
    decays = results.acquisition.decays
    charts = (
        ("Noise", _noise, True, _about_noise(results)),
        (
            "Residuals",
            _residuals,
            measured["EchoResiduals"],
            "RMS (solid) and mean (dotted) of an unregularised fit. Noise alone gives a little "
            "under 1, and 0.",
        ),
        (
            "Decay",
            _decay,
            decays and measured["DecayCurves"],
            "Mean signal of each series, and its fit.",
        ),
        (
            "Convergence",
            _convergence,
            len(results.estimates.objective) > 1,
            "The objective, per iteration.",
        ),
    )
    with chart_style():
        for title, draw, possible, caption in charts:
            if possible:
                figure = Figure((5.2, 2.9))
                axes = figure.add_axes((0.16, 0.17, 0.81, 0.79))
                draw(axes, results, measured)
                if axes.get_legend_handles_labels()[0]:
                    axes.legend(loc="lower left" if draw is _decay else "upper right", ncols=3)
                yield {"Title": title, "File": save(figure, title.lower()), "Caption": caption}
