"""Give a series one σ everywhere, and store its echoes in half the memory.

Dividing the echoes and the receive gain by the same field changes no likelihood. So a σ map
costs the kernels nothing.
"""

import dataclasses

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import kernel
from ...kernels.threads import spread
from ..problem import Series

_LEVELS = 65535
_HEADROOM = 1.25  # for what resampling overshoots
_COARSEST = 0.1  # σ; rounding to such steps adds under 0.1 % to the variance


@kernel
def _pack_planes(
    start: int, stop: int, echoes: np.ndarray, factor: np.ndarray, scale: f32, packed: np.ndarray
) -> None:
    """Round echoes × factor × scale to whole numbers, keeping 0 for what is missing."""
    levels = np.empty(factor.shape[2], f32)  # apart, since ``packed`` may be ``echoes``
    for echo, plane, y in np.ndindex(len(echoes), stop - start, factor.shape[1]):
        values, factors = echoes[echo, start + plane, y], factor[start + plane, y]
        for x in range(len(levels)):
            level = min(max(f32(values[x]) * scale * factors[x] + f32(0.5), f32(1)), f32(_LEVELS))
            levels[x] = level if values[x] > 0 else f32(0)
        whole = packed[echo, start + plane, y]
        for x in range(len(levels)):
            whole[x] = np.int32(levels[x])


def scale_echoes(
    echoes: np.ndarray, factor: np.ndarray, sigma: float, pack: bool, threads: int
) -> tuple[np.ndarray, float | None]:
    """Return (E, Z, Y, X) echoes times ``factor``, perhaps in their own memory, and a quantum.

    With ``pack``, they are uint16 multiples of the quantum, unless that would add to the noise σ.
    """
    peaks = np.zeros(len(factor))

    def find_peaks(start: int, stop: int) -> None:
        for z in range(start, stop):
            peaks[z] = np.fmax.reduce(np.fmax.reduce(echoes[:, z]) * factor[z], None)

    if pack:
        spread(find_peaks, len(peaks), threads)
    quantum = float(np.fmax.reduce(peaks)) * _HEADROOM / _LEVELS
    if not 0 < quantum < _COARSEST * sigma:
        return np.multiply(echoes, factor, echoes if echoes.dtype == f32 else None, dtype=f32), None
    packed = echoes.view(np.uint16) if echoes.itemsize == 2 else np.empty(echoes.shape, np.uint16)
    spread(_pack_planes, len(factor), threads, echoes, factor, f32(1 / quantum), packed)
    return packed, quantum


def whiten(series: Series) -> Series:
    """Return an equivalent series whose σ is a number."""
    if not np.ndim(series.sigma):
        return series
    sigma = float(np.median(series.sigma.ravel()[:: series.sigma.size // 9973 + 1]))
    factor = f32(sigma) / series.sigma
    echoes = series.echoes * (factor * f32(series.quantum or 1))
    gain = np.log(factor) + (0 if series.log_gain is None else series.log_gain)
    return dataclasses.replace(series, echoes=echoes, sigma=sigma, log_gain=gain, quantum=None)
