"""Give a series one σ everywhere, and store its echoes in half the memory.

Dividing the echoes and the receive gain by the same field changes no likelihood. So a σ map
costs the kernels nothing.
"""

import dataclasses

import numpy as np
from numpy import float32 as f32

from ..kernels.compilation import kernel
from ..kernels.threads import spread
from .problem import Series

_LEVELS = 65535
_COARSEST = 0.1  # σ; rounding to such steps adds under 0.1 % to the variance


@kernel
def _pack_planes(
    start: int, stop: int, echoes: np.ndarray, factor: np.ndarray, scale: f32, packed: np.ndarray
) -> None:
    """Round echoes × factor × scale to whole numbers, keeping 0 for what is missing."""
    for z in range(start, stop):
        factors = factor[z].ravel()
        for echo in range(len(echoes)):
            values, whole = echoes[echo, z].ravel(), packed[echo, z].ravel()
            for index in range(len(values)):
                level = values[index] * scale * factors[index] + f32(0.5)
                level = min(max(level, f32(1)), f32(_LEVELS)) if values[index] > 0 else f32(0)
                whole[index] = np.int32(level)


def _highest(series: Series, factor: np.ndarray, threads: int) -> float:
    peaks = np.empty(len(factor))

    def find(start: int, stop: int) -> None:
        for z in range(start, stop):
            peaks[z] = np.fmax.reduce(np.fmax.reduce(series.echoes[:, z]) * factor[z], None)

    spread(find, len(peaks), threads)
    return float(np.fmax.reduce(peaks))


def whiten(series: Series, pack: bool = False, threads: int = 1) -> Series:
    """Return an equivalent series whose σ is a number.

    With ``pack``, its echoes are 16-bit, unless that would add to the noise.
    """
    if not (np.ndim(series.sigma) or pack):
        return series
    sigma = float(np.median(np.ravel(series.sigma)[:: np.size(series.sigma) // 9973 + 1]))
    factor = np.divide(f32(sigma), series.sigma, out=np.empty(series.shape, f32))
    quantum = _highest(series, factor, threads) / _LEVELS if pack and not series.quantum else 0
    if 0 < quantum < _COARSEST * sigma:
        echoes = np.empty(series.echoes.shape, np.uint16)
        spread(_pack_planes, len(factor), threads, series.echoes, factor, f32(1 / quantum), echoes)
    else:
        echoes, quantum = series.echoes * (factor * f32(series.quantum or 1)), 0
    gain = np.log(factor, out=factor)
    if series.log_gain is not None:
        gain += series.log_gain
    return dataclasses.replace(
        series, echoes=echoes, sigma=sigma, log_gain=gain, quantum=quantum or None
    )
