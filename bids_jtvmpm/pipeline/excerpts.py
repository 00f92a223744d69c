"""The little of the echoes that quality control and the report need, so that the rest can go."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid, transform_points
from ..geometry.orthogonal_planes import frame_planes
from ..geometry.volume import Volume
from ..solver.data.cropping import crop
from ..solver.data.preparing import reslice
from ..solver.problem import Series

_VOXELS = 500_000


@dataclass(frozen=True, eq=False)
class Excerpts:
    """Every series at the voxels ``kept`` of the maps' grid, and on three planes through it.

    ``boxes`` holds each plane's (2, 3) first and past-the-last indices, by the axis that is cut.
    """

    kept: tuple[slice, ...]
    thinned: list[Series]
    boxes: dict[int, np.ndarray]
    planes: list[list[Series]]


def _thinned(series: Series, kept: tuple[slice, ...], shape: tuple[int, ...]) -> Series:
    """Take the nearest voxels: interpolation would hide their noise."""
    if series.to_grid is None:
        return series.part(kept)
    wanted = np.moveaxis(
        np.mgrid[tuple(slice(*s.indices(n)) for s, n in zip(kept, shape, strict=True))], 0, -1
    )
    own = np.rint(transform_points(np.linalg.inv(series.to_grid), wanted)).astype(int)
    held = own.clip(0, np.array(series.shape) - 1)
    part = series.part(tuple(np.moveaxis(held, -1, 0)))
    return dataclasses.replace(part, echoes=part.echoes * (held == own).all(-1))


def take_excerpts(series: Sequence[Series], grid: Grid, core: Volume) -> Excerpts:
    """Return a sample of the series that were fitted on ``grid``; ``core`` is what to frame."""
    steps = grid.steps_within(_VOXELS)
    kept, boxes = tuple(slice(step // 2, None, step) for step in steps), frame_planes(core, grid)
    planes = [
        [reslice(crop(one, box), tuple(box[1] - box[0])) for one in series]
        for box in boxes.values()
    ]
    return Excerpts(kept, [_thinned(one, kept, grid.shape) for one in series], boxes, planes)
