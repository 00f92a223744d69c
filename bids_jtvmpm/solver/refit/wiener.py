"""Give back the texture that the refit has smoothed away, by an empirical Wiener filter.

The data of a voxel come down to P images with white noise of SD 1: each contrast's *level*, which
is its signal at its mean echo time, and the common *slope*, R2*. Each is scaled by the root of its
precision. The *predicted* images are those of the refit, and the *measured* ones those of the
quadratic's minimum.

In tiles of 4³ voxels both are turned to cosines, and to the principal axes of the prediction. A
coefficient that is predicted as p keeps the share p² / (p² + noise) of its measured value, where
noise is 1 / ``_LOST_POWER``. The filtered less the predicted images then move the parameters.
"""

import math

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ...kernels.tiles import BATCH, DCT, SIDE, gather, principal_axes, scatter, transform
from ..blocks import solve_blocks
from ..domain import Domain, columns
from ..problem import Quadratic

# In voxels along (Z, Y, X), of the tilings that are averaged. Along each axis, every position of
# the tiles' borders occurs once.
_OFFSETS = ((0, 0, 0), (1, 2, 3), (2, 3, 1), (3, 1, 2))
_LOST_POWER = 1.25  # the true over the predicted power, since the prediction is smoother
# The share of their change that the levels take. Maps take ratios of the levels, in which the
# errors of filter and prediction partly cancel.
_LEVEL_SHARE = f32(0.5)
# Precisions, of a log-level and of R2* (in s²), at which a change is halved. With far less, the
# prediction stays.
_WEAK_LEVEL, _WEAK_SLOPE = f32(0.25), f32(1e-4)
_MAX_LOG_CHANGE = f32(1)  # of an intercept, which thus changes by at most a factor of e


@device
def _slope_precision(
    precision: np.ndarray, quadratic: Quadratic, z: int, y: int, span: range
) -> None:
    """Write the (X,) precision of R2* in row (z, y), in s², with the intercepts left free.

    That is the Schur complement H_rr − Σ_c H_cr² / H_cc, which rounding must not make negative.
    """
    diagonal, coupling = quadratic.diagonal[z, y], quadratic.coupling[z, y]
    for x in span:
        precision[x] = diagonal[-1, x]
    for c in range(len(coupling)):
        for x in span:
            precision[x] = max(precision[x] - coupling[c, x] ** 2 / diagonal[c, x], f32(0))


@kernel
def _to_images(
    start: int,
    stop: int,
    theta: np.ndarray,
    quadratic: Quadratic,
    spans: np.ndarray,
    predicted: np.ndarray,
) -> None:
    """Write the images of ``theta`` to ``predicted``, and the measured ones to ``quadratic.rhs``.

    On entry, ``quadratic.rhs`` holds the parameters at the minimum. All are (Z, Y, P, X).

    A log-level has the precision H_cc = Σ_echoes (signal / σ)², so the predicted level is √H_cc in
    units of its noise. The measured level follows from the change of its logarithm, to first order.
    """
    r = theta.shape[2] - 1  # the row of R2*
    slope_precision = np.empty(theta.shape[3], f32)
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        z = start + plane
        span = columns(spans, z, y)
        point, image = theta[z, y], predicted[z, y]
        measured = quadratic.rhs[z, y]
        _slope_precision(slope_precision, quadratic, z, y, span)
        for c in range(r):
            for x in span:
                minus_mean_time = quadratic.coupling[z, y, c, x] / quadratic.diagonal[z, y, c, x]
                image[c, x] = np.sqrt(quadratic.diagonal[z, y, c, x])
                intercept_change = measured[c, x] - point[c, x]
                decay_change = measured[r, x] - point[r, x]
                log_level_change = intercept_change + minus_mean_time * decay_change
                measured[c, x] = image[c, x] * (f32(1) + log_level_change)
        for x in span:
            predicted_slope = np.sqrt(slope_precision[x]) * point[r, x]
            measured_slope = np.sqrt(slope_precision[x]) * measured[r, x]
            image[r, x] = predicted_slope
            measured[r, x] = measured_slope


@kernel
def _to_parameters(
    start: int,
    stop: int,
    theta: np.ndarray,
    quadratic: Quadratic,
    spans: np.ndarray,
    change: np.ndarray,
) -> None:
    """Move ``theta`` by a ``change`` of its images, which is a sum over the tilings and is used up.

    This undoes the scaling of ``_to_images``, damped where the precision is weak. R2* moves first.
    Each intercept then takes the change of its level, and makes up for what the new R2* does to
    the signal at the mean echo time.
    """
    r = theta.shape[2] - 1  # the row of R2*
    slope_precision = np.empty(theta.shape[3], f32)
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        z = start + plane
        span = columns(spans, z, y)
        point, row_change = theta[z, y], change[z, y]
        per_tiling = f32(1 / len(_OFFSETS))
        _slope_precision(slope_precision, quadratic, z, y, span)
        for x in span:
            precision = slope_precision[x]
            row_change[r, x] *= per_tiling * np.sqrt(precision) / (precision + _WEAK_SLOPE)
            point[r, x] += row_change[r, x]  # now in 1/s
        for c in range(r):
            for x in span:
                precision = quadratic.diagonal[z, y, c, x]
                from_level = _LEVEL_SHARE * per_tiling * row_change[c, x] * np.sqrt(precision)
                from_decay = quadratic.coupling[z, y, c, x] * row_change[r, x]
                log_change = (from_level - from_decay) / (precision + _WEAK_LEVEL)
                point[c, x] += min(max(log_change, -_MAX_LOG_CHANGE), _MAX_LOG_CHANGE)


