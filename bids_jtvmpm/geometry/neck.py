"""Find the neck, and how it has bent between two series whose heads are already aligned."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .box import Box
from .bspline import fit_bspline
from .grid import IDENTITY, transform_points
from .outline import depth_below
from .registration import ABOVE_NECK_MM, FixedImage, crown_height, edge_agreement, refine
from .slicewise import align_slices, around_cord
from .volume import Volume
from .warp import Warp, field_grid, positions

# Lengths are for a human head, and shrink with smaller objects.
_ONSET_MM = 20.0  # below the brain, over which the warp sets in
_RIGID_LEVELS = ((6.0, 2_000), (3.0, 6_000))  # mm, samples
_MARGIN_MM = 20.0  # around the neck, within which the other series is kept
_SKIN_MM = 8.0
_LEAST_ML = 15.0  # of neck below a head, to register by
# At this depth a head's section is under that share of its widest, and at its lower end under this.
_DOME_MM, _DOME, _NARROWER = 12.0, 0.7, 0.95
_HEAD_MM2 = 17_000  # a neck whose slab fades has a dome too, but a smaller section than a head
_NEGLIGIBLE_MM, _NEGLIGIBLE_VOXELS = 0.2, 0.1  # contrast alone gives a still neck half of that
_LOCAL = 3  # times as much matters even in a fiftieth of the neck
_LEAST_JACOBIAN = 0.3  # no neck is squeezed to less of its volume


@dataclass(frozen=True, eq=False)
class Bend:
    """How far a series' neck lies from the reference's after the rigid step, on average in mm.

    ``status`` is ``warped``, ``still`` (too little to matter), ``measured`` (no warp was asked
    for) or ``failed``. Only the first has a ``warp``.
    """

    status: str
    mean_mm: float | None = None
    warp: Warp | None = None


@dataclass(frozen=True, eq=False)
class Neck:
    """The part of a reference image that may bend.

    Attributes
    ----------
    tissue : what is registered, on a coarse grid.
    core : the part of it that lies around the spine, where a bend is measured.
    top : the height in mm above which lies the brain, or None if no crown is in view.
    slice_axis : the axis across thick slices, which are then moved within their planes.
    """

    reference: FixedImage
    tissue: Volume
    core: Volume
    top: float | None
    slice_axis: int | None

    @classmethod
    def find(cls, reference: FixedImage, slice_axis: int | None) -> "Neck | None":
        """Return the neck, or None if too little lies below the brain.

        Where the top of the head is not in view, all of the object may be neck.
        """
        outline = reference.outline
        heights = positions(outline.grid)[..., 2]
        crown = crown_height(outline)
        is_head = _shows_crown(outline, crown - heights[outline.data])
        top = crown - ABOVE_NECK_MM if is_head else None
        tissue = outline.with_data(outline.data & (heights < (np.inf if top is None else top)))
        if slice_axis is not None:
            core = around_cord(outline, slice_axis) & tissue.data
        else:
            core = tissue.data & (depth_below(outline).data > _SKIN_MM * reference.scale)
        least_ml = 0.0
        if top is not None:
            core &= heights < top - _ONSET_MM
            least_ml = _LEAST_ML
        if core.sum() * outline.grid.voxel_ml <= least_ml:
            return None
        return cls(reference, tissue, outline.with_data(core), top, slice_axis)

    def measure(self, moving: Volume) -> Bend | None:
        """Tell quickly how far the neck of a flattened, rigidly aligned image is out of line.

        Returns None where neither a head nor thick slices show that this is a neck.
        """
        if self.slice_axis is None and self.top is None:
            return None
        try:
            if self.slice_axis is not None:
                return Bend("measured", float(self._slicewise(moving).lengths(self.core).mean()))
            matrix, moving = IDENTITY, self._near(moving)
            for size, samples in _RIGID_LEVELS:
                size *= self.reference.scale
                matrix = refine(self.reference, self.core, moving, matrix, size, samples)
        except RuntimeError:
            return None
        points = self.core.points()
        moves = transform_points(matrix, points) - points
        return Bend("measured", float(np.linalg.norm(moves, axis=1).mean()))

    def align(self, moving: Volume, voxel_mm: float) -> Bend:
        """Find the warp of a flattened, rigidly aligned image, whose voxels had this size."""
        try:
            warp = self._spline(moving) if self.slice_axis is None else self._slicewise(moving)
        except RuntimeError:
            return Bend("failed")
        lengths = warp.lengths(self.core)
        negligible = max(_NEGLIGIBLE_MM, _NEGLIGIBLE_VOXELS * voxel_mm)
        if lengths.mean() < negligible and np.percentile(lengths, 98) < _LOCAL * negligible:
            status = "still"
        else:
            status = self._judge(warp, moving, voxel_mm) if self.slice_axis is None else "warped"
        if status == "failed":
            return Bend(status)
        return Bend(status, float(lengths.mean()), warp if status == "warped" else None)

    def _judge(self, warp: Warp, moving: Volume, voxel_mm: float) -> str:
        """Return the status of a B-spline by the edges, since contrast can mislead its search."""
        grid = self._near(self.reference.image).grid
        (before, clear_before), (after, clear_after) = (
            edge_agreement(self.reference, self.core, Volume(image, grid), voxel_mm)
            for image in (moving.at(positions(grid)), warp.resampled(moving, grid))
        )
        if after <= before:
            return "still" if clear_before else "failed"
        return "warped" if clear_after and warp.least_jacobian() > _LEAST_JACOBIAN else "failed"

    def _near(self, image: Volume) -> Volume:
        """Cut an image down to the surroundings of the neck."""
        inside = self.tissue.labels_on(image.grid)
        if not inside.any():
            raise RuntimeError("the series does not cover the neck")
        return Box.around(inside, image.grid, _MARGIN_MM * self.reference.scale).cut(image.data)

    def _spline(self, moving: Volume) -> Warp:
        mask = self.tissue.with_data(ndimage.binary_dilation(self.tissue.data))  # with its skin
        fixed = self._near(self.reference.image)
        warp = fit_bspline(fixed, mask, self._near(moving), self.reference.scale)
        return self._sparing_the_brain(warp)

    def _slicewise(self, moving: Volume) -> Warp:
        assert self.slice_axis is not None
        return self._sparing_the_brain(
            align_slices(self.reference.image, self.core, moving, self.slice_axis)
        )

    def _sparing_the_brain(self, warp: Warp) -> Warp:
        """Return a warp on the grid for fields, and let it fade out towards the brain.

        Where nothing tells the height of the brain, it fades out where it is negligible.
        """
        grid = field_grid(self.reference.image.grid)
        field = warp.displacements(grid)
        if self.top is not None:
            field *= _fade_in((self.top - positions(grid)[..., 2:]) / _ONSET_MM)
        elif self.slice_axis is None:
            field *= _fade_in(np.linalg.norm(field, axis=-1, keepdims=True) / _NEGLIGIBLE_MM - 1)
        return Warp(field, grid)


def _fade_in(values: np.ndarray) -> np.ndarray:
    """Return a smooth step, from 0 where the values are 0 to 1 where they are 1."""
    values = values.clip(0, 1)
    return values**2 * (3 - 2 * values)


def _shows_crown(outline: Volume, depths: np.ndarray) -> bool:
    """Tell whether an outline begins with a dome, and narrows again below, as a head does.

    ``depths`` are those of its voxels below its top, in mm.
    """
    step = outline.grid.spacing.max()
    levels = np.arange(_DOME_MM, min(depths.max() - step, ABOVE_NECK_MM + _ONSET_MM), step)
    # Each voxel is shared between the two nearest levels, as their distances say.
    counts = np.array([(1 - np.abs(depths - level) / step).clip(0).sum() for level in levels])
    areas = counts * outline.grid.spacing.prod() / step
    return len(areas) > 2 and max(areas[0] / _DOME, areas[-1] / _NARROWER, _HEAD_MM2) < areas.max()
