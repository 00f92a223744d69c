"""Fit one intercept per series and a shared R2*, by any of the four methods."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..kernels.threads import spread
from .blocks import blend, solve_blocks
from .data.coverage import above_floor, observed
from .data.data_term import linearise
from .data.likelihoods import CHI, GAUSS, LOG_ORDINARY, LOG_WEIGHTED
from .data.preparing import reslice
from .data.whitening import whiten
from .descent import Stopping, descend
from .domain import Domain
from .prior.penalty import Prior
from .problem import Fit, Quadratic, Series, Shape, has_decay
from .refit.guided import guided_refit
from .refit.wiener import wiener_filter

_LIKELIHOODS = ("auto", "gauss", "rice", "chi")
# (intercept, decay) for 1 mm voxels. Methods not listed have no prior.
_LAMBDAS_AT_1MM = {"jtv": (275.0, 0.077), "tikhonov": (270.0, 0.054)}
_METHODS = (*_LAMBDAS_AT_1MM, "nlls", "loglin")


def default_lambdas(method: str, spacing: Sequence[float], shape: Shape) -> tuple[float, float]:
    """Return weights that keep the prior's strength per voxel the same at any voxel size."""
    used = [h for h, size in zip(spacing, shape, strict=True) if size > 1] or list(spacing)
    squared = len(used) / sum(1 / h**2 for h in used)
    intercept, decay = _LAMBDAS_AT_1MM[method]
    # Three digits, so that rounding in a header does not give participants different weights.
    return float(f"{intercept * squared:.3g}"), float(f"{decay * squared:.3g}")


def fit_estatics(
    series: Sequence[Series],
    spacing: Sequence[float],
    *,
    shape: Shape | None = None,
    method: str = "jtv",
    lambdas: tuple[float, float] | None = None,
    likelihood: str = "auto",
    refit: bool = False,
    resampling: str = "model",
    skip_air: bool = False,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
    threads: int = 1,
) -> Fit:
    """Fit ``s = gain · intercept_c · exp(−TE · R2*)`` to all echoes of all series.

    Parameters
    ----------
    series : one per contrast, and any repeats.
    spacing : voxel size of the maps in mm, one value per array axis.
    shape : of the maps; by default that of the first series.
    method : ``jtv`` or ``tikhonov``, which keep misalignment inside the model, or the
        unregularised ``nlls`` or ``loglin`` (hMRI's WLS1), which reslice.
    lambdas : prior weights of the log-intercepts and of R2*; by default set by ``spacing``.
    likelihood : ``gauss``, ``rice``, or ``chi``, which needs each series' ``channels``.
        ``auto`` is ``chi`` if they are given, and else ``gauss``.
    refit : follow a regularised fit with the guided refit and a Wiener filter.
    resampling : ``sinc`` reslices first, almost without loss. It needs equal voxels on all grids.
    skip_air : leave out, as not observed, the voxels that hold nothing but noise.
    tolerance : stop when an iteration lowers the objective by less than this fraction.
    max_iterations : stop there in any case, with ``converged`` false.
    threads : the result does not depend on their number.
    """
    _check(series, spacing, method, lambdas, likelihood, refit, threads)
    shape = tuple(shape or series[0].shape)
    if any(one.to_grid is None and one.shape != shape for one in series) or min(shape) < 1:
        raise ValueError(f"a series without to_grid must have the shape of the maps, {shape}")
    if resampling not in ("model", "sinc"):
        raise ValueError("resampling is model or sinc")
    decays, series = has_decay(series), [whiten(one) for one in series]
    if not decays:
        series = [dataclasses.replace(one, echo_times=0 * one.echo_times) for one in series]
    # With no prior, a fit through Ψ would deconvolve the interpolation and amplify noise.
    if resampling == "sinc" or method not in _LAMBDAS_AT_1MM:
        series = [reslice(one, shape, resampling == "sinc", threads) for one in series]
    distinct = [one for one in series if one.repeats is None]
    prior = None
    if method in _LAMBDAS_AT_1MM:
        lambdas = lambdas or default_lambdas(method, spacing, shape)
        weights = np.array([lambdas[0]] * len(distinct) + [lambdas[1] * decays], np.float32)
        prior = Prior(weights, (0.5 / np.square(spacing)).astype(np.float32), method == "jtv")

    tissue = above_floor(series, shape, threads) if skip_air else np.ones(shape, bool)
    aligned = all(one.to_grid is None for one in series)  # else Ψ would reach into the air
    domain = Domain.of(tissue if aligned else np.ones(shape, bool))
    kind, series = with_likelihood(series, "gauss" if method == "loglin" else likelihood)
    theta = np.zeros((*shape[:2], len(distinct) + 1, shape[2]), np.float32)
    model = Quadratic.zeros(theta.shape)
    # The log-linear costs are quadratic, so one Newton step solves each.
    for start in (LOG_ORDINARY, LOG_WEIGHTED) if method == "loglin" else (LOG_ORDINARY,):
        linearise(series, theta, model, start, domain, threads)
        solve_blocks(theta, model, domain, threads)
    history: tuple[float, ...] = ()
    converged = True
    if method != "loglin":
        stopping = Stopping(tolerance, max_iterations)
        history, converged = descend(series, theta, model, kind, prior, domain, stopping, threads)
    if refit:
        if kind == GAUSS:  # the mean log-magnitude has almost no noise-floor bias
            kind = LOG_WEIGHTED
            linearise(series, theta, model, kind, domain, threads)
        theta = guided_refit(theta, model, spacing, domain, threads)
        if aligned:  # else the Hessian is only a bound, and the images have no white noise
            linearise(series, theta, model, kind, domain, threads)
            wiener_filter(theta, model, domain, threads)
        linearise(series, theta, model, kind, domain, threads)

    solve_blocks(model.rhs, model, domain, threads)
    blend(model.rhs, theta, 1, -1, domain, threads)
    step, precision, coupling = (np.moveaxis(part, 2, 0) for part in model)
    flags = observed(series, shape, threads)
    flags &= tissue
    intercepts, r2star = _unpack(theta, distinct, tissue, threads)
    return Fit(
        intercepts,
        r2star if decays else None,
        flags,
        history,
        converged,
        lambdas,
        precision,
        coupling,
        step,
    )


