"""Choose the planes that show an object."""

import numpy as np

from .grid import Grid, transform_points
from .volume import Volume

_MARGIN = 0.16  # of the core's extent, which takes in the scalp
_OFF_CENTRE = np.array([0.05, 0, 0.06])  # beside the midline, which shows little


def frame_planes(core: Volume, grid: Grid) -> dict[int, np.ndarray]:
    """Return three planes of ``grid`` near the centre of a mask, which they frame with a margin.

    Each is (2, 3) first and past-the-last indices, by the axis that is cut.
    """
    indices = transform_points(np.linalg.inv(grid.affine), core.points())
    low, high = indices.min(0), indices.max(0)
    margin = _MARGIN * (high - low) + core.grid.spacing / grid.spacing
    frame = np.rint([low - margin, high + 1 + margin]).clip(0, grid.shape).astype(int)
    centre = np.rint(indices.mean(0) + _OFF_CENTRE * (high - low)).clip(0, np.array(grid.shape) - 1)
    boxes = {axis: frame.copy() for axis in range(3)}
    for axis, box in boxes.items():
        box[:, axis] = centre[axis] + np.arange(2)
    flat = {axis: box for axis, box in boxes.items() if np.delete(box[1] - box[0], axis).min() > 1}
    return flat or {0: boxes[0]}
