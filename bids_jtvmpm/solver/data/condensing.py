"""Replace the many echoes of a series by three that tell the fit almost as much.

Above the noise, nearly all that a voxel's echoes say about its intercept and R2* lies in the sum of
their powers, and in that sum weighted by the echo time. A parabola through the powers keeps both.
It is read off at the three times of Gauss's quadrature, where its values have independent noise and
lie very near the exponential. The noise floor adds to every power alike, so it stays as it was:
each value is a sum of squares over the channels of all the echoes that it stands for.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ...kernels.bessel import MAX_CHANNELS
from ...kernels.compilation import device, kernel
from ...kernels.threads import spread
from ...noise.floor import floor_power

NODES = 3
_LEAST_ECHOES = 6  # fewer are not worth the work
_MAX_SPREAD = 0.007  # s, the SD of the echo times; with more, much tissue would decay too fast
# R2* times that SD, from where the parabola is no longer near the exponential up to where the first
# echo is all that is left.
_FAST_DECAYS = np.linspace(0.45, 4, 1000)
_TABLE_SIZE = 4096
_MOST_FAST = 0.15  # the share of the tissue that may decay so fast, as bone and fat do
_CLEAR = f32(16)  # in σ² above the floor: a power that is surely signal
_LEAST_POWER = f32(1e-4)  # in σ², where the parabola dips below zero in air
_TISSUE, _FAST, _WITH_GAPS = range(3)  # the kinds of voxels that are counted


class Quadrature(NamedTuple):
    """The rule for one series.

    Attributes
    ----------
    times : (3,) of the condensed echoes, in seconds.
    counts : (3,) how many measured echoes each stands for.
    weights : (3, E) from the powers of the measured echoes to those of the condensed ones.
    fast_time : the mean echo time, weighted by the power, below which a decay counts as fast.
    fast_shares : (N, 3) for such mean times from 0 to ``fast_time``, the power of the exponential
        at each of the ``times``, over its sum for all echoes.
    """

    times: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    fast_time: f32
    fast_shares: np.ndarray

    @classmethod
    def of(cls, echo_times: np.ndarray) -> "Quadrature":
        """Return the rule for these (E,) echo times (Golub and Welsch 1969)."""
        centred = (echo_times - echo_times.mean()) / echo_times.std()
        parabolas = np.linalg.qr(np.vander(centred, NODES))[0]  # an orthonormal basis, (E, 3)
        times, rotation = np.linalg.eigh(parabolas.T @ (echo_times[:, None] * parabolas))
        weights = (parabolas @ rotation).T
        sums = weights.sum(1)
        weights = np.ascontiguousarray(weights / sums[:, None], f32)
        return cls(times, sums**2, weights, *_fast_table(echo_times, times))


def _fast_table(echo_times: np.ndarray, times: np.ndarray) -> tuple[f32, np.ndarray]:
    """Return the ``fast_time`` and the ``fast_shares`` of a quadrature."""
    rates = _FAST_DECAYS[::-1] / echo_times.std()
    powers = np.exp(-2 * np.outer(rates, echo_times))
    mean_times = powers @ echo_times / powers.sum(1)
    shares = np.exp(-2 * np.outer(rates, times)) / powers.sum(1, keepdims=True)
    tabled = np.linspace(0, mean_times[-1], _TABLE_SIZE)
    table = np.stack([np.interp(tabled, mean_times, share) for share in shares.T], 1)
    return f32(mean_times[-1]), table.astype(f32)


def can_condense(echo_times: np.ndarray, channels: float | None) -> bool:
    """Tell whether three values can stand for echoes at these times, in seconds."""
    known_floor = channels is not None and channels * len(echo_times) / NODES <= MAX_CHANNELS
    many = len(np.unique(echo_times)) >= _LEAST_ECHOES
    return known_floor and many and bool(echo_times.std() <= _MAX_SPREAD)


@device
def _add_echo(
    powers: np.ndarray,
    dimmest: np.ndarray,
    present: np.ndarray,
    echo: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add a row of one echo to (3, X) ``powers``, and keep track of the echoes that are present.

    ``scales`` turn the echo into units of σ, so that no scale of the images overflows a square.
    """
    first, second, third = weights[0], weights[1], weights[2]
    for x in range(len(echo)):
        magnitude = max(f32(echo[x]), f32(0)) * scales[x]
        power = magnitude * magnitude
        powers[0, x] += first * power
        powers[1, x] += second * power
        powers[2, x] += third * power
    for x in range(len(echo)):
        magnitude = f32(echo[x]) * scales[x]
        dimmest[x] = min(dimmest[x], magnitude if magnitude > 0 else f32(np.inf))
        present[x] += f32(1) if magnitude > 0 else f32(0)


