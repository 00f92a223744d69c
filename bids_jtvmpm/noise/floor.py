"""The effective number of channels L, which makes 2Lσ² the noise floor in the tissue.

A sum of squares has E[x²] = S² + floor, and σ is the noise along the signal S. GRAPPA and
correlated coils put more noise along the signal than across it, so the moments of air overstate
L. The floor's power, though, is nearly the same beside the head as within it. So L is that power
over 2σ², and the moments only bound it.

Which σ, if it rises inwards? Under a prescan normalisation the floor rises with it, and the σ of
the scalp is right. With correlated coils the floor stays, and the σ of the brain is right. The
skull and the brightness of the brain tell the two apart. Where they do not, the lower L is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.bessel import MAX_CHANNELS
from .air import Air, air_by_echoes
from .survey import Survey

# Depths below the skin, as shares of the greatest one, which is about 85 mm in a head.
_ALL_AIR, _FAR_AIR, _NEAR_AIR = (-np.inf, -0.02), (-0.3, -0.14), (-0.14, -0.02)
_BONE, _INTERIOR, _CENTRE = (0.05, 1.0), 0.3, 0.6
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
_EVENLY_BRIGHT = 0.95  # the centre's power over that around it; an array alone gives 0.3 to 0.85

NO_AIR = "no air is in view, or it is masked"
SUPPRESSED = "the scanner has suppressed the noise in air"
ONLY_TISSUE = "the darkest voxels vary as tissue does"


@dataclass(frozen=True)
class Channels:
    """L, or None if it is not known; and where it comes from, or why it is not known."""

    count: float | None
    source: str


class _Band(NamedTuple):
    """The floor in the signal-free voxels of a range of depths, whose mean is ``depth`` in mm.

    It is given as an L in two ways: by the σ of the head's interior, and by that of the tissue
    that is nearest to those voxels.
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
        self.interior_depth = float(np.median(self._depth[self._interior]))
        self.scalp_depth = float(survey.patches.grid.spacing.min() / 2)  # where σ is first known
        # Around the head, the floor is taken to vary as σ² does in the interior beneath it.
        beneath = survey.depth.with_data(self.variance).filled(self._interior).data
        around = beneath if self._interior.all() else beneath[~self._interior]
        self._pattern = beneath / np.median(around)

    def band(self, depths: tuple[float, float]) -> _Band | None:
        """Return the floor in a range of depths, or None if every voxel there holds signal."""
        radius = self._radius
        if depths[1] < 0:
            radius = max(radius, _LEAST_RADIUS * float(self._powers.grid.spacing.min()))
        where = (self._depth > depths[0] * radius) & (self._depth <= depths[1] * radius)
        if not (air := air_by_echoes(self._powers, where, self._pattern)):
            return None
        nearest = np.mean(self.variance.take(air.indices) / self._pattern.take(air.indices))
        if air.power > _HOLDS_SIGNAL * 2 * nearest * air.moment_channels:
            return None
        interior = np.median(self.variance[self._interior])
        depth = self._depth.take(air.indices).mean()
        return _Band(float(depth), float(air.power / interior / 2), float(air.power / nearest / 2))

    def is_normalised(self) -> bool:
        """Tell whether the centre is as bright as the rest, which an array's own images are not."""
        centre = self._depth >= _CENTRE * self._radius
        around = self._interior & ~centre
        if not around.any():
            return False
        early = self._powers.early
        return bool(np.median(early[centre]) > _EVENLY_BRIGHT * np.median(early[around]))


def _count(
    head: _Head, moments: float, near: _Band, bone: _Band | None = None, far: _Band | None = None
) -> float:
    """Return L from the band ``near`` the skin. The bone, or else the far air, gives its trend."""
    slope = 0.0
    if other := bone or far:
        slope = max(np.log(other.by_interior / near.by_interior) / (other.depth - near.depth), 0)
    in_scalp = near.by_nearest * np.exp(slope * (head.scalp_depth - near.depth))
    if in_scalp > _REACHES_MOMENTS * moments and slope > _RISING:
        return moments  # independent channels, whose floor rises with σ
    if head.is_normalised():  # the scalp lies between the air and the bone
        return float(np.sqrt(near.by_nearest * bone.by_nearest)) if bone else near.by_nearest
    in_interior = near.by_interior
    if bone:  # in air, GRAPPA's floor rises towards the skin and no further
        in_interior *= np.exp(slope * (head.interior_depth - near.depth))
    return min(near.by_nearest, in_interior)


def _of_one_channel(head: _Head, darkest: Air) -> Channels:
    least_floor = 2 * np.median(head.variance.take(darkest.indices))
    if darkest.power < _SUPPRESSED_SINGLE * least_floor:
        return Channels(None, SUPPRESSED)
    return Channels(1.0, "air")


def channels_by_echoes(survey: Survey, sigmas: np.ndarray) -> Channels:
    """Return L of a multi-echo series, whose σ per patch is continued outwards from its tissue."""
    if not (darkest := survey.darkest):
        return Channels(None, NO_AIR)
    head, moments = _Head(survey, sigmas), darkest.moment_channels
    if moments < _ONE_CHANNEL:
        return _of_one_channel(head, darkest)
    bone = head.band(_BONE)
    if near := head.band(_NEAR_AIR):
        count, source = _count(head, moments, near, bone, head.band(_FAR_AIR)), "air"
    elif only := head.band(_ALL_AIR) or bone:
        count, source = _count(head, moments, only), "bone" if only is bone else "air"
    else:
        return Channels(None, ONLY_TISSUE)
    if count < _SUPPRESSED_SEVERAL:
        return Channels(None, SUPPRESSED)
    if count > _REACHES_MOMENTS * moments:
        count = moments
    return Channels(float(np.clip(count, 1, MAX_CHANNELS)), source)


def floor_bound(survey: Survey) -> float:
    """Return the late power of the darkest hundredth of the head, which no floor can exceed."""
    inside = survey.powers.measured & (survey.depth.data > 0)
    if not inside.any():
        return np.inf
    early = survey.powers.early[inside]
    darkest = survey.powers.late[:, inside][:, early <= np.percentile(early, 1)]
    return float(darkest.mean()) * survey.level**2
