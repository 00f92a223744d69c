"""The outline of the head, and the depth of each voxel below it."""

import numpy as np
from scipy import ndimage

from ..geometry.volume import Volume
from .signal_free import Air, Powers

_SKIN_OVER_AIR = 2.5  # in power; beside the head, the floor is up to twice that of the darkest air
_SKIN_OVER_TISSUE = 0.03  # in power; ringing and ghosts stay below this
_PLAINLY_DARK = 0.01  # in power; what is darker and outside the head is no tissue
_MIN_AIR = 0.02  # of the image


def skin_power(darkest: Air | None) -> float:
    """Return the power that parts tissue from air, where that of the tissue is about 1."""
    floor = darkest.power if darkest else 0.0
    return max(min(_SKIN_OVER_AIR * floor, floor**0.5), _SKIN_OVER_TISSUE)


def depth_below_skin(powers: Powers, threshold: float) -> Volume:
    """Return the distance from the outline of the head in mm, which is negative in air.

    The border of the image is no outline, so a crop of tissue is equally deep everywhere.
    """
    grid = powers.grid
    bright = ndimage.uniform_filter((powers.early > threshold).astype(np.float32), 3) > 0.5
    closed = ndimage.binary_closing(np.pad(bright, 2, mode="edge"), iterations=2)[2:-2, 2:-2, 2:-2]
    head = closed.copy()
    for axis in range(3):  # plane by plane, because a slab leaves the skull open at its ends
        in_plane = ndimage.generate_binary_structure(3, 1)
        in_plane.swapaxes(0, axis)[::2] = False
        regions = ndimage.label(np.pad(~closed, 1, constant_values=True), in_plane)[0]
        corners = np.expand_dims(regions.swapaxes(0, axis)[:, 0, 0], (1, 2)).swapaxes(0, axis)
        head |= (regions != corners)[1:-1, 1:-1, 1:-1]
    if head.all() or not head.any():
        return Volume(np.full(grid.shape, (grid.spacing * grid.shape).max(), np.float32), grid)
    inside = ndimage.distance_transform_edt(head, grid.spacing)
    outside = ndimage.distance_transform_edt(~head, grid.spacing)
    return Volume((inside - outside).astype(np.float32), grid)


def air_in_view(powers: Powers, depth: Volume, floor_known: bool) -> bool:
    """Tell whether the image reaches beyond the head, to a known floor or to plain darkness."""
    outside = depth.data < 0
    if not floor_known:
        outside &= powers.early < _PLAINLY_DARK
    return bool(outside.mean() > _MIN_AIR)
