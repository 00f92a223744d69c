"""Give a series less weight where its own R2* disagrees with the others'.

Motion within a series makes ripples that are smooth along its echoes, so a fit's residuals hide
them. They show as differences between the series' own decay rates. A very smooth difference is no
artefact: in real tissue, R2* depends a little on the flip angle.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from scipy import ndimage

from ...geometry.grid import SAME_SIZE, Grid
from ...kernels.trilinear import pull
from ..problem import Series, intercept_indices
from .blurring import blurred_like
from .own_decay import (
    WINDOW_VOXELS,
    BlockFits,
    OwnDecay,
    block_fits,
    block_grid,
    local_mean,
    own_decays,
)

_MAX_BLOCKS = 650_000  # about; in larger images, blocks are taken with gaps between them
_TREND_VOXELS = 16.0  # the SD of the smooth differences that are no artefact
_CHANCE = 1.6  # times the expected variance of a difference, which is still no artefact
_MAX_SQUARED_DIFFERENCE = 60  # times that variance, so that one vessel condemns no region
# Series weigh mixed tissues differently. So their R2* differ by this share of its value, and by
# that share of its range among neighbours.
_SHARE_OF_RATE, _SHARE_OF_RANGE = 0.02, 0.15
_ARTEFACT_FACTOR = 4.0  # on an artefact's variance; the prior averages noise further, but not it
_DISAGREES = 1 / 3  # a series disagrees where it would keep less than this weight
_NOTABLE = 0.08  # the share of the tissue in which it must disagree to be given less weight
# Of R2*. Reslicing coarse voxels leaves artefacts of 2 to 4 %, and a shaken series has over 10 %.
_HARMFUL = 0.06
_LEAST_WEIGHT = 0.01  # of a repeat
_WHOLE_BLOCK = 0.99  # of an interpolated block that must have been fitted
# Series are compared if they share this much of the largest one's tissue. Among the few blocks of a
# dim series that clear the floor, chance would decide whether they disagree.
_LEAST_SHARED = 0.25
_TINY = f32(1e-20)  # keeps a quotient finite where two series do not differ


class Disagreement(NamedTuple):
    """The ``share`` of the tissue in which a series' own R2* disagrees with the others'.

    At high SNR, even the traces of interpolation exceed the noise. So ``harmful_share`` counts
    only where the difference also matters beside R2* itself.
    """

    share: float
    harmful_share: float

    @property
    def notable(self) -> bool:
        """Whether the series' weights are changed at all."""
        return self.share >= _NOTABLE


def _fits_on(blocks: Grid, series: Series, step: int) -> BlockFits:
    """Return a series' fits on the blocks of another, whose voxels have about its size."""
    fits = block_fits(series, step)
    own_blocks = block_grid(series.grid, step)
    if own_blocks.matches(blocks):
        return fits
    to_own_blocks = blocks.indices_in(own_blocks)
    wholly_fitted = pull(fits.tissue, to_own_blocks, blocks.shape) > _WHOLE_BLOCK
    return BlockFits(*(pull(part, to_own_blocks, blocks.shape) * wholly_fitted for part in fits))


def _comparable_decays(fits: Mapping[int, BlockFits], step: int) -> dict[int, OwnDecay]:
    """Return the own R2* of the series that can be compared, in the tissue that all of them show.

    If one series alone were averaged with a neighbouring tissue, such as the scalp's fat, it would
    seem to disagree along that whole border. Those that show the least tissue are left out, until
    the others share enough of it.
    """
    by_size = sorted(fits, key=lambda k: fits[k].tissue.sum(), reverse=True)
    enough = _LEAST_SHARED * fits[by_size[0]].tissue.sum()
    for count in range(len(by_size), 1, -1):
        shared = np.all([fits[k].tissue for k in by_size[:count]], 0)
        if shared.sum() > enough:
            compared = sorted(by_size[:count])
            decays = own_decays([fits[k] for k in compared], shared, step)
            return dict(zip(compared, decays, strict=True))
    return {}


