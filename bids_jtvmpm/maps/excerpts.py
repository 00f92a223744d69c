"""The few voxels of the series that quality control and the report need, so the rest can go."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..geometry.box import Box
from ..geometry.grid import Grid
from ..geometry.orthogonal_planes import orthogonal_planes
from ..geometry.volume import Volume
from ..solver.data.cropping import crop
from ..solver.data.packing import packed
from ..solver.data.preparing import prepare_arrays
from ..solver.estatics import fit_estatics
from ..solver.problem import Fit, Series
from ..solver.recipe import MAX_ITERATIONS, TRILINEAR

_VOXELS = 500_000  # at most; they suffice for every metric


@dataclass(frozen=True, eq=False)
class Excerpts:
    """Every series on a thinned grid, and on three planes.

    Attributes
    ----------
    thinned : the voxels of the maps' grid that are kept.
    thinned_series : each series at those voxels, with its echoes as they were measured.
    planes : the planes, by the axis that they cut.
    plane_series : for each plane, each series on it, as the fit took it.
    """

    thinned: Box
    thinned_series: list[Series]
    planes: dict[int, Box]
    plane_series: list[list[Series]]


def thinned_box(grid: Grid) -> Box:
    """Return the voxels of the maps' grid at which quality control sees the measured echoes."""
    return Box.thinned(grid, _VOXELS)


def take_excerpts(
    series: Sequence[Series], thinned_series: list[Series], grid: Grid, core: Volume
) -> Excerpts:
    """Return copies from series that will be fitted on ``grid``. The planes frame ``core``."""
    planes = orthogonal_planes(core, grid)
    plane_series = [
        [prepare_arrays(crop(one, box), box.shape, TRILINEAR) for one in series]
        for box in planes.values()
    ]
    return Excerpts(thinned_box(grid), thinned_series, planes, plane_series)


def fit_excerpt(
    series: Sequence[Series],
    method: str = "nlls",
    likelihood: str = "auto",
    skip_air: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Fit each voxel of an excerpt on its own, which shows the data as they are without a prior."""
    return fit_estatics(
        [packed(one) for one in series],  # as in the fit itself, whose kernels are compiled
        spacing=(1, 1, 1),  # only a prior depends on it
        method=method,
        likelihood=likelihood,
        skip_air=skip_air,
        max_iterations=max_iterations,
    )
