"""Find where a series' own decay disagrees with the others', as motion within it makes it do.

Such artefacts are smooth along the echoes, so a fit's residuals hide them. They show between the
series' own decay rates, once these are smoothed over a few voxels. A very smooth difference
is no artefact: in real tissue, R2* depends a little on the flip angle.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from scipy import ndimage

from ...kernels.compilation import kernel
from ...kernels.threads import spread
from ...kernels.trilinear import pull
from ..problem import Series, Shape, intercept_indices

_MAX_BLOCKS = 1_000_000  # in larger images, only every second block is taken
_GRAIN, _WINDOW, _TREND = (
    1.6,
    7.0,
    16.0,
)  # SD in voxels: of artefacts, their extent, and real trends
_CHANCE = 1.6  # of the variance that noise explains
# Series weigh mixed tissues differently. So they differ by this much of R2*, and of its local
# range.
_NATURAL, _MIXING = 0.02, 0.15
_CAUTION = 4.0  # the prior averages noise further away, but not artefacts
_LEAST_SNR = 4.0
_NOTABLE = 0.08  # the share of the tissue in which a series must lose two thirds of its say


class _Decay(NamedTuple):
    """A series' own R2* per block, and its variance; both 0 where there is no tissue."""

    rate: np.ndarray
    variance: np.ndarray


class Disagreement(NamedTuple):
    """The share of the tissue in which a series keeps under a third of its say."""

    share: float

    @property
    def notable(self) -> bool:
        """Whether the series' weights are changed at all."""
        return self.share >= _NOTABLE


@kernel
def _block_powers(
    start: int, stop: int, echoes: np.ndarray, scale: f32, steps: np.ndarray, powers: np.ndarray
) -> None:
    """Write the (E, z, y, x) mean squares of the blocks, or NaN where a voxel is missing."""
    _, depth, height, width = echoes.shape
    line = np.empty(width, f32)
    for echo, z, y in np.ndindex(len(echoes), stop - start, powers.shape[2]):
        line[:] = 0
        for dz, dy in ((0, 0), (0, 1), (1, 0), (1, 1)):
            row = echoes[
                echo,
                min((z + start) * steps[0] + dz, depth - 1),
                min(y * steps[1] + dy, height - 1),
            ]
            for x in range(width):
                signal = f32(row[x]) * scale
                line[x] += signal * signal if signal > 0 else f32(np.nan)
        for x in range(powers.shape[3]):
            pair = line[x * steps[2]] + line[min(x * steps[2] + 1, width - 1)]
            powers[echo, z + start, y, x] = pair / f32(8)