def _with_natural_scatter(decays: Sequence[OwnDecay]) -> list[OwnDecay]:
    """Add to each variance what mixed tissues explain, as the smoothest series shows them."""
    rates = np.min([np.abs(decay.rate) for decay in decays], 0)
    ranges = np.min([ndimage.morphological_gradient(decay.rate, 3) for decay in decays], 0)
    natural = (_SHARE_OF_RATE * rates) ** 2 + (_SHARE_OF_RANGE * ranges) ** 2
    return [OwnDecay(rate, (variance + natural) * (variance > 0)) for rate, variance in decays]


def _compare(first: OwnDecay, second: OwnDecay, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the local variance of two series' difference that noise does not explain.

    Also returns that difference over its expected variance, which is 0 where either is unknown.
    """
    expected_variance = first.variance + second.variance
    both_known = (first.variance > 0) & (second.variance > 0)
    weights = np.divide(1, expected_variance, np.zeros_like(expected_variance), where=both_known)
    difference = first.rate - second.rate
    difference -= local_mean(difference, weights, _TREND_VOXELS / step)
    chi_squared = np.minimum(difference**2 * weights, _MAX_SQUARED_DIFFERENCE)
    excess = local_mean((chi_squared - _CHANCE) * expected_variance, weights, WINDOW_VOXELS / step)
    return np.maximum(excess, 0), difference * weights


def _share_of_first(
    first: OwnDecay, second: OwnDecay, weighted_difference: np.ndarray, step: int
) -> np.ndarray:
    """Return how much of two series' difference is the first one's artefact, from 0 to 1.

    With no third series to judge, the difference belongs to the series that it correlates with.
    """
    both_known, width = weighted_difference != 0, _TREND_VOXELS / step

    def covariance_with(rate: np.ndarray) -> np.ndarray:
        detrended = rate - local_mean(rate, both_known, width)
        return local_mean(weighted_difference * detrended, both_known, width)

    of_first = covariance_with(first.rate)
    of_both = covariance_with(first.rate - second.rate)
    share = of_first / np.maximum(of_both, _TINY)
    return np.clip(3 * share - 1, 0, 1)  # it is noisy, so the one with two thirds takes all


def _artefact_variances(decays: Sequence[OwnDecay], step: int) -> list[np.ndarray]:
    """Return the variance of each series' artefacts: its least excess against any other series."""
    if len(decays) == 2:
        excess, weighted_difference = _compare(decays[0], decays[1], step)
        share = _share_of_first(decays[0], decays[1], weighted_difference, step)
        return [excess * share, excess * (1 - share)]
    indices = range(len(decays))
    excesses = {
        (a, b): _compare(decays[a], decays[b], step)[0]
        for a, b in itertools.combinations(indices, 2)
    }
    return [np.min([excesses[pair] for pair in excesses if k in pair], 0) for k in indices]


def _deserved_weight(decay: OwnDecay, artefact_variance: np.ndarray, step: int) -> np.ndarray:
    """Return the precision of a series' R2* with its artefacts, over that without them."""
    known = decay.variance > 0
    precision = np.divide(1, decay.variance, np.zeros(known.shape, f32), where=known)
    precision = local_mean(precision, known, WINDOW_VOXELS / step)
    return 1 / (1 + _ARTEFACT_FACTOR * artefact_variance * precision)


def _downweighted(
    series: Sequence[Series], k: int, deserved: Mapping[int, np.ndarray], blocks: Grid, threads: int
) -> Series:
    """Return series ``k`` with the weights that it deserves beside the best of the others.

    Against a better repeat it loses weight as a whole. Against other contrasts it loses only its
    decay weight, since nothing else measures its intercept.
    """
    target, contrasts = series[k], intercept_indices(series)
    of_same_contrast = [weight for j, weight in deserved.items() if contrasts[j] == contrasts[k]]
    best_repeat = np.max(of_same_contrast, 0)
    best_of_all = np.max(list(deserved.values()), 0)

    def on_own_grid(weight: np.ndarray) -> np.ndarray:
        """Interpolate what is lost, so that voxels beyond the blocks keep all their weight."""
        return 1 - pull(1 - weight, target.grid.indices_in(blocks), target.shape, threads)

    weight = target.weight
    if len(of_same_contrast) > 1:
        weight = on_own_grid((deserved[k] / best_repeat).clip(_LEAST_WEIGHT)) * target.weight
    decay_weight = on_own_grid(best_repeat / best_of_all)
    return dataclasses.replace(target, weight=weight, decay_weight=decay_weight)


def _judge(
    series: Sequence[Series], compared: Mapping[int, Series], own: Sequence[int], threads: int
) -> Iterator[tuple[int, Series, Disagreement]]:
    """Yield the index, the weighted series and the disagreement of each of the ``own`` series.

    ``compared`` holds these and any others by their index, all brought to one voxel size. A series
    that shows too little tissue is skipped.
    """
    first = compared[own[0]]
    # Blocks have 2×2×2 voxels, so a step of 2 leaves no gaps between them.
    all_blocks = first.grid.size / 8
    step = 2 * max(round((all_blocks / _MAX_BLOCKS) ** (1 / 3)), 1)
    blocks = block_grid(first.grid, step)
    with ThreadPoolExecutor(threads) as pool:
        all_fits = pool.map(lambda one: _fits_on(blocks, one, step), compared.values())
        fits = dict(zip(compared, all_fits, strict=True))
    if not (measured := _comparable_decays(fits, step)):
        return
    decays = dict(zip(measured, _with_natural_scatter([*measured.values()]), strict=True))
    artefacts = dict(zip(decays, _artefact_variances([*decays.values()], step), strict=True))
    deserved = {k: _deserved_weight(decays[k], artefacts[k], step) for k in decays}
    for k in (k for k in own if k in decays):
        tissue = fits[k].tissue
        disagrees = deserved[k][tissue] < _DISAGREES
        harmful = artefacts[k][tissue] > (_HARMFUL * np.median(fits[k].rate[tissue])) ** 2
        disagreement = Disagreement(float(disagrees.mean()), float(np.mean(disagrees & harmful)))
        weighted = series[k]
        if disagreement.notable:
            weighted = _downweighted(series, k, deserved, blocks, threads)
        yield k, weighted, disagreement


def _is_as_fine(series: Series, other: Series) -> bool:
    return bool((series.voxel_sides <= other.voxel_sides * (1 + SAME_SIZE)).all())


def weigh_by_agreement(
    series: Sequence[Series], threads: int
) -> tuple[list[Series], list[Disagreement | None]]:
    """Return the whitened series with less weight where they disagree, and how much each does.

    The series are judged in groups of one voxel size, from the finest on. Finer ones join each
    group, blurred to that size. It takes two series of three echoes to tell. The others get None,
    as does one that shows too little tissue. The first series must lie on the grid of the maps.
    """
    weighted = list(series)
    disagreements: list[Disagreement | None] = [None] * len(series)
    multi_echo = [k for k, one_series in enumerate(series) if len(one_series.echoes) > 2]
    judged: set[int] = set()
    for first in sorted(multi_echo, key=lambda k: round(series[k].voxel_sides.prod(), 2)):
        group = [k for k in multi_echo if _is_as_fine(series[k], series[first])]
        if first in judged or len(group) < 2:
            continue
        compared = {k: series[k] for k in group}
        for k in (k for k in group if not _is_as_fine(series[first], series[k])):
            compared[k] = blurred_like(series[k], series[first], series[0].shape, threads)
        own = [k for k in group if k not in judged]
        judged.update(own)
        for k, weighted_series, disagreement in _judge(series, compared, own, threads):
            weighted[k], disagreements[k] = weighted_series, disagreement
    return weighted, disagreements
