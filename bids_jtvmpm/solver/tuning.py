"""Choose λ by how well a fit predicts echoes that it has not seen, on a few boxes of tissue."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np

from ..geometry.box import Box
from ..geometry.grid import IDENTITY, Grid
from ..geometry.outline import bright
from .data.cropping import crop
from .data.data_term import linearise
from .domain import Domain
from .problem import Fit, Quadratic, Series
from .recipe import Recipe, default_lambdas
from .solving import solve, with_likelihood

_BOX_SHAPE = (12, 32, 64)  # in voxels, with long rows, which vectorise
_MAX_BOXES = 6
_MAX_SHARE = 1 / 14  # of all voxels; the search takes about a dozen fits
_FILLED = 0.9  # of the tissue in the fullest box, which a box must hold too
_STEP = 2.5  # the factor between two λ that are tried
_MAX_STEPS = 4  # away from the default, in each direction


def _boxes(reference: Series) -> list[Box]:
    """Return a few boxes that are spread over the tissue, and hold little air."""
    grid = Grid(reference.shape, IDENTITY)
    sides = np.minimum(_BOX_SHAPE, grid.shape)
    spare = grid.shape - sides
    # The tiling is centred: what no whole box covers is split between the two ends of each axis.
    starts = [range(gap % side // 2, gap + 1, side) for gap, side in zip(spare, sides, strict=True)]
    corners = np.array(list(product(*starts)))
    tiling = [Box.between(first, first + sides, grid) for first in corners]
    tissue = bright(reference.echoes[0])
    tissue_shares = np.array([tissue[box.slices].mean() for box in tiling])
    filled = np.flatnonzero(tissue_shares >= _FILLED * tissue_shares.max())
    box_count = int(np.clip(_MAX_SHARE * grid.size // sides.prod(), 1, _MAX_BOXES))
    # Of so many equal runs of the filled boxes, take the middle of each.
    middles = (np.arange(box_count) + 0.5) * len(filled) / box_count
    evenly_spread = np.unique(middles.astype(int))
    return [tiling[k] for k in filled[evenly_spread]]


def _split(series: Series) -> tuple[Series, Series]:
    """Return the echoes that are fitted, and the one that is held out.

    That is the last, whose prediction depends most on R2*. If two others would not remain, all
    are fitted, and the held-out echoes are missing.
    """
    if len(series.echoes) < 3:
        return series, dataclasses.replace(series, echoes=np.zeros_like(series.echoes))

    def only(which: np.ndarray) -> Series:
        times = series.echo_times[which]
        return dataclasses.replace(series, echoes=series.echoes[which], echo_times=times)

    is_last = np.arange(len(series.echoes)) == np.argmax(series.echo_times)
    return only(~is_last), only(is_last)


def _held_out_cost(fit: Fit, held_out: Sequence[Series], likelihood: str) -> float:
    """Return the data term of held-out echoes, at the parameters of a fit to the others."""
    without_repeats = [one_series for one_series in held_out if one_series.repeats is None]
    log_intercepts = [
        np.log(intercept / one_series.sigma)
        for intercept, one_series in zip(fit.intercepts, without_repeats, strict=True)
    ]
    theta = np.ascontiguousarray(np.stack([*log_intercepts, np.asarray(fit.r2star)], 2), np.float32)
    cost_kind, series = with_likelihood(held_out, likelihood)
    everywhere = Domain.of(np.ones(fit.intercepts.shape[1:], bool))
    return linearise(series, theta, Quadratic.zeros(theta.shape), cost_kind, everywhere, 1)


def _lowest_point(cost: Callable[..., float]) -> np.ndarray:
    """Return where a function of two numbers is lowest, near (0, 0).

    Along each axis in turn, whole steps go downhill, and a parabola then finds the fraction.
    """
    point, fraction = np.zeros(2), np.zeros(2)
    for axis, unit in enumerate(np.eye(2)):
        for direction in (unit, -unit):
            while abs(point[axis]) < _MAX_STEPS and cost(*(point + direction)) < cost(*point):
                point = point + direction
        fraction[axis] = _vertex(cost(*(point - unit)), cost(*point), cost(*(point + unit)))
    return point + fraction


def choose_lambdas(
    series: Sequence[Series], recipe: Recipe, spacing: Sequence[float], threads: int
) -> tuple[float, float]:
    """Return the (intercept, decay) weights that best predict held-out echoes.

    The series must be prepared, the first on the grid of the maps, and some with three echoes.
    """
    if series[0].to_grid is not None or all(len(one_series.echoes) < 3 for one_series in series):
        raise ValueError("choosing lambdas needs an aligned first series, and three echoes")
    default = np.array(default_lambdas(recipe.method, spacing, series[0].shape))
    splits_by_box = [
        [_split(crop(one_series, box)) for one_series in series] for box in _boxes(series[0])
    ]

    @functools.cache
    def total_cost(*steps: float) -> float:
        """Return the held-out cost of all boxes, with each λ so many steps from its default."""
        lambdas = tuple(default * _STEP ** np.array(steps))
        trial = dataclasses.replace(recipe, lambdas=lambdas, refit=False, skip_air=False)

        def cost_in_box(splits: list[tuple[Series, Series]]) -> float:
            fitted, held_out = zip(*splits, strict=True)
            fit = solve(fitted, trial, spacing, fitted[0].shape)
            return _held_out_cost(fit, held_out, recipe.likelihood)

        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(cost_in_box, splits_by_box))

    intercept, decay = default * _STEP ** _lowest_point(total_cost)
    return float(f"{intercept:.3g}"), float(f"{decay:.3g}")


def _vertex(before: float, at: float, after: float) -> float:
    """Return the offset of the lowest point of the parabola through three equally spaced values.

    It is in steps from the middle one, and at most half a step. With no lowest point, it is 0.
    """
    curvature = before - 2 * at + after
    if curvature > 0:
        return float(np.clip((before - after) / (2 * curvature), -0.5, 0.5))
    return 0.0
