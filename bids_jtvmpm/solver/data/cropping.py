"""Cut a series down to a part of the maps' grid."""

import itertools

import numpy as np

from ..problem import Series


def slices(box: np.ndarray) -> tuple[slice, ...]:
    """Return the slices of a box, which is (2, 3): first indices, and one past the last."""
    return tuple(map(slice, *box))


def crop(series: Series, box: np.ndarray) -> Series:
    """Return the part of a series that covers a box of the maps' grid."""
    own, to_grid = box, None
    if series.to_grid is not None:
        corners = np.array([[*corner, 1] for corner in itertools.product(*(box.T - 0.5))])
        reach = (corners @ np.linalg.inv(series.to_grid).T)[:, :3]
        first = np.clip(np.floor(reach.min(0)), 0, np.array(series.shape) - 1)
        own = np.array([first, np.clip(np.ceil(reach.max(0)) + 1, first + 1, series.shape)], int)
        to_grid = series.to_grid.copy()
        to_grid[:3, 3] += to_grid[:3, :3] @ own[0] - box[0]
    return series.part(slices(own), to_grid)
