"""The schedule: approximate the data term, improve the parameters, check the objective, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .blocks import blend, solve_blocks
from .data.data_term import linearise
from .data.likelihoods import CHI, CHI_LEAST
from .domain import Domain
from .prior.decay_scale import on_prior_scale
from .prior.multigrid import correct
from .prior.penalty import Prior, reweigh
from .prior.sweeps import sweep
from .problem import Quadratic, Series, all_aligned

_SWEEPS_BEFORE, _SWEEPS_AFTER = 3, 4  # before and after an iteration's multigrid correction
_MAX_HALVINGS = 6  # of a step that raised the objective
# If a step and its half both raise a parabola, its minimum lies at most this share of the first
# rise below the start.
_GAIN_PER_RISE = 1 / 8
# If an iteration gains under a tenth of the one before, we take the next to gain a quarter of it.
# That is cautious, unless a series lies on another grid. A strong prior never converges so fast.
_FAST_RATIO, _NEXT_RATIO = 0.1, 0.25
# In a domain of more voxels, the least cost is estimated from one in so many rows.
_MANY_VOXELS, _ONE_ROW_IN = 200_000, 11
_ROW_STAGGER = 3  # rows by which that sample shifts from plane to plane, so that none is favoured


@dataclass(frozen=True)
class Stopping:
    """Stop when an iteration would lower the objective by less than ``tolerance`` of its value."""

    tolerance: float
    max_iterations: int

    def is_negligible(self, change: float, objective: float) -> bool:
        """Tell whether a change of the objective, either way, is too small to matter."""
        return abs(change) <= self.tolerance * max(abs(objective), 1)

    def foresees_end(self, history: Sequence[float]) -> bool:
        """Tell whether the gains shrink so fast that the next one would be negligible."""
        if len(history) < 3:
            return False
        before, last = -np.diff(history[-3:])
        return last < _FAST_RATIO * before and self.is_negligible(_NEXT_RATIO * last, history[-1])


def _improve(
    theta: np.ndarray,
    quadratic: Quadratic,
    prior: Prior | None,
    weights: np.ndarray,
    domain: Domain,
    multigrid: bool,
    threads: int,
) -> None:
    """Lower the data quadratic, which is used up, plus the prior with the weights of ``theta``."""
    if prior is None:
        solve_blocks(theta, quadratic, domain, threads)
        return
    with on_prior_scale(theta, domain, threads, quadratic):
        for index in range(_SWEEPS_BEFORE + _SWEEPS_AFTER):
            if multigrid and index == _SWEEPS_BEFORE:
                correct(theta, quadratic, prior, weights, domain.spans, threads)
            renew = index > 0 and prior.total_variation  # the first sweep finds the weights fresh
            sweep(theta, quadratic, prior, weights, domain.spans, threads, renew)


def _prior_term(
    theta: np.ndarray, prior: Prior | None, weights: np.ndarray, domain: Domain, threads: int
) -> float:
    """Return the prior at ``theta``, and renew its (Z, Y, X) ``weights`` there."""
    if prior is None:
        return 0.0
    with on_prior_scale(theta, domain, threads):
        return reweigh(theta, prior, weights, domain, threads)


def _unit_weights(domain: Domain) -> np.ndarray:
    """Return (Z, Y, X) weights of the prior that are 1 within the domain, and 0 outside."""
    weights = np.zeros(domain.inside.shape, np.float32)
    weights[domain.inside] = 1  # which leaves the memory of the air untouched
    return weights


def denoise(
    theta: np.ndarray, quadratic: Quadratic, prior: Prior, domain: Domain, threads: int
) -> None:
    """Move ``theta`` towards the minimum of a fixed quadratic plus the prior, in place."""
    weights = _unit_weights(domain)
    _prior_term(theta, prior, weights, domain, threads)
    _improve(theta, quadratic, prior, weights, domain, True, threads)


def _least_cost(
    series: Sequence[Series], theta: np.ndarray, quadratic: Quadratic, domain: Domain, threads: int
) -> float:
    """Return about the least value that the chi data term can have.

    The solver stops by the relative change of the objective. Counted from this value, the chi
    objective has the size of the Gaussian one, and so the same tolerance serves both.
    ``quadratic`` serves as work space, and is overwritten.
    """
    spans = domain.spans.copy()
    if np.count_nonzero(domain.inside) > _MANY_VOXELS and all_aligned(series):
        z, y = np.indices(spans.shape[:2])
        spans[(_ROW_STAGGER * z + y) % _ONE_ROW_IN > 0] = 0
    sampled_voxels = np.count_nonzero(domain.inside[spans[..., 1] > 0])
    share = sampled_voxels / domain.inside.sum() if sampled_voxels else 1.0
    cost = linearise(series, theta, quadratic, CHI_LEAST, Domain(domain.inside, spans), threads)
    return cost / float(share)


def descend(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    cost_kind: int,
    prior: Prior | None,
    domain: Domain,
    stopping: Stopping,
    threads: int,
) -> tuple[tuple[float, ...], bool]:
    """Minimise in place from ``theta``, leaving ``quadratic`` linearised at the result.

    Each iteration lowers the quadratic plus the prior. A step that raises the objective itself is
    halved. If that fails, it is taken back and the multigrid correction is given up; if there was
    none, the descent ends.

    Returns the objective at the start and after each iteration, and whether it converged.
    """
    weights = _unit_weights(domain)
    previous_theta = np.zeros(theta.shape, np.float32)
    least_cost = _least_cost(series, theta, quadratic, domain, threads) if cost_kind == CHI else 0

    def evaluate() -> float:
        """Return the objective at ``theta``, and renew the quadratic and the weights there."""
        data_term = linearise(series, theta, quadratic, cost_kind, domain, threads) - least_cost
        return data_term + _prior_term(theta, prior, weights, domain, threads)

    def shorten_step(objective: float, target: float) -> tuple[float, bool]:
        """Halve the step until the objective is at most ``target``, or no halving is worth it.

        Returns the objective, and whether the step proved to have nothing to gain.
        """
        for _ in range(_MAX_HALVINGS):
            if objective <= target:
                break
            most_to_gain = _GAIN_PER_RISE * (objective - target)
            blend(theta, previous_theta, 0.5, 0.5, domain, threads)
            objective = evaluate()
            if objective > target and stopping.is_negligible(most_to_gain, target):
                return objective, True
        return objective, False

    history = [evaluate()]
    multigrid = prior is not None
    for _ in range(stopping.max_iterations):
        previous_objective = history[-1]
        blend(previous_theta, theta, 0, 1, domain, threads)  # a copy, within the domain
        _improve(theta, quadratic, prior, weights, domain, multigrid, threads)
        objective = evaluate()
        converged = stopping.is_negligible(objective - previous_objective, previous_objective)
        needs_halving, nothing_to_gain = objective > previous_objective, False
        if not converged:
            objective, nothing_to_gain = shorten_step(objective, previous_objective)
        if objective <= previous_objective:
            history.append(objective)
            converged |= (
                not needs_halving and all_aligned(series) and stopping.foresees_end(history)
            )
        else:  # take the step back
            blend(theta, previous_theta, 0, 1, domain, threads)
            evaluate()
            if not (converged or multigrid):
                return tuple(history), nothing_to_gain
            multigrid = False  # only the sweeps are sure to descend
        if converged:
            return tuple(history), True
    return tuple(history), False
