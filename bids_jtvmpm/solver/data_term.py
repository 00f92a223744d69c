"""The data term Σ cost(s_ct, g_c·exp(Ψ_c θ_c − t Ψ_c r)) and its quadratic model.

Here θ_c is the logarithm of the intercept in units of σ_c. For a series on another grid the
gradient is pushed back by Ψᵀ, and ΨᵀHΨ is replaced by diag(ΨᵀH), which bounds it from above.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import device, kernel
from ..kernels.threads import spread
from ..kernels.trilinear import grid_shape, locate, new_stencil, pull_row, push_row, spread_pushes
from .likelihoods import COST, G_I, G_R, H_II, H_IR, H_RR, add_echo
from .problem import Quadratic, Series

# Keeps blocks invertible where data are missing. It slows a step and moves no minimum.
_RELATIVE_DAMPING = f32(1e-5)
_INTERCEPT_DAMPING, _DECAY_DAMPING = f32(1e-7), f32(1e-11)


class _Data(NamedTuple):
    """A series as kernels take it. An absent gain has no planes."""

    echoes: np.ndarray
    times: np.ndarray
    scale: f32
    weight: f32
    log_gain: np.ndarray
    channel: int
    kind: int


@device
def _sum_echoes(
    sums: np.ndarray, data: _Data, z: int, y: int, level: np.ndarray, decay: np.ndarray
) -> None:
    """Sum cost, gradient and Hessian over the echoes of row (z, y). Adds the gain to ``level``."""
    if len(data.log_gain):
        _add(level, data.log_gain[z, y])
    for k in range(6):
        for x in range(len(level)):
            sums[k, x] = 0
    for echo, t in enumerate(data.times):
        add_echo(sums, data.kind, data.echoes[echo, z, y], data.scale, t, level, decay)
    if data.weight != 1:
        for k in range(6):
            for x in range(len(level)):
                sums[k, x] *= data.weight


@device
def _add(total: np.ndarray, row: np.ndarray) -> None:
    for x in range(len(row)):
        total[x] += row[x]


@kernel
def _add_aligned(
    start: int, stop: int, data: _Data, theta: np.ndarray, model: Quadratic, costs: np.ndarray
) -> None:
    _, height, count, width = theta.shape
    sums, level = np.empty((6, width), f32), np.empty(width, f32)
    c, r = data.channel, count - 1
    for z in range(start, stop):
        for y in range(height):
            for x in range(width):
                level[x] = theta[z, y, c, x]
            _sum_echoes(sums, data, z, y, level, theta[z, y, r])
            _add(costs[z], sums[COST])
            _add(model.rhs[z, y, c], sums[G_I])
            _add(model.rhs[z, y, r], sums[G_R])
            _add(model.diagonal[z, y, c], sums[H_II])
            _add(model.diagonal[z, y, r], sums[H_RR])
            _add(model.coupling[z, y, c], sums[H_IR])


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
    sums, stencil = np.empty((6, width), f32), new_stencil(width)
    level, decay = np.empty(width, f32), np.empty(width, f32)
    c, r = data.channel, theta.shape[2] - 1
    for z in range(start, stop):
        for y in range(height):
            locate(stencil, to_grid, z, y, grid_shape(theta))
            pull_row(level, theta, c, stencil)
            pull_row(decay, theta, r, stencil)
            _sum_echoes(sums, data, z, y, level, decay)
            for x in range(width):
                costs[z, x] += sums[COST, x] * stencil.inside[x]
            push_row(sums[G_I], model.rhs, c, stencil)
            push_row(sums[G_R], model.rhs, r, stencil)
            push_row(sums[H_II], model.diagonal, c, stencil)
            push_row(sums[H_RR], model.diagonal, r, stencil)
            push_row(sums[H_IR], model.coupling, c, stencil)


@kernel
def _centre(start: int, stop: int, theta: np.ndarray, model: Quadratic) -> None:
    """Damp H, and turn the gradient g that ``rhs`` holds into b = Hθ − g."""
    _, height, count, width = theta.shape
    r = count - 1
    for z in range(start, stop):
        for y in range(height):
            point, rhs = theta[z, y], model.rhs[z, y]
            diagonal, coupling = model.diagonal[z, y], model.coupling[z, y]
            for p in range(count):
                floor = _DECAY_DAMPING if p == r else _INTERCEPT_DAMPING
                factor = f32(1) + _RELATIVE_DAMPING if p == r else f32(1)
                for x in range(width):
                    diagonal[p, x] = diagonal[p, x] * factor + floor
                    rhs[p, x] = diagonal[p, x] * point[p, x] - rhs[p, x]
            for c in range(r):
                for x in range(width):
                    rhs[c, x] += coupling[c, x] * point[r, x]
                for x in range(width):
                    rhs[r, x] += coupling[c, x] * point[c, x]


def _clear(start: int, stop: int, model: Quadratic) -> None:
    for array in model:
        array[start:stop] = 0


def linearise(
    series: Sequence[Series], theta: np.ndarray, model: Quadratic, kind: int, threads: int
) -> float:
    """Fill ``model`` around ``theta``, (Z, Y, P, X), and return the data term there."""
    # Costs are kept per plane, so that their sum does not depend on the number of threads.
    costs = [np.zeros((one.shape[0], one.shape[2])) for one in series]
    aligned, moved = [], []
    for channel, one in enumerate(series):
        gain = np.empty((0, 0, 0), f32) if one.log_gain is None else one.log_gain
        data = _Data(
            one.echoes, one.echo_times, f32(1 / one.sigma), f32(one.weight), gain, channel, kind
        )
        if one.to_grid is None:
            aligned.append((data, theta, model, costs[channel]))
        else:
            moved.append((one.shape[0], one.to_grid, (data, theta, model, costs[channel])))

    def finish(start: int, stop: int) -> None:
        for z in range(start, stop):  # plane by plane, while the sums are still in the cache
            if not moved:
                _clear(z, z + 1, model)
            for arguments in aligned:
                _add_aligned(z, z + 1, *arguments)
            _centre(z, z + 1, theta, model)

    if moved:
        spread(_clear, len(theta), threads, model)
    for planes, to_grid, arguments in moved:
        spread_pushes(_add_moved, planes, to_grid, threads, *arguments, to_grid)
    spread(finish, len(theta), threads)
    return float(sum(cost.sum() for cost in costs))