def _blocks(shape: Shape, step: int) -> tuple[Shape, np.ndarray]:
    """Return the shape of the grid of blocks, and the matrix from its indices to the voxels'."""
    matrix = np.diag([step, step, step, 1.0])
    matrix[:3, 3] = 0.5 * (np.array(shape) > 1)
    return tuple(-(-size // step) for size in shape), matrix


def _own_decay(series: Series, step: int, threads: int) -> _Decay:
    """Fit each block log-linearly. Its residuals give the noise, however correlated."""
    shape = _blocks(series.shape, step)[0]
    powers = np.empty((len(series.echoes), *shape), f32)
    scale = f32((series.quantum or 1) / series.sigma)
    spread(_block_powers, shape[0], threads, series.echoes, scale, np.full(3, step), powers)
    floor = f32(2 * (series.channels or 1))
    tissue = (powers[0] > floor + _LEAST_SNR**2) & (powers > floor).all(0)
    tissue &= ndimage.binary_erosion(tissue, iterations=4 // step or 1, border_value=1)
    signal, times = powers[:, tissue] - floor, series.echo_times[:, None]
    weights, logs = signal**2 / (signal + floor / 2), np.log(signal) / 2
    times, logs = (v - (weights * v).sum(0) / weights.sum(0) for v in (times, logs))
    precision = (weights * times**2).sum(0)
    rate, weight, scatter = np.zeros((3, *shape), f32)
    rate[tissue], weight[tissue] = -(weights * times * logs).sum(0) / precision, precision
    scatter[tissue] = (weights * (logs + rate[tissue] * times) ** 2).sum(0) / (len(times) - 2)
    total = np.maximum(_blur(weight, _GRAIN / step), f32(1e-20))
    impulse = np.zeros([min(size, 9) for size in shape], f32)
    impulse[tuple(size // 2 for size in impulse.shape)] = 1
    kept = np.square(_blur(impulse, _GRAIN / step)).sum()  # of the variance, by smoothing
    rate = _blur(rate * weight, _GRAIN / step) / total
    noise = _local_mean(scatter, tissue, _WINDOW / step).clip(0.05) * kept / total
    return _Decay(rate, noise * tissue)


def _blur(values: np.ndarray, width: float) -> np.ndarray:
    """Smooth with an SD of ``width`` blocks; two boxes are quicker than a wide Gaussian."""
    if width < 2:
        return ndimage.gaussian_filter(values, width, truncate=2.5, output=f32)
    size = 2 * round(1.2 * width) + 1
    return ndimage.uniform_filter(ndimage.uniform_filter(values, size, output=f32), size)


def _local_mean(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    total, share = (_blur(part, width) for part in (values * weights, weights.astype(f32)))
    return np.divide(total, share, np.zeros_like(total), where=share > 1e-6 * share.max())


def _excess(first: _Decay, second: _Decay, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the local variance of a pair's difference beyond chance, and difference/variance."""
    both, expected = (first.variance > 0) & (second.variance > 0), first.variance + second.variance
    weights = np.divide(1, expected, np.zeros_like(expected), where=both)
    difference = first.rate - second.rate
    difference -= _local_mean(difference, weights, _TREND / step)
    # Bounded, so that a vessel or an edge does not condemn its surroundings.
    beyond = (np.minimum(difference**2 * weights, 60) - _CHANCE) * expected
    return np.maximum(_local_mean(beyond, weights, _WINDOW / step), 0), difference * weights


def _blame(first: _Decay, second: _Decay, scaled_difference: np.ndarray, step: int) -> np.ndarray:
    """Return the first's share in the difference of two series, with no third to judge."""
    both = scaled_difference != 0
    own, whole = (
        _local_mean(
            scaled_difference * (rate - _local_mean(rate, both, _TREND / step)), both, _TREND / step
        )
        for rate in (first.rate, first.rate - second.rate)
    )
    # The share is noisy, so the one with two thirds of it takes all.
    return np.clip(3 * own / np.maximum(whole, f32(1e-20)) - 1, 0, 1)


def _with_natural_scatter(decays: Sequence[_Decay]) -> list[_Decay]:
    """Add to each variance what anatomy explains, as the smoothest series shows it."""
    rates = np.min([np.abs(one.rate) for one in decays], 0)
    ranges = np.min([ndimage.morphological_gradient(one.rate, 3) for one in decays], 0)
    natural = (_NATURAL * rates) ** 2 + (_MIXING * ranges) ** 2
    return [_Decay(rate, (variance + natural) * (variance > 0)) for rate, variance in decays]


def _artefacts(decays: Sequence[_Decay], step: int) -> list[np.ndarray]:
    """Return each series' artefact variance: its least excess against any other series."""
    if len(decays) == 2:
        excess, scaled = _excess(decays[0], decays[1], step)
        share = _blame(decays[0], decays[1], scaled, step)
        return [excess * share, excess * (1 - share)]
    indices = range(len(decays))
    pairs = {
        (a, b): _excess(decays[a], decays[b], step)[0]
        for a, b in itertools.combinations(indices, 2)
    }
    return [np.min([v for pair, v in pairs.items() if k in pair], 0) for k in indices]


def weigh_by_agreement(
    series: Sequence[Series], threads: int
) -> tuple[list[Series], list[Disagreement | None]]:
    """Return the series with less say where they disagree, and how much each does.

    A series with a repeat loses weight as a whole, and any other only in R2*. It takes two series
    of three echoes to tell. Each must have one σ, and the first lie on the grid of the maps.
    """
    judged = [k for k, one in enumerate(series) if len(one.echoes) > 2]
    result, found = list(series), list[Disagreement | None]([None] * len(series))
    if len(judged) < 2:
        return result, found
    step = 2 * max(round((np.prod(series[0].shape) / 8 / _MAX_BLOCKS) ** (1 / 3) + 0.2), 1)
    shape, to_voxels = _blocks(series[0].shape, step)
    to_blocks, decays = {}, []
    for k in judged:
        one, own = series[k], _own_decay(series[k], step, threads)
        to_blocks[k] = np.linalg.inv(to_voxels) @ (
            np.eye(4) if one.to_grid is None else one.to_grid
        )
        if one.to_grid is not None:
            matrix = np.linalg.inv(to_blocks[k] @ _blocks(one.shape, step)[1])
            whole = pull(own.variance > 0, matrix, shape) > 0.99
            own = _Decay(*(pull(part, matrix, shape) * whole for part in own))
        decays.append(own)

    decays = _with_natural_scatter(decays)
    artefacts, tissues = _artefacts(decays, step), [one.variance > 0 for one in decays]
    says = {}
    for k, decay, artefact, tissue in zip(judged, decays, artefacts, tissues, strict=True):
        precision = _local_mean(
            np.divide(1, decay.variance, np.zeros(shape, f32), where=tissue), tissue, _WINDOW / step
        )
        says[k] = 1 / (1 + _CAUTION * artefact * precision)
    best, contrasts = np.max(list(says.values()), 0), intercept_indices(series)
    for k, tissue in zip(judged, tissues, strict=True):
        if not tissue.any():
            continue
        share = float(np.mean(says[k][tissue] < 1 / 3))
        found[k] = own_part = Disagreement(share)
        if not own_part.notable:
            continue
        twins = [says[j] for j in judged if contrasts[j] == contrasts[k]]
        among_twins = np.max(twins, 0)
        lost = {"decay_weight": 1 - among_twins / best}
        if len(twins) > 1:
            lost["weight"] = 1 - (says[k] / among_twins).clip(0.01)
        maps: dict[str, Any] = {
            name: 1 - pull(v, to_blocks[k], series[k].shape, threads) for name, v in lost.items()
        }
        maps["weight"] = maps.get("weight", 1) * series[k].weight
        result[k] = dataclasses.replace(series[k], **maps)
    return result, found
