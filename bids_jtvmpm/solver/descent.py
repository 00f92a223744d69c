"""The schedule: approximate the data term, improve the parameters, check the objective, repeat."""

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
from .problem import Quadratic, Series, all_aligned

_SWEEPS_BEFORE, _SWEEPS_AFTER = 3, 4  # before and after an iteration's multigrid correction
_MAX_HALVINGS = 6  # of a step that raised the objective
# In a domain of more voxels, the least cost is estimated from one in so many rows.
_MANY_VOXELS, _ONE_ROW_IN = 200_000, 11


@dataclass(frozen=True)
class Stopping:
    """Stop when an iteration lowers the objective by less than ``tolerance`` of its value."""

    tolerance: float
    max_iterations: int


def _improve(
    theta: np.ndarray,
    model: Quadratic,
    prior: Prior | None,
    weights: np.ndarray,
    domain: Domain,
    multigrid: bool,
    threads: int,
) -> None:
    """Lower the data quadratic plus the prior. ``weights`` must be those of ``theta``."""
    if prior is None:
        solve_blocks(theta, model, domain, threads)
        return
    for index in range(_SWEEPS_BEFORE + _SWEEPS_AFTER):
        if multigrid and index == _SWEEPS_BEFORE:
            correct(theta, model, prior, weights, domain.spans, threads)
        renew = index > 0 and prior.total_variation
        sweep(theta, model, prior, weights, domain.spans, threads, renew)


def _least_cost(
    series: Sequence[Series], theta: np.ndarray, model: Quadratic, domain: Domain, threads: int
) -> float:
    """Return about the least value that the chi data term can have.

    The solver stops by the relative change of the objective. Counted from this value, the chi
    objective has the size of the Gaussian one, and so the same tolerance serves both.
    """
    spans = domain.spans.copy()
    if np.count_nonzero(domain.inside) > _MANY_VOXELS and all_aligned(series):
        z, y = np.indices(spans.shape[:2])
        spans[(3 * z + y) % _ONE_ROW_IN > 0] = 0  # staggered, so that no plane is favoured
    sampled_voxels = np.count_nonzero(domain.inside[spans[..., 1] > 0])
    share = sampled_voxels / domain.inside.sum() if sampled_voxels else 1.0
    cost = linearise(series, theta, model, CHI_LEAST, Domain(domain.inside, spans), threads)
    return cost / float(share)


def descend(
    series: Sequence[Series],
    theta: np.ndarray,
    model: Quadratic,
    cost_kind: int,
    prior: Prior | None,
    domain: Domain,
    stopping: Stopping,
    threads: int,
) -> tuple[tuple[float, ...], bool]:
    """Minimise in place from ``theta``, leaving ``model`` linearised at the result.

    Returns the objective at the start and after each iteration, and whether it converged.
    """
    weights = np.zeros(domain.inside.shape, np.float32)  # of the prior; 0 outside the domain
    weights[domain.inside] = 1
    previous = np.zeros(theta.shape, np.float32)
    least = _least_cost(series, theta, model, domain, threads) if cost_kind == CHI else 0

    def evaluate() -> float:
        """Return the objective at ``theta``, and renew the quadratic and the weights there."""
        data = linearise(series, theta, model, cost_kind, domain, threads) - least
        return data + (0 if prior is None else reweigh(theta, prior, weights, domain, threads))

    def shorten_step(value: float, target: float) -> float:
        """Halve the step until the objective is at most ``target``, and return the objective."""
        for _ in range(_MAX_HALVINGS):
            if value <= target:
                break
            blend(theta, previous, 0.5, 0.5, domain, threads)
            value = evaluate()
        return value

    history = [evaluate()]
    multigrid = prior is not None
    for _ in range(stopping.max_iterations):
        before = history[-1]
        blend(previous, theta, 0, 1, domain, threads)
        _improve(theta, model, prior, weights, domain, multigrid, threads)
        value = evaluate()
        converged = abs(value - before) <= stopping.tolerance * max(abs(before), 1)
        if not converged:
            value = shorten_step(value, before)
        if value <= before:
            history.append(value)
        else:  # take the step back
            blend(theta, previous, 0, 1, domain, threads)
            evaluate()
            if not (converged or multigrid):
                break
            multigrid = False  # only the sweeps are sure to descend
        if converged:
            return tuple(history), True
    return tuple(history), False
