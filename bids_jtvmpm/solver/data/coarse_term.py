"""The data term of a series with a point spread P: Σ cost(s_t, g·|P·exp(θ − t·r)|).

The signals of the small voxels mix, and not their logarithms, so each echo is predicted on the
grid of the maps and then blurred. The gradient is exact. In the Hessian, PᵀP is replaced by its
largest eigenvalue, as if the series had sampled all of k-space as well as it did the centre.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from ...geometry.grid import IDENTITY, Grid
from ...geometry.volume import Volume
from ...kernels.compilation import kernel
from ...kernels.special import exp
from ...kernels.threads import spread
from ..domain import Domain, clear_rows, columns
from ..problem import Quadratic, Series
from .kernel_series import KernelSeries
from .likelihoods import COST, G_I, H_II, add_echo
from .point_spread import PointSpread, Slices

_LEAST_SIGNAL = f32(1e-3)  # in σ; keeps the logarithm finite where ringing cancels the signal
_MAX_LOG = f32(30)  # of a signal in σ, which keeps the sums over voxels finite
_TINY = f32(1e-20)  # keeps a quotient finite where a voxel has no data


class _Terms(NamedTuple):
    """The cost of each echo's samples, and its slope and curvature by their log-prediction."""

    cost: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@kernel
def _predict(
    start: int, stop: int, theta: np.ndarray, c: int, t: f32, domain: Domain, signal: np.ndarray
) -> None:
    """Write the (Z, Y, X) ``signal`` of contrast ``c`` at time ``t``. Air has none."""
    for z in range(start, stop):
        for y in range(theta.shape[1]):
            for x in columns(domain.spans, z, y):
                value = exp(min(theta[z, y, c, x] - t * theta[z, y, -1, x], _MAX_LOG))
                signal[z, y, x] = value if domain.inside[z, y, x] else f32(0)


@kernel
def _compare(
    start: int,
    stop: int,
    data: KernelSeries,
    measured: np.ndarray,
    log_predicted: np.ndarray,
    terms: _Terms,
) -> None:
    """Write the terms of one echo, which is ``measured`` in σ. All arrays are (Z, Y, X)."""
    _, height, width = measured.shape
    sums, span = np.empty((6, width), f32), range(u64(0), u64(width))
    for z in range(start, stop):
        for y in range(height):
            clear_rows(sums, span)
            signal, row = measured[z, y], log_predicted[z, y]
            add_echo(
                sums, span, data.cost_kind, data.bessel, data.floor, (f32(0), f32(1)), signal, row
            )
            for x in span:
                terms.cost[z, y, x] = sums[COST, x]
                terms.slope[z, y, x] = sums[G_I, x]
                terms.curvature[z, y, x] = sums[H_II, x]


@kernel
def _add_derivatives(
    start: int,
    stop: int,
    signal: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    c: int,
    t: f32,
    spans: np.ndarray,
    quadratic: Quadratic,
) -> None:
    """Add one echo to the quadratic, from (Z, Y, X) derivatives of its cost by its ``signal``.

    As in the likelihoods, the curvature is raised to keep a step in the logarithm below one.
    """
    for z in range(start, stop):
        for y in range(signal.shape[1]):
            rhs, diagonal = quadratic.rhs[z, y], quadratic.diagonal[z, y]
            for x in columns(spans, z, y):
                first = signal[z, y, x] * slope[z, y, x]
                second = max(signal[z, y, x] ** 2 * curvature[z, y, x], abs(first))
                rhs[c, x] += first
                rhs[-1, x] -= t * first
                diagonal[c, x] += second
                diagonal[-1, x] += t * t * second
                quadratic.coupling[z, y, c, x] -= t * second


def _discount_decay(terms: _Terms, times: np.ndarray, decay_weight: np.ndarray) -> None:
    """As ``likelihoods.discount_decay``, but on the (E, Z, Y, X) terms of single echoes.

    The series' own step in R2* is gradient / curvature. The lost share of it is taken out of each
    slope, and what it would gain out of the cost, of which only the sum over the echoes counts.
    """
    times = times.reshape(-1, 1, 1, 1)
    mean_time = (times * terms.curvature).sum(0) / np.maximum(terms.curvature.sum(0), _TINY)
    delay = times - mean_time
    gradient = (delay * terms.slope).sum(0)
    curvature = (delay**2 * terms.curvature).sum(0)
    is_known = np.count_nonzero(terms.curvature, 0) > 1
    lost_step = (1 - decay_weight) * is_known * gradient / np.maximum(curvature, _TINY)
    terms.cost[0] -= lost_step * gradient / 2
    terms.slope[:] -= lost_step * delay * terms.curvature


def _compared(
    series: Series, data: KernelSeries, predicted: np.ndarray, samples: Slices, threads: int
) -> _Terms:
    """Return the terms of (E, Z, Y, X) magnitudes that are ``predicted`` at the ``samples``."""
    terms = _Terms(*np.empty((3, *predicted.shape), f32))
    for echo, measured in enumerate(series.echoes[:, *samples]):
        of_echo = _Terms(*(array[echo] for array in terms))
        arguments = data, measured * data.scale, np.log(predicted[echo]), of_echo
        spread(_compare, len(measured), threads, *arguments)
    if series.decay_weight is not None:
        _discount_decay(terms, data.times, series.decay_weight[samples])
    return terms


def add_coarse(
    series: Series,
    data: KernelSeries,
    theta: np.ndarray,
    quadratic: Quadratic,
    domain: Domain,
    threads: int,
) -> float:
    """Add the gradient and Hessian of a series to ``quadratic``, and return its cost."""
    grid = Grid(domain.inside.shape, IDENTITY)
    operator = PointSpread.of(series, grid)
    if operator.is_empty:
        return 0.0
    samples, voxels = operator.samples, operator.voxels
    ones = np.ones(series.shape, f32)
    gain = ones * np.exp(data.offset + (0 if series.log_gain is None else series.log_gain))
    weight = ones * series.weight * series.interpolation_weight
    signal, slope, curvature = np.zeros((3, *grid.shape), f32)

    def predict(t: f32) -> np.ndarray:
        spread(_predict, len(theta), threads, theta, data.contrast, t, domain, signal)
        return signal

    blurred = np.stack([operator.forward(predict(t)[voxels], threads) for t in data.times])
    blurred[np.abs(blurred) < _LEAST_SIGNAL] = _LEAST_SIGNAL
    terms = _compared(series, data, np.abs(blurred) * gain[samples], samples, threads)

    bound = Volume(operator.density * weight * gain**2, series.grid)
    curvature[voxels] = bound.extended_to(grid, threads=threads)[voxels]
    for echo, t in enumerate(data.times):
        by_blurred = weight[samples] * terms.slope[echo] / blurred[echo]
        slope[voxels] = operator.adjoint(by_blurred, threads)
        arguments = predict(t), slope, curvature, data.contrast, t, domain.spans, quadratic
        spread(_add_derivatives, len(theta), threads, *arguments)
    return float((weight[samples] * terms.cost.sum(0)).sum(dtype=float))