def with_likelihood(series: Sequence[Series], likelihood: str) -> tuple[int, list[Series]]:
    """Return the kind of cost, and the series with the channels that it takes."""
    if likelihood == "rice":
        return CHI, [dataclasses.replace(one, channels=1.0) for one in series]
    if likelihood != "gauss" and all(one.channels for one in series):
        return CHI, list(series)
    return GAUSS, [dataclasses.replace(one, channels=None) for one in series]


def _unpack(
    theta: np.ndarray, series: Sequence[Series], tissue: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (C, Z, Y, X) signals at TE = 0 in the unit of the echoes, and R2*; 0 in air."""
    intercepts = np.zeros((len(series), *tissue.shape), np.float32)
    r2star = np.zeros(tissue.shape, np.float32)

    def unpack(start: int, stop: int) -> None:
        for z in (z for z in range(start, stop) if tissue[z].any()):
            for channel, one in enumerate(series):
                level = np.exp(np.clip(theta[z, :, channel], -30, 30)) * np.float32(one.sigma)
                np.multiply(level, tissue[z], out=intercepts[channel, z])
            np.multiply(theta[z, :, -1], tissue[z], out=r2star[z])

    spread(unpack, len(theta), threads)
    return intercepts, r2star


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
        raise ValueError(f"method is one of {_METHODS} and likelihood of {_LIKELIHOODS}")
    if (refit or lambdas is not None) and method not in _LAMBDAS_AT_1MM:
        raise ValueError(f"{method} has no prior, so it takes neither lambdas nor refit")
    if lambdas is not None and (len(lambdas) != 2 or not all(0 < v < np.inf for v in lambdas)):
        raise ValueError(f"lambdas must be two positive numbers, not {lambdas}")
    if method == "loglin" and likelihood in ("rice", "chi"):
        raise ValueError("loglin has no Rice or chi likelihood")
    if likelihood == "chi" and not all(one.channels for one in series):
        raise ValueError("the chi likelihood needs the channels of every series")
