"""A rectangular part of a grid. The brain's box holds a quarter of a whole head's voxels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .grid import Grid
from .volume import Volume


@dataclass(frozen=True, eq=False)
class Box:
    """The voxels of the grid ``whole`` that one slice for each of Z, Y and X selects."""

    whole: Grid
    slices: tuple[slice, ...]

    @classmethod
    def between(cls, first: np.ndarray, end: np.ndarray, grid: Grid) -> "Box":
        """Return the box from the indices ``first`` up to, but not including, ``end``."""
        return cls(grid, tuple(slice(int(a), int(b), 1) for a, b in zip(first, end, strict=True)))

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid, margin_mm: float = 0.0) -> "Box":
        """Return the box of a mask that is not empty, widened as far as the grid allows."""
        profiles = [mask.any(others) for others in ((1, 2), (0, 2), (0, 1))]
        first, last = np.transpose([np.flatnonzero(profile)[[0, -1]] for profile in profiles])
        margin = np.ceil(margin_mm / grid.spacing)
        return cls.between(
            (first - margin).clip(0), np.minimum(last + 1 + margin, grid.shape), grid
        )

    @classmethod
    def thinned(cls, grid: Grid, voxels: int) -> "Box":
        """Return the whole grid, with steps that keep at most so many of its voxels."""
        steps = grid.steps_within(voxels).tolist()
        slices = [
            slice(step // 2, size, step) for size, step in zip(grid.shape, steps, strict=True)
        ]
        return cls(grid, tuple(slices))

    @property
    def first(self) -> np.ndarray:
        """The indices of its first voxel in the whole grid."""
        return np.array([span.start for span in self.slices])

    @property
    def steps(self) -> np.ndarray:
        """The distance between its voxels along each axis, in voxels of the whole grid."""
        return np.array([span.step for span in self.slices])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of its voxels along each axis."""
        return tuple(len(range(span.start, span.stop, span.step)) for span in self.slices)

    @property
    def grid(self) -> Grid:
        """The grid of the box alone."""
        return self.whole.regridded(self.shape, self.first, self.steps)

    def cut(self, data: np.ndarray) -> Volume:
        """Return a view of the box in an array on the whole grid."""
        return Volume(data[self.slices], self.grid)

    def pasted(self, data: np.ndarray) -> np.ndarray:
        """Return the box's ``data`` on the whole grid, with zeros around it."""
        whole = np.zeros(self.whole.shape, data.dtype)
        whole[self.slices] = data
        return whole

    def slabs(self, planes: int) -> Iterator["Box"]:
        """Yield the box in parts of this many planes, from the bottom up."""
        height, *others = self.slices
        for start in range(height.start, height.stop, planes):
            part = slice(start, min(start + planes, height.stop), height.step)
            yield Box(self.whole, (part, *others))
