"""Carry the user's regions from their world onto the grid of the maps."""

import functools

import numpy as np

from ..anatomy.templates.references import Template, read_template
from ..anatomy.templates.spaces import Space
from ..derivatives.stored_maps import MAP_BITS
from ..geometry.box import Box
from ..geometry.grid import IDENTITY
from ..geometry.itk import mapped_indices, resample, to_transform
from ..geometry.volume import Volume
from ..images.reading import Header
from ..images.writing import rounded
from ..optional_steps import NotApplicable
from .regions import Region
from .stored import Stored

_MARGIN_MM = 6.0  # around a region, which a warp may bulge beyond the points that outline it
_NEGLIGIBLE = 1e-4  # of a region's highest weight


def require_sides(header: Header, what: str = "the series") -> None:
    """Raise NotApplicable for an image that does not say how it lies."""
    if not header.oriented:
        raise NotApplicable(f"there is no qform or sform in {what}, so left and right are unknown")


class Placer:
    """Places the images that have this ``header``, or raises NotApplicable.

    ``world`` is the label of the space that they lie in, or None for that of the maps. ``space`` is
    that world's template, if it is one. A template knows only the brain, while the participant's
    own regions may lie anywhere.
    """

    def __init__(
        self, stored: Stored, header: Header, world: str | None, space: Space | None
    ) -> None:
        self._stored, self._world, self._space = stored, world, space
        # Regions that were drawn on the very voxels of the maps need no world.
        self._is_in_place = world is None and header.grid.matches(stored.grid)
        if not self._is_in_place:
            require_sides(stored.header)
            require_sides(header, "the atlas")
        self._to_world = stored.transform(world, stored.series) if world else to_transform(IDENTITY)

    @functools.cached_property
    def template(self) -> Template | None:
        """The template in whose space the images lie."""
        return read_template(self._space) if self._space else None

    @functools.cached_property
    def fluid(self) -> Volume | None:
        """Our probability of CSF, if there are tissues."""
        stored = self._stored
        if not stored.is_segmented:
            return None
        return Volume(stored.image(stored.names.probability("CSF")), stored.grid)

    @functools.cached_property
    def _to_maps(self) -> object:
        stored, world = self._stored, self._world
        return stored.transform(stored.series, world) if world else to_transform(IDENTITY)

    def labels(self, given: Volume) -> np.ndarray:
        """Return the (Z, Y, X) label of the nearest voxel."""
        stored = self._stored
        if self._world is None:
            return given.labels_on(stored.grid)
        if not self._space:
            return resample(given, stored.grid, self._to_world, stored.threads, labels=True)
        assert stored.brain is not None
        box = Box.around(stored.brain, stored.grid)
        labels = resample(given, box.grid, self._to_world, stored.threads, labels=True)
        return box.pasted(labels * box.cut(stored.brain).data)

    def weights(self, given: Volume) -> Region:
        """Return a region's weights, interpolated linearly. It may have no voxel."""
        weights = given.data if self._is_in_place or not given.data.any() else self._moved(given)
        voxels = np.flatnonzero(weights > _NEGLIGIBLE * given.data.max())
        if self._space and self._stored.brain is not None:
            voxels = voxels[self._stored.brain.take(voxels)]
        return Region(voxels, rounded(weights.take(voxels), MAP_BITS))

    def _moved(self, given: Volume) -> np.ndarray:
        """Interpolate only near the region, since an atlas may have hundreds."""
        grid = self._stored.grid
        own = Box.around(given.data > 0, given.grid, _MARGIN_MM).cut(given.data)
        outline = own.coarsened(_MARGIN_MM).grid
        reached = mapped_indices(self._to_maps, outline, grid).reshape(3, -1)
        margin = _MARGIN_MM / grid.spacing + 1
        first, end = np.clip([reached.min(1) - margin, reached.max(1) + margin], 0, grid.shape)
        box = Box.between(first, end, grid)
        if not min(box.shape):
            return np.zeros(grid.shape, np.float32)
        return box.pasted(resample(own, box.grid, self._to_world, self._stored.threads))
