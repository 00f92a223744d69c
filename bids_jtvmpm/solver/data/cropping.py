"""Cut a series down to a part of the maps' grid."""

import itertools

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import Grid, transform_points
from ..problem import Series


def crop(series: Series, box: Box) -> Series:
    """Return the part of a series that covers a box, as if that box were the grid of the maps."""
    if series.to_grid is None:
        return series.part(box.slices)
    faces = zip(box.first - 0.5, box.first + box.shape - 0.5, strict=True)
    corners = np.array(list(itertools.product(*faces)))
    reach = transform_points(np.linalg.inv(series.to_grid), corners)
    first = np.clip(np.floor(reach.min(0)), 0, np.array(series.shape) - 1)
    end = np.clip(np.ceil(reach.max(0)) + 1, first + 1, series.shape)
    own = Box.between(first, end, Grid(series.shape, series.to_grid))
    to_box = own.grid.affine
    to_box[:3, 3] -= box.first
    return series.part(own.slices, to_box)
