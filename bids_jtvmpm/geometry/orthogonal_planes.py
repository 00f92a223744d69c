"""Choose the three planes that show an object."""

import numpy as np

from .box import Box
from .grid import Grid, transform_points
from .volume import Volume

_MARGIN = 0.16  # of the mask's extent, which takes in the scalp
_OFF_CENTRE = np.array([0.05, 0, 0.06])  # of that extent; the midline itself shows little


def orthogonal_planes(mask: Volume, grid: Grid, off_centre: bool = True) -> dict[int, Box]:
    """Return planes of ``grid`` that frame a mask near its centre, by the axis that they cut.

    A brain shows more a little ``off_centre``. Planes that would be a mere line, as across a single
    slice, are left out.
    """
    indices = transform_points(np.linalg.inv(grid.affine), mask.points())
    low, high = indices.min(0), indices.max(0)
    margin = _MARGIN * (high - low) + mask.grid.spacing / grid.spacing
    first, end = np.rint([low - margin, high + 1 + margin]).clip(0, grid.shape)
    centre = indices.mean(0) + (_OFF_CENTRE * (high - low) if off_centre else 0)
    centre = np.rint(centre).clip(0, np.array(grid.shape) - 1)
    planes = {}
    for axis, is_cut in enumerate(np.eye(3, dtype=bool)):
        planes[axis] = Box.between(
            np.where(is_cut, centre, first), np.where(is_cut, centre + 1, end), grid
        )
    flat = {axis: box for axis, box in planes.items() if np.delete(box.shape, axis).min() > 1}
    return flat or {0: planes[0]}
