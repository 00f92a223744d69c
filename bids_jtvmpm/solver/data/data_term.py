"""The data term Σ cost(s_ct, g_c·exp(Ψ_c θ_c − t Ψ_c r)) and its quadratic model.

Here θ_c is the logarithm of the intercept in units of σ_c. For a series on another grid the
gradient is pushed back by Ψᵀ, and ΨᵀHΨ is replaced by diag(ΨᵀH), which bounds it from above.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from ...kernels.bessel import Bessel, bessel_for
from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ...kernels.trilinear import grid_shape, locate, new_stencil, pull_row, push_row, spread_pushes
from ..domain import Domain, clear_rows, columns, is_empty
from ..problem import Quadratic, Series, intercept_indices
from .likelihoods import COST, G_I, G_R, H_II, H_IR, H_RR, add_echo, discount_decay

# Keeps blocks invertible where data are missing. It slows a step and moves no minimum.
_RELATIVE_DAMPING = f32(1e-5)
_INTERCEPT_DAMPING, _DECAY_DAMPING = f32(1e-7), f32(1e-11)
_ABSENT = np.empty((0, 0, 0), f32)
_LEVEL, _DECAY, _WEIGHT, _SIGNAL, _MODEL = range(5)  # rows of the work space


class _Data(NamedTuple):
    """A series as kernels take it. An absent map has no planes."""

    echoes: np.ndarray
    times: np.ndarray
    scale: f32
    offset: f32
    log_gain: np.ndarray
    weight: f32
    weights: np.ndarray
    decay_weights: np.ndarray
    channel: int
    kind: int
    bessel: Bessel


@device
def _add(total: np.ndarray, row: np.ndarray, span: range) -> None:
    for x in span:
        total[x] += row[x]


@device
def _sum_echoes(
    sums: np.ndarray, work: np.ndarray, data: _Data, span: range, z: int, y: int
) -> None:
    """Sum cost, gradient and Hessian over the echoes of row (z, y).

    ``work`` brings the row's log-intercept, R2* and weight.
    """
    level, decay, weight = work[_LEVEL], work[_DECAY], work[_WEIGHT]
    signal, log_model = work[_SIGNAL], work[_MODEL]
    if len(data.log_gain):
        _add(level, data.log_gain[z, y], span)
    clear_rows(sums, span)
    for echo, t in enumerate(data.times):
        for x in span:
            signal[x] = f32(data.echoes[echo, z, y, x]) * data.scale
        for x in span:
            log_model[x] = level[x] + (data.offset - t * decay[x])
        add_echo(sums, span, data.kind, data.bessel, t, signal, log_model)
    if len(data.decay_weights):
        discount_decay(sums, span, data.decay_weights[z, y])
    if len(data.weights):
        for x in span:
            weight[x] *= data.weights[z, y, x]
    for k in range(6):
        for x in span:
            sums[k, x] *= data.weight * weight[x]


@kernel
def _add_aligned(
    z: int, data: _Data, theta: np.ndarray, model: Quadratic, costs: np.ndarray, domain: Domain
) -> None:
    _, height, count, width = theta.shape
    sums, work = np.empty((6, width), f32), np.empty((5, width), f32)
    c, r = data.channel, count - 1
    for y in range(height):
        if is_empty(domain.spans, z, y):
            continue
        span = columns(domain.spans, z, y)
        for row, p in ((_LEVEL, c), (_DECAY, r)):
            for x in span:
                work[row, x] = theta[z, y, p, x]
        for x in span:
            work[_WEIGHT, x] = domain.inside[z, y, x]
        _sum_echoes(sums, work, data, span, z, y)
        _add(costs[z], sums[COST], span)
        _add(model.rhs[z, y, c], sums[G_I], span)
        _add(model.rhs[z, y, r], sums[G_R], span)
        _add(model.diagonal[z, y, c], sums[H_II], span)
        _add(model.diagonal[z, y, r], sums[H_RR], span)
        _add(model.coupling[z, y, c], sums[H_IR], span)


@kernel
def _add_moved(
    start: int,
    stop: int,
    data: _Data,
    theta: np.ndarray,
    model: Quadratic,
    costs: np.ndarray,
    to_grid: np.ndarray,
) -> None:
    height, width = data.echoes.shape[2:]
    sums, work, stencil = np.empty((6, width), f32), np.empty((5, width), f32), new_stencil(width)
    c, r, span = data.channel, theta.shape[2] - 1, range(u64(0), u64(width))
    for z in range(start, stop):
        for y in range(height):
            locate(stencil, to_grid, z, y, grid_shape(theta))
            pull_row(work[_LEVEL], theta, c, stencil)
            pull_row(work[_DECAY], theta, r, stencil)
            for x in span:
                work[_WEIGHT, x] = stencil.inside[x]
            _sum_echoes(sums, work, data, span, z, y)
            _add(costs[z], sums[COST], span)
            push_row(sums[G_I], model.rhs, c, stencil)
            push_row(sums[G_R], model.rhs, r, stencil)
            push_row(sums[H_II], model.diagonal, c, stencil)
            push_row(sums[H_RR], model.diagonal, r, stencil)
            push_row(sums[H_IR], model.coupling, c, stencil)


@kernel
def _centre(z: int, theta: np.ndarray, model: Quadratic, spans: np.ndarray) -> None:
    """Damp H, and turn the gradient g that ``rhs`` holds into b = Hθ − g."""
    r = theta.shape[2] - 1
    for y in range(theta.shape[1]):
        point, rhs, span = theta[z, y], model.rhs[z, y], columns(spans, z, y)
        diagonal, coupling = model.diagonal[z, y], model.coupling[z, y]
        for p in range(r + 1):
            floor = _DECAY_DAMPING if p == r else _INTERCEPT_DAMPING
            factor = f32(1) + _RELATIVE_DAMPING if p == r else f32(1)
            for x in span:
                diagonal[p, x] = diagonal[p, x] * factor + floor
                rhs[p, x] = diagonal[p, x] * point[p, x] - rhs[p, x]
        for c in range(r):
            for x in span:
                rhs[c, x] += coupling[c, x] * point[r, x]
            for x in span:
                rhs[r, x] += coupling[c, x] * point[c, x]


@kernel
def _clear(start: int, stop: int, model: Quadratic, spans: np.ndarray) -> None:
    for z in range(start, stop):
        for y in range(spans.shape[1]):
            for array in (model.rhs, model.diagonal, model.coupling):
                clear_rows(array[z, y], columns(spans, z, y))


def _for_kernels(series: Sequence[Series], kind: int) -> list[_Data]:
    data = []
    for one, channel in zip(series, intercept_indices(series), strict=True):
        first = one if one.repeats is None else series[one.repeats]
        weight, weights = (1, one.weight) if np.ndim(one.weight) else (one.weight, None)
        gain, weights, say = (
            _ABSENT if volume is None else volume
            for volume in (one.log_gain, weights, one.decay_weight)
        )
        scale, offset = f32((one.quantum or 1) / one.sigma), f32(np.log(first.sigma / one.sigma))
        bessel = bessel_for(one.channels) if one.channels else bessel_for(1)._replace(order=f32(0))
        data.append(
            _Data(
                one.echoes,
                one.echo_times,
                scale,
                offset,
                gain,
                f32(weight),
                weights,
                say,
                channel,
                kind,
                bessel,
            )
        )
    return data


def linearise(
    series: Sequence[Series],
    theta: np.ndarray,
    model: Quadratic,
    kind: int,
    domain: Domain,
    threads: int,
) -> float:
    """Fill ``model`` around ``theta``, (Z, Y, P, X), and return the data term there.

    Each series must have one σ. With series on other grids, the domain must be the whole grid.
    """
    # Costs are kept per plane, so that their sum does not depend on the number of threads.
    costs = [np.zeros((one.shape[0], one.shape[2])) for one in series]
    terms = list(zip(series, _for_kernels(series, kind), costs, strict=True))
    if any_moved := any(one.to_grid is not None for one in series):
        spread(_clear, len(theta), threads, model, domain.spans)
    for one, data, cost in terms:
        if one.to_grid is not None:
            arguments = data, theta, model, cost, one.to_grid
            spread_pushes(_add_moved, one.shape[0], one.to_grid, threads, *arguments)

    def finish(start: int, stop: int) -> None:
        for z in range(start, stop):  # plane by plane, while the sums are still in the cache
            if not any_moved:
                _clear(z, z + 1, model, domain.spans)
            for one, data, cost in terms:
                if one.to_grid is None:
                    _add_aligned(z, data, theta, model, cost, domain)
            _centre(z, theta, model, domain.spans)

    spread(finish, len(theta), threads)
    return float(sum(cost.sum() for cost in costs))
