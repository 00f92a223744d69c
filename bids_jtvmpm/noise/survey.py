"""Measure a series once, for all that the noise model needs to know of it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grid import Grid
from ..geometry.outline import depth_below, solid, tissue_level
from ..geometry.volume import Volume
from .components import MIN_ECHOES, independent_strides, variance_across_echoes
from .differences import variance_across_voxels
from .patches import Patches
from .signal_free import (
    MAX_ECHOES,
    UNMASKED,
    Powers,
    SignalFree,
    darkest_patches,
    sample_powers,
    signal_free_voxels,
)

_MIN_VOXELS, _VOXELS_PER_ECHO = 30, 4  # that a patch needs for its variance
_SKIN_OVER_AIR = 2.5  # in power; beside the head, the floor is up to twice that of the darkest air
_SKIN_OVER_TISSUE = 0.03  # in power; ringing and ghosts stay below this
_PLAINLY_DARK = 0.01  # in power; what is darker and outside the head is no tissue
_MIN_AIR = 0.02  # of the image, which must lie outside the head for air to be in view
_BRIGHT = 0.5  # of the tissue level, from which a patch is bright
_SOLID = 0.9  # the share of a patch's voxels that makes it all tissue
_EVEN_AIR = 1.5  # typical over least power; with more, the air holds ghosts
_BESIDE_TISSUE = 0.4  # of the power of a patch's brighter voxels, above which a voxel is tissue
_HIGH_AIR = 2.0  # times the skin's threshold; GRAPPA lifts some air above that, but it stays steady
_DARK = 4.0  # times the power of the darkest voxels, below which a patch may be air
# The logarithm of early over late power in air: its median over neighbours, and in one patch.
_STEADY_AROUND, _STEADY_PATCH = 0.03, 0.2


@dataclass(frozen=True, eq=False)
class Survey:
    """One series, with magnitudes in units of its tissue ``level``.

    Attributes
    ----------
    signal : the median of the patches' mean first echo, in the unit of the images.
    patches : the tiling, which has one value of each of the next five arrays per patch.
    variance : of the magnitudes by thermal noise, or 0 where it is not known.
    inverse_power : the mean of 1/x², which tells how near the patch's tissue is to the floor.
    tissue : whether the variance is that of tissue.
    bright : whether it is also among the patches that the series' σ is quoted for.
    air_power : the mean of x² if the patch looks like air, and else 0.
    powers : a sample of the voxels.
    depth : their distance below the skin, in mm.
    darkest : the darkest part of the series. It is air, if any is in view.
    multi_echo : whether the variance comes from the echoes. If not, anatomy may have raised it.
    """

    level: float
    signal: float
    patches: Patches
    variance: np.ndarray
    inverse_power: np.ndarray
    tissue: np.ndarray
    bright: np.ndarray
    air_power: np.ndarray
    powers: Powers
    depth: Volume
    darkest: SignalFree | None
    multi_echo: bool

    @property
    def moment_channels(self) -> float:
        """The L that the moments of the darkest part give, and at least 1."""
        return max(self.darkest.moment_channels, 1) if self.darkest else 1.0

    def typical(self, values: np.ndarray) -> float:
        """Return the median over the bright tissue of one value per patch."""
        return float(np.median(values[self.bright] if self.bright.any() else values))

    def air_in_view(self, floor_known: bool) -> bool:
        """Tell whether the image reaches beyond the head, to a known floor or to plain darkness."""
        outside = self.depth.data < 0
        if not floor_known:
            outside &= self.powers.early < _PLAINLY_DARK
        return bool(outside.mean() > _MIN_AIR)

    def air_is_even(self) -> bool:
        """Tell whether most of the air is about as dark as its darkest part."""
        air = self.air_power[self.air_power > 0]
        return bool(self.darkest and air.size and np.median(air) < _EVEN_AIR * self.darkest.power)


def _skin_power(darkest: SignalFree | None) -> float:
    """Return the power that parts tissue from air, where that of the tissue is about 1.

    It lies well above the floor, but no higher than halfway to the tissue on a log scale.
    """
    floor = darkest.power if darkest else 0.0
    return max(min(_SKIN_OVER_AIR * floor, floor**0.5), _SKIN_OVER_TISSUE)


def _depth(powers: Powers, skin_power: float) -> Volume:
    """Return each voxel's distance below the skin, in mm. Its neighbours outvote its noise."""
    is_tissue = ndimage.uniform_filter((powers.early > skin_power).astype(np.float32), 3) > 0.5
    return depth_below(Volume(solid(is_tissue), powers.grid))