@device
def _follow_fast_decay(powers: np.ndarray, x: int, floor: f32, rule: Quadrature) -> bool:
    """If voxel ``x`` decays too fast for a parabola, put its powers on an exponential.

    That is the one with the same two sums. Returns whether the voxel was such a one.
    """
    total = timed = 0.0
    for k in range(NODES):
        total += rule.counts[k] * (powers[k, x] - floor)
        timed += rule.counts[k] * (powers[k, x] - floor) * rule.times[k]
    if not (0 < total < np.inf and timed < rule.fast_time * total):
        return False
    entry = int(max(timed, 0) / (rule.fast_time * total) * (_TABLE_SIZE - 1) + 0.5)
    for k in range(NODES):
        powers[k, x] = floor + total * rule.fast_shares[entry, k]
    return True


@device
def _write_magnitudes(
    magnitudes: np.ndarray, powers: np.ndarray, sigmas: np.ndarray, present: np.ndarray
) -> None:
    """Turn a row of powers in σ² into magnitudes, which are 0 where no echo is present."""
    for x in range(len(magnitudes)):
        magnitude = np.sqrt(max(powers[x], _LEAST_POWER)) * sigmas[x]
        magnitudes[x] = magnitude if present[x] > 0 else f32(0)


@kernel
def _condense_planes(
    start: int,
    stop: int,
    echoes: np.ndarray,
    sigmas: np.ndarray,
    floor: f32,
    rule: Quadrature,
    condensed: np.ndarray,
    voxels: np.ndarray,
) -> None:
    """Write planes of ``condensed``, and count their (Z, 3) ``voxels`` of each kind."""
    count, _, height, width = echoes.shape
    powers = np.empty((NODES, width), f32)
    present, dimmest, scales = np.empty(width, f32), np.empty(width, f32), np.empty(width, f32)
    clear = floor + _CLEAR
    for z in range(start, stop):
        for y in range(height):
            powers[:], present[:], dimmest[:] = 0, 0, np.inf
            for x in range(width):
                scales[x] = f32(1) / sigmas[z, y, x]
            for echo in range(count):
                _add_echo(
                    powers, dimmest, present, echoes[echo, z, y], scales, rule.weights[:, echo]
                )
            for x in range(width):
                if 0 < present[x] < count and dimmest[x] ** 2 > clear:
                    voxels[z, _WITH_GAPS] += 1
                if powers[0, x] > clear:
                    voxels[z, _TISSUE] += 1
                    voxels[z, _FAST] += _follow_fast_decay(powers, x, floor, rule)
            for k in range(NODES):
                _write_magnitudes(condensed[k, z, y], powers[k], sigmas[z, y], present)


def condense(
    echoes: np.ndarray, rule: Quadrature, sigmas: np.ndarray, channels: float | None, threads: int
) -> np.ndarray | None:
    """Return (3, Z, Y, X) magnitudes for finite (E, Z, Y, X) echoes with (Z, Y, X) noise.

    Returns None if much of the tissue decays fast, since three values then tell less than all. It
    also does so if some echo is missing where the others show tissue, as the fit must then see
    which. Elsewhere a zero is a magnitude that was rounded down.
    """
    condensed = np.empty((NODES, *sigmas.shape), f32)
    voxels = np.zeros((len(sigmas), 3), np.int64)
    arguments = echoes, sigmas, f32(floor_power(channels)), rule, condensed, voxels
    spread(_condense_planes, len(sigmas), threads, *arguments)
    tissue, fast, with_gaps = voxels.sum(0)
    return None if with_gaps or fast > _MOST_FAST * tissue else condensed
