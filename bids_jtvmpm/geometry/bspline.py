"""Register two images by a quadratic B-spline warp of highest mutual information."""

from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk

from .box import Box
from .itk import mutual_information, to_image, to_warp
from .volume import Volume
from .warp import Warp


class _Level(NamedTuple):
    """One stage of the search. Its lengths are for a human head."""

    voxel_mm: float
    knot_mm: float
    samples: int
    iterations: int


# Nothing but the distance of its knots keeps the warp smooth, so large voxels get few of them.
_LEVELS = (_Level(6, 140, 3_000, 20), _Level(3, 90, 8_000, 15), _Level(1.5, 55, 20_000, 12))
_ORDER = 2
_SURROUNDINGS = 4.0  # their FWHM, in voxels of a level
_DARK = 0.2  # of the tissue level; added, so that the noise in air and bone stays faint
_FIELD_MM = 3.5  # between the samples of the result


def _detail(image: Volume, voxel_mm: float) -> Volume:
    """Return a flattened image, blurred as for such voxels, over the brightness around it.

    Where the flip angle fades, as it does down the neck, each contrast fades in its own way. A
    warp would follow that as if it were anatomy.
    """
    # Smaller voxels get more, or the warp would make up for the difference in sharpness.
    blurred = image.smoothed(np.sqrt(2 * voxel_mm**2 - image.grid.spacing**2))
    surroundings = image.smoothed(_SURROUNDINGS * voxel_mm).data + _DARK
    return image.with_data(blurred.data / surroundings)


def _basis(cells: int) -> np.ndarray:
    """Return the (positions, coefficients) values of the B-splines along a line of cells."""
    from scipy.interpolate import BSpline  # slow to import, and most runs fit no warp

    knots = np.arange(-_ORDER, cells + _ORDER + 1) / cells
    return BSpline.design_matrix(np.linspace(0, 1, 101), knots, _ORDER).toarray()


def _with_cells(frame: Any, cells: np.ndarray, like: Any | None) -> Any:
    """Return a B-spline of (Z, Y, X) cells over an ITK image, as near to another as it can be."""
    spline = sitk.BSplineTransformInitializer(frame, cells[::-1].tolist(), _ORDER)
    if like is not None:
        before = np.array(like.GetTransformDomainMeshSize()[::-1])
        coefficients = np.reshape(like.GetParameters(), (3, *(before + _ORDER)))
        for old, new in zip(before, cells, strict=True):  # each turn moves the next axis to the end
            refinement = np.linalg.lstsq(_basis(new), _basis(old))[0]
            coefficients = np.tensordot(coefficients, refinement, (1, 1))
        spline.SetParameters(coefficients.ravel().tolist())
    return spline


def fit_bspline(fixed: Volume, mask: Volume, moving: Volume, scale: float) -> Warp:
    """Return the warp between two flattened images, within the box of a mask on any grid.

    ``scale`` is 1 for a human head. Raises RuntimeError if the images do not overlap.
    """
    frame = Box.around(mask.labels_on(fixed.grid), fixed.grid).cut(fixed.data)
    lengths, spline = frame.grid.spacing * frame.grid.shape, None
    for level in _LEVELS:
        cells = np.rint(lengths / (level.knot_mm * scale)).clip(1).astype(int)
        spline = _with_cells(to_image(frame), cells, spline)
        own, other = (image.coarsened(level.voxel_mm * scale) for image in (fixed, moving))
        side = max(own.grid.spacing.max(), other.grid.spacing.max())
        region = own.with_data(mask.labels_on(own.grid))
        method = mutual_information(to_image(region), level.samples / max(region.data.sum(), 1))
        method.SetOptimizerAsLBFGSB(1e-7, level.iterations, level.iterations, 2 * level.iterations)
        method.SetInitialTransform(spline, inPlace=True)
        method.Execute(to_image(_detail(own, side)), to_image(_detail(other, side)))
    return to_warp(spline, frame.coarsened(_FIELD_MM * scale).grid)
