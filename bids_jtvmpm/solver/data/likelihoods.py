"""The cost of one echo in one voxel, with its derivatives by the log of the predicted signal.

Signals are in units of the noise, so nothing here depends on the intensity scale.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.bessel import Bessel, bessel_terms
from ...kernels.compilation import device
from ...kernels.special import exp, log

# The costs. GAUSS and CHI are negative log-likelihoods of the magnitude. CHI_LEAST ignores the
# prediction, and gives about the least value that CHI can have. LOG_ORDINARY is least squares on
# the logarithms. LOG_MEASURED weighs these by the measured power, and LOG_WEIGHTED by the model's.
GAUSS, CHI, CHI_LEAST, LOG_ORDINARY, LOG_MEASURED, LOG_WEIGHTED = range(6)

# Rows of the sums over echoes: G is the gradient, H the Hessian; I the intercept, R is R2*.
COST, G_I, G_R, H_II, H_IR, H_RR = range(6)

_TINY = f32(1e-20)  # keeps a quotient finite where a voxel has no data
_LEAST_POWER = f32(0.5)  # in σ², so that an echo below the floor still has a root and a logarithm
_UNDERSHOT = f32(0.01)  # in σ; it stands for an echo that reslicing has pushed to zero
_ROUNDING = f32(1e-4)  # of the Hessian; a smaller remainder is the rounding error of a single echo

Terms = tuple[f32, f32, f32]  # cost, slope, curvature


@device
def _gauss(signal: f32, predicted: f32) -> Terms:
    """Least squares. The curvature is Fisher's, raised to keep a step in the log below one.

    Plain Fisher scoring overshoots without bound in air.
    """
    residual = predicted - signal
    cost = f32(0.5) * residual * residual
    return cost, predicted * residual, predicted * max(predicted, abs(residual))


@device
def _chi(signal: f32, predicted: f32, bessel: Bessel) -> Terms:
    """Noncentral chi, less terms of the data alone.

    It is the Gaussian cost plus a Bessel term. The curvature is about Fisher's, which the floor
    lowers where the signal is weak. As in ``_gauss``, it is raised to keep a step below one.
    """
    bessel_term, bessel_slope = bessel_terms(signal * predicted, bessel)
    residual, power = predicted - signal, predicted * predicted
    slope = predicted * (residual + signal * bessel_slope)
    fisher = power * (power / (power + bessel.order))
    return f32(0.5) * residual * residual + bessel_term, slope, max(fisher, abs(slope))


@device
def _signal_power(signal: f32, floor: f32) -> f32:
    """Return the power of a magnitude less its floor; with a floor, at least ``_LEAST_POWER``."""
    return max(signal * signal - floor, min(floor, _LEAST_POWER))


@device
def _for_logarithm(signal: f32) -> f32:
    """Return an echo, unless it is so near zero that its logarithm would swamp the others."""
    return signal if signal > _TINY else _UNDERSHOT


@device
def _log_linear(log_signal: f32, log_predicted: f32, weight: f32) -> Terms:
    """Weighted least squares on the logarithms."""
    residual = log_predicted - log_signal
    return f32(0.5) * weight * residual * residual, weight * residual, weight


@device
def _accumulate(
    sums: np.ndarray, x: int, timing: tuple[f32, f32], signal: f32, terms: Terms
) -> None:
    """Apply the chain rule for log predicted = θ − t·r. A missing signal adds nothing."""
    present = (signal > 0) & (signal < np.inf)
    t, weight = timing
    weighted = weight * terms[0], weight * terms[1], weight * terms[2]
    cost, slope, curvature = weighted if present else (f32(0), f32(0), f32(0))
    sums[COST, x] += cost
    sums[G_I, x] += slope
    sums[G_R, x] -= t * slope
    sums[H_II, x] += curvature
    sums[H_IR, x] -= t * curvature
    sums[H_RR, x] += t * t * curvature


@device
def add_echo(
    sums: np.ndarray,
    span: range,
    cost_kind: int,
    bessel: Bessel,
    floor: f32,
    timing: tuple[f32, f32],
    signal: np.ndarray,
    log_predicted: np.ndarray,
) -> None:
    """Add a row of one echo to (6, X) sums. ``log_predicted`` may be overwritten.

    ``timing`` is its time in s and its weight. ``signal`` is in σ. ``floor`` is the noise floor
    of a magnitude in σ², or 0 if the likelihood has none.
    """
    predicted = log_predicted  # the same memory, for the costs that take the exponential
    if cost_kind in (GAUSS, CHI):
        for x in span:  # in a loop of its own, which shortens the others' chains of latency
            predicted[x] = exp(predicted[x])
    if cost_kind == GAUSS:
        for x in span:
            _accumulate(sums, x, timing, signal[x], _gauss(signal[x], predicted[x]))
    elif cost_kind == CHI:
        for x in span:
            _accumulate(sums, x, timing, signal[x], _chi(signal[x], predicted[x], bessel))
    elif cost_kind == CHI_LEAST:
        for x in span:
            best_prediction = np.sqrt(_signal_power(signal[x], floor))
            least_cost = _chi(signal[x], best_prediction, bessel)[0] if floor else f32(0)
            _accumulate(sums, x, timing, signal[x], (least_cost, f32(0), f32(0)))
    elif cost_kind in (LOG_ORDINARY, LOG_MEASURED):
        for x in span:
            power = _signal_power(_for_logarithm(signal[x]), floor)
            weight = power if cost_kind == LOG_MEASURED else f32(1)
            terms = _log_linear(f32(0.5) * log(power), log_predicted[x], weight)
            _accumulate(sums, x, timing, signal[x], terms)
    else:  # LOG_WEIGHTED
        for x in span:
            weight = exp(log_predicted[x]) * exp(log_predicted[x])
            terms = _log_linear(log(_for_logarithm(signal[x])), log_predicted[x], weight)
            _accumulate(sums, x, timing, signal[x], terms)


@device
def discount_decay(sums: np.ndarray, span: range, decay_weight: np.ndarray) -> None:
    """Keep only the share ``decay_weight`` of what a series' own slope tells about R2*.

    What it tells about its signal at its mean echo time keeps its full weight. So the intercept is
    first eliminated from the gradient and Hessian of R2*, and only what remains is reduced.
    """
    for x in span:
        mean_time = -sums[H_IR, x] / max(sums[H_II, x], _TINY)
        gradient = sums[G_R, x] + mean_time * sums[G_I, x]
        curvature = sums[H_RR, x] + mean_time * sums[H_IR, x]
        lost_share = f32(1) - decay_weight[x] if curvature > _ROUNDING * sums[H_RR, x] else f32(0)
        sums[COST, x] -= lost_share * f32(0.5) * gradient * gradient / max(curvature, _TINY)
        sums[G_R, x] -= lost_share * gradient
        sums[H_RR, x] -= lost_share * curvature
