"""How far the echoes are from one exponential decay, where that model should hold.

At high SNR any real scan misfits by many σ, so each figure is also taken against the signal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..bids.json_files import JsonObject
from ..solver.problem import Series
from .samples import freedom, true_signals, with_floor

# The quantile of the voxels that is judged. Outside a brain, most of them may hold fat.
_IN_BRAIN, _ELSEWHERE = 0.5, 0.1
_UNFIT = 0.05  # of the signal
_CLOSE = 0.015  # of the signal


def _water(residuals: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return which voxels of (E, N) residuals fit well but for one echo, as fat and flow do not."""
    squares = np.square(residuals)
    rest = (squares.sum(0) - squares.max(0)) / (len(squares) - 1)
    # A bad echo drags the fit, and so leaves about a quarter of its square in the others.
    badness = rest / (
        2 + _CLOSE**2 * np.square(signals).mean(0) + squares.max(0) / 4 / len(squares)
    )
    return badness <= max(1, np.quantile(badness, _ELSEWHERE))


def _disorder(series: Series) -> float:
    """Return how many times better the median echoes decay if they are sorted by brightness."""
    curve = np.median(np.log(series.echoes / series.echoes[0]), (1, 2, 3))
    if np.diff(curve).max() < 0.01:
        return 1.0
    given, ordered = (
        np.std(one - np.polyval(np.polyfit(series.echo_times, one, 1), series.echo_times))
        for one in (curve, np.sort(curve)[::-1])
    )
    # One echo of another scale can be sorted into place too, but leaves the steps uneven.
    even = ordered < 0.04 * np.ptp(curve)
    return float(given / max(ordered, 0.002)) if even else 1.0


def measure_misfit(
    sampled: Sequence[Series], labels: Sequence[str], in_brain: bool
) -> tuple[JsonObject, JsonObject]:
    """Return metrics, and each echo's residuals in units of σ, and in percent of its signal."""
    if (spare := freedom(sampled)) < 1 or all(len(one.echoes) < 2 for one in sampled):
        return {}, {}
    expected = [with_floor(s, one) for s, one in zip(true_signals(sampled), sampled, strict=True)]
    signals = [model[:, 0, 0] / one.sigma for one, model in zip(sampled, expected, strict=True)]
    residuals = [
        one.echoes[:, 0, 0] / one.sigma - s for one, s in zip(sampled, signals, strict=True)
    ]
    squares, power = (
        np.square(np.concatenate(part), dtype=float).sum(0) for part in (residuals, signals)
    )
    share = _IN_BRAIN if in_brain else _ELSEWHERE
    chance = special.chdtri(spare, 1 - share)
    metrics = {
        "chi2": np.quantile(squares, share) / chance,
        "misfit": 100 * np.sqrt(max(np.quantile((squares - chance) / power, share), 0)),
        "unfit_share": np.mean(squares > special.chdtri(spare, 0.001) + _UNFIT**2 * power),
    }
    water, by_echo = _water(np.concatenate(residuals), np.concatenate(signals)), {}
    for label, one, own, signal in zip(labels, sampled, residuals, signals, strict=True):
        rms = np.sqrt(np.square(own[:, water]).mean(1))
        percent = 100 * np.sqrt((rms**2 - 1).clip(0) / np.square(signal[:, water]).mean(1))
        by_echo[label] = {
            "Mean": own[:, water].mean(1).tolist(),
            "RMS": rms.tolist(),
            "Percent": percent.tolist(),
        }
        if len(own) > 3:  # with fewer, the fit spreads one echo's fault over all
            metrics[f"misfit_{label}"] = rms.max() / max(np.median(rms), 0.5)
        if len(own) > 2:
            metrics[f"disorder_{label}"] = _disorder(one)
    return metrics, by_echo
