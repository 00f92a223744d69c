"""Coefficients for the imperfect-spoiling correction (Preibisch & Deichmann 2009).

They are either published for a protocol, or derived as in Corbin & Callaghan 2021: simulate
the signals by extended phase graphs, and regress the true T1 on the apparent one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .maps import Spoiling, relaxation
from .signal import Contrast

_GAMMA = 2 * np.pi * 42.58e6  # rad/s/T
_ORDERS = np.arange(-30, 31)  # the dephasing orders that the phase graph keeps
_TRAIN_LENGTH = 15  # in units of T1: how long the pulses run to reach the steady state
_ROUNDING = 1e-9  # pulses; keeps a whole number of them from being rounded down
_SAME_PROTOCOL = 1e-3  # relative tolerance of the angles and times of a listed protocol

# (small angle, PDw and T1w repetition times in ms, their angles): the hMRI toolbox's a and b.
# Those for small angles are from its release 0.6.1, and no longer in 1.0.
_LISTED = {
    (False, 25, 25, 6, 21): ((19.6072, -26.8305, 13.7302), (-0.0485, 0.0496, 0.9820)),
    (False, 19.5, 19.5, 6, 24): ((21.8584, -28.7113, 9.1151), (-0.0452, 0.0534, 0.9845)),
    (True, 23.7, 18.7, 6, 20): ((78.9228, -101.1133, 47.8783), (-0.147476, 0.126487, 0.956824)),
    (True, 24.5, 24.5, 5, 29): ((93.4550, -120.5753, 55.9111), (-0.167302, 0.113507, 0.961765)),
    (True, 24, 19, 6, 20): ((67.0231, -86.8341, 43.8158), (-0.130877, 0.117722, 0.959180)),
    (True, 23.7, 23.7, 6, 28): ((131.7257, -169.9833, 73.3726), (-0.218804, 0.178746, 0.939515)),
    (True, 25.25, 25.25, 5, 29): ((88.8623, -114.5262, 53.8169), (-0.132904, 0.113959, 0.960799)),
    (True, 24.5, 24.5, 6, 21): ((71.2818, -92.2993, 45.8278), (-0.137859, 0.122423, 0.957643)),
    (True, 25, 25, 6, 21): ((57.4276, -79.3007, 39.2186), (-0.121114, 0.121684, 0.955987)),
}
# The field strength in tesla and the RF phase increment in degrees that a set was derived for.
_DERIVED_FOR = {(25, 25, 6, 21): (3.0, 137.0), (19.5, 19.5, 6, 24): (7.0, 144.0)}
# The older sets are all for 3 T, and the toolbox does not state their increments.
_OLDER_SETS_DERIVED_FOR = (3.0, None)


@dataclass(frozen=True)
class Spoiler:
    """RF phase increment in degrees, and gradient lobes as (mT/m, ms) that end with the TR."""

    phase_increment: float
    lobes: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Tissue:
    """What is simulated: T1 values and T2 in seconds, B1 ratios, and diffusivity in m²/s."""

    t1: tuple[float, ...]
    b1: tuple[float, ...]
    t2: float
    diffusivity: float = 0.8e-9


TISSUE_3T = Tissue(t1=tuple(np.linspace(0.5, 2, 16)), b1=tuple(np.linspace(0.7, 1.3, 13)), t2=0.07)
TISSUE_7T = Tissue(t1=tuple(np.linspace(0.75, 2, 6)), b1=tuple(np.linspace(0.4, 1.6, 5)), t2=0.04)


def _is_protocol(contrasts: Sequence[Contrast], protocol: Sequence[float]) -> bool:
    """Tell whether two contrasts have these two TRs in ms and these two angles in degrees."""
    times = [1000 * contrast.repetition_time for contrast in contrasts]
    angles = [contrast.flip_angle for contrast in contrasts]
    return len(contrasts) == 2 and np.allclose(times + angles, protocol, rtol=_SAME_PROTOCOL)


def listed(contrasts: Sequence[Contrast], small_angle: bool) -> Spoiling | None:
    """Return the published coefficients for this PDw and T1w pair, if there are any."""
    for (small, *protocol), (a, b) in _LISTED.items():
        if small == small_angle and _is_protocol(contrasts, protocol):
            return Spoiling(a, b)
    return None


def listed_for(contrasts: Sequence[Contrast]) -> tuple[float, float | None]:
    """Return the field strength of a listed protocol, and its RF phase increment if known."""
    for protocol, conditions in _DERIVED_FOR.items():
        if _is_protocol(contrasts, protocol):
            return conditions
    return _OLDER_SETS_DERIVED_FOR


def _diffusion_weighting(spoiler: Spoiler, repetition_time: float) -> tuple[np.ndarray, float]:
    """Return ∫(|n|·q + k(t))² dt over one TR for each order n, and q = k(TR) in rad/m."""
    # Each lobe's change of k in rad/m, and its duration in seconds.
    steps = [(_GAMMA * amplitude * ms * 1e-6, ms * 1e-3) for amplitude, ms in spoiler.lobes]
    q = sum(step for step, _ in steps)
    start = np.abs(_ORDERS) * q
    total = start**2 * (repetition_time - sum(duration for _, duration in steps))
    for step, duration in steps:
        total = total + duration * (start**2 + start * step + step**2 / 3)
        start = start + step
    return total, q


def _excite(
    f: np.ndarray, z: np.ndarray, angle: np.ndarray, phase: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the transverse and longitudinal states after an RF pulse; angles are in radians."""
    u = np.exp(1j * phase)
    mirrored = f[..., ::-1].conj()
    transverse = (
        np.cos(angle / 2) ** 2 * f
        + u**2 * np.sin(angle / 2) ** 2 * mirrored
        - 1j * u * np.sin(angle) * z
    )
    longitudinal = 0.5j * np.sin(angle) * (u * mirrored - f / u) + np.cos(angle) * z
    return transverse, longitudinal


