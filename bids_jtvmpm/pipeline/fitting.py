"""Fit the intercepts and R2* as the settings ask."""

import numpy as np

from ..dataset.plan import Acquisition
from ..errors import InputError
from ..settings import Settings
from ..solver.estatics import fit_estatics
from ..solver.problem import Fit, Series
from ..solver.tuning import choose_lambdas
from ..space.volume import Grid

_AIR = 2.0  # times σ; the magnitude of pure noise averages 1.25


def fit_series(
    plan: Acquisition, series: list[Series], grid: Grid, settings: Settings, threads: int
) -> Fit:
    """Return the fit on ``grid``. After a regularised one, air counts as not observed."""
    spacing, lambdas = grid.spacing.tolist(), settings.lambdas
    if isinstance(lambdas, str):
        lambdas = choose_lambdas(series, spacing, settings.method, settings.likelihood, threads)
    fit = fit_estatics(
        series,
        spacing,
        method=settings.method,
        lambdas=lambdas,
        likelihood=settings.likelihood,
        refit=settings.refit,
        threads=threads,
    )
    for planned, observed in zip(plan.series, fit.observed, strict=True):
        if not observed.any():
            raise InputError(
                f"{planned.images[0]}: has no usable voxel within the reference series. Check its "
                "header, or leave it out with --bids-filter-file."
            )
    if fit.lambdas:  # the prior would smooth the noise in air into what looks like tissue
        gain = 1 if series[0].log_gain is None else np.exp(series[0].log_gain)
        audible = [
            s0 * gain > _AIR * one.sigma for s0, one in zip(fit.intercepts, series, strict=True)
        ]
        np.logical_and(fit.observed, np.any(audible, axis=0), out=fit.observed)
    return fit