@device
def _shrink(
    predicted: np.ndarray,
    measured: np.ndarray,
    axes: np.ndarray,
    coefficients: np.ndarray,
    noise_power: f32,
    frequency: int,
) -> None:
    """Replace one ``frequency`` of ``measured`` by its filtered value less the predicted one.

    ``predicted`` and ``measured`` are (P, 64, BATCH) cosine coefficients. ``axes``, (P, P, BATCH),
    holds each tile's principal axes as rows. ``coefficients``, (P + 1, BATCH), is room for the
    filtered value along each axis, and in its last row for the prediction along the present one.
    """
    images = len(axes)
    for axis in range(images):
        filtered, prediction = coefficients[axis], coefficients[images]
        for tile in range(BATCH):
            filtered[tile] = prediction[tile] = 0
        for p in range(images):
            for tile in range(BATCH):
                prediction[tile] += axes[axis, p, tile] * predicted[p, frequency, tile]
                filtered[tile] += axes[axis, p, tile] * measured[p, frequency, tile]
        # Frequency 0 is the tile's mean, which stays as it was measured.
        for tile in range(BATCH if frequency else 0):
            filtered[tile] *= prediction[tile] ** 2 / (prediction[tile] ** 2 + noise_power)
    # Turn back from the principal axes to the images.
    for p in range(images):
        for tile in range(BATCH):
            measured[p, frequency, tile] = -predicted[p, frequency, tile]
        for axis in range(images):
            for tile in range(BATCH):
                measured[p, frequency, tile] += axes[axis, p, tile] * coefficients[axis, tile]


@kernel
def _filter_batches(
    start: int,
    stop: int,
    origins: np.ndarray,
    predicted: np.ndarray,
    measured: np.ndarray,
    noise_power: f32,
    change: np.ndarray,
) -> None:
    """Add the filtered less the predicted images to ``change``, for batches ``start`` to ``stop``.

    The images are (Z, Y, P, X). The tiles at (N, 3) ``origins`` belong to one tiling, so they do
    not overlap, and threads never write to the same voxel.
    """
    images, inverse_dct = predicted.shape[2], DCT.T.copy()
    predicted_tiles = np.zeros((images, SIDE**3, BATCH), f32)
    measured_tiles = np.zeros((images, SIDE**3, BATCH), f32)
    axes = np.empty((images, images, BATCH), f32)
    work = np.empty((images + 1, images + 1, BATCH), f32)
    for batch in range(start, stop):
        batch_origins = origins[batch * BATCH : (batch + 1) * BATCH]
        for tiles, volume in ((predicted_tiles, predicted), (measured_tiles, measured)):
            gather(tiles, volume, batch_origins)
            transform(tiles, DCT)
        principal_axes(axes, predicted_tiles, work)
        for frequency in range(SIDE**3):
            _shrink(predicted_tiles, measured_tiles, axes, work[0], noise_power, frequency)
        transform(measured_tiles, inverse_dct)
        scatter(change, measured_tiles, batch_origins)


def _tile_origins(inside: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    """Return the (N, 3) first indices of the tiles that hold any voxel of (Z, Y, X) ``inside``.

    The tiling begins ``offset`` voxels before the grid, so indices may be negative.
    """
    occupied = inside  # axis by axis, one flag per voxel becomes one per tile
    for axis, shift in enumerate(offset):
        starts = np.arange(-shift, occupied.shape[axis], SIDE).clip(0)
        last = occupied.shape[axis] - 1
        layers = [occupied.take(np.minimum(starts + k, last), axis) for k in range(SIDE)]
        occupied = np.logical_or.reduce(layers)
    return np.ascontiguousarray(SIDE * np.argwhere(occupied) - offset)


def wiener_filter(theta: np.ndarray, quadratic: Quadratic, domain: Domain, threads: int) -> None:
    """Give (Z, Y, P, X) ``theta``, the refit, its texture back, in place.

    ``quadratic`` must be linearised at ``theta``. It is used up: its ``rhs`` is overwritten.
    """
    predicted, change = np.zeros(theta.shape, f32), np.zeros(theta.shape, f32)
    solve_blocks(quadratic.rhs, quadratic, domain, threads)
    spread(_to_images, len(theta), threads, theta, quadratic, domain.spans, predicted)
    measured = quadratic.rhs
    # A tile repeats the voxels of an axis that is too short, and their noise with them.
    copies_per_voxel = np.prod([max(SIDE / size, 1) for size in domain.inside.shape])
    noise_power = f32(copies_per_voxel / _LOST_POWER)
    for offset in _OFFSETS:
        origins = _tile_origins(domain.inside, offset)
        batches = math.ceil(len(origins) / BATCH)
        spread(_filter_batches, batches, threads, origins, predicted, measured, noise_power, change)
    spread(_to_parameters, len(theta), threads, theta, quadratic, domain.spans, change)
