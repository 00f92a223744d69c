"""A contrast, and its intercept in the steady state of a spoiled gradient echo."""

from dataclasses import dataclass

import numpy as np

Values = np.ndarray | float

_LONGEST_TR = 2.0  # seconds; the maps' formulas need a TR below T1, so more must be milliseconds


@dataclass(frozen=True)
class Contrast:
    """Nominal flip angle in degrees, repetition time in seconds, and whether an MT pulse ran."""

    flip_angle: float
    repetition_time: float
    mt: bool = False

    def __post_init__(self) -> None:
        """Refuse values that cannot be in these units."""
        if not (0 < self.flip_angle < 180 and 0 < self.repetition_time <= _LONGEST_TR):
            raise ValueError(
                f"{self} needs an angle in degrees, and a time in seconds of up to {_LONGEST_TR:g}"
            )

    @property
    def radians(self) -> float:
        """The nominal flip angle in radians."""
        return float(np.deg2rad(self.flip_angle))

    @property
    def t1_weighting(self) -> float:
        """α² / TR, which is lowest for PDw and highest for T1w."""
        return self.radians**2 / self.repetition_time


def steady_state(
    contrast: Contrast, amplitude: Values, r1: Values, b1: Values = 1.0, saturation: Values = 0.0
) -> np.ndarray:
    """Return the intercept, the signal at TE = 0, in the units of ``amplitude`` (M0).

    ``r1`` is in 1/s, ``b1`` is the actual over the nominal flip angle, and ``saturation`` is
    the fraction of longitudinal magnetisation that each MT pulse takes.
    """
    angle = contrast.radians * b1
    e1 = np.exp(-r1 * contrast.repetition_time)
    kept = (1 - saturation) * np.cos(angle) * e1
    return amplitude * np.sin(angle) * (1 - e1) / (1 - kept)
