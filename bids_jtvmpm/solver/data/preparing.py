"""Bring a series to the grid of the maps, with all that belongs to its voxels."""

import dataclasses

import numpy as np

from ...kernels.shears import move_rigidly
from ...kernels.trilinear import pull
from ..problem import Series, Shape


def _trilinear(volume: np.ndarray, matrix: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Interpolate between the voxels that are present."""
    present = (volume > 0) & np.isfinite(volume)
    share = pull(present, matrix, out.shape, threads)
    total = pull(np.where(present, volume, 0), matrix, out.shape, threads)
    mean = np.divide(total, share, np.zeros_like(total), where=share > 0.5)
    out[:] = mean if out.dtype.kind == "f" else np.rint(mean)


def reslice_echoes(
    echoes: np.ndarray, to_grid: np.ndarray, out: np.ndarray, sinc: bool, threads: int
) -> None:
    """Fill (E, Z, Y, X) ``out``, which may be ``echoes``; ``to_grid`` maps their indices to its."""
    from_grid = np.linalg.inv(to_grid)
    if sinc:
        move_rigidly(echoes, from_grid, out, threads)
        return
    for resliced, echo in zip(out, echoes, strict=True):
        _trilinear(echo, from_grid, resliced, threads)


def reslice(series: Series, shape: Shape, sinc: bool = False, threads: int = 1) -> Series:
    """Return a series of one σ on the grid of the maps, by windowed sinc or else trilinearly."""
    if series.to_grid is None:
        return series
    echoes = np.empty((len(series.echoes), *shape), np.float32)
    values = series.echoes * np.float32(series.quantum) if series.quantum else series.echoes
    reslice_echoes(values, series.to_grid, echoes, sinc, threads)
    from_grid = np.linalg.inv(series.to_grid)

    def smooth(field: np.ndarray | None, beyond: float) -> np.ndarray | None:
        return None if field is None else pull(field - beyond, from_grid, shape, threads) + beyond

    return dataclasses.replace(
        series,
        echoes=echoes,
        quantum=None,
        to_grid=None,
        log_gain=smooth(series.log_gain, 0),
        weight=smooth(series.weight, 1) if np.ndim(series.weight) else 1.0,
        decay_weight=smooth(series.decay_weight, 1),
    )
