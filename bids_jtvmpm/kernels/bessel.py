"""The Bessel terms of the noncentral chi distribution, for any real number of channels L.

With Î = Γ(L)·(2/z)^(L−1)·I_(L−1)(z), they are D = z − log Î and its derivative 1 − I_L / I_(L−1).
In u = c / (c + z) the derivative is u·Q(u) with a smooth Q. So one polynomial per L serves for all
z, its integral gives D, and value and gradient agree exactly.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.polynomial import Polynomial
from scipy import special

from .compilation import device
from .special import log, polynomial

MAX_CHANNELS = 128  # beyond, SciPy's Bessel functions underflow
_DEGREE = 10


class Bessel(NamedTuple):
    """``order`` is L − ½ and ``knee`` is c. The polynomials take 2u − 1."""

    order: f32
    knee: f32
    slope: tuple[f32, ...]
    integral: tuple[f32, ...]


@functools.cache
def bessel_for(channels: float) -> Bessel:
    """Return the coefficients for L from 1 to MAX_CHANNELS."""
    knee, nodes = 1.5 * channels + 2, np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    u = (nodes[1:-1] + 1) / 2
    z = knee * (1 / u - 1)
    inner = (1 - special.ive(channels, z) / special.ive(channels - 1, z)) / u
    limit = (channels - 0.5) / knee
    slope = Polynomial(np.polynomial.polynomial.polyfit(nodes, [1, *inner, limit], _DEGREE))
    integral = (-knee * ((slope - limit) // Polynomial([1, 1]))).integ(lbnd=1)
    slopes, integrals = (tuple(map(f32, one.coef[::-1])) for one in (slope, integral))
    return Bessel(f32(channels - 0.5), f32(knee), slopes, integrals)


@device
def bessel_terms(z: f32, bessel: Bessel) -> tuple[f32, f32]:
    """Return D(z) and its derivative, for z ≥ 0."""
    u = bessel.knee / (bessel.knee + z)
    centred = u + u - f32(1)
    value = polynomial(centred, bessel.integral) - bessel.order * log(u)
    return value, u * polynomial(centred, bessel.slope)
