"""Find the neck, and how it has bent between two series whose heads are already aligned."""

from dataclasses import dataclass

import numpy as np

from .box import Box
from .bspline import fit_bspline
from .grid import IDENTITY, Grid, transform_points
from .masks import dilated
from .outline import depth_below
from .registration import (
    ABOVE_NECK_MM,
    FixedImage,
    crown_height,
    edge_agreement,
    outline_verdict,
    refine,
)
from .slicewise import align_slices, around_cord, slicewise_axis
from .volume import Volume
from .warp import Warp, field_grid, positions

_ONSET_MM = 20.0  # below the brain, over which the warp sets in
_LEAST_ML = 15.0  # of neck below a head, to register by
# These lengths are for a human head, and shrink with smaller objects.
_RIGID_LEVELS = ((6.0, 2_000), (3.0, 6_000))  # the voxel size in mm, and the number of samples
_MARGIN_MM = 20.0  # around the neck, within which the other series is kept
_SKIN_MM = 8.0

# A head is told by the areas of its horizontal sections.
_DOME_MM = 12.0  # the depth below the top at which the dome is measured
_DOME_SHARE = 0.7  # the section there is smaller than this share of the largest
_BASE_SHARE = 0.95  # and so is the lowest, of this share
_HEAD_MM2 = 15_500  # the largest; a neck whose slab fades has a dome too, but is thinner

# A warp is dropped if its mean is below either length. Contrast alone gives half of that.
_NEGLIGIBLE_MM, _NEGLIGIBLE_VOXELS = 0.2, 0.1
_LOCAL_PERCENTILE, _LOCAL_FACTOR = 98, 3  # but it is kept if this percentile is so much longer
_LEAST_GAIN = 1.06  # in the agreement of edges; a bend of 0.8 mm gave 1.4, and a blur 1.04
# After a blur by so many voxels, noise leaves slopes of under this share of the skin's.
_NOISE_BLUR, _DETAIL = 2.5, 0.12
_LEAST_JACOBIAN = 0.3  # no neck is squeezed to less of its volume


@dataclass(frozen=True, eq=False)
class Bend:
    """How far a series' neck lies from the reference's after the rigid step, on average in mm.

    ``status`` is ``warped``, ``still`` (too little to matter), ``measured`` (no warp was asked
    for) or ``failed``. Only the first has a ``warp``, which ``spares_brain`` if the height of
    the brain was known.
    """

    status: str
    mean_mm: float | None = None
    warp: Warp | None = None
    spares_brain: bool = True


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
    def find(cls, reference: FixedImage, grid: Grid) -> "Neck | None":
        """Return the neck of an image that had this grid, or None if the brain has none below.

        Where the top of the head is not in view, all of the object may be neck.
        """
        outline, slice_axis = reference.outline, slicewise_axis(grid)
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

        Returns None where neither a head nor thick slices show that this is a neck, and where the
        images do not confirm the answer.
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
        mean_mm = float(np.linalg.norm(moves, axis=1).mean())
        # A neck without detail lets the search drift, so the edges must confirm any bend.
        is_bent = mean_mm > 2 * _NEGLIGIBLE_MM
        if (
            is_bent
            and self._verdict(moving, moving.placed(matrix), self.reference.voxel_mm) != "better"
        ):
            return None
        return Bend("measured", mean_mm)

    def align(self, moving: Volume, sides: np.ndarray) -> Bend:
        """Find the warp of a flattened, rigidly aligned image.

        ``sides``, (3,), are the larger of the two series' voxel sizes along each axis, in mm.
        """
        voxel_mm = float(sides.max() if self.slice_axis is None else sides.min())
        try:
            warp = self._spline(moving) if self.slice_axis is None else self._slicewise(moving)
        except RuntimeError:
            return Bend("failed")
        lengths = warp.lengths(self.core)
        negligible = max(_NEGLIGIBLE_MM, _NEGLIGIBLE_VOXELS * voxel_mm)
        mean_mm, local_mm = float(lengths.mean()), np.percentile(lengths, _LOCAL_PERCENTILE)
        if mean_mm < negligible and local_mm < _LOCAL_FACTOR * negligible:
            return Bend("still", mean_mm)
        status = self._judge(warp, moving, voxel_mm) if self.slice_axis is None else "warped"
        if status != "warped":
            return Bend(status)
        return Bend(status, mean_mm, warp, spares_brain=self.top is not None)

    def _judge(self, warp: Warp, moving: Volume, voxel_mm: float) -> str:
        """Return the status of a B-spline by the edges, since contrast can mislead its search."""
        grid = self._near(self.reference.image).grid
        before = Volume(moving.at(positions(grid)), grid)
        verdict = self._verdict(before, Volume(warp.resampled(moving, grid), grid), voxel_mm)
        if verdict == "better" and warp.stretch().data.min() > _LEAST_JACOBIAN:
            return "warped"
        return "still" if verdict == "no better" else "failed"

    def _verdict(self, before: Volume, after: Volume, voxel_mm: float) -> str:
        """Return ``better``, ``no better`` or ``unclear``: how the edges agree after a move."""
        (old, old_is_clear), (new, new_is_clear) = (
            edge_agreement(self.reference, self.core, image, voxel_mm) for image in (before, after)
        )
        is_better = new > _LEAST_GAIN * old
        if new_is_clear if is_better else old_is_clear:
            return "better" if is_better else "no better"
        # A neck with little detail goes by its skin and its canal.
        size = max(voxel_mm, _RIGID_LEVELS[-1][0] * self.reference.scale)
        fixed = self._near(self.reference.at(size))
        if self._has_detail(fixed) and self._has_detail(before.coarsened(size)):
            return "unclear"
        return outline_verdict(fixed, self._with_skin, before, after)

    def _has_detail(self, image: Volume) -> bool:
        """Tell whether most of the core has edges that count beside the skin's."""
        blurred = image.smoothed(_NOISE_BLUR * float(image.grid.spacing.min()))
        slopes = np.linalg.norm(np.gradient(blurred.data), axis=0)
        in_core, at_skin = (slopes[mask.labels_on(image.grid)] for mask in (self.core, self.tissue))
        return in_core.size > 0 and np.median(in_core) > _DETAIL * np.percentile(at_skin, 99)

    @property
    def _with_skin(self) -> Volume:
        return self.tissue.with_data(dilated(self.tissue.data))

    def _near(self, image: Volume) -> Volume:
        """Cut an image down to the surroundings of the neck."""
        inside = self.tissue.labels_on(image.grid)
        if not inside.any():
            raise RuntimeError("the series does not cover the neck")
        return Box.around(inside, image.grid, _MARGIN_MM * self.reference.scale).cut(image.data)

    def _spline(self, moving: Volume) -> Warp:
        fixed = self._near(self.reference.image)
        warp = fit_bspline(fixed, self._with_skin, self._near(moving), self.reference.scale)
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
        grid = field_grid(self.reference.image.grid, self.slice_axis)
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
    if len(areas) < 3 or areas.max() < _HEAD_MM2:
        return False
    return bool(areas[0] < _DOME_SHARE * areas.max() and areas[-1] < _BASE_SHARE * areas.max())