def _steady_power(patches: Patches, magnitudes: np.ndarray) -> np.ndarray:
    """Return the mean square of (E, patches, voxels) where the echoes do not decay, and else 0."""
    powers = np.einsum("epv,epv->ep", magnitudes, magnitudes).astype(float) / patches.voxels
    half = len(powers) // 2
    tiny = 1e-30  # for masked patches
    early, late = powers[:half].sum(0), powers[-half:].sum(0)
    decay = np.log((early + tiny) / (late + tiny))
    steady = (np.abs(patches.median(decay)) < _STEADY_AROUND) & (np.abs(decay) < _STEADY_PATCH)
    unmasked = (magnitudes[0] > 0).mean(1) > UNMASKED
    return np.where(steady & unmasked, powers.mean(0), 0)


def _dark_power(magnitudes: np.ndarray, darkest: SignalFree | None) -> np.ndarray:
    """Return the mean square of (E, patches, voxels) near the darkest voxels' level, and else 0."""
    powers = np.square(magnitudes[-1]).mean(1, dtype=float)
    unmasked = (magnitudes[0] > 0).mean(1) > UNMASKED
    limit = _DARK * darkest.power if darkest else 0
    return np.where(unmasked & (powers < limit), powers, 0)


def _tissue_voxels(magnitudes: np.ndarray, skin_power: float) -> np.ndarray:
    """Return the (patches, voxels) flags of tissue, in the patches that have enough of it."""
    early_count = max(min(len(magnitudes) // 2, MAX_ECHOES), 1)
    early = magnitudes[:early_count]
    power = np.einsum("epv,epv->pv", early, early) / len(early)
    upper_quartile = np.sort(power, axis=1)[:, [3 * power.shape[1] // 4]]  # (patches, 1)
    # In dim tissue the threshold gives way, since cutting into the noise would lower its variance.
    tissue = (power > np.minimum(skin_power, _BESIDE_TISSUE * upper_quartile)) & (
        upper_quartile > skin_power
    )
    tissue &= (magnitudes > 0).all(0)
    counts = tissue.sum(1)
    if len(magnitudes) >= MIN_ECHOES:
        needed = max(_MIN_VOXELS, _VOXELS_PER_ECHO * len(magnitudes))
    else:  # differences across the skin would count as noise
        needed = int(_SOLID * tissue.shape[1])
    has_enough = counts >= min(needed, counts.max())  # if none has, the fullest serve
    return tissue & has_enough[:, None]


def survey(echoes: np.ndarray, grid: Grid) -> Survey:
    """Measure (E, Z, Y, X) echoes on their ``grid``.

    The darkest voxels give the power that parts tissue from air, and with it the outline. The
    variance of each patch then comes from the echoes' principal components or, with too few echoes,
    from differences between voxels.
    """
    patches = Patches.on(grid, independent_strides(echoes) if len(echoes) >= MIN_ECHOES else 1)
    magnitudes = np.empty((len(echoes), patches.grid.size, patches.voxels), np.float32)
    for echo_patches, echo in zip(magnitudes, echoes, strict=True):
        np.fmax(patches.cut(echo), 0, out=echo_patches)
    level = tissue_level(magnitudes[0], by_power=True) or tissue_level(echoes[0], by_power=True)
    magnitudes /= np.float32(level)

    powers = sample_powers(echoes, grid, level)
    # The principal components need far more voxels than echoes.
    multi_echo = len(echoes) >= MIN_ECHOES and patches.voxels > 2 * len(echoes)
    darkest = signal_free_voxels(powers) if multi_echo else darkest_patches(magnitudes)
    skin_power = _skin_power(darkest)
    depth = _depth(powers, skin_power)
    tissue_voxels = _tissue_voxels(magnitudes, skin_power)
    if multi_echo:
        variance = variance_across_echoes(magnitudes, tissue_voxels)
        air_power = _steady_power(patches, magnitudes)
        variance[(air_power > 0) & (air_power < _HIGH_AIR * skin_power)] = 0
    else:
        threshold = skin_power**0.5 * level
        variance = variance_across_voxels(echoes, grid.spacing, patches, threshold) / level**2
        outside = depth.extended_to(patches.grid).ravel() < 0  # CSF is dark too, but within
        air_power = _dark_power(magnitudes, darkest) * outside

    power = np.einsum("epv,epv->pv", magnitudes, magnitudes) / len(echoes)
    inverse_power = np.divide(1, power, np.zeros_like(power), where=tissue_voxels)
    tissue = tissue_voxels.any(1) & (variance > 0)
    brightness = magnitudes[0].mean(1)
    # If all the tissue is dim, its brightest patch counts as bright.
    least_brightness = min(_BRIGHT, brightness.max(initial=0, where=tissue))
    return Survey(
        level=level,
        signal=float(np.median(brightness)) * level,
        patches=patches,
        variance=variance,
        inverse_power=inverse_power.sum(1) / tissue_voxels.sum(1).clip(1),
        tissue=tissue,
        bright=tissue & (brightness >= least_brightness),
        air_power=air_power,
        powers=powers,
        depth=depth,
        darkest=darkest,
        multi_echo=multi_echo,
    )
