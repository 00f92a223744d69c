"""Tell the deep nuclei from WM. Their R1 and MTsat are nearly WM's, but their iron raises R2*."""

import functools

import numpy as np

from ...geometry.box import Box
from ...geometry.volume import Volume
from ..templates.built_in import coordinates, priors

# Where iron means a nucleus: the centre and the half-axes of an ellipsoid on the right side, in
# mm of the template. Each has about 5 mm to spare, since the template is placed affinely.
_PLACES = (
    ((24, 0, 1), (17, 27, 19)),  # putamen and pallidum
    ((8, -18, -11), (10, 11, 8)),  # substantia nigra and red nucleus
    ((15, -57, -34), (10, 11, 9)),  # dentate nucleus
)
_FWHM_MM = 3.0  # evens out noise and veins, and leaves the nuclei
_RATIOS = (1.1, 1.3)  # of R2* to that of the WM around, between which WM turns into GM
_MARGIN_MM = 6.0  # around the places, for the blur and the WM to compare with


@functools.cache
def _places() -> Volume:
    """Return the mask of the places on both sides, on the template's grid."""
    grid = priors().brain.grid
    x, y, z = coordinates()
    inside = np.zeros(grid.shape, bool)
    for (x0, y0, z0), (a, b, c) in _PLACES:
        inside |= ((np.abs(x) - x0) / a) ** 2 + ((y - y0) / b) ** 2 + ((z - z0) / c) ** 2 < 1
    return Volume(inside, grid)


def nuclei_share(r2star: Volume, white: np.ndarray, to_template: np.ndarray) -> np.ndarray:
    """Return the (Z, Y, X) share, from 0 to 1, of each voxel's WM that is a nucleus.

    ``white`` flags what R1 and MTsat take for WM. ``to_template`` maps our mm to the template's.
    """
    places = _places().labels_on(r2star.grid, to_template)
    if not places.any():
        return np.zeros(white.shape, np.float32)
    box = Box.around(places, r2star.grid, _MARGIN_MM)
    places, white = box.cut(places).data, box.cut(white).data
    blurred = box.cut(r2star.data).smoothed(_FWHM_MM).data
    around = blurred[white & ~places]
    if not around.size or (level := np.median(around)) <= 0:
        return np.zeros(r2star.grid.shape, np.float32)
    low, high = _RATIOS
    share = ((blurred / level - low) / (high - low)).clip(0, 1)
    return box.pasted((places * share).astype(np.float32))
