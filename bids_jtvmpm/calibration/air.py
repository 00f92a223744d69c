"""What the darkest part of a series says about its noise.

A sum of squares over L channels with no signal has mean 2Lσ² and variance 4Lσ⁴, so their ratio
gives L with no knowledge of σ. A weak ghost changes that ratio only in the second order.
"""

from dataclasses import dataclass

import numpy as np

_DARKEST = 3  # percent of the patches; choosing by the mean does not bias the ratio
_NEARLY = 4.0  # times the least power
_ROUNDED = 0.45  # if one value is commoner, rounding has taken the noise away
_COMPLETE = 0.9  # with more zeros, the air is masked or rounded away
_OUTLYING = 12  # times a patch's lower spread; brighter voxels are tissue that reaches into it
_STEADY = 0.04  # air keeps its level from echo to echo, and tissue decays by more
_GHOSTS = 0.25  # of the tissue's decay, which ghosts may lend to air


@dataclass(frozen=True, eq=False)
class Air:
    """The patches that may be air.

    ``power`` is the mean square in the darkest of them, and ``typical`` in all. ``darkness`` is
    their magnitude over the tissue's. ``values`` is a sample of voxels from the darkest.
    """

    channels: float
    power: float
    typical: float
    darkness: float
    darkest: np.ndarray
    values: np.ndarray

    @property
    def sigma(self) -> float:
        """σ in the darkest air."""
        return float(np.sqrt(self.power / (2 * max(self.channels, 1))))


def _ratio(power: np.ndarray) -> float:
    """Return the median of mean² / variance over the patches of (E, patches, voxels) squares."""
    if len(power) > 1:  # differences between echoes are blind to anything that stands still
        variance = np.nanmean(np.diff(power, axis=0) ** 2, (0, 2)) / 2
    else:
        variance = np.nanvar(power, (0, 2), ddof=1)
    return float(np.median(np.nanmean(power, (0, 2)) ** 2 / np.maximum(variance, 1e-30)))


def find_air(patches: np.ndarray, squares: np.ndarray, level: float) -> Air | None:
    """Return the air of (E, patches, voxels) magnitudes, in units of the tissue's ``level``.

    ``squares``, (E, patches), are their mean squares.
    Returns None if the darkest patches decay or are rounded away, or there are no whole ones.
    """
    whole = np.flatnonzero((patches[0] > 0).mean(1) >= _COMPLETE)
    if len(whole) < 4 or patches.shape[2] < 30:
        return None
    voxels = np.einsum("epv,epv->pv", patches, patches)[whole] / len(patches)
    low, middle = np.sort(voxels)[:, [patches.shape[2] // 6, patches.shape[2] // 2]].T[..., None]
    quiet = (voxels > 0) & (voxels <= middle + _OUTLYING * (middle - low))
    power = (voxels * quiet).sum(1) / quiet.sum(1)
    dark = power <= _NEARLY * np.percentile(power, 2)
    count = max(min(max(len(whole) * _DARKEST // 100, 12), dark.sum() // 2), 2)
    chosen = np.argsort(power, kind="stable")[: count : count // 1000 + 1]
    sample = np.where(quiet[chosen], patches[:, whole[chosen]], 0).astype(float)
    sample = sample[:, (sample > 0).mean(2).min(0) > 0.4]
    if not sample.size:
        return None
    sample[sample <= 0] = np.nan
    means = np.nanmean(sample, 2)
    changes, half = np.log(means[0] / means[-1]), np.sqrt(len(means[0])) / 2
    decay = np.log(squares[0].sum() / squares[-1].sum()) / 2
    if abs(np.median(changes)) > max(_STEADY, _GHOSTS * decay) + changes.std() / half:
        return None
    if (
        np.unique(first := sample[0][sample[0] > 0], return_counts=True)[1].max()
        > _ROUNDED * first.size
    ):
        return None
    least, values = float(np.median(np.nanmean(sample**2, (0, 2)))), first * level
    typical = max(float(np.median(power[dark])), least) * level**2
    return Air(_ratio(sample**2), least * level**2, typical, least**0.5, whole[chosen], values)
