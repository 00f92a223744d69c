"""The schedule: linearise, relax, check that the objective fell, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .blocks import solve_blocks
from .data_term import linearise
from .multigrid import correct
from .prior import Prior, reweigh
from .problem import Quadratic, Series
from .relaxation import sweep

_SWEEPS_BEFORE, _SWEEPS_AFTER = 3, 4  # the coarse-grid correction
_MAX_HALVINGS = 6
_SMOOTHING = 0.01  # bounds the JTV weights; √G is about 1 where noise alone shapes it


@dataclass(frozen=True)
class Stopping:
    """Stop when an iteration lowers the objective by less than ``tolerance`` of its value."""

    tolerance: float
    max_iterations: int


def _relax(
    theta: np.ndarray, model: Quadratic, prior: Prior | None, weights: np.ndarray, threads: int
) -> None:
    """Lower the data quadratic plus the prior. ``weights`` must be those of ``theta``."""
    if prior is None:
        solve_blocks(theta, model, threads)
        return
    for index in range(_SWEEPS_BEFORE + _SWEEPS_AFTER):
        if index and prior.total_variation:
            reweigh(theta, prior, _SMOOTHING, weights, threads)
        if index == _SWEEPS_BEFORE:
            correct(theta, model, prior, weights, threads)
        sweep(theta, model, prior, weights, threads)


def descend(
    series: Sequence[Series],
    theta: np.ndarray,
    model: Quadratic,
    kind: int,
    prior: Prior | None,
    stopping: Stopping,
    threads: int,
) -> tuple[tuple[float, ...], bool]:
    """Minimise in place from ``theta``, leaving ``model`` linearised at the result.

    Returns the objective at the start and after each iteration, and whether it converged.
    """
    weights = np.empty_like(theta[:, :, 0])

    def evaluate() -> float:
        data = linearise(series, theta, model, kind, threads)
        return data + (0 if prior is None else reweigh(theta, prior, _SMOOTHING, weights, threads))

    history, previous = [evaluate()], np.empty_like(theta)
    for _ in range(stopping.max_iterations):
        previous[:] = theta
        _relax(theta, model, prior, weights, threads)
        value, slack = evaluate(), stopping.tolerance * max(abs(history[-1]), 1)
        full_step_rose_by = value - history[-1]
        for _ in range(_MAX_HALVINGS):
            if value <= history[-1] or full_step_rose_by <= slack:
                break
            theta += previous
            theta *= 0.5
            value = evaluate()
        if not value <= history[-1]:
            theta[:] = previous
            evaluate()
            return tuple(history), full_step_rose_by <= slack
        history.append(value)
        if abs(full_step_rose_by) <= slack:
            return tuple(history), True
    return tuple(history), False
