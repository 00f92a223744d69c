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

# Abramowitz & Stegun 9.8.1 to 9.8.4, highest power first, on either side of 3.75.
_BESSEL_SPLIT = f32(3.75)
_I0_SMALL = tuple(map(f32, (0.0045813, 0.0360768, 0.2659732, 1.2067492, 3.0899424, 3.5156229, 1)))
_I1_SMALL = tuple(
    map(f32, (0.00032411, 0.00301532, 0.02658733, 0.15084934, 0.51498869, 0.87890594, 0.5))
)
_I0_LARGE = tuple(map(f32, (0.00392377, -0.01647633, 0.02635537, -0.02057706, 0.00916281,
                            -0.00157565, 0.00225319, 0.01328592, 0.39894228)))  # fmt: skip
_I1_LARGE = tuple(map(f32, (-0.00420059, 0.01787654, -0.02895312, 0.02282967, -0.01031555,
                            0.00163801, -0.00362018, -0.03988024, 0.39894228)))  # fmt: skip


@device
def _polynomial(x: f32, coefficients: tuple[f32, ...]) -> f32:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@device
def exp(x: f32) -> f32:
    """Return e**x, with x held within ±30 so that squares neither overflow nor go subnormal."""
    x = min(max(x, f32(-30)), f32(30))
    power = np.floor(x * _LOG2_E + f32(0.5))
    two_to_power = np.int32((np.int32(power) + 127) << 23).view(f32)
    return _polynomial(x - power * _LN2, _EXP) * two_to_power


@device
def log(x: f32) -> f32:
    """Return the natural logarithm of a positive, normal x."""
    bits = f32(x).view(np.int32)
    power = np.int32(bits - _SQRT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (power << 23)).view(f32)  # between √½ and √2
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    return ratio * _polynomial(ratio * ratio, _ATANH) + f32(np.int32(power)) * _LN2


@device
def bessel(z: f32) -> tuple[f32, f32]:
    """Return log(I0(z)) − z and I1(z) / I0(z) for z ≥ 0."""
    low, high = min(z, _BESSEL_SPLIT), max(z, _BESSEL_SPLIT)
    square, inverse = (low / _BESSEL_SPLIT) * (low / _BESSEL_SPLIT), _BESSEL_SPLIT / high
    small = z < _BESSEL_SPLIT
    i0 = _polynomial(square, _I0_SMALL) if small else _polynomial(inverse, _I0_LARGE)
    i1 = low * _polynomial(square, _I1_SMALL) if small else _polynomial(inverse, _I1_LARGE)
    scale, shift = (f32(1), low) if small else (np.sqrt(high), f32(0))
    return log(i0 / scale) - shift, i1 / i0
