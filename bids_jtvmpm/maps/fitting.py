"""Fit the intercepts and R2* by the recipe."""

import dataclasses
from dataclasses import dataclass

from ..errors import InputError
from ..geometry.grid import Grid
from ..planning.plan import Acquisition
from ..solver.problem import Fit, Series
from ..solver.recipe import Recipe
from ..solver.solving import solve
from ..solver.tuning import choose_lambdas


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fit, and the ``pilot`` from which unbiased values start. As a rule they are the same."""

    fit: Fit
    pilot: Fit


def fit_series(
    plan: Acquisition, series: list[Series], grid: Grid, recipe: Recipe, threads: int
) -> Fitted:
    """Return the fit on ``grid``. The air of the ``series`` is spoilt, to save its memory."""
    spacing = grid.spacing.tolist()
    if recipe.lambdas == "auto":
        lambdas = choose_lambdas(series, recipe, spacing, threads)
        recipe = dataclasses.replace(recipe, lambdas=lambdas)
    pilot = recipe.pilot and solve(series, recipe.pilot, spacing, grid.shape, threads)
    fit = solve(series, recipe, spacing, grid.shape, threads, overwrite=True)
    for planned, observed in zip(plan.distinct, fit.observed, strict=True):
        if not observed.any():
            raise InputError(
                f"{planned.images[0]}: has no voxel above the noise within the reference series. "
                "Check its header and --sigma, or leave it out with --bids-filter-file."
            )
    return Fitted(fit, pilot or fit)
