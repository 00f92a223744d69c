"""From intercepts to R1, M0, MTsat and MTR, as the hMRI toolbox v1.0 defines them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .signal import Contrast, Values

# The default C of each model for MTsat's dependence on B1.
MT_CONSTANTS = {"helms": 0.4, "lipp": 1.2, "none": 0.0}
_NEAR_POLE = 0.1  # a B1 correction of MTsat with a smaller denominator is no measurement
_SAME_PROTOCOL = 1e-3  # relative tolerance within which two flip angles, or two TRs, are equal
_MAX_B1 = 10  # a transmit field above it must have been given in percent


@dataclass(frozen=True)
class Spoiling:
    """T1 = a(f) + b(f)·T1_apparent, with a in ms. Coefficients run from f² down to 1."""

    a: tuple[float, ...]
    b: tuple[float, ...]

    def correct(self, r1: np.ndarray, b1: Values) -> np.ndarray:
        """Return R1 in 1/s, corrected for imperfect spoiling."""
        a = (self.a[0] * b1 + self.a[1]) * b1 + self.a[2]
        b = (self.b[0] * b1 + self.b[1]) * b1 + self.b[2]
        return r1 / (b + a * r1 / 1000)


def relaxation(
    signals: Sequence[np.ndarray], contrasts: Sequence[Contrast], b1: Values, small_angle: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return R1 in 1/s and the amplitude A, which is M0, from two or more series without MT pulse.

    With τ = 2·tan(θ/2), or θ itself for small angles, the points x = Sτ / 2TR, y = S / τ lie
    on y = A − x / R1. Two points fix that line; more are fitted by least squares.
    """
    xs = []
    ys = []
    for signal, contrast in zip(signals, contrasts, strict=True):
        angle = contrast.radians * b1
        tau = angle if small_angle else 2 * np.tan(angle / 2)
        tau = np.asarray(tau, signal.dtype)
        xs.append(signal * (tau / (2 * contrast.repetition_time)))
        ys.append(signal / tau)
    if len(xs) == 2:  # the same line, in a third of the operations
        r1 = (xs[1] - xs[0]) / (ys[0] - ys[1])
        return np.asarray(r1), np.asarray(ys[0] + xs[0] / r1)
    x_mean = sum(xs) / len(xs)
    y_mean = sum(ys) / len(ys)
    # Dividing by the mean keeps the products within float32 at any intensity scale.
    offsets = [x / x_mean - 1 for x in xs]
    covariance = sum(offset * (y - y_mean) for offset, y in zip(offsets, ys, strict=True))
    r1 = -x_mean * sum(offset * offset for offset in offsets) / covariance
    return np.asarray(r1), np.asarray(y_mean + x_mean / r1)


def apparent_saturation(
    signal: np.ndarray, contrast: Contrast, r1: np.ndarray, amplitude: np.ndarray, b1: Values
) -> np.ndarray:
    """Return MTsat in percent (Helms et al. 2008); R1 and A must come from the same ``b1``."""
    angle = contrast.radians * b1
    return 100 * ((amplitude * angle / signal - 1) * r1 * contrast.repetition_time - angle**2 / 2)


def mtr_partner(contrasts: Sequence[Contrast], mt: Contrast) -> int | None:
    """Return the index of the series that differs from ``mt`` by the MT pulse alone."""
    for index, other in enumerate(contrasts):
        same_angle = math.isclose(other.flip_angle, mt.flip_angle, rel_tol=_SAME_PROTOCOL)
        same_time = math.isclose(other.repetition_time, mt.repetition_time, rel_tol=_SAME_PROTOCOL)
        if not other.mt and same_angle and same_time:
            return index
    return None


def supported_maps(contrasts: Sequence[Contrast]) -> list[str]:
    """Return the names of the maps that ``make_maps`` gives for these contrasts."""
    mt = next((contrast for contrast in contrasts if contrast.mt), None)
    names = []
    if len({contrast.t1_weighting for contrast in contrasts if not contrast.mt}) > 1:
        names += ["R1", "M0"]
        if mt is not None:
            names.append("MTsat")
    if mt is not None and mtr_partner(contrasts, mt) is not None:
        names.append("MTR")
    return names


def _mt_divisor(model: str, constant: float | None, b1: Values, mt_b1: Values | None) -> Values:
    """Return the factor by which the transmit field has raised the apparent MTsat."""
    if model == "none":
        return 1.0
    c = MT_CONSTANTS[model] if constant is None else constant
    pulse = b1 if mt_b1 is None else mt_b1
    if model == "lipp":
        return 1 + c * (pulse - 1)
    divisor = (1 - c * pulse) / (1 - c)
    if mt_b1 is None:
        return divisor
    # Nominal angles take f² out of a saturation that grows with the pulse's square.
    return divisor * (pulse / b1) ** 2


