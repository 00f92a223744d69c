"""Register two scans of a head that may be from different days, and judge them by their folding."""

import numpy as np

from .edges import detail_correlation
from .grid import IDENTITY
from .masks import eroded
from .registration import FixedImage, flattened, register
from .volume import Volume

_JUDGED_MM = 2.0  # the voxel size at which two brains are compared
_RIM_VOXELS = 2  # that are left out, since all brains have a similar outline
_DETAIL_MM = (3.0, 12.0)  # the FWHM between which lies the folding that tells people apart
_CERTAIN = 0.8  # a match that no wrong position gives


def folding_match(first: Volume, second: Volume, inside: np.ndarray, scale: float) -> float:
    """Return the correlation of the folding in two images on one grid, in either contrast.

    ``scale`` is the object's size over a human head's.
    """
    core = eroded(inside, _RIM_VOXELS)
    widths = np.multiply(_DETAIL_MM, scale)
    return abs(detail_correlation(first, second, core if core.any() else inside, *widths))


def register_heads(fixed: FixedImage, image: Volume) -> tuple[np.ndarray, float]:
    """Return the rigid (4, 4) matrix from the mm of ``fixed`` to those of an image, and its match.

    The search starts from the headers, and unless that succeeds, from the heads' centres too.
    """
    size, flat = _JUDGED_MM * fixed.scale, flattened(image, fixed.scale)
    ours = fixed.at(size)

    def attempt(start: np.ndarray) -> tuple[np.ndarray, float]:
        matrix = start @ register(fixed, image.placed(start), flat.placed(start)).matrix
        theirs = ours.with_data(flat.coarsened(size).resampled(ours.grid, matrix))
        inside = fixed.core.labels_on(ours.grid) & (theirs.data > 0)
        return matrix, folding_match(ours, theirs, inside, fixed.scale)

    if (by_headers := attempt(IDENTITY))[1] > _CERTAIN:
        return by_headers
    centred = np.eye(4)
    centred[:3, 3] = FixedImage.prepare(image).core.points().mean(0) - fixed.core.points().mean(0)
    return max(by_headers, attempt(centred), key=lambda result: result[1])
