"""Measure a series patch by patch: its thermal variance, its air, and its nearness to the floor."""

from dataclasses import dataclass

import numpy as np

from ..space.volume import DIM, Grid
from . import thermal
from .air import Air, find_air
from .patches import Patches

_LEAST = 1e-4  # of the signal, so that noise-free data still give a finite fit
_WELL_POSED = 0.15  # the least weight of a patch; air has none
_AIR_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Survey:
    """One series, patch by patch, in units of its tissue ``level``.

    ``variance`` is 0 where it is not known, ``nearness`` is the mean of 1/x², and ``bright``
    marks the patches that the series' σ is quoted for. ``steady`` is the mean of x² in the
    patches that do not decay, and else 0.
    """

    tiles: Patches
    level: float
    echoes: int
    variance: np.ndarray
    nearness: np.ndarray
    bright: np.ndarray
    steady: np.ndarray
    air: Air | None

    def sigmas(self, channels: float, with_air: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's σ in the unit of the images, and its weight."""
        variance, weight = thermal.undo_floor(self.variance, self.nearness, channels)
        weight *= variance > 0
        posed = self.tiles.median(np.where(variance > 0, weight, 0.2))
        posed = np.minimum(posed, weight) > min(_WELL_POSED, weight.max() / 2)
        weight *= posed if posed.any() else 1
        if with_air:  # there the variance says little, and the floor itself gives σ
            silent = (self.steady > 0) & (weight == 0)
            variance = np.where(silent, self.steady / (2 * channels), variance)
            weight[silent] = _AIR_WEIGHT
        return np.sqrt(variance).clip(_LEAST) * self.level, weight

    def spread(self, channels: float) -> np.ndarray:
        """Return the lowest decile and the median of σ in the tissue."""
        sigmas, weight = self.sigmas(channels)
        known = self.bright & (weight > 0)
        return np.percentile(sigmas[known if known.any() else self.bright], [10, 50])


def _steady_power(tiles: Patches, squares: np.ndarray) -> np.ndarray:
    """Return the mean of (E, patches) ``squares`` where the echoes do not decay, and else 0."""
    half = len(squares) // 2
    if len(squares) < thermal.MIN_ECHOES:
        return 0 * squares[0]
    decay = np.log((squares[:half].sum(0) + 1e-30) / (squares[-half:].sum(0) + 1e-30))
    steady = np.abs(tiles.median(decay)) < 0.03
    return np.where(steady & (np.abs(decay) < 0.2), squares.mean(0), 0)


def _tissue_level(first: np.ndarray) -> float:
    """Return about the median, weighted by power so that a high floor counts for little."""
    values = np.sort(first.ravel()[:: first.size // 100_000 + 1].astype(float).clip(0))
    weights = np.cumsum(
        np.minimum(values, np.percentile(values, 99)) ** 2 if values.any() else values
    )
    return float(values[np.searchsorted(weights, 0.4 * weights[-1])] or first.max())


def survey(echoes: np.ndarray, grid: Grid) -> Survey:
    """Measure (E, Z, Y, X) echoes."""
    tiles = Patches.on(grid)
    patches = np.empty((len(echoes), tiles.grid.size, tiles.voxels), np.float32)
    for own, echo in zip(patches, echoes, strict=True):
        np.maximum(tiles.cut(echo), 0, out=own)
    level = _tissue_level(patches[0]) or float(echoes[0].max())
    patches /= np.float32(level)
    squares = np.einsum("epv,epv->ep", patches, patches).astype(float) / patches.shape[2]
    air = find_air(patches, squares, level)
    steady = _steady_power(tiles, squares) * ((patches[0] > 0).mean(1) > 0.9)
    # Air may be suppressed, so it is left out, unless a threshold would cut into its noise.
    lit = patches[0] > (0 if air and air.darkness > DIM / 3 else DIM)
    usable = lit & (patches > 0).all(0)
    enough = usable.sum(1) >= min(max(30, 4 * len(echoes)), usable.sum(1).max())
    usable &= enough[:, None]
    if len(echoes) >= thermal.MIN_ECHOES and patches.shape[2] > 2 * len(echoes):
        variance = thermal.across_echoes(patches, usable)
    else:
        variance = thermal.across_voxels(echoes, grid.spacing, tiles) / level**2
        if air and np.median(variance[air.darkest]) > 0 and air.darkness < 0.5:
            # Air shows how much of the noise the differences keep, which zero-filling lowers.
            kept = np.median(variance[air.darkest]) / np.var(air.values / level)
            variance /= kept if kept < 0.7 else 1
        solid = (
            tiles.cut(echoes[0])
            > max(DIM, 2 * air.darkness if air and air.darkness < 0.4 else 0) * level
        ).mean(1)
        variance *= enough & (solid >= min(0.9, solid.max()))
    power, count = np.einsum("epv,epv->pv", patches, patches) / len(echoes), usable.sum(1).clip(1)
    nearness = np.divide(1, power, np.zeros_like(power), where=usable).sum(1) / count
    brightness = (patches[0] * usable).sum(1) / usable.shape[1]
    bright = brightness >= min(
        max(0.5, 1.3 * air.darkness if air and air.darkness < 0.6 else 0), brightness.max()
    )
    return Survey(tiles, level, len(echoes), variance, nearness, bright, steady, air)
