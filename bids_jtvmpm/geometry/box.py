"""The part of a grid that holds the brain, which is a quarter of a whole head's voxels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .grid import Grid
from .volume import Volume


@dataclass(frozen=True, eq=False)
class Box:
    """A (Z, Y, X) range of the voxels of ``whole``."""

    whole: Grid
    slices: tuple[slice, ...]

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid, margin_mm: float = 0.0) -> "Box":
        """Return the box of a mask that is not empty, widened as far as the grid allows."""
        profiles = [np.asarray(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        slices = []
        for profile, margin in zip(profiles, np.ceil(margin_mm / grid.spacing), strict=True):
            first, last = np.flatnonzero(profile)[[0, -1]]
            slices.append(
                slice(int(max(first - margin, 0)), int(min(last + 1 + margin, len(profile))))
            )
        return cls(grid, tuple(slices))

    @property
    def grid(self) -> Grid:
        """The grid of the box alone."""
        shape = tuple(span.stop - span.start for span in self.slices)
        return self.whole.regridded(shape, np.array([s.start for s in self.slices]), np.ones(3))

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
            yield Box(self.whole, (slice(start, min(start + planes, height.stop)), *others))