def make_maps(
    intercepts: Sequence[np.ndarray] | np.ndarray,
    contrasts: Sequence[Contrast],
    b1: np.ndarray | float | None = None,
    *,
    small_angle: bool = False,
    mt_b1_model: str = "helms",
    mt_b1_constant: float | None = None,
    spoiling: Spoiling | None = None,
    mt_b1: np.ndarray | float | None = None,
    voltages: Sequence[float] | None = None,
) -> dict[str, np.ndarray]:
    """Compute those of R1 (1/s), M0, MTsat (%) and MTR (%) that the contrasts support.

    Parameters
    ----------
    intercepts : one array of signals at TE = 0 per contrast, all of one shape.
    contrasts : their flip angles and repetition times. The first with an MT pulse gives MTsat.
    b1 : actual over nominal flip angle (1, not 100), or None for uncorrected maps.
    small_angle : use θ in place of 2·tan(θ/2).
    mt_b1_model : ``helms``, ``lipp`` or ``none``.
    mt_b1_constant : C of that model; by default 0.4 for Helms and 1.2 for Lipp.
    spoiling : correction of R1 for imperfect spoiling. It needs ``b1``.
    mt_b1 : the transmit field of the MT pulse, where it is not ``b1``, as with parallel transmit.
    voltages : per contrast, the transmitter's reference voltage over that at which ``b1`` holds.
        It multiplies the contrast's flip angle and its MT pulse. MTR has no correction for it.

    Returns
    -------
    Arrays by name, NaN where the signals have no physical solution.
    """
    if len(intercepts) != len(contrasts) or mt_b1_model not in MT_CONSTANTS:
        raise ValueError(f"give one intercept per contrast, and a model in {tuple(MT_CONSTANTS)}")
    if b1 is None and (spoiling is not None or mt_b1 is not None):
        raise ValueError("the spoiling correction and mt_b1 need b1")
    if any(field is not None and np.any(np.asarray(field) > _MAX_B1) for field in (b1, mt_b1)):
        raise ValueError("b1 must be a ratio near 1, not a percentage")
    signals = [np.asarray(signal, np.result_type(signal, np.float32)) for signal in intercepts]
    names = supported_maps(contrasts)
    mt = next((index for index, contrast in enumerate(contrasts) if contrast.mt), 0)
    partner = mtr_partner(contrasts, contrasts[mt])
    f = 1.0 if b1 is None else b1
    if voltages is not None:
        contrasts = [
            replace(contrast, flip_angle=contrast.flip_angle * voltage)
            for contrast, voltage in zip(contrasts, voltages, strict=True)
        ]
        if voltages[mt] != 1:
            mt_b1 = voltages[mt] * (f if mt_b1 is None else mt_b1)
    without_mt = [index for index, contrast in enumerate(contrasts) if not contrast.mt]
    plain_signals = [signals[index] for index in without_mt]
    plain_contrasts = [contrasts[index] for index in without_mt]
    maps = {}
    with np.errstate(all="ignore"):
        if "R1" in names:
            r1, amplitude = relaxation(plain_signals, plain_contrasts, f, small_angle)
            # The line gives (2/TR)·tanh(R1·TR/2), which no R1 takes beyond 2/TR.
            shortest_tr = min(contrast.repetition_time for contrast in plain_contrasts)
            valid = (r1 > 0) & (r1 * shortest_tr < 2) & (amplitude > 0)
            maps["R1"] = np.where(valid, spoiling.correct(r1, f) if spoiling else r1, np.nan)
            maps["M0"] = np.where(valid, amplitude, np.nan)
        if "MTsat" in names:
            if mt_b1_model == "lipp":  # takes actual angles; Helms takes nominal ones
                mtsat = apparent_saturation(signals[mt], contrasts[mt], r1, amplitude, f)
            else:
                r1, amplitude = relaxation(plain_signals, plain_contrasts, 1.0, small_angle)
                mtsat = apparent_saturation(signals[mt], contrasts[mt], r1, amplitude, 1.0)
            divisor = _mt_divisor(mt_b1_model, mt_b1_constant, f, mt_b1)
            mtsat = mtsat / divisor
            valid = valid & (divisor > _NEAR_POLE) & (abs(mtsat) < 100)
            maps["MTsat"] = np.where(valid, mtsat, np.nan)
        if "MTR" in names and partner is not None:
            mtr = 100 * (1 - signals[mt] / signals[partner])
            maps["MTR"] = np.where(abs(mtr) <= 100, mtr, np.nan)
    return maps
