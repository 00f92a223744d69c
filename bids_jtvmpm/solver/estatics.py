"""The fit on arrays, as the API offers it: check the arguments, prepare the series, and solve."""

from collections.abc import Sequence

import numpy as np

from .data.preparing import prepare_arrays, with_interpolation_weights
from .problem import Fit, Series, Shape
from .recipe import MAX_ITERATIONS, METHODS, PRIORS, TOLERANCE, Entry, Recipe
from .solving import solve

_LIKELIHOODS = ("auto", "gauss", "rice", "chi")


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
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    threads: int = 1,
    overwrite: bool = False,
) -> Fit:
    """Fit ``s = gain · intercept_c · exp(−TE · R2*)`` to all echoes of all series.

    Parameters
    ----------
    series : one per contrast, and any repeats.
    spacing : voxel size of the maps in mm, one value per array axis.
    shape : of the maps; by default that of the first series.
    method : ``jtv`` or ``tikhonov``, or the unregularised ``nlls`` or ``loglin`` (hMRI's WLS1).
    lambdas : prior weights of the log-intercepts and of R2*; by default set by ``spacing``.
    likelihood : ``gauss``, ``rice``, or ``chi``, which needs each series' ``channels``.
        ``auto`` is ``chi`` for the series that have them, and ``gauss`` for the others.
    refit : follow a regularised fit with the guided refit and a Wiener filter.
    resampling : ``model`` keeps a moved series where it is; without a prior, it is resliced by
        third order. ``sinc`` reslices almost without loss, given equal voxels or a point spread.
    skip_air : leave out, as not observed, the voxels that hold nothing but noise.
    tolerance : stop when one more iteration would gain less than this fraction of the objective.
    max_iterations : stop there in any case, with ``converged`` false.
    threads : the result does not depend on their number.
    overwrite : free the memory of the air that is skipped, which spoils it in ``series``.
    """
    _check_options(series, spacing, method, lambdas, likelihood, resampling, refit, threads)
    shape = series[0].shape if shape is None else tuple(map(int, shape))
    if min(shape) < 1 or any(one.to_grid is None and one.shape != shape for one in series):
        raise ValueError(f"a series without to_grid must have the shape of the maps, {shape}")
    entries = [Entry.of(method, resampling, one.same_size, one.point_spread) for one in series]
    recipe = Recipe(
        entries=tuple(entries),
        method=method,
        likelihood=likelihood,
        lambdas=None if lambdas is None else (float(lambdas[0]), float(lambdas[1])),
        refit=refit,
        skip_air=skip_air,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    if resampling == "sinc" and recipe.resampling == "model":
        raise ValueError("sinc resampling needs equal voxels on both grids, or a point_spread")
    prepared = [
        prepare_arrays(one, shape, entry, threads=threads)
        for one, entry in zip(series, entries, strict=True)
    ]
    weighted = with_interpolation_weights(prepared)
    return solve(
        weighted, recipe.settled_by(weighted), spacing, shape, threads, overwrite=overwrite
    )


def _check_options(
    series: Sequence[Series],
    spacing: Sequence[float],
    method: str,
    lambdas: tuple[float, float] | None,
    likelihood: str,
    resampling: str,
    refit: bool,
    threads: int,
) -> None:
    """Raise ValueError for options of ``fit_estatics`` that are invalid, alone or together."""
    if not series or threads < 1:
        raise ValueError("at least one series and one thread are needed")
    if len(spacing) != 3 or not all(0 < h < np.inf for h in spacing):
        raise ValueError(f"spacing must be three positive sizes in mm, not {spacing}")
    if method not in METHODS or likelihood not in _LIKELIHOODS:
        raise ValueError(f"method is one of {METHODS} and likelihood of {_LIKELIHOODS}")
    if resampling not in ("model", "sinc"):
        raise ValueError("resampling is model or sinc")
    if (refit or lambdas is not None) and method not in PRIORS:
        raise ValueError(f"{method} has no prior, so it takes neither lambdas nor refit")
    if lambdas is not None and (len(lambdas) != 2 or not all(0 < v < np.inf for v in lambdas)):
        raise ValueError(f"lambdas must be two positive numbers, not {lambdas}")
    if method == "loglin" and likelihood in ("rice", "chi"):
        raise ValueError("loglin has no Rice or chi likelihood")
    if likelihood == "chi" and not all(one_series.channels for one_series in series):
        raise ValueError("the chi likelihood needs the channels of every series")
