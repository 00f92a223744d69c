"""The cost of one echo in one voxel, with its derivatives by the log of the predicted signal.

Signals are in units of the noise, so nothing here depends on the intensity scale.
"""

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device
from ..kernels.special import bessel, exp, log

# LOG_WEIGHTED weighs by the predicted signal squared, so its curvature is Fisher's exactly.
GAUSS, RICE, LOG_ORDINARY, LOG_WEIGHTED = range(4)
# Rows of the sums over echoes: G is the gradient, H the Hessian; I the intercept, R is R2*.
COST, G_I, G_R, H_II, H_IR, H_RR = range(6)

Terms = tuple[f32, f32, f32]  # cost, slope, curvature


@device
def _gauss(signal: f32, model: f32) -> Terms:
    """Least squares. The curvature is Fisher's, model², unless the model lies below the data.

    There it is raised to model × signal, which keeps a step in the log-signal below one.
    Plain Fisher scoring overshoots without bound in air.
    """
    residual = model - signal
    return f32(0.5) * residual * residual, model * residual, model * max(model, signal)


@device
def _rice(signal: f32, model: f32) -> Terms:
    """Rice likelihood, less terms that depend on the data alone, with the Gaussian curvature."""
    log_scaled_i0, ratio = bessel(signal * model)
    residual = model - signal
    # log(2πs²)/2 makes the cost tend to the Gaussian one, so one relative tolerance serves both.
    offset = f32(0.5) * log(f32(1) + f32(2 * np.pi) * signal * signal)
    _, slope, curvature = _gauss(signal * ratio, model)
    return f32(0.5) * residual * residual - log_scaled_i0 - offset, slope, curvature


@device
def _log_linear(signal: f32, log_model: f32, weight: f32) -> Terms:
    residual = log_model - log(signal)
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
    kind: int,
    echo: np.ndarray,
    scale: f32,
    t: f32,
    level: np.ndarray,
    decay: np.ndarray,
) -> None:
    """Add a row of one echo, times ``scale``, to (6, X) sums; the model is exp(level − t·decay)."""
    width = len(echo)
    if kind == GAUSS:
        for x in range(width):
            signal, log_model = echo[x] * scale, level[x] - t * decay[x]
            _accumulate(sums, x, t, signal, _gauss(signal, exp(log_model)))
    elif kind == RICE:
        for x in range(width):
            signal, log_model = echo[x] * scale, level[x] - t * decay[x]
            _accumulate(sums, x, t, signal, _rice(signal, exp(log_model)))
    elif kind == LOG_ORDINARY:
        for x in range(width):
            signal, log_model = echo[x] * scale, level[x] - t * decay[x]
            _accumulate(sums, x, t, signal, _log_linear(signal, log_model, f32(1)))
    else:
        for x in range(width):
            signal, log_model = echo[x] * scale, level[x] - t * decay[x]
            model = exp(log_model)
            _accumulate(sums, x, t, signal, _log_linear(signal, log_model, model * model))
