"""The effective number of channels L, which makes 2Lσ² the noise floor in the tissue.

A sum of squares has E[x²] = S² + floor, and σ is the noise along the signal S. GRAPPA and
correlated coils put more noise along the signal than across it, so the moments of air overstate
L. The floor's power, though, is nearly the same beside the head as within it. So L is that power
over 2σ², and the moments only bound it.

If σ rises inwards, the floor either rises with it or stays level. A prescan normalisation raises
both, and L is then the same everywhere, and is measured in the scalp. Correlated coils raise σ
alone, and L is then that of the level floor over the σ of the brain.
"""

import functools
import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.masks import eroded
from ..geometry.volume import Volume
from ..kernels.bessel import MAX_CHANNELS
from .signal_free import SignalFree, signal_free_voxels
from .survey import Survey

# Depths below the skin, as shares of the greatest one, which is about 85 mm in a head.
# They are negative in air. A pair is a band, and one number is the depth at which a part begins.
_ALL_AIR, _FAR_AIR, _NEAR_AIR = (-np.inf, -0.02), (-0.3, -0.14), (-0.14, -0.02)
_BONE = (0.05, 0.35)
_INTERIOR, _CENTRE = 0.2, 0.6
_LEAST_RADIUS = 20  # voxels; beside a smaller object, the bands of air are as wide as for this one
ONE_CHANNEL = 1.4  # ringing and adaptive combination raise its moments a little above 1
# Noise has a power of at most 2σ² times the L of its moments, and tissue twice that. A signal
# that is weak enough to pass this limit does less harm, taken for floor, than no correction.
_HOLDS_SIGNAL = 1.25
# No magnitude has a floor below that of L = 1. These allow for a normalisation, where the moments
# are those of one channel, and of several.
_SUPPRESSED_SINGLE, _SUPPRESSED_SEVERAL = 0.2, 0.6
_REACHES_MOMENTS = 0.88  # within our precision, L then is that of the moments
_RISING = 0.003  # in log power per mm; a floor that rises less towards the head is flat
_EVENLY_BRIGHT = 0.95  # the centre's power over that around it; an array alone gives 0.3 to 0.85

NO_AIR = "no air is in view, or it is masked"
SUPPRESSED = "the scanner has suppressed the noise in air"
ONLY_TISSUE = "the darkest voxels vary as tissue does"


@dataclass(frozen=True)
class Channels:
    """L, or None if it is not known; and where it comes from, or why it is not known.

    ``at_skin`` is the floor over 2σ² beside the skin, whichever σ was taken for L.
    """

    count: float | None
    source: str
    at_skin: float = 1.0


class _Band(NamedTuple):
    """The floor in the signal-free voxels of a range of depths, whose mean is ``depth`` in mm.

    It is given as L = floor / 2σ² in two ways: with the median σ of the head's interior, and with
    the σ of the tissue that is nearest to those voxels.
    """

    depth: float
    by_interior: float
    by_nearest: float


class _Head:
    """A series' σ² and depth on the grid of its powers, against which the floor is measured."""

    def __init__(self, survey: Survey, sigmas: np.ndarray) -> None:
        self._powers, self._depth = survey.powers, survey.depth.data
        self._radius = float(self._depth.max())
        relative = survey.patches.volume((sigmas / survey.level).astype(np.float32))
        self.variance = np.square(relative.extended_to(survey.powers.grid))
        self._interior = self._depth >= _INTERIOR * self._radius

    @functools.cached_property
    def _pattern(self) -> np.ndarray:
        """How the floor varies around the head: as σ² does in the interior beneath it."""
        beneath = Volume(self.variance, self._powers.grid).filled(self._interior).data
        around = beneath if self._interior.all() else beneath[~self._interior]
        return beneath / np.median(around)

    def band(self, depths: tuple[float, float]) -> _Band | None:
        """Return the floor in a range of depths, or None if every voxel there holds signal."""
        radius = self._radius
        if depths[1] < 0:  # a band of air
            radius = max(radius, _LEAST_RADIUS * float(self._powers.grid.spacing.min()))
        in_band = (self._depth > depths[0] * radius) & (self._depth <= depths[1] * radius)
        if not (air := signal_free_voxels(self._powers, in_band, self._pattern)):
            return None
        nearest_variance = np.mean(
            self.variance.take(air.indices) / self._pattern.take(air.indices)
        )
        if air.power > _HOLDS_SIGNAL * 2 * nearest_variance * air.moment_channels:
            return None
        interior_variance = np.median(self.variance[self._interior])
        depth = self._depth.take(air.indices).mean()
        return _Band(
            depth=float(depth),
            by_interior=float(air.power / interior_variance / 2),
            by_nearest=float(air.power / nearest_variance / 2),
        )


