"""Each series' own R2*, fitted to blocks of 2×2×2 voxels and smoothed, with its variance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ...geometry.grid import Grid
from ...geometry.masks import eroded
from ...geometry.separable import blurred
from ...kernels.compilation import kernel
from ...noise.floor import floor_power
from ..problem import Series, Shape

# Ripples from motion have the size of a few voxels, whatever that is in mm. These are the SDs, in
# voxels, of a ripple, and of the window over which their strength is taken.
RIPPLE_VOXELS, WINDOW_VOXELS = 1.6, 7.0
_LEAST_SNR = 4.0  # of the first echo; below it, a block's own R2* is too noisy to judge by
_RIM_VOXELS = 4  # at the edge of the tissue, blocks mix it with air
_LEAST_SCATTER = 0.05  # in σ², so that noise-free data have a variance too
_LEAST_LOCAL_WEIGHT = 1e-6  # of the highest smoothed weight; with less, there is no local mean
_IMPULSE_BLOCKS = 9  # per side, which holds all of the blur of a ripple
_TINY = f32(1e-20)  # keeps a quotient finite far from the tissue


class BlockFits(NamedTuple):
    """The log-linear fit to each block of a series. All its values are 0 outside the tissue.

    Attributes
    ----------
    rate : R2* in 1/s.
    precision : of that rate, in s², if the noise is as expected.
    scatter : the variance of the residuals in σ², which tells what the noise really is, however
        correlated between voxels.
    """

    rate: np.ndarray
    precision: np.ndarray
    scatter: np.ndarray

    @property
    def tissue(self) -> np.ndarray:
        """The flags of the blocks that were fitted."""
        return self.precision > 0


class OwnDecay(NamedTuple):
    """A series' own R2* in 1/s for each block, and its variance, which is 0 where unknown."""

    rate: np.ndarray
    variance: np.ndarray


def block_grid(grid: Grid, step: int) -> Grid:
    """Return the grid of the blocks that begin every ``step`` voxels."""
    counts = tuple(math.ceil(size / step) for size in grid.shape)
    centre = 0.5 * (np.array(grid.shape) > 1)  # of the first block, between its two voxels
    return grid.regridded(counts, centre, np.full(3, step))


def _blur(values: np.ndarray, width: float) -> np.ndarray:
    """Smooth finite values by a Gaussian with an SD of ``width`` blocks."""
    return blurred(values, np.full(3, width))


def local_mean(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """Return the weighted mean within an SD of ``width`` blocks, or 0 far from any weight."""
    total = _blur(values * weights, width)
    local_weight = _blur(weights, width)
    known = local_weight > _LEAST_LOCAL_WEIGHT * local_weight.max()
    return np.divide(total, local_weight, np.zeros_like(total), where=known)


@kernel
def _block_powers(echoes: np.ndarray, scale: f32, step: int, powers: np.ndarray) -> None:
    """Write the (E, z, y, x) powers of the blocks, or NaN where a voxel is missing.

    ``scale`` turns the echoes into units of σ. A block begins every ``step`` voxels, and repeats
    the last voxel at the border.
    """
    _, depth, height, width = echoes.shape
    four_rows = np.empty(width, f32)
    for echo, z, y in np.ndindex(powers.shape[:3]):
        four_rows[:] = 0
        for dz, dy in ((0, 0), (0, 1), (1, 0), (1, 1)):
            row = echoes[echo, min(z * step + dz, depth - 1), min(y * step + dy, height - 1)]
            for x in range(width):
                signal = f32(row[x]) * scale
                four_rows[x] += signal * signal if signal > 0 else f32(np.nan)
        for x in range(powers.shape[3]):
            total = four_rows[x * step] + four_rows[min(x * step + 1, width - 1)]
            powers[echo, z, y, x] = total / f32(8)


def _fit_log_linear(powers: np.ndarray, floor: f32, times: np.ndarray) -> BlockFits:
    """Fit a straight line to the log-signals of each of (E, N) powers, in units of σ²."""
    signal_powers = powers - floor
    weights = signal_powers**2 / (signal_powers + floor / 2)  # 1 / variance of the logarithm

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (weights * values).sum(0) / weights.sum(0)

    times, logs = centred(times[:, None]), centred(np.log(signal_powers) / 2)
    precision = (weights * times**2).sum(0)
    rate = (-(weights * times * logs).sum(0) / precision).astype(f32)
    scatter = (weights * (logs + rate * times) ** 2).sum(0) / (len(times) - 2)
    return BlockFits(rate, precision, scatter)


def _variance_kept_by_blur(shape: Shape, width: float) -> float:
    """Return the share of the variance of white noise that remains after ``_blur``."""
    impulse = np.zeros([min(size, _IMPULSE_BLOCKS) for size in shape], f32)
    impulse[tuple(size // 2 for size in impulse.shape)] = 1
    return float(np.square(_blur(impulse, width)).sum())


def block_fits(series: Series, step: int) -> BlockFits:
    """Return the fits to a whitened series of three or more echoes, on its ``block_grid``.

    Each block is fitted that stands clear of the floor, away from the rim of the tissue.
    """
    shape = block_grid(series.grid, step).shape
    powers = np.empty((len(series.echoes), *shape), f32)
    scale = f32(1 / series.stored_sigma)
    _block_powers(series.echoes, scale, step, powers)
    floor = f32(floor_power(series.channels or 1))
    judged = (powers[0] > floor + _LEAST_SNR**2) & (powers > floor).all(0)
    rim_blocks = max(_RIM_VOXELS // step, 1)
    judged = eroded(judged, rim_blocks)

    rate, precision, scatter = np.zeros((3, *shape), f32)
    fitted = _fit_log_linear(np.stack([echo[judged] for echo in powers]), floor, series.echo_times)
    rate[judged], precision[judged], scatter[judged] = fitted
    return BlockFits(rate, precision, scatter)


def own_decays(all_fits: Sequence[BlockFits], tissue: np.ndarray, step: int) -> list[OwnDecay]:
    """Average each series' rates over a ripple, in the blocks flagged as ``tissue``.

    All series weigh the blocks alike, by the least of their precisions. With weights of its own,
    each would lean to the tissue that is bright in it, and they would differ along every border.
    The variance is that of the average, scaled by the local scatter about the fits.
    """
    ripple_blocks = RIPPLE_VOXELS / step
    weights = np.min([fits.precision for fits in all_fits], 0) * tissue
    total = np.maximum(_blur(weights, ripple_blocks), _TINY)
    kept_by_blur = _variance_kept_by_blur(tissue.shape, ripple_blocks)

    def averaged(values: np.ndarray) -> np.ndarray:
        return _blur(values * weights, ripple_blocks) / total

    def own_decay(fits: BlockFits) -> OwnDecay:
        scatter = local_mean(fits.scatter, tissue, WINDOW_VOXELS / step).clip(_LEAST_SCATTER)
        variance = averaged(weights / np.maximum(fits.precision, _TINY)) * kept_by_blur / total
        return OwnDecay(averaged(fits.rate), scatter * variance * tissue)

    return [own_decay(fits) for fits in all_fits]
