"""Single-precision functions as branch-free polynomials.

Numba calls libm for ``exp`` and ``log``, which stops a loop from vectorising.
"""

import numpy as np
from numpy import float32 as f32

from .compilation import device

_LN2 = f32(np.log(2))
_LOG2_E = f32(1 / np.log(2))
_SQRT_HALF_BITS = 0x3F3504F3
_EXP = tuple(f32(1 / k) for k in (720, 120, 24, 6, 2, 1, 1))
_ATANH = tuple(f32(2 / k) for k in (9, 7, 5, 3, 1))


@device
def polynomial(x: f32, coefficients: tuple[f32, ...]) -> f32:
    """Evaluate an odd number of coefficients, the highest power first.

    Even and odd powers form two chains, which the processor runs side by side.
    """
    square, even, odd = x * x, coefficients[0], coefficients[1]
    for k in range(2, len(coefficients) - 1, 2):
        even, odd = even * square + coefficients[k], odd * square + coefficients[k + 1]
    return (even * square + coefficients[-1]) + odd * x


@device
def exp(x: f32) -> f32:
    """Return e**x, with x held within ±30 so that squares neither overflow nor go subnormal."""
    x = min(max(x, f32(-30)), f32(30))
    power = np.floor(x * _LOG2_E + f32(0.5))
    two_to_power = np.int32((np.int32(power) + 127) << 23).view(f32)
    return polynomial(x - power * _LN2, _EXP) * two_to_power


@device
def log(x: f32) -> f32:
    """Return the natural logarithm of a positive, normal x."""
    bits = f32(x).view(np.int32)
    power = np.int32(bits - _SQRT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (power << 23)).view(f32)  # between √½ and √2
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    return ratio * polynomial(ratio * ratio, _ATANH) + f32(np.int32(power)) * _LN2
