"""Cut images into patches of about 125 voxels, within which the noise is taken to be even."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grid import Grid
from ..geometry.volume import Volume

_VOXELS = 125  # of a patch: 5³ where voxels are cubes
_MAX_PATCHES = 40_000  # about; in larger images a patch takes every second or third voxel


@dataclass(frozen=True, eq=False)
class Patches:
    """Per axis the (patches, voxels) indices that are taken, and the grid of the patches."""

    indices: tuple[np.ndarray, ...]
    grid: Grid

    @classmethod
    def on(cls, grid: Grid, least_strides: np.ndarray | int = 1) -> "Patches":
        """Tile a grid with patches that are as near to cubes in mm as its shape allows.

        Along each axis, their voxels lie at least ``least_strides`` apart where there is room.
        """
        shape, sides = np.array(grid.shape), grid.cube_sides(_VOXELS)
        patches_unthinned = grid.size / sides.prod()
        stride = max(round((patches_unthinned / _MAX_PATCHES) ** (1 / 3)), 1)
        # One patch must fit along each axis.
        strides = np.minimum(np.maximum(stride, least_strides), shape // sides)
        counts = shape // (sides * strides)
        first = (shape - counts * sides * strides) // 2  # centres the tiling
        indices = tuple(
            start + step * np.arange(count * side).reshape(count, side)
            for start, step, count, side in zip(first, strides, counts, sides, strict=True)
        )
        centre = first + strides * (sides - 1) / 2
        return cls(indices, grid.regridded(tuple(counts.tolist()), centre, sides * strides))

    @property
    def voxels(self) -> int:
        """How many voxels a patch has."""
        return math.prod(index.shape[1] for index in self.indices)

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the (patches, voxels) values of a (Z, Y, X) image."""
        taken = image[tuple(_as_slice(index) for index in self.indices)]
        # Each axis is split into (patch, voxel within it), and the three patch axes go first.
        split = taken.reshape([size for index in self.indices for size in index.shape])
        return split.transpose(0, 2, 4, 1, 3, 5).reshape(self.grid.size, -1)

    def volume(self, values: np.ndarray) -> Volume:
        """Return one value per patch as a volume."""
        return Volume(values.reshape(self.grid.shape), self.grid)

    def median(self, values: np.ndarray) -> np.ndarray:
        """Return for each patch the median of its own value and its neighbours'."""
        return ndimage.median_filter(self.volume(values).data, 3, mode="nearest").ravel()


def _as_slice(index: np.ndarray) -> slice:
    """Return evenly spaced indices as a slice, which takes them without a copy."""
    stride = int(index.flat[1] - index.flat[0]) if index.size > 1 else 1
    return slice(index.flat[0], index.flat[-1] + 1, stride)
