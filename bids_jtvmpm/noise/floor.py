"""How the noise floor raises a magnitude x above its signal S.

The power is raised exactly: the mean of x² is S² + 2Lσ². The mean of x itself, and the mean of its
logarithm, behave as if the floor were lower by σ² and by 2σ².
"""

import enum

import numpy as np


class Mean(enum.IntEnum):
    """What is averaged over the noise. Its value is what it takes from the floor, in σ²."""

    POWER = 0
    MAGNITUDE = 1
    LOGARITHM = 2


def floor_power(channels: float | None, mean: Mean = Mean.POWER) -> float:
    """Return the floor of L channels in units of σ², or 0 if L is not known."""
    return 0.0 if channels is None else 2 * channels - mean


def with_floor(
    signal: np.ndarray, sigma: float, channels: float | None, mean: Mean = Mean.MAGNITUDE
) -> np.ndarray:
    """Return the magnitude that a noise-free signal has on average."""
    return np.hypot(signal, np.sqrt(floor_power(channels, mean)) * sigma)


def without_floor(
    magnitude: np.ndarray,
    sigma: float | np.ndarray,
    channels: float | None,
    mean: Mean = Mean.MAGNITUDE,
) -> np.ndarray:
    """Return the signal of a magnitude, in units of σ, or 0 where it lies below the floor."""
    power = np.square(magnitude / np.float32(sigma))
    power -= np.float32(floor_power(channels, mean))
    return np.sqrt(np.maximum(power, 0))
