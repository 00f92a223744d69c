"""Even out a map before it is segmented. Without B1 correction, WM can vary twofold."""

from collections.abc import Mapping

import numpy as np

from ...geometry.box import Box
from ...geometry.volume import Volume
from ..templates.built_in import loose_priors, priors

_SAMPLE_MM = 4.0
_FWHM_MM = 45.0
_GREY_LEVEL = 0.55  # of WM, in both MTsat and R1
_BRIGHTEST = 1.25  # times the level; above lie vessels, and the ends of a slab
_ROUNDS = 6


def rough_level(contrast: Volume, inside: np.ndarray) -> Volume:
    """Return the local level of a map that is not negative, for want of a placed template."""
    image, where = (contrast.with_data(one).thinned(6.0) for one in (contrast.data, inside))
    squares, values = (
        image.with_data(image.data**power).smoothed(_FWHM_MM, where.data).data for power in (2, 1)
    )
    known = where.data & (values > 0)
    level = np.divide(squares, values, np.ones_like(values), where=known)
    return image.with_data(level).filled(known) if known.any() else image.with_data(level)


def unevenness(contrast: Volume, to_template: np.ndarray) -> Volume:
    """Return the local WM level of a map that is bright in WM, on a coarse grid."""
    whole, template = contrast.thinned(_SAMPLE_MM), priors()
    inside = loose_priors().brain.resampled(whole.grid, to_template) > 0.95
    box = Box.around(inside, whole.grid, 2 * _SAMPLE_MM)
    image, inside = box.cut(whole.data), box.cut(inside).data
    grey, white = (
        one.resampled(image.grid, to_template) for one in (template.grey, template.white)
    )
    image = image.with_data(image.data.clip(0, np.percentile(image.data[inside], 97)))
    inside &= image.data > 0

    def ratio(above: np.ndarray, below: np.ndarray, where: np.ndarray) -> np.ndarray:
        top, bottom = (
            image.with_data(part * where).smoothed(_FWHM_MM).data for part in (above, below)
        )
        return np.divide(top, bottom, np.zeros_like(top), where=bottom > 0)

    # Means weighted by the value itself hardly notice CSF, so large ventricles do not mislead.
    expected = _GREY_LEVEL * grey + white
    level = ratio(image.data**2, image.data, inside) / ratio(expected**2, expected, inside).clip(
        0.1
    )
    for _ in range(_ROUNDS):
        tissue = (
            inside & (image.data > 0.6 * _GREY_LEVEL * level) & (image.data < _BRIGHTEST * level)
        )
        is_white = image.data > (1 + _GREY_LEVEL) / 2 * level
        level = ratio(image.data, np.where(is_white, 1, _GREY_LEVEL), tissue)
    known = inside & (level > 0)
    return image.with_data(level).filled(known) if known.any() else image.with_data(level * 0 + 1)


def evened(
    maps: Mapping[str, np.ndarray], levels: Mapping[str, Volume], box: Box, r1_share: float
) -> Volume:
    """Return, within a box, R1 or MTsat over its WM level, or a blend if both have ``levels``."""
    shares = (
        {"R1": r1_share, "MTsat": 1 - r1_share} if len(levels) > 1 else dict.fromkeys(levels, 1.0)
    )
    blend = np.zeros(box.grid.shape, np.float32)
    for name, share in shares.items():
        factor = levels[name].with_data(share / levels[name].data).extended_to(box.grid)
        blend += np.multiply(factor, box.cut(maps[name]).data, out=factor)
    return Volume(blend, box.grid)
