"""Interpolate a series' echoes onto another grid, through its rigid motion and any warp."""

from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid, transform_points
from ...geometry.warp import Warp, positions
from ...kernels.shears import move_rigidly
from ...kernels.sinc_sampling import sample
from ...kernels.trilinear import pull

_ROUNDING = 0.0031  # of a voxel's volume; headers may differ by 0.1 % along each axis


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


def _rigidly(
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


def parallel_to(series_grid: Grid, grid: Grid) -> Grid:
    """Return a series' grid, turned about its centre until its axes are those of ``grid``."""
    affine = grid.affine.copy()
    affine[:3, :3] *= series_grid.spacing / grid.spacing
    centre = (np.array(series_grid.shape) - 1) / 2
    affine[:3, 3] = transform_points(series_grid.affine, centre) - affine[:3, :3] @ centre
    return Grid(series_grid.shape, affine)


class WarpedVoxels(NamedTuple):
    """The voxels of a grid that a warp moves, as flat indices, and their (M, 3) sources in mm."""

    voxels: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, warp: Warp, grid: Grid, threads: int) -> "WarpedVoxels | None":
        """Return None if the warp moves none."""
        if not (box := warp.moved_part(grid)):
            return None
        displacements = warp.displacements(box.grid, threads)
        moved = np.asarray(displacements.any(-1))
        return cls(np.flatnonzero(box.pasted(moved)), (positions(box.grid) + displacements)[moved])


def reslice(
    echoes: np.ndarray,
    source: Grid,
    target: Grid,
    sinc: bool,
    warped: WarpedVoxels | None,
    threads: int,
) -> np.ndarray:
    """Return echoes on ``target``. Each voxel is interpolated once, with or without the warp."""
    if warped:  # first, since reslicing overwrites the echoes
        indices = transform_points(np.linalg.inv(source.affine).astype(np.float32), warped.sources)
        values = sample(echoes, indices, source.slice_axis, threads)
    if not source.matches(target):
        echoes = _rigidly(echoes, source, target, sinc, threads)
    if warped:
        for echo, own in zip(echoes, values, strict=True):
            echo.put(warped.voxels, own)
    return echoes
