"""The cost of one echo in one voxel, with its derivatives by the log of the predicted signal.

Signals are in units of the noise, so nothing here depends on the intensity scale.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.bessel import Bessel, bessel_terms
from ...kernels.compilation import device
from ...kernels.special import exp, log

# The costs. GAUSS and CHI are negative log-likelihoods of the magnitude. CHI_LEAST ignores the
# model, and gives about the least value that CHI can have. LOG_ORDINARY is least squares on the
# logarithms, and LOG_WEIGHTED weighs these by the predicted signal squared.
GAUSS, CHI, CHI_LEAST, LOG_ORDINARY, LOG_WEIGHTED = range(5)

# Rows of the sums over echoes: G is the gradient, H the Hessian; I the intercept, R is R2*.
COST, G_I, G_R, H_II, H_IR, H_RR = range(6)

_TINY = f32(1e-20)  # keeps a quotient finite where a voxel has no data
_ROUNDING = f32(1e-4)  # of the Hessian; a smaller remainder is the rounding error of a single echo

Terms = tuple[f32, f32, f32]  # cost, slope, curvature


@device
def _gauss(signal: f32, model: f32) -> Terms:
    """Least squares. The curvature is Fisher's, raised to keep a step in the log below one.

    Plain Fisher scoring overshoots without bound in air.
    """
    residual = model - signal
    return f32(0.5) * residual * residual, model * residual, model * max(model, abs(residual))


@device
def _chi(signal: f32, model: f32, bessel: Bessel) -> Terms:
    """Noncentral chi, less terms of the data alone. The floor takes from Fisher's information."""
    value, derivative = bessel_terms(signal * model, bessel)
    residual, power = model - signal, model * model
    slope = model * (residual + signal * derivative)
    fisher = power * (power / (power + bessel.order))
    return f32(0.5) * residual * residual + value, slope, max(fisher, abs(slope))


@device
def _signal_power(signal: f32, floor: f32) -> f32:
    """Return the square of a magnitude less its floor. Where there is one, it stays above ½."""
    return max(signal * signal - floor, min(floor, f32(0.5)))


@device
def _log_linear(log_signal: f32, log_model: f32, weight: f32) -> Terms:
    """Weighted least squares on the logarithms."""
    residual = log_model - log_signal
    return f32(0.5) * weight * residual * residual, weight * residual, weight


@device
def _accumulate(sums: np.ndarray, x: int, t: f32, signal: f32, terms: Terms) -> None:
    """Apply the chain rule for log model = θ − t·r. A missing signal adds nothing."""
    present = (signal > 0) & (signal < np.inf)
    cost, slope, curvature = terms if present else (f32(0), f32(0), f32(0))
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
    t: f32,
    signal: np.ndarray,
    log_model: np.ndarray,
) -> None:
    """Add a row of one echo at time ``t`` to (6, X) sums. ``log_model`` may be overwritten.

    ``floor`` is the noise floor of a magnitude in σ², or 0 if the likelihood has none.
    """
    model = log_model
    if cost_kind in (GAUSS, CHI):
        for x in span:  # in a loop of its own, which shortens the others' chains of latency
            model[x] = exp(model[x])
    if cost_kind == GAUSS:
        for x in span:
            _accumulate(sums, x, t, signal[x], _gauss(signal[x], model[x]))
    elif cost_kind == CHI:
        for x in span:
            _accumulate(sums, x, t, signal[x], _chi(signal[x], model[x], bessel))
    elif cost_kind == CHI_LEAST:
        for x in span:
            best = np.sqrt(_signal_power(signal[x], floor))
            _accumulate(sums, x, t, signal[x], (_chi(signal[x], best, bessel)[0], f32(0), f32(0)))
    elif cost_kind == LOG_ORDINARY:
        for x in span:
            measured = f32(0.5) * log(_signal_power(signal[x], floor))
            _accumulate(sums, x, t, signal[x], _log_linear(measured, log_model[x], f32(1)))
    else:
        for x in span:
            weight = exp(log_model[x]) * exp(log_model[x])
            _accumulate(sums, x, t, signal[x], _log_linear(log(signal[x]), log_model[x], weight))


@device
def discount_decay(sums: np.ndarray, span: range, decay_weight: np.ndarray) -> None:
    """Keep only the share ``decay_weight`` of what a series' own slope tells about R2*.

    What it tells about its signal at its mean echo time keeps its full weight. So the intercept is
    first eliminated from the gradient and Hessian of R2*, and only what remains is reduced.
    """
    for x in span:
        mean_time = -sums[H_IR, x] / max(sums[H_II, x], _TINY)
        slope = sums[G_R, x] + mean_time * sums[G_I, x]
        curvature = sums[H_RR, x] + mean_time * sums[H_IR, x]
        lost = f32(1) - decay_weight[x] if curvature > _ROUNDING * sums[H_RR, x] else f32(0)
        sums[COST, x] -= lost * f32(0.5) * slope * slope / max(curvature, _TINY)
        sums[G_R, x] -= lost * slope
        sums[H_RR, x] -= lost * curvature
