"""The few voxels of the series that quality control and the report need, so the rest can go."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.box import Box
from ..geometry.grid import Grid, transform_points
from ..geometry.orthogonal_planes import orthogonal_planes
from ..geometry.volume import Volume
from ..solver.data.cropping import crop
from ..solver.data.preparing import prepare_arrays
from ..solver.estatics import fit_estatics
from ..solver.problem import Fit, Series

_VOXELS = 500_000  # at most; they suffice for every metric


@dataclass(frozen=True, eq=False)
class Excerpts:
    """Every series on a thinned grid, and on three planes.

    Attributes
    ----------
    thinned : the voxels of the maps' grid that are kept.
    thinned_series : each series at those voxels.
    planes : the planes, by the axis that they cut.
    plane_series : for each plane, each series on it.
    """

    thinned: Box
    thinned_series: list[Series]
    planes: dict[int, Box]
    plane_series: list[list[Series]]


def _nearest_voxels(series: Series, box: Box) -> Series:
    """Return a series at the voxels of a box. Interpolation would hide their noise."""
    if series.to_grid is None:
        return series.part(box.slices)
    wanted = np.moveaxis(np.mgrid[box.slices], 0, -1)
    own = np.rint(transform_points(np.linalg.inv(series.to_grid), wanted)).astype(int)
    within = own.clip(0, np.array(series.shape) - 1)
    part = series.part(tuple(np.moveaxis(within, -1, 0)))
    return dataclasses.replace(part, echoes=part.echoes * (within == own).all(-1))


def take_excerpts(series: Sequence[Series], grid: Grid, core: Volume) -> Excerpts:
    """Return the excerpts of series that were fitted on ``grid``; the planes frame ``core``."""
    thinned, planes = Box.thinned(grid, _VOXELS), orthogonal_planes(core, grid)
    plane_series = [
        [prepare_arrays(crop(one, box), box.shape, "trilinear") for one in series]
        for box in planes.values()
    ]
    return Excerpts(
        thinned, [_nearest_voxels(one, thinned) for one in series], planes, plane_series
    )


def fit_excerpt(
    series: Sequence[Series],
    method: str = "nlls",
    likelihood: str = "auto",
    skip_air: bool = False,
    max_iterations: int = 50,
) -> Fit:
    """Fit each voxel of an excerpt on its own, which shows the data as they are without a prior."""
    return fit_estatics(
        series,
        spacing=(1, 1, 1),  # only a prior depends on it
        method=method,
        likelihood=likelihood,
        skip_air=skip_air,
        max_iterations=max_iterations,
    )
