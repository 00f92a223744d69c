"""Volumes on a grid, and the few operations on them that every step needs."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..kernels.trilinear import pull, pull_mask
from .grid import IDENTITY, Grid, transform_points
from .separable import blurred, enlarge

FWHM_PER_SD = np.sqrt(8 * np.log(2))
# A smooth field is interpolated at every few voxels only, and linearly between these.
_MAX_STEP = 4  # voxels
_SAMPLES_PER_VOXEL = 1.2  # of the field, at least
_WORTHWHILE = 4  # times fewer voxels, beyond which that is quicker


@dataclass(frozen=True, eq=False)
class Volume:
    """A (Z, Y, X) array on a grid."""

    data: np.ndarray
    grid: Grid

    def with_data(self, data: np.ndarray) -> "Volume":
        """Return other values on the same grid."""
        return Volume(data, self.grid)

    def placed(self, world: np.ndarray) -> "Volume":
        """Return the volume as seen from another world; ``world`` maps that one's mm to ours."""
        return Volume(self.data, self.grid.placed(world))

    def resampled(self, grid: Grid, world: np.ndarray = IDENTITY, threads: int = 1) -> np.ndarray:
        """Interpolate onto ``grid``, with 0 outside; ``world`` maps its mm to our mm."""
        return pull(self.data, grid.indices_in(self.grid, world), grid.shape, threads)

    def extended_to(
        self,
        grid: Grid,
        world: np.ndarray = IDENTITY,
        threads: int = 1,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """As ``resampled``, but repeat the outermost values outside: for smooth fields.

        The result may take the memory of ``out``, a float32 volume that is no longer needed.
        """
        finer_by = self.grid.spacing.min() / grid.spacing
        steps = (finer_by / _SAMPLES_PER_VOXEL).clip(1, _MAX_STEP).astype(int)
        if steps.prod() > _WORTHWHILE and min(grid.shape) > 2 * _MAX_STEP:
            shape = tuple(((np.array(grid.shape) - 1) // steps + 2).tolist())
            sparse = self.extended_to(grid.regridded(shape, np.zeros(3), steps), world, threads)
            if out is None or out.shape != grid.shape:
                out = np.empty(grid.shape, np.float32)
            enlarge(sparse, steps, out, threads)
            return out
        reach = transform_points(grid.indices_in(self.grid, world), grid.corners())
        before = np.ceil(-reach.min(0)).clip(0).astype(int)
        after = np.ceil(reach.max(0) + 1 - self.grid.shape).clip(0).astype(int)
        data = np.pad(self.data, list(zip(before, after, strict=True)), mode="edge")
        padded = Volume(data, self.grid.regridded(data.shape, -before, np.ones(3)))
        return padded.resampled(grid, world, threads)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate at (..., 3) positions in mm, and repeat the outermost values outside."""
        indices = transform_points(np.linalg.inv(self.grid.affine).astype(points.dtype), points)
        coordinates = np.moveaxis(indices, -1, 0)
        return ndimage.map_coordinates(self.data, coordinates, np.float32, order=1, mode="nearest")

    def labels_on(self, grid: Grid, world: np.ndarray = IDENTITY) -> np.ndarray:
        """As ``resampled``, but take the nearest voxel."""
        if world is IDENTITY and grid.matches(self.grid):
            return self.data
        matrix = grid.indices_in(self.grid, world)
        if self.data.dtype == bool:
            return pull_mask(self.data, matrix, grid.shape)
        return ndimage.affine_transform(
            self.data, matrix, output_shape=grid.shape, order=0, mode="grid-constant"
        )

    def coarsened(self, millimetres: float) -> "Volume":
        """Average blocks of voxels that are about this wide."""
        steps = self.grid.steps_for(millimetres)
        data = self.data
        for axis, step in enumerate(steps):
            end = data.shape[axis] // step * step
            lead = (slice(None),) * axis
            if step > 1:
                total = data[*lead, 0:end:step].astype(np.float32)
                for k in range(1, step):
                    total += data[*lead, k:end:step]
                data = np.divide(total, np.float32(step), out=total)
        return Volume(
            data.astype(np.float32, copy=False),
            self.grid.regridded(data.shape, (steps - 1) / 2, steps),
        )

    def thinned(self, millimetres: float) -> "Volume":
        """Keep voxels about this far apart, so that their distribution stays as it is."""
        steps = self.grid.steps_for(millimetres)
        data = np.ascontiguousarray(self.data[:: steps[0], :: steps[1], :: steps[2]])
        return Volume(data, self.grid.regridded(data.shape, np.zeros(3), steps))

    def smoothed(self, fwhm: float | np.ndarray, weights: np.ndarray | None = None) -> "Volume":
        """Smooth by a Gaussian of one or three ``fwhm`` in mm.

        With ``weights``, or flags, this is a weighted local mean, and 0 where none is near. Values
        must be finite unless their weight is 0.
        """
        sds = fwhm / FWHM_PER_SD / self.grid.spacing
        if weights is None:
            return self.with_data(blurred(self.data, sds))
        total = blurred(np.where(weights, self.data, 0) * weights, sds, border="constant")
        weight = blurred(weights, sds, border="constant")
        return self.with_data(np.divide(total, weight, np.zeros_like(total), where=weight > 0))

    def level(self, fwhm: float, weights: np.ndarray) -> "Volume":
        """Return the weighted local mean of a positive image, continued to where there is none."""
        mean = self.smoothed(fwhm, weights)
        return mean.filled(mean.data > 0) if mean.data.any() else mean.with_data(mean.data + 1)

    def filled(self, valid: np.ndarray) -> "Volume":
        """Replace the voxels outside ``valid`` by a smooth continuation, and keep the others."""
        if valid.all():
            return self
        nearest = ndimage.distance_transform_edt(
            ~valid, self.grid.spacing, return_distances=False, return_indices=True
        )
        continued = ndimage.uniform_filter(self.data[tuple(nearest)], 3, mode="nearest")
        return self.with_data(np.where(valid, self.data, continued))

    def points(self, limit: int = 50_000) -> np.ndarray:
        """Return (N, 3) positions in mm of up to ``limit`` of the non-zero voxels."""
        flat = np.flatnonzero(self.data)
        indices = np.unravel_index(flat[:: len(flat) // limit + 1], self.grid.shape)
        return transform_points(self.grid.affine, np.stack(indices, 1))