def _simulate_signal(contrast: Contrast, spoiler: Spoiler, tissue: Tissue) -> np.ndarray:
    """Return the (T1, B1) steady-state signals, just after a pulse, by extended phase graphs.

    The transverse states ``f`` and the longitudinal ones ``z`` are (T1, B1, order).
    """
    tr = contrast.repetition_time
    t1 = np.array(tissue.t1)
    angle = contrast.radians * np.array(tissue.b1)[:, None]
    weighting, q = _diffusion_weighting(spoiler, tr)
    e1 = np.exp(-tr / t1)[:, None, None]
    transverse_decay = np.exp(-tr / tissue.t2 - tissue.diffusivity * weighting)
    longitudinal_decay = e1 * np.exp(-tissue.diffusivity * (_ORDERS * q) ** 2 * tr)
    order_zero = _ORDERS == 0

    f = np.zeros((len(t1), len(angle), len(_ORDERS)), complex)
    z = f + order_zero  # at equilibrium
    signal = np.zeros(f.shape[:2])
    last_pulse = np.floor(_TRAIN_LENGTH * t1 / tr + _ROUNDING)  # for each T1
    for pulse in range(1, int(last_pulse.max()) + 1):
        phase = np.deg2rad(spoiler.phase_increment * pulse * (pulse - 1) / 2)
        f, z = _excite(f, z, angle, phase)
        ended = last_pulse == pulse
        signal[ended] = np.abs(f[ended, :, len(_ORDERS) // 2])
        # During one TR all states decay, and the spoiler raises each transverse order by one.
        f = np.roll(f * transverse_decay, 1, -1)
        f[..., 0] = 0
        z = z * longitudinal_decay + (1 - e1) * order_zero
    return signal


def simulated(
    contrasts: Sequence[Contrast], spoilers: Sequence[Spoiler], tissue: Tissue, small_angle: bool
) -> Spoiling:
    """Derive coefficients for the series without MT pulse, each with its own spoiler."""
    signals = [
        _simulate_signal(contrast, spoiler, tissue)
        for contrast, spoiler in zip(contrasts, spoilers, strict=True)
    ]
    b1 = np.array(tissue.b1)
    apparent_ms = 1000 / relaxation(signals, contrasts, b1, small_angle)[0]
    # At each B1, the true T1 is a line in the apparent one. Its slope b and offset a are then
    # fitted as parabolas in B1.
    lines = [np.polyfit(column, 1000 * np.array(tissue.t1), 1) for column in apparent_ms.T]
    b, a = np.polyfit(b1, np.array(lines), 2).T
    return Spoiling(tuple(a.tolist()), tuple(b.tolist()))
