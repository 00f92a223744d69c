"""Prepare a series for the fit: whiten it, and reslice it to the grid of the maps.

Dividing the echoes and the receive gain by the same field changes no likelihood. So a map of σ
becomes part of the gain, and the kernels see one σ everywhere.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...geometry.grid import IDENTITY, Grid
from ...geometry.volume import Volume
from ...kernels.shears import move_rigidly
from ...kernels.trilinear import pull
from ..problem import Series, Shape
from .packing import scale_echoes

_SAMPLES = 9973  # voxels for the median of a map of σ; a prime, so that no row is favoured
_ROUNDING = 0.0031  # of a voxel's volume; headers may differ by 0.1 % along each axis


@dataclass(frozen=True, eq=False)
class MeasuredSeries:
    """A series as it was measured. Its grid and its fields lie in the world of the maps.

    Attributes
    ----------
    echoes : (E, Z, Y, X) magnitudes of any type.
    echo_times : (E,) in seconds.
    grid : that of the echoes.
    sigma : the typical σ, which holds everywhere after whitening.
    sigma_map : σ on any grid, however coarse.
    log_gain : the logarithm of the receive field on any grid, or None.
    channels : L, or None if it is not known.
    """

    echoes: np.ndarray
    echo_times: np.ndarray
    grid: Grid
    sigma: float
    sigma_map: Volume
    log_gain: Volume | None
    channels: float | None


def _trilinear(echo: np.ndarray, out_to_echo: np.ndarray, out: np.ndarray, threads: int) -> None:
    """Interpolate one echo into ``out``, between the voxels that are not missing.

    ``out_to_echo`` leads from the indices of ``out`` to those of ``echo``. A voxel that would come
    half or more from missing ones is missing too.
    """
    present = (echo > 0) & np.isfinite(echo)
    present_share = pull(present, out_to_echo, out.shape, threads)
    total = pull(np.where(present, echo, 0), out_to_echo, out.shape, threads)
    mean = np.divide(total, present_share, np.zeros_like(total), where=present_share > 0.5)
    out[:] = mean if out.dtype.kind == "f" else np.rint(mean)


def _resliced(
    echoes: np.ndarray, series_grid: Grid, grid: Grid, sinc: bool, threads: int
) -> np.ndarray:
    """Return echoes on ``grid``, in their own memory if it has that shape."""
    out = (
        echoes
        if series_grid.shape == grid.shape
        else np.empty((len(echoes), *grid.shape), echoes.dtype)
    )
    to_grid = series_grid.indices_in(grid)
    if sinc:
        volume_ratio = np.linalg.det(to_grid)
        if abs(volume_ratio - 1) < _ROUNDING:  # shears can only keep the volume exactly
            to_grid[:3, :3] /= np.cbrt(volume_ratio)
        move_rigidly(echoes, np.linalg.inv(to_grid), out, threads)
    else:
        for resliced, echo in zip(out, echoes, strict=True):
            _trilinear(echo, np.linalg.inv(to_grid), resliced, threads)
    return out


def prepare(
    measured: MeasuredSeries,
    grid: Grid,
    resampling: str,
    *,
    pack: bool,
    overwrite: bool,
    threads: int,
) -> Series:
    """Return the series with one σ, for a fit on ``grid``.

    A moved series is resliced if ``resampling`` is ``sinc`` or ``trilinear``. With ``model`` it
    stays on its own grid. ``pack`` allows 16-bit echoes, and ``overwrite`` the reuse of the
    measured echoes' memory.
    """
    series_grid = measured.grid
    whitening = measured.sigma_map.with_data(measured.sigma / measured.sigma_map.data)
    factor = whitening.extended_to(series_grid, threads=threads)
    echoes, quantum = scale_echoes(
        measured.echoes, factor, measured.sigma, pack=pack, overwrite=overwrite, threads=threads
    )
    if resampling != "model" and not series_grid.matches(grid):
        echoes = _resliced(echoes, series_grid, grid, resampling == "sinc", threads)
        series_grid = grid
        factor = whitening.extended_to(grid, threads=threads, out=factor)
    log_gain = np.log(factor, out=factor)
    if measured.log_gain:
        log_gain += measured.log_gain.extended_to(series_grid, threads=threads)
    return Series(
        echoes,
        measured.echo_times,
        measured.sigma,
        to_grid=None if series_grid.matches(grid) else series_grid.indices_in(grid),
        log_gain=log_gain,
        channels=measured.channels,
        quantum=quantum,
    )


def _as_measured(series: Series, series_grid: Grid) -> MeasuredSeries:
    """Return a series of arrays with its fields as volumes. One σ becomes a map of one voxel."""
    sigmas = np.array(series.sigma, np.float32, copy=None, ndmin=3)
    stride = sigmas.size // _SAMPLES + 1
    typical = float(np.median(sigmas.ravel()[::stride]))
    return MeasuredSeries(
        series.echoes * np.float32(series.quantum) if series.quantum else series.echoes,
        series.echo_times,
        series_grid,
        typical,
        Volume(sigmas, Grid(sigmas.shape, series_grid.affine)),
        None if series.log_gain is None else Volume(series.log_gain, series_grid),
        series.channels,
    )


def prepare_arrays(series: Series, shape: Shape, resampling: str, *, threads: int = 1) -> Series:
    """As ``prepare``, for a series whose fields and weights are arrays on its own grid.

    The world is that of the indices of the maps, which have this ``shape``. The series is left
    as it is, and returned itself if it needs no change.
    """
    keeps_grid = series.to_grid is None or resampling == "model"
    if keeps_grid and not np.ndim(series.sigma):
        return series
    grid = Grid(shape, IDENTITY)
    series_grid = Grid(series.shape, IDENTITY if series.to_grid is None else series.to_grid)
    measured = _as_measured(series, series_grid)
    prepared = prepare(measured, grid, resampling, pack=False, overwrite=False, threads=threads)
    weights = {"weight": series.weight, "decay_weight": series.decay_weight}
    for name, values in weights.items():
        if np.ndim(values) and not keeps_grid:
            weights[name] = Volume(values, series_grid).extended_to(grid, threads=threads)
    return dataclasses.replace(
        prepared,
        repeats=series.repeats,
        interpolation_weight=series.interpolation_weight,
        **weights,
    )
