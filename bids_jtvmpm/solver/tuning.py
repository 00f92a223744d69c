"""Choose λ by how well a fit predicts echoes that it has not seen, on a few blocks."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .data.cropping import crop, slices
from .data.data_term import linearise
from .data.whitening import whiten
from .domain import Domain
from .estatics import default_lambdas, fit_estatics, with_likelihood
from .problem import Quadratic, Series

_BLOCK = (12, 32, 64)  # long rows, which vectorise
_MAX_BLOCKS = 6
_MAX_SHARE = 1 / 14  # of all voxels; the search takes about a dozen fits
_STEP = 2.5
_MAX_STEPS = 4


def _blocks(reference: Series) -> list[np.ndarray]:
    """Return (2, 3) first and end indices of blocks spread over the tissue."""
    size = np.minimum(_BLOCK, reference.shape)
    spare = np.array(reference.shape) - size
    starts = [range(gap % side // 2, gap + 1, side) for gap, side in zip(spare, size, strict=True)]
    boxes = [np.array([first, first + size]) for first in itertools.product(*starts)]
    first_echo = reference.echoes[0]
    floors = [
        np.percentile(np.nan_to_num(first_echo[slices(box)][::2, ::2, ::2]), 10) for box in boxes
    ]
    inside = [box for box, low in zip(boxes, floors, strict=True) if low >= max(floors) / 2]
    wanted = int(np.clip(_MAX_SHARE * first_echo.size // size.prod(), 1, _MAX_BLOCKS))
    inside = inside or boxes
    return [
        inside[k] for k in sorted({int((k + 0.5) * len(inside) / wanted) for k in range(wanted)})
    ]


def _split(series: Series) -> tuple[Series, Series]:
    """Hold out the last echo, whose prediction depends most on R2*, if two others remain."""
    count = len(series.echoes)
    if count < 3:
        return series, dataclasses.replace(series, echoes=np.zeros_like(series.echoes))
    held = np.arange(count) == np.argmax(series.echo_times)
    train, test = (
        dataclasses.replace(
            series, echoes=series.echoes[which], echo_times=series.echo_times[which]
        )
        for which in (~held, held)
    )
    return train, test


def choose_lambdas(
    series: Sequence[Series], spacing: Sequence[float], method: str, likelihood: str, threads: int
) -> tuple[float, float]:
    """Return the (intercept, decay) weights that best predict held-out echoes.

    The first series must lie on the grid of the maps, and some series must have three echoes.
    """
    if series[0].to_grid is not None or all(len(one.echoes) < 3 for one in series):
        raise ValueError("choosing lambdas needs an aligned first series, and three echoes")
    folds = [[_split(whiten(crop(one, box))) for one in series] for box in _blocks(series[0])]
    start = np.array(default_lambdas(method, spacing, series[0].shape))

    def held_out_cost(fold: list[tuple[Series, Series]], lambdas: tuple[float, float]) -> float:
        train, test = zip(*fold, strict=True)
        fit = fit_estatics(train, spacing, method=method, lambdas=lambdas, likelihood=likelihood)
        distinct = (one for one in train if one.repeats is None)
        levels = [np.log(s0 / one.sigma) for s0, one in zip(fit.intercepts, distinct, strict=True)]
        theta = np.ascontiguousarray(np.stack([*levels, np.asarray(fit.r2star)], 2), np.float32)
        kind, held = with_likelihood(test, likelihood)
        everywhere = Domain.of(np.ones(train[0].shape, bool))
        return linearise(held, theta, Quadratic.zeros(theta.shape), kind, everywhere, 1)

    @functools.cache
    def cost(*steps: float) -> float:
        lambdas = tuple(start * _STEP ** np.array(steps))
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(held_out_cost, folds, itertools.repeat(lambdas)))

    point, refinement = np.zeros(2), np.zeros(2)
    for axis, unit in enumerate(np.eye(2)):
        for direction in (unit, -unit):
            while abs(point[axis]) < _MAX_STEPS and cost(*point + direction) < cost(*point):
                point = point + direction
        refinement[axis] = _vertex(*(cost(*point + k * unit) for k in (-1, 0, 1)))
    intercept, decay = start * _STEP ** (point + refinement)
    return float(f"{intercept:.3g}"), float(f"{decay:.3g}")


def _vertex(before: float, at: float, after: float) -> float:
    """Return the offset of the lowest point of the parabola through three equally spaced values."""
    curvature = before - 2 * at + after
    return float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature > 0 else 0.0
