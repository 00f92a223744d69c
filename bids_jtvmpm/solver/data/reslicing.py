"""Interpolate a series' echoes onto another grid, through its rigid motion and any warp."""

from typing import NamedTuple

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import Grid, transform_points
from ...geometry.warp import Warp, positions
from ...kernels.sampling import cubic, linear, sample, short_sinc
from ...kernels.shears import move_rigidly
from ...kernels.trilinear import pull
from ..recipe import Entry

_SLAB_VOXELS = 2_000_000  # that are sampled at a time, which bounds the memory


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


def _filters(entry: Entry) -> np.ndarray:
    """Return the (3, phases, taps) weights with which single points are sampled, by axis."""
    own = {"cubic": cubic, "trilinear": linear}.get(entry.resampling, short_sinc)
    return np.stack([linear() if axis == entry.slice_axis else own() for axis in range(3)])


def _sampled(
    echoes: np.ndarray, source: Grid, target: Grid, entry: Entry, threads: int
) -> np.ndarray:
    """Return echoes on ``target``, point by point, which suits any two grids."""
    out = np.empty((len(echoes), *target.shape), echoes.dtype)
    whole = Box.between(np.zeros(3), np.array(target.shape), target.placed(source.affine))
    for slab in whole.slabs(max(_SLAB_VOXELS // out[0, 0].size, 1)):
        values = sample(echoes, positions(slab.grid).reshape(-1, 3), _filters(entry), threads)
        out[:, *slab.slices] = values.reshape(len(echoes), *slab.shape)
    return out


def _rigidly(
    echoes: np.ndarray, source: Grid, target: Grid, entry: Entry, threads: int
) -> np.ndarray:
    """Return echoes on ``target``. They may take the memory of those on ``source``."""
    by_shears = entry.resampling == "sinc" and entry.slice_axis is None
    if entry.resampling != "trilinear" and (not by_shears or source.is_oblique_to(target)):
        return _sampled(echoes, source, target, entry, threads)
    out = echoes
    if source.shape != target.shape:
        out = np.empty((len(echoes), *target.shape), echoes.dtype)
    to_target = source.indices_in(target)
    if by_shears:
        to_target[:3, :3] /= np.cbrt(np.linalg.det(to_target))  # shears keep the volume exactly
        move_rigidly(echoes, np.linalg.inv(to_target), out, threads)
    else:
        for resliced, echo in zip(out, echoes, strict=True):
            _trilinear(echo, np.linalg.inv(to_target), resliced, threads)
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
    entry: Entry,
    warped: WarpedVoxels | None,
    threads: int,
) -> np.ndarray:
    """Return echoes on ``target``. Each voxel is interpolated once, with or without the warp."""
    if warped:  # first, since reslicing overwrites the echoes
        indices = transform_points(np.linalg.inv(source.affine).astype(np.float32), warped.sources)
        values = sample(echoes, indices, _filters(entry), threads)
    if not source.matches(target):
        echoes = _rigidly(echoes, source, target, entry, threads)
    if warped:
        for echo, own in zip(echoes, values, strict=True):
            echo.put(warped.voxels, own)
    return echoes
