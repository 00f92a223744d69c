"""The schedule: linearise, relax, check that the objective fell, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .blocks import blend, solve_blocks
from .data.data_term import linearise
from .data.likelihoods import CHI, CHI_LEAST
from .domain import Domain
from .prior.multigrid import correct
from .prior.penalty import Prior, reweigh
from .prior.sweeps import sweep
from .problem import Quadratic, Series

_SWEEPS_BEFORE, _SWEEPS_AFTER = 3, 4  # the coarse-grid correction
_MAX_HALVINGS = 6
_MANY, _SAMPLED_ROWS = 200_000, 11


@dataclass(frozen=True)
class Stopping:
    """Stop when an iteration lowers the objective by less than ``tolerance`` of its value."""

    tolerance: float
    max_iterations: int


def _relax(
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior | None,
    weights: np.ndarray,
    domain: Domain,
    coarse: bool,
    threads: int,
) -> None:
    """Lower the data quadratic plus the prior. ``weights`` must be those of ``theta``."""
    if prior is None:
        solve_blocks(theta, model, domain, threads)
        return
    for index in range(_SWEEPS_BEFORE + _SWEEPS_AFTER):
        if coarse and index == _SWEEPS_BEFORE:
            correct(theta, model, prior, weights, domain.spans, threads)
        renew = index > 0 and prior.total_variation
        sweep(theta, model, prior, weights, domain.spans, threads, renew)


def _least_cost(
    series: Sequence[Series], theta: np.ndarray, model: Quadratic, domain: Domain, threads: int
) -> float:
    """Return about the least chi cost. Counted from there, it takes the Gaussian's tolerance."""
    spans = domain.spans.copy()
    if np.count_nonzero(domain.inside) > _MANY and all(one.to_grid is None for one in series):
        depth, height = np.indices(spans.shape[:2])
        spans[(3 * depth + height) % _SAMPLED_ROWS > 0] = 0
    share = np.count_nonzero(domain.inside[spans[..., 1] > 0]) / (domain.inside.sum() or 1)
    sample = Domain(domain.inside, spans)
    return linearise(series, theta, model, CHI_LEAST, sample, threads) / float(share or 1)


def descend(
    series: Sequence[Series],
    theta: np.ndarray,
    model: Quadratic,
    kind: int,
    prior: Prior | None,
    domain: Domain,
    stopping: Stopping,
    threads: int,
) -> tuple[tuple[float, ...], bool]:
    """Minimise in place from ``theta``, leaving ``model`` linearised at the result.

    Returns the objective at the start and after each iteration, and whether it converged.
    """
    weights, previous = np.zeros(domain.inside.shape, np.float32), np.zeros(theta.shape, np.float32)
    weights[domain.inside] = 1
    least = _least_cost(series, theta, model, domain, threads) if kind == CHI else 0

    def evaluate() -> float:
        data = linearise(series, theta, model, kind, domain, threads) - least
        return data + (0 if prior is None else reweigh(theta, prior, weights, domain, threads))

    history, coarse = [evaluate()], prior is not None
    for _ in range(stopping.max_iterations):
        blend(previous, theta, 0, 1, domain, threads)
        _relax(theta, model, prior, weights, domain, coarse, threads)
        value, slack = evaluate(), stopping.tolerance * max(abs(history[-1]), 1)
        full_step_rose_by = value - history[-1]
        for _ in range(_MAX_HALVINGS):
            if value <= history[-1] or full_step_rose_by <= slack:
                break
            blend(theta, previous, 0.5, 0.5, domain, threads)
            value = evaluate()
        if not value <= history[-1]:
            blend(theta, previous, 0, 1, domain, threads)
            evaluate()
            if coarse and not full_step_rose_by <= slack:  # only the sweeps are sure to descend
                coarse = False
                continue
            return tuple(history), full_step_rose_by <= slack
        history.append(value)
        if abs(full_step_rose_by) <= slack:
            return tuple(history), True
    return tuple(history), False
