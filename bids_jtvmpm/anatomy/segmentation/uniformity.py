"""Even out a map before it is segmented. Without B1 correction, WM can vary twofold."""

from collections.abc import Mapping

import numpy as np

from ...geometry.box import Box
from ...geometry.grid import Grid
from ...geometry.volume import Volume
from ..templates.built_in import loose_priors, priors

_FWHM_MM = 45.0  # of the neighbourhood that gives a level
_ROUGH_SAMPLE_MM, _SAMPLE_MM = 6.0, 4.0  # voxel sizes; so smooth a level needs no finer ones
_SURELY_BRAIN = 0.95  # of the blurred template's probability
_CAPPED_PERCENTILE = 97  # brighter voxels of the brain count no more than this one
_GREY_LEVEL = 0.55  # of WM, in both MTsat and R1
_MIN_TEMPLATE_LEVEL = 0.1  # of WM; a floor for a divisor that is 0 far from the brain
# GM and WM, in units of the WM level.
_DARKEST = 0.6 * _GREY_LEVEL  # below lies CSF
_GREY_TO_WHITE = (1 + _GREY_LEVEL) / 2
_BRIGHTEST = 1.25  # above lie vessels, and the ends of a slab
_ROUNDS = 6  # of telling GM from WM by the level, and taking the level from them


def rough_level(image: Volume, inside: np.ndarray) -> Volume:
    """Return the local level of a map that is not negative, for want of a placed template.

    It is the local mean within the mask ``inside``, weighted by the value itself so that dark
    voxels hardly count. It lies on a coarse grid, and is continued outside the mask.
    """
    coarse = image.thinned(_ROUGH_SAMPLE_MM)
    inside = image.with_data(inside).thinned(_ROUGH_SAMPLE_MM).data
    return coarse.level(_FWHM_MM, coarse.data * inside)


def white_level(image: Volume, to_template: np.ndarray) -> Volume:
    """Return the WM level of a map that is bright in WM, in its units and on a coarse grid.

    The first guess compares the map with the template's tissues. Each round then tells GM from WM
    by the level so far, and takes the next from both. The level is continued outside the brain.
    ``to_template`` maps the head's mm to the template's.
    """
    whole = image.thinned(_SAMPLE_MM)
    inside = loose_priors().brain.resampled(whole.grid, to_template) > _SURELY_BRAIN
    box = Box.around(inside, whole.grid, 2 * _SAMPLE_MM)
    grid, values, inside = box.grid, box.cut(whole.data).data, box.cut(inside).data
    values = values.clip(0, np.percentile(values[inside], _CAPPED_PERCENTILE))
    inside &= values > 0

    def local_mean(data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return Volume(data, grid).level(_FWHM_MM, weights).data

    grey_prior = priors().grey.resampled(grid, to_template)
    white_prior = priors().white.resampled(grid, to_template)
    expected = _GREY_LEVEL * grey_prior + white_prior  # the map, were its WM level 1
    # Means weighted by the value itself hardly notice CSF, so large ventricles do not mislead.
    template_level = local_mean(expected, expected * inside).clip(_MIN_TEMPLATE_LEVEL)
    level = local_mean(values, values * inside) / template_level

    for _ in range(_ROUNDS):
        grey_or_white = inside & (values > _DARKEST * level) & (values < _BRIGHTEST * level)
        expected = np.where(values > _GREY_TO_WHITE * level, 1, _GREY_LEVEL)
        level = local_mean(values / expected, expected * grey_or_white)

    return Volume(level, grid).filled(inside) if inside.any() else Volume(level, grid)


def evened(
    maps: Mapping[str, np.ndarray], levels: Mapping[str, Volume], grid: Grid, r1_share: float
) -> Volume:
    """Return R1 or MTsat on ``grid`` over its WM level, so that WM is about 1 everywhere.

    If both have ``levels``, the result is their blend, of which R1 makes up ``r1_share``.
    """
    if len(levels) > 1:
        shares = {"R1": r1_share, "MTsat": 1 - r1_share}
    else:
        shares = dict.fromkeys(levels, 1.0)
    blend = np.zeros(grid.shape, np.float32)
    for name, share in shares.items():
        factor = levels[name].with_data(share / levels[name].data).extended_to(grid)
        blend += np.multiply(factor, maps[name], out=factor)
    return Volume(blend, grid)
