"""Solve a recipe: start, descend, refit, and take the step that undoes the prior."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..kernels.pages import discard_rows
from ..kernels.threads import spread
from .blocks import blend, solve_blocks
from .data.coverage import observed, tissue_voxels
from .data.data_term import linearise
from .data.likelihoods import CHI, GAUSS, LOG_MEASURED, LOG_ORDINARY, LOG_WEIGHTED
from .data.preparing import prepare_arrays
from .descent import Stopping, denoise, descend
from .domain import Domain
from .prior.penalty import Prior
from .problem import Fit, Quadratic, Series, Shape, all_aligned, has_decay, intercept_indices
from .recipe import TRILINEAR, Recipe, default_lambdas
from .refit.guided import guided_refit
from .refit.wiener import wiener_filter

_COARSE = 1.1  # voxels of the maps; a series whose voxels are longer has detail to restore
_RISING_WEIGHTS, _BRIEFLY = (0.01, 0.1), Stopping(tolerance=0, max_iterations=3)
_MAX_LOG = 30  # of an intercept in units of σ, which keeps it finite in single precision


def solve(
    series: Sequence[Series],
    recipe: Recipe,
    spacing: Sequence[float],
    shape: Shape,
    threads: int = 1,
    *,
    overwrite: bool = False,
) -> Fit:
    """Fit series that were prepared by this recipe, to maps of this ``shape``.

    ``spacing`` is their voxel size in mm. ``overwrite`` frees the memory of the air that is
    skipped, which spoils it in ``series``.
    """
    if not has_decay(series):  # the intercepts then keep their T2* weighting
        series = [dataclasses.replace(one, echo_times=0 * one.echo_times) for one in series]
    tissue = tissue_voxels(series, shape, threads) if recipe.skip_air else np.ones(shape, bool)
    cost_kind, series = with_likelihood(series, recipe.likelihood)
    without_repeats = [one_series for one_series in series if one_series.repeats is None]
    prior = lambdas = None
    if recipe.has_prior:
        assert not isinstance(recipe.lambdas, str)
        lambdas = recipe.lambdas or default_lambdas(recipe.method, spacing, shape)
        prior = Prior.of(recipe.method, lambdas, spacing, _voxel_volumes(series), has_decay(series))
    # Interpolation inside the model reaches into the air, which must then have parameters too.
    domain = Domain.of(np.ones(shape, bool) if recipe.interpolates else tissue)
    if overwrite and all_aligned(series):
        _discard_air(series, domain)

    theta = np.zeros((*shape[:2], len(without_repeats) + 1, shape[2]), np.float32)
    quadratic = Quadratic.zeros(theta.shape)
    objective: tuple[float, ...] = ()
    converged = True
    if recipe.as_hmri:
        _fit_logarithms(series, theta, quadratic, domain, (LOG_ORDINARY, LOG_WEIGHTED), threads)
    else:
        _start(series, theta, quadratic, cost_kind, prior, domain, threads)
        stopping = Stopping(recipe.tolerance, recipe.max_iterations)
        objective, converged = descend(
            series, theta, quadratic, cost_kind, prior, domain, stopping, threads
        )
    if recipe.refit:
        cost_kind = _refit(series, theta, quadratic, cost_kind, spacing, domain, threads)
    if recipe.filters:
        linearise(series, theta, quadratic, cost_kind, domain, threads)
        wiener_filter(theta, quadratic, domain, threads)
    if recipe.refit or any(one_series.interpolation_weight < 1 for one_series in series):
        thermal = [dataclasses.replace(one, interpolation_weight=1.0) for one in series]
        linearise(thermal, theta, quadratic, cost_kind, domain, threads)

    # The minimum of the data term's quadratic, less the result, is the step that undoes the prior.
    solve_blocks(quadratic.rhs, quadratic, domain, threads)
    blend(quadratic.rhs, theta, 1, -1, domain, threads)
    is_observed = observed(series, shape, threads)
    is_observed &= tissue
    intercepts, r2star = _intercepts_and_decay(theta, without_repeats, tissue, threads)
    return Fit(
        intercepts=intercepts,
        r2star=r2star if has_decay(series) else None,
        observed=is_observed,
        objective=objective,
        converged=converged,
        lambdas=lambdas,
        precision=np.moveaxis(quadratic.diagonal, 2, 0),
        coupling=np.moveaxis(quadratic.coupling, 2, 0),
        step=np.moveaxis(quadratic.rhs, 2, 0),
    )


def _discard_air(series: Sequence[Series], domain: Domain) -> None:
    """Free the rows of the echoes and of the gains that lie wholly outside the domain."""
    unused = domain.spans[..., 0] == domain.spans[..., 1]
    for one_series in series:
        for volume in (*one_series.echoes, one_series.log_gain):
            if volume is not None:
                discard_rows(volume, unused)


def _voxel_volumes(series: Sequence[Series]) -> list[float]:
    """Return for each contrast the volume of its smallest voxels, in voxels of the maps."""
    volumes = np.array([one_series.voxel_sides.prod() for one_series in series])
    contrasts = np.array(intercept_indices(series))
    return [volumes[contrasts == contrast].min() for contrast in np.unique(contrasts)]


def with_likelihood(series: Sequence[Series], likelihood: str) -> tuple[int, list[Series]]:
    """Return the kind of cost, and the series with the channels that it takes."""
    if likelihood == "rice":
        return CHI, [dataclasses.replace(one_series, channels=1.0) for one_series in series]
    if likelihood == "chi":
        return CHI, list(series)
    return GAUSS, [dataclasses.replace(one_series, channels=None) for one_series in series]


def _fit_logarithms(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    domain: Domain,
    cost_kinds: Sequence[int],
    threads: int,
) -> None:
    """Set ``theta`` to a straight line through the logarithms of each voxel's echoes.

    One line is fitted for each of ``cost_kinds``, and ``quadratic`` is left as that of the last.
    These costs are quadratic, so one Newton step solves each. A point spread would spoil that, and
    is replaced by interpolation.
    """
    shape = domain.inside.shape
    series = [
        prepare_arrays(one, shape, TRILINEAR, threads=threads) if one.point_spread else one
        for one in series
    ]
    for cost_kind in cost_kinds:
        linearise(series, theta, quadratic, cost_kind, domain, threads)
        solve_blocks(theta, quadratic, domain, threads)


def _start(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    cost_kind: int,
    prior: Prior | None,
    domain: Domain,
    threads: int,
) -> None:
    """Set ``theta`` near the minimum, by a line through the logarithms.

    Weighted by the measured power, that line's cost resembles the data term, so the prior can act
    on it already. Across grids, such weights would let bright voxels bleed into dark ones.
    """
    if prior and all_aligned(series):
        _fit_logarithms(series, theta, quadratic, domain, (LOG_MEASURED,), threads)
        denoise(theta, quadratic, prior, domain, threads)
    else:
        _fit_logarithms(series, theta, quadratic, domain, (LOG_ORDINARY,), threads)
        _restore_detail(series, theta, quadratic, cost_kind, prior, domain, threads)


def _restore_detail(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    cost_kind: int,
    prior: Prior | None,
    domain: Domain,
    threads: int,
) -> None:
    """Let the prior shape the detail that coarse series do not see, in place.

    The bound on their Hessian holds that detail back as firmly as what they do see, so that it
    would take a hundred iterations. It moves in a few while these series have little weight.
    """
    is_coarse = [one_series.voxel_sides.max() > _COARSE for one_series in series]
    for weight in _RISING_WEIGHTS if any(is_coarse) else ():
        weakened = [
            dataclasses.replace(one_series, interpolation_weight=weight) if coarse else one_series
            for one_series, coarse in zip(series, is_coarse, strict=True)
        ]
        descend(weakened, theta, quadratic, cost_kind, prior, domain, _BRIEFLY, threads)


def _refit(
    series: Sequence[Series],
    theta: np.ndarray,
    quadratic: Quadratic,
    cost_kind: int,
    spacing: Sequence[float],
    domain: Domain,
    threads: int,
) -> int:
    """Replace the regularised ``theta`` by its refit, in place, and return the kind of its cost.

    ``quadratic`` must be linearised at ``theta``, and is used up.
    """
    if cost_kind == GAUSS:
        # The mean of a logarithm has almost no bias from the floor of one channel.
        cost_kind = LOG_WEIGHTED
        linearise(series, theta, quadratic, cost_kind, domain, threads)
    refitted = guided_refit(theta, quadratic, spacing, domain, threads)
    blend(theta, refitted, 0, 1, domain, threads)
    return cost_kind


def _intercepts_and_decay(
    theta: np.ndarray, series: Sequence[Series], tissue: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (C, Z, Y, X) intercepts in the unit of the echoes, and R2*. Both are 0 in air."""
    intercepts = np.zeros((len(series), *tissue.shape), np.float32)
    r2star = np.zeros(tissue.shape, np.float32)

    def convert(start: int, stop: int) -> None:
        for z in range(start, stop):
            if not tissue[z].any():  # memory that is never touched costs nothing
                continue
            for contrast, one_series in enumerate(series):
                log_intercept = np.clip(theta[z, :, contrast], -_MAX_LOG, _MAX_LOG)
                intercept = np.exp(log_intercept) * np.float32(one_series.sigma)
                np.multiply(intercept, tissue[z], out=intercepts[contrast, z])
            np.multiply(theta[z, :, -1], tissue[z], out=r2star[z])

    spread(convert, len(theta), threads)
    return intercepts, r2star
