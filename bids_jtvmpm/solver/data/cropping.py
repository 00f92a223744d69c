"""Cut a series down to a part of the maps' grid."""

import itertools

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import transform_points
from ..problem import Series


def crop(series: Series, box: Box) -> Series:
    """Return the part of a series that covers a box, as if that box were the grid of the maps."""
    if series.to_grid is None:
        return series.part(box.slices)
    # The outer faces of the box lie half a voxel beyond its first and last indices.
    faces = zip(box.first - 0.5, box.first + box.shape - 0.5, strict=True)
    corners = np.array(list(itertools.product(*faces)))
    corners_in_series = transform_points(np.linalg.inv(series.to_grid), corners)
    first = np.clip(np.floor(corners_in_series.min(0)), 0, np.array(series.shape) - 1)
    end = np.clip(np.ceil(corners_in_series.max(0)) + 1, first + 1, series.shape)
    series_box = Box.between(first, end, series.grid)
    # From the indices of the part to those of the maps, and on to those of the box.
    to_box = series_box.grid.affine
    to_box[:3, 3] -= box.first
    return series.part(series_box.slices, to_box)
