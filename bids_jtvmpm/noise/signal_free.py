"""Find the darkest part of a series that holds no signal, which is air if any is in view."""

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grid import Grid
from .components import MIN_ECHOES

_MAX_VOXELS = 400_000  # larger images are thinned out
MAX_ECHOES = 4  # that are taken from each end of the echo train
_MIN_VOXELS = 40  # fewer signal-free voxels may be chance
_MAX_TIES = 0.4  # if more of the values equal the next one, rounding has taken the noise away
_OUTLYING = 6.0  # times the spread of the powers, beyond their 84th percentile
# Where more than this share of the values is positive, the zeros come from rounding, not a mask.
UNMASKED = 0.85
# With one or two echoes, this share of the unmasked patches is taken, and at least so many.
_DARKEST_SHARE, _MIN_PATCHES = 0.03, 4
_TINY = 1e-30  # keeps a quotient finite where a patch has no variance
_TOO_BRIGHT = 0.4  # of the tissue level; with no decay to go by, brighter patches count as tissue


@dataclass(frozen=True, eq=False)
class Powers:
    """Squared magnitudes on a thinned ``grid``, in units of the squared tissue level.

    ``early``, (Z, Y, X), is the mean of the early echoes, and ``late`` is (E, Z, Y, X). With one
    or two echoes, both hold them all. ``measured`` is false where the image is masked or defaced.
    """

    early: np.ndarray
    late: np.ndarray
    measured: np.ndarray
    grid: Grid


@dataclass(frozen=True, eq=False)
class SignalFree:
    """Voxels that seem to hold noise alone, be they in air or in bone.

    Attributes
    ----------
    indices : their flat positions in ``Powers``; for one or two echoes, those of their patches.
    magnitudes : their values in the last echo.
    power : their mean square.
    moment_channels : the squared mean of the squares over their variance. That is the number of
        channels L if these are independent, and more than L if they are not.
    """

    indices: np.ndarray
    magnitudes: np.ndarray
    power: float
    moment_channels: float

    def scaled(self, factor: float) -> "SignalFree":
        """Return the same voxels with their magnitudes multiplied by a factor."""
        return replace(self, magnitudes=self.magnitudes * factor, power=self.power * factor**2)


def sample_powers(echoes: np.ndarray, grid: Grid, level: float) -> Powers:
    """Return the powers of (E, Z, Y, X) echoes, whose tissue has about the magnitude ``level``."""
    steps = grid.steps_within(_MAX_VOXELS)
    thinned = echoes[:, :: steps[0], :: steps[1], :: steps[2]]
    powers = early = late = np.square(np.fmax(thinned, 0) / np.float32(level))
    if len(echoes) >= MIN_ECHOES:
        early_count = min(len(echoes) // 2, MAX_ECHOES)
        late_count = min(len(echoes) - early_count, MAX_ECHOES)
        early, late = powers[:early_count], powers[-late_count:].copy()
    measured = (powers > 0).mean(0) > UNMASKED
    return Powers(early.mean(0), late, measured, grid.regridded(measured.shape, np.zeros(3), steps))


def _outlier_limit(powers: np.ndarray) -> float:
    """Return the power above which a voxel holds a spike, a vessel or the edge of the tissue."""
    middle, upper = np.percentile(powers, [50, 84])  # one SD apart, for a Gaussian
    return float(upper + _OUTLYING * (upper - middle))


def signal_free_voxels(
    powers: Powers, where: np.ndarray | bool = True, pattern: np.ndarray | None = None
) -> SignalFree | None:
    """Return the most voxels whose early power does not exceed the late power of them all.

    Tissue and ghosts decay, and so are left out. Early and late echoes have independent noise, so
    choosing dark voxels by the first does not lower the power that is measured in the second.

    Only voxels in the mask ``where`` count. Powers are first divided by ``pattern``, (Z, Y, X),
    which is how the floor is expected to vary, and the result is of those ratios.
    """
    indices = np.flatnonzero(powers.measured & where)
    scale = np.ones(len(indices)) if pattern is None else pattern.take(indices)
    early = powers.early.take(indices) / scale
    order = np.argsort(early)
    indices, early = indices[order], early[order]
    late = powers.late.reshape(len(powers.late), -1).take(indices, 1) / scale[order]
    # Within the air, the early power of the next voxel climbs through the noise, while the mean
    # late power stays at the floor. The two cross near the middle of the air.
    running_mean = np.cumsum(late.mean(0)) / np.arange(1, len(indices) + 1)
    count = 1 + np.flatnonzero(early <= running_mean).max(initial=-1)
    if count < _MIN_VOXELS:
        return None
    chosen = np.flatnonzero(late[:, :count].max(0) <= _outlier_limit(late[:, :count]))
    indices, late = indices[chosen], late[:, chosen]
    if np.mean(late[1:] == late[:-1]) > _MAX_TIES:
        return None
    # Both moments come from pairs of echoes, so that an uneven floor distorts neither.
    squared_mean = np.mean(late[1:] * late[:-1])
    variance = np.mean(np.square(late[1:] - late[:-1])) / 2
    return SignalFree(
        indices, np.sqrt(late[-1]), float(late.mean()), float(squared_mean / variance)
    )


def darkest_patches(magnitudes: np.ndarray) -> SignalFree | None:
    """Return the darkest patches of (E, patches, voxels), for too few echoes to show a decay.

    Magnitudes are in units of the tissue level. Choosing a patch by its median does not bias the
    moments, which are taken within it. The result is None if too few patches are unmasked, if the
    darkest are as bright as tissue, or if rounding has taken their noise away.
    """
    unmasked = np.flatnonzero((magnitudes[0] > 0).mean(1) > UNMASKED)
    if len(unmasked) < _MIN_PATCHES or magnitudes.shape[2] < _MIN_VOXELS:
        return None
    count = max(int(_DARKEST_SHARE * len(unmasked)), _MIN_PATCHES)
    last_echo_medians = np.median(magnitudes[-1, unmasked], 1)
    indices = unmasked[np.argsort(last_echo_medians, kind="stable")[:count]]
    if np.median(magnitudes[0, indices]) > _TOO_BRIGHT:
        return None
    powers = np.square(magnitudes[:, indices], dtype=float)
    if np.mean(powers[..., 1:] == powers[..., :-1]) > _MAX_TIES:
        return None
    without_outliers = np.ma.masked_where(powers > _outlier_limit(powers), powers)
    if len(without_outliers) > 1:  # the difference between two echoes is blind to what stands still
        variances = np.square(without_outliers[1] - without_outliers[0]).mean(1) / 2
    else:
        variances = without_outliers[0].var(1, ddof=1)
    means = without_outliers.mean((0, 2))
    moment_channels = float(np.ma.median(means**2 / np.maximum(variances, _TINY)))
    return SignalFree(
        indices,
        np.sqrt(without_outliers[-1].compressed()),
        float(np.ma.median(means)),
        moment_channels,
    )
