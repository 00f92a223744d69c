"""The effective number of channels L, which makes 2Lσ² the noise floor in the tissue.

A sum of squares has E[x²] = S² + floor, and σ is the noise along the signal S. GRAPPA and
correlated coils put more noise along the signal than across it, so the moments of air overstate
L. The floor's power, though, is nearly the same beside the head as within it. So L is that power
over 2σ², and the moments only bound it.

Which σ, if it rises inwards? That depends on whether the floor rises with it:

- Independent channels under a prescan normalisation. The floor rises towards the skin, and there
  gives the L of the moments, which is taken.
- Any other normalised image. The brain is evenly bright, and from the air to the skull the floor
  keeps pace with σ². The σ of the scalp is taken.
- All else, such as correlated coils. The floor is continued inwards by its trend from the air to
  the skull, and the σ of the brain is taken, unless that of the scalp gives a lower L.
"""

import functools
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
_ONE_CHANNEL = 1.4  # ringing and adaptive combination raise its moments a little above 1
# Noise has a power of at most 2σ² times the L of its moments, and tissue twice that. A signal
# that is weak enough to pass this limit does less harm, taken for floor, than no correction.
_HOLDS_SIGNAL = 1.25
# No magnitude has a floor below that of L = 1. These allow for a normalisation, where the moments
# are those of one channel, and of several.
_SUPPRESSED_SINGLE, _SUPPRESSED_SEVERAL = 0.2, 0.6
_REACHES_MOMENTS = 0.88  # within our precision, L then is that of the moments
_RISING = 0.003  # in log power per mm; a floor that rises less towards the head is flat
_CONTINUED = 0.5  # of the trend, below the skull; GRAPPA's floor levels off there
_EVENLY_BRIGHT = 0.95  # the centre's power over that around it; an array alone gives 0.3 to 0.85

NO_AIR = "no air is in view, or it is masked"
SUPPRESSED = "the scanner has suppressed the noise in air"
ONLY_TISSUE = "the darkest voxels vary as tissue does"


@dataclass(frozen=True)
class Channels:
    """L, or None if it is not known; and where it comes from, or why it is not known.

    ``at_skin`` is the floor over 2σ² beside the skin, which is measured with no choice of case.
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


class _Bands(NamedTuple):
    """The band that is nearest to the skin, and those that tell the floor's trend."""

    near: _Band
    bone: _Band | None = None
    far: _Band | None = None


class _Head:
    """A series' σ² and depth on the grid of its powers, against which the floor is measured."""

    def __init__(self, survey: Survey, sigmas: np.ndarray) -> None:
        self._powers, self._depth = survey.powers, survey.depth.data
        self._radius = float(self._depth.max())
        relative = survey.patches.volume((sigmas / survey.level).astype(np.float32))
        self.variance = np.square(relative.extended_to(survey.powers.grid))
        self._interior = self._depth >= _INTERIOR * self._radius
        self.interior_depth = float(np.median(self._depth[self._interior]))
        self.scalp_depth = float(survey.patches.grid.spacing.min() / 2)  # where σ is first known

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


def _trend(first: _Band, second: _Band | None) -> float:
    """Return how the floor rises inwards between two bands, in log power per mm, or else 0."""
    if second is None:
        return 0.0
    log_rise = np.log(second.by_interior / first.by_interior)
    return max(log_rise / (second.depth - first.depth), 0)


def _channels_from_bands(
    head: _Head, bands: _Bands, moment_channels: float, evenly_bright: bool
) -> float:
    """Return L by the three cases of this module's description."""
    near, bone = bands.near, bands.bone
    slope = _trend(near, bone or bands.far)
    in_scalp = near.by_nearest * np.exp(slope * (head.scalp_depth - near.depth))
    if in_scalp > _REACHES_MOMENTS * moment_channels and slope > _RISING:
        return moment_channels  # independent channels, normalised
    if bone is None:  # the trend in air is no guide, since GRAPPA's floor rises towards the skin
        return near.by_nearest if evenly_bright else min(near.by_nearest, near.by_interior)
    if evenly_bright and bone.by_nearest > near.by_nearest:
        # Any other normalised image. The scalp lies between the two bands.
        return float(np.sqrt(near.by_nearest * bone.by_nearest))
    # Not normalised: continue the floor from the skull to the interior.
    in_brain = bone.by_interior * np.exp(_CONTINUED * slope * (head.interior_depth - bone.depth))
    return min(near.by_nearest, max(in_brain, near.by_interior))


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
    if moment_channels < _ONE_CHANNEL:
        return _of_one_channel(head, darkest)
    bone, source = head.band(_BONE), "air"
    if near := head.band(_NEAR_AIR):
        bands = _Bands(near, bone, head.band(_FAR_AIR))
    elif any_air := head.band(_ALL_AIR):
        bands = _Bands(any_air)
    elif bone:
        bands, source = _Bands(bone), "bone"
    else:
        return Channels(None, ONLY_TISSUE)
    count = _channels_from_bands(head, bands, moment_channels, _is_evenly_bright(reference))
    if count < _SUPPRESSED_SEVERAL:
        return Channels(None, SUPPRESSED)
    if count > _REACHES_MOMENTS * moment_channels:
        count = moment_channels
    return Channels(float(np.clip(count, 1, MAX_CHANNELS)), source, bands.near.by_nearest)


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
