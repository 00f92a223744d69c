"""The data term Σ cost(s_ct, g_c·exp(Ψ_c θ_c − t Ψ_c r)) and its quadratic.

Here s_ct is the echo of contrast c at time t, g_c its gain, r is R2*, and θ_c the logarithm of the
intercept in units of σ_c. Ψ_c interpolates the maps to that series' grid. For a series on
another grid the gradient is pushed back by Ψᵀ, and ΨᵀHΨ is replaced by diag(ΨᵀH), which bounds it
from above. A series with larger voxels has a term of its own, in ``coarse_term``.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ...kernels.trilinear import grid_shape, locate, new_stencil, pull_row, push_row, spread_pushes
from ..domain import Domain, clear_rows, columns, is_empty
from ..problem import Quadratic, Series, all_aligned
from .coarse_term import add_coarse
from .kernel_series import KernelSeries, for_kernels
from .likelihoods import COST, G_I, G_R, H_II, H_IR, H_RR, add_echo, discount_decay

# Keeps blocks invertible where data are missing. It slows a step and moves no minimum.
_RELATIVE_DAMPING = f32(1e-5)  # of the diagonal entry of R2*
_INTERCEPT_DAMPING, _DECAY_DAMPING = f32(1e-7), f32(1e-11)  # added to the diagonal; the last in s²
_INTERCEPT, _DECAY, _WEIGHT, _SIGNAL, _LOG_PREDICTED = range(5)  # rows of the work space


@device
def _add(total: np.ndarray, row: np.ndarray, span: range) -> None:
    for x in span:
        total[x] += row[x]


@device
def _sum_echoes(
    sums: np.ndarray, work: np.ndarray, data: KernelSeries, span: range, z: int, y: int
) -> None:
    """Write to (6, X) ``sums`` the weighted cost, gradient and Hessian of row (z, y) of a series.

    ``work``, (5, X), brings the row's log-intercept, R2* and weight, and is overwritten.
    """
    log_intercept, decay, weight = work[_INTERCEPT], work[_DECAY], work[_WEIGHT]
    signal, log_predicted = work[_SIGNAL], work[_LOG_PREDICTED]
    if len(data.log_gain):
        _add(log_intercept, data.log_gain[z, y], span)
    clear_rows(sums, span)
    for echo, t in enumerate(data.times):
        for x in span:
            signal[x] = f32(data.echoes[echo, z, y, x]) * data.scale
        for x in span:
            log_predicted[x] = log_intercept[x] + (data.offset - t * decay[x])
        timing = t, data.echo_weights[echo]
        add_echo(sums, span, data.cost_kind, data.bessel, data.floor, timing, signal, log_predicted)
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
    z: int,
    data: KernelSeries,
    theta: np.ndarray,
    quadratic: Quadratic,
    costs: np.ndarray,
    domain: Domain,
) -> None:
    """Add plane ``z`` of a series that lies on the grid of the maps to the cost and quadratic."""
    _, height, parameters, width = theta.shape
    sums, work = np.empty((6, width), f32), np.empty((5, width), f32)
    c, r = data.contrast, parameters - 1  # the rows of its intercept and of R2*
    for y in range(height):
        if is_empty(domain.spans, z, y):
            continue
        span = columns(domain.spans, z, y)
        for row, p in ((_INTERCEPT, c), (_DECAY, r)):
            for x in span:
                work[row, x] = theta[z, y, p, x]
        for x in span:
            work[_WEIGHT, x] = domain.inside[z, y, x]
        _sum_echoes(sums, work, data, span, z, y)
        _add(costs[z], sums[COST], span)
        _add(quadratic.rhs[z, y, c], sums[G_I], span)
        _add(quadratic.rhs[z, y, r], sums[G_R], span)
        _add(quadratic.diagonal[z, y, c], sums[H_II], span)
        _add(quadratic.diagonal[z, y, r], sums[H_RR], span)
        _add(quadratic.coupling[z, y, c], sums[H_IR], span)


@kernel
def _add_moved(
    start: int,
    stop: int,
    data: KernelSeries,
    theta: np.ndarray,
    quadratic: Quadratic,
    costs: np.ndarray,
    to_grid: np.ndarray,
) -> None:
    """Add planes of a moved series: pull the parameters to it, and push its derivatives back."""
    height, width = data.echoes.shape[2:]
    sums, work = np.empty((6, width), f32), np.empty((5, width), f32)
    stencil = new_stencil(width)
    span = range(u64(0), u64(width))
    c, r = data.contrast, theta.shape[2] - 1  # the rows of its intercept and of R2*
    for z in range(start, stop):
        for y in range(height):
            locate(stencil, to_grid, z, y, grid_shape(theta))
            pull_row(work[_INTERCEPT], theta, c, stencil)
            pull_row(work[_DECAY], theta, r, stencil)
            for x in span:
                work[_WEIGHT, x] = stencil.inside[x]
            _sum_echoes(sums, work, data, span, z, y)
            _add(costs[z], sums[COST], span)
            push_row(sums[G_I], quadratic.rhs, c, stencil)
            push_row(sums[G_R], quadratic.rhs, r, stencil)
            push_row(sums[H_II], quadratic.diagonal, c, stencil)
            push_row(sums[H_RR], quadratic.diagonal, r, stencil)
            push_row(sums[H_IR], quadratic.coupling, c, stencil)


@kernel
def _finish_plane(z: int, theta: np.ndarray, quadratic: Quadratic, spans: np.ndarray) -> None:
    """Damp H, and turn the gradient g that ``rhs`` holds into b = Hθ − g."""
    r = theta.shape[2] - 1
    for y in range(theta.shape[1]):
        span = columns(spans, z, y)
        point, rhs = theta[z, y], quadratic.rhs[z, y]
        diagonal, coupling = quadratic.diagonal[z, y], quadratic.coupling[z, y]
        for p in range(r + 1):
            damping = _DECAY_DAMPING if p == r else _INTERCEPT_DAMPING
            factor = f32(1) + _RELATIVE_DAMPING if p == r else f32(1)
            for x in span:
                diagonal[p, x] = diagonal[p, x] * factor + damping
                rhs[p, x] = diagonal[p, x] * point[p, x] - rhs[p, x]
        for c in range(r):
            for x in span:
                rhs[c, x] += coupling[c, x] * point[r, x]
            for x in span:
                rhs[r, x] += coupling[c, x] * point[c, x]


@kernel
def _clear(start: int, stop: int, quadratic: Quadratic, spans: np.ndarray) -> None:
    """Set the quadratic of planes ``start`` to ``stop`` to zero, within the spans."""
    for z in range(start, stop):
        for y in range(spans.shape[1]):
            for array in (quadratic.rhs, quadratic.diagonal, quadratic.coupling):
                clear_rows(array[z, y], columns(spans, z, y))


def linearise(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    cost_kind: int,
    domain: Domain,
    threads: int,
) -> float:
    """Fill ``quadratic`` around ``theta``, (Z, Y, P, X), and return the data term there.

    Each series must be whitened. If any is interpolated, the domain must be the whole grid.
    """
    # Costs are kept per plane, so that their sum does not depend on the number of threads.
    costs = [np.zeros((one_series.shape[0], one_series.shape[2])) for one_series in series]
    terms = list(zip(series, for_kernels(series, cost_kind), costs, strict=True))
    on_one_grid = all_aligned(series)
    if not on_one_grid:
        spread(_clear, len(theta), threads, quadratic, domain.spans)
    for one_series, data, cost in terms:
        if one_series.point_spread:
            cost[0, 0] = add_coarse(one_series, data, theta, quadratic, domain, threads)
        elif one_series.to_grid is not None:
            arguments = data, theta, quadratic, cost, one_series.to_grid
            spread_pushes(_add_moved, one_series.shape[0], one_series.to_grid, threads, *arguments)

    def finish(start: int, stop: int) -> None:
        """Add the series that lie on the grid of the maps, and complete the quadratic."""
        for z in range(start, stop):  # plane by plane, while the sums are still in the cache
            if on_one_grid:
                _clear(z, z + 1, quadratic, domain.spans)
            for one_series, data, cost in terms:
                if one_series.to_grid is None:
                    _add_aligned(z, data, theta, quadratic, cost, domain)
            _finish_plane(z, theta, quadratic, domain.spans)

    spread(finish, len(theta), threads)
    return float(sum(cost.sum() for cost in costs))
