"""Fit one intercept per series and a shared R2*, by any of the four methods."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..kernels.trilinear import pull
from .blocks import solve_blocks
from .coverage import observed
from .data_term import linearise
from .descent import Stopping, descend
from .likelihoods import GAUSS, LOG_ORDINARY, LOG_WEIGHTED, RICE
from .prior import Prior
from .problem import Fit, Quadratic, Series, Shape, has_decay
from .refit import guided_refit

_LIKELIHOODS = {"gauss": GAUSS, "rice": RICE}
# (intercept, decay) for 1 mm voxels. Methods not listed have no prior.
_LAMBDAS_AT_1MM = {"jtv": (250.0, 0.07), "tikhonov": (250.0, 0.05)}
_METHODS = (*_LAMBDAS_AT_1MM, "nlls", "loglin")


def default_lambdas(method: str, spacing: Sequence[float], shape: Shape) -> tuple[float, float]:
    """Return weights that keep the prior's strength per voxel the same at any voxel size."""
    used = [h for h, size in zip(spacing, shape, strict=True) if size > 1] or list(spacing)
    squared = len(used) / sum(1 / h**2 for h in used)
    intercept, decay = _LAMBDAS_AT_1MM[method]
    # Three digits, so that rounding in a header does not give participants different weights.
    return float(f"{intercept * squared:.3g}"), float(f"{decay * squared:.3g}")


def reslice(series: Series, shape: Shape, threads: int = 1) -> Series:
    """Interpolate a series to the grid of the maps, leaving missing voxels out."""
    if series.to_grid is None:
        return series
    from_grid = np.linalg.inv(series.to_grid)
    echoes = np.zeros((len(series.echoes), *shape), np.float32)
    for resliced, echo in zip(echoes, series.echoes, strict=True):
        present = (echo > 0) & np.isfinite(echo)
        share = pull(present, from_grid, shape, threads)
        total = pull(np.where(present, echo, 0), from_grid, shape, threads)
        np.divide(total, share, out=resliced, where=share > 0.5)
    gain = None if series.log_gain is None else pull(series.log_gain, from_grid, shape, threads)
    return dataclasses.replace(series, echoes=echoes, to_grid=None, log_gain=gain, weight=1.0)


def fit_estatics(
    series: Sequence[Series],
    spacing: Sequence[float],
    *,
    shape: Shape | None = None,
    method: str = "jtv",
    lambdas: tuple[float, float] | None = None,
    likelihood: str = "gauss",
    refit: bool = False,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
    threads: int = 1,
) -> Fit:
    """Fit ``s = gain · intercept_c · exp(−TE · R2*)`` to all echoes of all series.

    Parameters
    ----------
    series : one per contrast.
    spacing : voxel size of the maps in mm, one value per array axis.
    shape : of the maps; by default that of the first series.
    method : ``jtv`` or ``tikhonov``, which keep misalignment inside the model, or the
        unregularised ``nlls`` or ``loglin`` (hMRI's WLS1), which reslice.
    lambdas : prior weights of the log-intercepts and of R2*; by default set by ``spacing``.
    likelihood : ``gauss`` or ``rice``.
    refit : follow a regularised fit with the guided refit.
    tolerance : stop when an iteration lowers the objective by less than this fraction.
    max_iterations : stop there in any case, with ``converged`` false.
    threads : the result does not depend on their number.
    """
    _check(series, spacing, method, lambdas, likelihood, refit, threads)
    shape = tuple(shape or series[0].shape)
    if any(one.to_grid is None and one.shape != shape for one in series) or min(shape) < 1:
        raise ValueError(f"a series without to_grid must have the shape of the maps, {shape}")
    decays = has_decay(series)
    if not decays:
        series = [dataclasses.replace(one, echo_times=0 * one.echo_times) for one in series]
    prior = None
    if method in _LAMBDAS_AT_1MM:
        lambdas = lambdas or default_lambdas(method, spacing, shape)
        weights = np.array([lambdas[0]] * len(series) + [lambdas[1] * decays], np.float32)
        prior = Prior(weights, (0.5 / np.square(spacing)).astype(np.float32), method == "jtv")
    else:
        # With no prior, a fit through Ψ would deconvolve the interpolation and amplify noise.
        series = [reslice(one, shape, threads) for one in series]

    theta = np.zeros((*shape[:2], len(series) + 1, shape[2]), np.float32)
    model = Quadratic.zeros(theta.shape)
    # The log-linear costs are quadratic, so one Newton step solves each.
    for kind in (LOG_ORDINARY, LOG_WEIGHTED) if method == "loglin" else (LOG_ORDINARY,):
        linearise(series, theta, model, kind, threads)
        solve_blocks(theta, model, threads)
    history: tuple[float, ...] = ()
    converged = True
    if method != "loglin":
        stopping = Stopping(tolerance, max_iterations)
        history, converged = descend(
            series, theta, model, _LIKELIHOODS[likelihood], prior, stopping, threads
        )
    if refit:
        if likelihood == "gauss":  # the mean log-magnitude has almost no noise-floor bias
            linearise(series, theta, model, LOG_WEIGHTED, threads)
        theta = guided_refit(theta, model, spacing, threads)
    step = np.empty_like(theta)
    solve_blocks(step, model, threads)
    step -= theta
    precision, coupling = np.moveaxis(model.diagonal, 2, 0), np.moveaxis(model.coupling, 2, 0)
    del model
    return Fit(
        _intercepts(theta, series),
        theta[:, :, -1].copy() if decays else None,
        observed(series, shape, threads),
        history,
        converged,
        lambdas,
        precision,
        coupling,
        np.moveaxis(step, 2, 0),
    )


def _intercepts(theta: np.ndarray, series: Sequence[Series]) -> np.ndarray:
    """Return (C, Z, Y, X) signals at TE = 0, in the unit of the echoes."""
    intercepts = np.empty((len(series), *theta[:, :, 0].shape), np.float32)
    for channel, (volume, one) in enumerate(zip(intercepts, series, strict=True)):
        np.exp(np.clip(theta[:, :, channel], -30, 30, out=volume), out=volume)
        volume *= one.sigma
    return intercepts


def _check(
    series: Sequence[Series],
    spacing: Sequence[float],
    method: str,
    lambdas: tuple[float, float] | None,
    likelihood: str,
    refit: bool,
    threads: int,
) -> None:
    if not series or threads < 1:
        raise ValueError("at least one series and one thread are needed")
    if len(spacing) != 3 or not all(0 < h < np.inf for h in spacing):
        raise ValueError(f"spacing must be three positive sizes in mm, not {spacing}")
    if method not in _METHODS or likelihood not in _LIKELIHOODS:
        raise ValueError(f"method is one of {_METHODS} and likelihood of {tuple(_LIKELIHOODS)}")
    if (refit or lambdas is not None) and method not in _LAMBDAS_AT_1MM:
        raise ValueError(f"{method} has no prior, so it takes neither lambdas nor refit")
    if lambdas is not None and (len(lambdas) != 2 or not all(0 < v < np.inf for v in lambdas)):
        raise ValueError(f"lambdas must be two positive numbers, not {lambdas}")
    if method == "loglin" and likelihood != "gauss":
        raise ValueError("loglin has no Rice likelihood")
