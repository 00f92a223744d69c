"""How far the echoes are from one exponential decay, where that model should hold.

At high SNR any real scan misfits by many σ, so each metric is also taken against the signal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...bids.json_files import JsonObject
from ...solver.problem import Series, has_decay
from .samples import Sample

# The quantile of the voxels that is judged. Outside a brain, most of them may hold fat.
_IN_BRAIN, _ELSEWHERE = 0.5, 0.1
_UNFIT = 0.05  # of the signal; a voxel that misses the decay by more is not exponential
_BY_CHANCE = 0.001  # the share of voxels that noise alone may make seem so
_CLOSE = 0.015  # of the signal; a voxel that misses the decay by less fits well
_LEAST_RMS = 0.5  # in σ, so that noise-free echoes have no worst one
_RISE = 0.01  # in log signal, from one echo to the next, below which they are in order
_EVEN_STEPS = 0.04  # the scatter of sorted echoes about a line, over their whole decay
_LEAST_SCATTER = 0.002  # in log signal


def _fitting_voxels(residuals: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return which voxels of (E, N) residuals fit well but for one echo, as fat and flow do not.

    Both arrays are in units of σ. The best tenth of the voxels is returned in any case.
    """
    squares = np.square(residuals)
    worst = squares.max(0)
    others = (squares.sum(0) - worst) / (len(squares) - 1)
    # The others may hold twice their noise, a little misfit, and about a quarter of the worst
    # echo's square, since that echo drags the fit.
    allowed = 2 + _CLOSE**2 * np.square(signals).mean(0) + worst / 4 / len(squares)
    excess = others / allowed
    return excess <= max(1, np.quantile(excess, _ELSEWHERE))


def _disorder(series: Series) -> float:
    """Return how many times better the median echoes decay if they are sorted by brightness."""
    curve = np.median(np.log(series.echoes / series.echoes[0]), (1, 2, 3))
    if np.diff(curve).max() < _RISE:
        return 1.0

    def scatter(logs: np.ndarray) -> float:
        line = np.polyval(np.polyfit(series.echo_times, logs, 1), series.echo_times)
        return float(np.std(logs - line))

    if_sorted = scatter(np.sort(curve)[::-1])
    # One echo of another scale can be sorted into place too, but leaves the steps uneven.
    if if_sorted >= _EVEN_STEPS * np.ptp(curve):
        return 1.0
    return scatter(curve) / max(if_sorted, _LEAST_SCATTER)


def _overall(
    residuals: np.ndarray, signals: np.ndarray, freedom: float, share: float
) -> JsonObject:
    """Return the metrics of all (E, N) echoes together, at the voxel of this quantile."""
    squares = np.square(residuals, dtype=float).sum(0)
    power = np.square(signals, dtype=float).sum(0)
    of_noise = special.chdtri(freedom, 1 - share)  # that quantile of the squares, for pure noise
    return {
        "chi2": np.quantile(squares, share) / of_noise,
        "misfit": 100 * np.sqrt(max(np.quantile((squares - of_noise) / power, share), 0)),
        "unfit_share": np.mean(squares > special.chdtri(freedom, _BY_CHANCE) + _UNFIT**2 * power),
    }


def measure_misfit(
    sample: Sample, labels: Sequence[str], in_brain: bool
) -> tuple[JsonObject, JsonObject]:
    """Return metrics, and each echo's residuals in units of σ, and in percent of its signal."""
    if sample.degrees_of_freedom < 1 or not has_decay(sample.series):
        return {}, {}
    signals, residuals = [], []
    for series, expected in zip(sample.series, sample.expected, strict=True):
        signals.append(expected[:, 0, 0] / series.sigma)
        residuals.append(series.echoes[:, 0, 0] / series.sigma - signals[-1])
    all_residuals, all_signals = np.concatenate(residuals), np.concatenate(signals)
    share = _IN_BRAIN if in_brain else _ELSEWHERE
    metrics = _overall(all_residuals, all_signals, sample.degrees_of_freedom, share)
    fitting = _fitting_voxels(all_residuals, all_signals)
    by_echo = {}
    beyond_intercepts = len(all_residuals) - len(labels)
    for label, series, residual, signal in zip(
        labels, sample.series, residuals, signals, strict=True
    ):
        rms = np.sqrt(np.square(residual[:, fitting]).mean(1))
        beyond_noise = (rms**2 - 1).clip(0)
        by_echo[label] = {
            "Mean": residual[:, fitting].mean(1).tolist(),
            "RMS": rms.tolist(),
            "Percent": (
                100 * np.sqrt(beyond_noise / np.square(signal[:, fitting]).mean(1))
            ).tolist(),
        }
        if len(rms) > 3:  # with fewer, the fit spreads one echo's fault over all
            metrics[f"misfit_{label}"] = rms.max() / max(np.median(rms), _LEAST_RMS)
        if len(rms) > 3 and len(labels) > 1:  # sound series would dilute this one's misfit
            freedom = sample.degrees_of_freedom * (len(rms) - 1) / beyond_intercepts
            own = _overall(residual, signal, freedom, share)
            metrics |= {f"ownchi2_{label}": own["chi2"], f"ownmisfit_{label}": own["misfit"]}
        if len(rms) > 2:
            metrics[f"disorder_{label}"] = _disorder(series)
    return metrics, by_echo
