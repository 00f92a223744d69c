"""Grids of voxels in world space.

Arrays are C-ordered (Z, Y, X), turned to lie as close to superior, anterior and right as
their grid allows, so that no result depends on how a file was stored.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

IDENTITY = np.eye(4)
SAME_SIZE = 1e-3  # the relative difference of voxel sizes that rounding in headers explains
_LEAST_VOXELS = 4  # that thinning or coarsening leaves along an axis
# Slices over twice as thick as their pixels, beyond rounding, are taken to be excited one by one.
_THICK = 2.01
_MAX_TURN = 20.0  # degrees between two grids, beyond which shears alias
_SAME_GRID = 0.01  # voxels; headers round their geometry by less than this


def transform_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a (4, 4) matrix to (N, 3) points."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """An array shape, and the (4, 4) affine from its indices to RAS millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        """Voxel size in mm along each array axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def extent(self) -> float:
        """The length of its longest side, in mm."""
        return float((self.spacing * self.shape).max())

    @property
    def voxel_ml(self) -> float:
        """The volume of a voxel, in millilitres."""
        return float(self.spacing.prod() / 1000)

    @property
    def slice_axis(self) -> int | None:
        """The axis across thick slices, or None if the voxels are nearly cubes."""
        spacing = self.spacing
        return int(spacing.argmax()) if spacing.max() > _THICK * spacing.min() else None

    def contains(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Tell which of (N, 3) positions in mm lie at least ``margin`` voxels within the grid."""
        indices = transform_points(np.linalg.inv(self.affine), points)
        inside = (indices > margin - 0.5) & (indices < np.array(self.shape) - 0.5 - margin)
        return np.asarray(inside.all(1))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the (..., 3) indices of the grid's voxels nearest to (..., 3) positions in mm."""
        indices = np.rint(transform_points(np.linalg.inv(self.affine), points)).astype(int)
        return indices.clip(0, np.array(self.shape) - 1)

    def corners(self) -> np.ndarray:
        """Return the (8, 3) indices of the corner voxels."""
        return np.array(list(itertools.product(*((0, size - 1) for size in self.shape))))

    def indices_in(self, other: "Grid", world: np.ndarray = IDENTITY) -> np.ndarray:
        """Return the matrix from our indices to ``other``'s; ``world`` maps our mm to its mm."""
        return np.linalg.inv(other.affine) @ world @ self.affine

    def matches(self, other: "Grid") -> bool:
        """Tell whether both have the same voxels, allowing for rounding in headers."""
        shift = transform_points(self.indices_in(other), self.corners()) - self.corners()
        return self.shape == other.shape and bool(np.abs(shift).max() < _SAME_GRID)

    def is_oblique_to(self, other: "Grid") -> bool:
        """Tell whether the axes of two grids differ by more than a small turn."""
        turn = self.indices_in(other)[:3, :3] * other.spacing[:, None] / self.spacing
        cosine = (np.trace(turn) - 1) / 2  # of the angle of a rotation; a mirror has at most 0
        return bool(cosine < np.cos(np.deg2rad(_MAX_TURN)))

    def placed(self, world: np.ndarray) -> "Grid":
        """Return the grid as seen from another world; ``world`` maps that one's mm to ours."""
        return Grid(self.shape, np.linalg.inv(world) @ self.affine)

    def regridded(self, shape: tuple[int, ...], first: np.ndarray, step: np.ndarray) -> "Grid":
        """Return the grid whose voxel k lies at our index ``first + k·step``."""
        to_own = np.diag([*step, 1.0])
        to_own[:3, 3] = first
        return Grid(shape, self.affine @ to_own)

    def steps_for(self, millimetres: float) -> np.ndarray:
        """Return per axis the whole number of voxels nearest to a length, keeping four voxels."""
        longest = np.maximum(np.array(self.shape) // _LEAST_VOXELS, 1)
        return np.rint(millimetres / self.spacing).clip(1, longest).astype(int)

    def cube_sides(self, voxels: int) -> np.ndarray:
        """Return the sides of a block of at least so many voxels, as near to a cube as fits."""
        sides = np.ones(3, int)
        while sides.prod() < min(voxels, self.size):
            lengths = np.where(sides < self.shape, (sides + 0.5) * self.spacing, np.inf)
            sides[np.argmin(lengths)] += 1
        return sides

    def steps_within(self, voxels: int) -> np.ndarray:
        """Return per axis the steps, about equal in mm, that keep at most so many voxels."""
        steps = np.ones(3, int)
        while self.size > voxels * steps.prod():
            steps[np.argmin(np.where(2 * steps < self.shape, steps * self.spacing, np.inf))] += 1
        return steps
