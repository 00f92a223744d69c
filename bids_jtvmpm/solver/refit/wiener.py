"""Give back the texture that the refit has smoothed away, by an empirical Wiener filter.

The data of a voxel come down to P images with white noise of SD 1: each series' level at its
mean echo time, and the common slope. In tiles of 4³ voxels they are turned to the principal axes
of the refit's prediction, and to cosines. A coefficient that is predicted as p keeps the share
p² / (p² + 1) of its measured value.
"""

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ...kernels.tiles import BATCH, DCT, SIDE, gather, principal_axes, scatter, transform
from ..blocks import solve_blocks
from ..domain import Domain, columns
from ..problem import Quadratic

_OFFSETS = ((0, 0, 0), (1, 2, 3), (2, 3, 1), (3, 1, 2))  # of the tilings that are averaged
_LOST_POWER = 1.25  # the prediction is smoother than the truth
# Maps take ratios of the levels, in which the errors of filter and prediction partly cancel.
_LEVEL_SHARE = f32(0.5)
_WEAK_LEVEL, _WEAK_SLOPE = f32(0.25), f32(1e-4)  # with less precision, the prediction stays


@device
def _slope_precision(schur: np.ndarray, model: Quadratic, z: int, y: int, span: range) -> None:
    diagonal, coupling = model.diagonal[z, y], model.coupling[z, y]
    for x in span:
        schur[x] = diagonal[-1, x]
    for c in range(len(coupling)):
        for x in span:
            schur[x] = max(schur[x] - coupling[c, x] ** 2 / diagonal[c, x], f32(0))


@kernel
def _to_images(
    start: int,
    stop: int,
    theta: np.ndarray,
    model: Quadratic,
    spans: np.ndarray,
    predicted: np.ndarray,
) -> None:
    """Write the images of ``theta``, and turn the minimum that ``model.rhs`` holds into images."""
    r, schur = theta.shape[2] - 1, np.empty(theta.shape[3], f32)
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        z, span = start + plane, columns(spans, start + plane, y)
        point, best, image = theta[z, y], model.rhs[z, y], predicted[z, y]
        _slope_precision(schur, model, z, y, span)
        for c in range(r):
            for x in span:
                lever = model.coupling[z, y, c, x] / model.diagonal[z, y, c, x]
                image[c, x] = np.sqrt(model.diagonal[z, y, c, x])
                change = best[c, x] - point[c, x] + lever * (best[r, x] - point[r, x])
                best[c, x] = image[c, x] * (f32(1) + change)
        for x in span:
            image[r, x], best[r, x] = (
                np.sqrt(schur[x]) * point[r, x],
                np.sqrt(schur[x]) * best[r, x],
            )


@kernel
def _to_parameters(
    start: int,
    stop: int,
    theta: np.ndarray,
    model: Quadratic,
    spans: np.ndarray,
    change: np.ndarray,
) -> None:
    """Move ``theta`` by a ``change`` of its images, summed over the tilings."""
    r, schur = theta.shape[2] - 1, np.empty(theta.shape[3], f32)
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        z, span = start + plane, columns(spans, start + plane, y)
        point, total, share = theta[z, y], change[z, y], f32(1 / len(_OFFSETS))
        _slope_precision(schur, model, z, y, span)
        for x in span:
            total[r, x] *= share * np.sqrt(schur[x]) / (schur[x] + _WEAK_SLOPE)
            point[r, x] += total[r, x]
        for c in range(r):
            for x in span:
                precision = model.diagonal[z, y, c, x]
                level = (
                    _LEVEL_SHARE * share * total[c, x] * np.sqrt(precision)
                    - model.coupling[z, y, c, x] * total[r, x]
                )
                point[c, x] += min(max(level / (precision + _WEAK_LEVEL), f32(-1)), f32(1))


@device
def _shrink(
    predicted: np.ndarray,
    measured: np.ndarray,
    axes: np.ndarray,
    kept: np.ndarray,
    noise: f32,
    k: int,
) -> None:
    """Replace frequency ``k`` of ``measured`` by its filtered value less the predicted one."""
    count = len(axes)
    for axis in range(count):
        along, expected = kept[axis], kept[count]
        for n in range(BATCH):
            along[n] = expected[n] = 0
        for p in range(count):
            for n in range(BATCH):
                expected[n] += axes[axis, p, n] * predicted[p, k, n]
                along[n] += axes[axis, p, n] * measured[p, k, n]
        for n in range(BATCH if k else 0):  # the mean stays as it was measured
            along[n] *= expected[n] ** 2 / (expected[n] ** 2 + noise)
    for p in range(count):
        for n in range(BATCH):
            measured[p, k, n] = -predicted[p, k, n]
        for axis in range(count):
            for n in range(BATCH):
                measured[p, k, n] += axes[axis, p, n] * kept[axis, n]


@kernel
def _filter_batches(
    first: int,
    last: int,
    origins: np.ndarray,
    predicted: np.ndarray,
    measured: np.ndarray,
    noise: f32,
    change: np.ndarray,
) -> None:
    count, inverse = predicted.shape[2], DCT.T.copy()
    pilot, data = np.zeros((count, SIDE**3, BATCH), f32), np.zeros((count, SIDE**3, BATCH), f32)
    axes, work = np.empty((count, count, BATCH), f32), np.empty((count + 1, count + 1, BATCH), f32)
    for batch in range(first, last):
        own = origins[batch * BATCH : (batch + 1) * BATCH]
        for tiles, volume in ((pilot, predicted), (data, measured)):
            gather(tiles, volume, own)
            transform(tiles, DCT)
        principal_axes(axes, pilot, work)
        for k in range(SIDE**3):
            _shrink(pilot, data, axes, work[0], noise, k)
        transform(data, inverse)
        scatter(change, data, own)


def _origins(inside: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    """Return the (N, 3) first indices of the tiles that hold any of the domain."""
    for axis, shift in enumerate(offset):
        starts = np.arange(-shift, inside.shape[axis], SIDE).clip(0)
        last = inside.shape[axis] - 1
        parts = (inside.take(np.minimum(starts + k, last), axis) for k in range(SIDE))
        inside = np.logical_or.reduce(list(parts))
    return np.ascontiguousarray(SIDE * np.argwhere(inside) - offset)


def wiener_filter(theta: np.ndarray, model: Quadratic, domain: Domain, threads: int) -> None:
    """Improve (Z, Y, P, X) ``theta`` in place. ``model`` is linearised there, and is used up."""
    predicted, change = np.zeros(theta.shape, f32), np.zeros(theta.shape, f32)
    solve_blocks(model.rhs, model, domain, threads)
    spread(_to_images, len(theta), threads, theta, model, domain.spans, predicted)
    # A tile repeats the voxels of an axis that is too short, and their noise with them.
    noise = f32(np.prod([max(SIDE / size, 1) for size in domain.inside.shape]) / _LOST_POWER)
    for offset in _OFFSETS:
        origins = _origins(domain.inside, offset)
        batches = -(-len(origins) // BATCH)
        spread(_filter_batches, batches, threads, origins, predicted, model.rhs, noise, change)
    spread(_to_parameters, len(theta), threads, theta, model, domain.spans, change)