def _is_evenly_bright(survey: Survey) -> bool:
    """Tell whether the centre is as bright as the rest, which an array's own images are not."""
    depth = survey.depth.data / survey.depth.data.max()
    centre, around = depth >= _CENTRE, (depth >= _CENTRE / 2) & (depth < _CENTRE)
    early = survey.powers.early
    return around.any() and np.median(early[centre]) > _EVENLY_BRIGHT * np.median(early[around])


def _rises(outer: _Band, inner: _Band) -> bool:
    """Tell whether the floor rises inwards between two bands."""
    log_rise = np.log(inner.by_interior / outer.by_interior)
    return bool(log_rise > _RISING * (inner.depth - outer.depth))


def _count(head: _Head, bands: list[_Band], moment_channels: float, evenly_bright: bool) -> float:
    """Return L from the bands on either side of the scalp, outermost first, or from one of them.

    An even brain speaks for a normalisation, and so does a scalp with the L of independent
    channels, unless the floor is seen to be level.
    """
    in_scalp = statistics.geometric_mean(band.by_nearest for band in bands)
    independent = in_scalp > _REACHES_MOMENTS * moment_channels
    if len(bands) > 1:
        normalised = (evenly_bright or independent) and _rises(*bands)
    else:
        far = head.band(_FAR_AIR)
        normalised = evenly_bright or (independent and (far is None or _rises(far, bands[0])))
    in_brain = max(band.by_interior for band in bands)
    return in_scalp if normalised else min(bands[0].by_nearest, in_brain)


def _of_one_channel(head: _Head, darkest: SignalFree) -> Channels:
    """Return L = 1, unless the darkest voxels lie far below even the floor of one channel."""
    least_floor = 2 * np.median(head.variance.take(darkest.indices))
    if darkest.power < _SUPPRESSED_SINGLE * least_floor:
        return Channels(None, SUPPRESSED)
    return Channels(1.0, "air")


def channels_by_echoes(survey: Survey, reference: Survey, sigmas: np.ndarray) -> Channels:
    """Return L of a multi-echo series, whose σ per patch is continued outwards from its tissue.

    The ``reference`` series tells whether the images are normalised, since it has least contrast.
    """
    if not (darkest := survey.darkest):
        return Channels(None, NO_AIR)
    head, moment_channels = _Head(survey, sigmas), darkest.moment_channels
    if moment_channels < ONE_CHANNEL:
        return _of_one_channel(head, darkest)
    air, bone = head.band(_NEAR_AIR) or head.band(_ALL_AIR), head.band(_BONE)
    if not (bands := [band for band in (air, bone) if band]):
        return Channels(None, ONLY_TISSUE)
    count = _count(head, bands, moment_channels, _is_evenly_bright(reference))
    if count < _SUPPRESSED_SEVERAL:
        return Channels(None, SUPPRESSED)
    if count > _REACHES_MOMENTS * moment_channels:
        count = moment_channels
    return Channels(
        float(np.clip(count, 1, MAX_CHANNELS)), "air" if air else "bone", bands[0].by_nearest
    )


def floor_bound(survey: Survey) -> float:
    """Return the late power of the darkest hundredth of the head, which no floor can exceed."""
    powers = survey.powers
    inside = eroded(powers.measured & (survey.depth.data > 0))
    if not inside.any():
        return np.inf
    ranked_by = powers.early
    if not survey.multi_echo:  # a voxel must not be chosen by its own noise
        neighbours = ndimage.generate_binary_structure(3, 1).astype(float)
        neighbours[1, 1, 1] = 0
        ranked_by = ndimage.convolve(ranked_by, neighbours, mode="mirror")
    darkest = inside & (ranked_by <= np.percentile(ranked_by[inside], 1))
    return float(powers.late[:, darkest].mean()) * survey.level**2
