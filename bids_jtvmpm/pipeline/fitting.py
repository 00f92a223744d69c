"""Fit the intercepts and R2* as the settings ask."""

from dataclasses import dataclass

from ..errors import InputError
from ..geometry.grid import Grid
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.estatics import fit_estatics
from ..solver.problem import Fit, Series
from ..solver.tuning import choose_lambdas


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fit, its likelihood, and the regularised ``pilot`` from which unbiased values start.

    The unbiased values are a linear step from their start, which must therefore have little noise.
    So a voxel-wise method gets a JTV fit as its pilot, and a regularised fit is its own.
    """

    fit: Fit
    likelihood: str
    pilot: Fit


def _likelihood(plan: Acquisition, series: list[Series], settings: Settings) -> str:
    """Return the likelihood that was asked for, or the one that the known channels allow."""
    counts = {one.channels for one in series}
    if settings.likelihood == "chi" and None in counts:
        raise InputError(
            f"{plan.series[0].images[0]}: --likelihood chi needs the effective number of channels, "
            "and the images do not show their noise floor. Drop the option, or give --channels "
            "the value that is reported for a multi-echo scan with the same coil and acceleration."
        )
    if settings.likelihood != "auto":
        return settings.likelihood
    if None in counts:
        return "gauss"
    return "rice" if counts == {1} else "chi"


def fit_series(
    plan: Acquisition,
    series: list[Series],
    grid: Grid,
    air_in_view: bool,
    settings: Settings,
    threads: int,
) -> Fitted:
    """Return the fit on ``grid``. Any air counts as not observed, unless by plain least squares.

    The air of the ``series`` is spoilt, to save its memory.
    """
    spacing = grid.spacing.tolist()
    lambdas, method, regularised = settings.lambdas, settings.method, settings.regularised
    likelihood = _likelihood(plan, series, settings)
    if isinstance(lambdas, str):
        lambdas = choose_lambdas(series, spacing, method, likelihood, threads)
    pilot = None
    if not regularised:
        pilot = fit_estatics(
            series, spacing, likelihood=likelihood, skip_air=air_in_view, threads=threads
        )
    likelihood = "gauss" if method == "loglin" else likelihood
    fit = fit_estatics(
        series,
        spacing,
        method=method,
        lambdas=lambdas,
        likelihood=likelihood,
        refit=settings.refit,
        skip_air=air_in_view and (regularised or likelihood != "gauss"),
        threads=threads,
        overwrite=True,
    )
    for planned, observed in zip(plan.distinct, fit.observed, strict=True):
        if not observed.any():
            raise InputError(
                f"{planned.images[0]}: has no voxel above the noise within the reference series. "
                "Check its header and --sigma, or leave it out with --bids-filter-file."
            )
    return Fitted(fit, likelihood, pilot or fit)
