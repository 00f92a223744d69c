"""The transmit factor f, actual over nominal flip angle, from each kind of B1 scan."""

import itertools

import numpy as np

_SE_STE_PAIRS = 5  # pairs of echoes that each voxel uses: those with the brightest spin echo


def _arccos_degrees(cosine: np.ndarray) -> np.ndarray:
    return np.rad2deg(np.arccos(np.clip(cosine, -1, 1)))


def actual_flip_angle(
    short: np.ndarray, long: np.ndarray, tr_ratio: float, flip_angle: float
) -> np.ndarray:
    """Return f by AFI (Yarnykh 2007), from the short-TR and long-TR images.

    ``tr_ratio`` is the long TR over the short one, and ``flip_angle`` is in degrees.
    """
    ratio = long / short
    return _arccos_degrees((ratio * tr_ratio - 1) / (tr_ratio - ratio)) / flip_angle


def double_angle(single: np.ndarray, double: np.ndarray, flip_angle: float) -> np.ndarray:
    """Return f by the double-angle method (Insko & Bolinger 1993), from images at α and 2α.

    ``flip_angle`` is α, in degrees.
    """
    return _arccos_degrees(double / (2 * single)) / flip_angle


def turbo_flash(value: np.ndarray, flip_angle: float) -> np.ndarray:
    """Return f from a Siemens TFL map (Chung et al. 2010), stored in tenths of a degree."""
    return np.abs(value) / (10 * flip_angle)


def rf_map(value: np.ndarray, flip_angle: float) -> np.ndarray:
    """Return f from a Siemens rf_map, in which 2048 is 0° and 4096 is 180°."""
    return (np.abs(value) - 2048) * 180 / (2048 * flip_angle)


def spin_and_stimulated_echo(
    spin: np.ndarray, stimulated: np.ndarray, flip_angles: np.ndarray, mixing_time: float, t1: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return f by SE/STE (Jiru & Klose 2006), and the sample SD of the estimates behind it.

    ``spin`` and ``stimulated`` are (N, ...), for N nominal angles in degrees; times are in
    seconds. Magnitudes cannot tell φ from 180° − φ, so the most consistent choice is taken.
    """
    brightest = np.argsort(-spin, axis=0, kind="stable")[:_SE_STE_PAIRS]
    ratio = np.take_along_axis(stimulated / spin, brightest, 0)
    angle = _arccos_degrees(np.exp(mixing_time / t1) * ratio)
    nominal = flip_angles[brightest]
    options = np.stack([angle, 180 - angle]) / nominal
    best = np.full(spin.shape[1:], np.nan)
    least_spread = np.full(spin.shape[1:], np.inf)
    for choice in itertools.product((0, 1), repeat=len(brightest)):
        estimates = options[choice, np.arange(len(brightest))]
        spread = estimates.std(0, ddof=1)
        best = np.where(spread < least_spread, estimates.mean(0), best)
        least_spread = np.fmin(spread, least_spread)
    return best, least_spread
