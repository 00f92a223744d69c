"""The scale on which the prior sees the parameters: as they are, unless the decay is fast.

The faster a decay, the less the echoes tell of it, so a prior on r = R2* would flatten a bleed
until it read lower than iron-rich tissue. Above a knee k, the prior takes u = 2k − k²/r in its
place. That is T2* = 1/r, scaled to continue r with the same value and slope. The echoes know u
about equally well at any rate.

A high r would then be a cheap way to give a dark voxel the intercepts of its neighbours. So the
prior takes θ − t·(r − u) in place of each log-intercept θ, with t about the time of a first echo.
That is nearly the signal which was measured, and not its extrapolation to zero.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ..domain import Domain, columns
from ..problem import Quadratic

_KNEE = f32(50)  # 1/s; grey and white matter lie below it, also at 7 T
_FAST = f32(300)  # 1/s; beyond it, u goes on along its tangent, so that no step makes r infinite
_FAST_SCALED, _FAST_SLOPE = f32(2 * _KNEE - _KNEE**2 / _FAST), f32((_FAST / _KNEE) ** 2)
_TIME = f32(0.003)  # seconds; a later one lets the intercepts of real scans run wild beside air


@device
def _scaled(rate: f32) -> f32:
    """Return the u of an R2*."""
    curved = min(max(rate, _KNEE), _FAST)
    beyond = max(rate - _FAST, f32(0))
    return min(rate, _KNEE) + _KNEE * (curved - _KNEE) / curved + beyond / _FAST_SLOPE


@device
def _rate(scaled: f32) -> f32:
    """Return the R2* of a u."""
    curved = min(max(scaled, _KNEE), _FAST_SCALED)
    beyond = max(scaled - _FAST_SCALED, f32(0))
    above_knee = _KNEE * (curved - _KNEE) / (_KNEE + _KNEE - curved)
    return min(scaled, _KNEE) + above_knee + beyond * _FAST_SLOPE


@kernel
def _convert_planes(
    start: int, stop: int, theta: np.ndarray, spans: np.ndarray, to_prior: bool
) -> None:
    """Bring ``theta`` to the prior's scale, or back."""
    change = np.empty(theta.shape[3], f32)
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        span, point = columns(spans, start + plane, y), theta[start + plane, y]
        decay = point[-1]
        for x in span:
            change[x] = (_scaled(decay[x]) if to_prior else _rate(decay[x])) - decay[x]
        for p in range(len(point)):
            factor = f32(1) if p == len(point) - 1 else _TIME
            for x in span:
                point[p, x] += factor * change[x]


@kernel
def _substitute_planes(
    start: int, stop: int, theta: np.ndarray, quadratic: Quadratic, spans: np.ndarray
) -> None:
    """Bring a quadratic to the prior's scale, along the tangent r = slope·u + offset at ``theta``.

    Each log-intercept is then its value on that scale, plus lean·u + t·offset. With all
    parameters written as J·(their values on that scale) + c, H becomes JᵀHJ, and b becomes
    Jᵀ(b − Hc).
    """
    for plane, y in np.ndindex(stop - start, theta.shape[1]):
        z = start + plane
        rhs, diagonal = quadratic.rhs[z, y], quadratic.diagonal[z, y]
        coupling = quadratic.coupling[z, y]
        for x in columns(spans, z, y):
            rate = theta[z, y, -1, x]
            if rate <= _KNEE:
                continue
            slope = (min(rate, _FAST) / _KNEE) ** 2
            offset, lean = rate - slope * _scaled(rate), _TIME * (slope - f32(1))
            rhs[-1, x] = slope * (rhs[-1, x] - diagonal[-1, x] * offset)
            diagonal[-1, x] *= slope * slope
            for c in range(len(coupling)):
                rhs[c, x] -= (diagonal[c, x] * _TIME + coupling[c, x]) * offset
                rhs[-1, x] += lean * rhs[c, x] - slope * coupling[c, x] * _TIME * offset
                diagonal[-1, x] += lean * (f32(2) * slope * coupling[c, x] + lean * diagonal[c, x])
                coupling[c, x] = slope * coupling[c, x] + lean * diagonal[c, x]


@contextlib.contextmanager
def on_prior_scale(
    theta: np.ndarray, domain: Domain, threads: int, quadratic: Quadratic | None = None
) -> Iterator[None]:
    """Keep (Z, Y, P, X) ``theta`` on the prior's scale during the block.

    A ``quadratic`` around ``theta`` is converted too, and stays so.
    """
    if quadratic:
        spread(_substitute_planes, len(theta), threads, theta, quadratic, domain.spans)
    spread(_convert_planes, len(theta), threads, theta, domain.spans, True)
    yield
    spread(_convert_planes, len(theta), threads, theta, domain.spans, False)
