"""Scale echoes voxel by voxel, and store them as 16-bit numbers, which halves their memory."""

import dataclasses

import numpy as np
from numpy import float32 as f32

from ...kernels.compilation import kernel
from ...kernels.threads import spread
from ..problem import Series

_LARGEST = 65535  # that 16 bits hold
_HEADROOM = 1.25  # times the peak, for what reslicing overshoots
_COARSEST_STEP = 0.1  # in σ; rounding to such steps adds under 0.1 % to the variance


@kernel
def _pack_planes(
    start: int, stop: int, echoes: np.ndarray, factor: np.ndarray, scale: f32, packed: np.ndarray
) -> None:
    """Round echoes × factor × scale to whole numbers, keeping 0 for what is missing."""
    scaled = np.empty(factor.shape[2], f32)  # apart, since ``packed`` may be ``echoes``
    for echo, plane, y in np.ndindex(len(echoes), stop - start, factor.shape[1]):
        values = echoes[echo, start + plane, y]
        factors = factor[start + plane, y]
        for x in range(len(scaled)):
            # The half makes the truncation below round. What is present stays at least 1.
            value = f32(values[x]) * scale * factors[x] + f32(0.5)
            scaled[x] = min(max(value, f32(1)), f32(_LARGEST)) if values[x] > 0 else f32(0)
        packed_row = packed[echo, start + plane, y]
        for x in range(len(scaled)):
            packed_row[x] = np.int32(scaled[x])


def _peak(echoes: np.ndarray, factor: np.ndarray, threads: int) -> float:
    """Return the highest value of echoes × factor, passing over NaN."""
    peaks = np.zeros(len(factor))

    def find_peaks(start: int, stop: int) -> None:
        for z in range(start, stop):
            brightest_echo = np.fmax.reduce(echoes[:, z])
            peaks[z] = np.fmax.reduce(brightest_echo * factor[z], axis=None)

    spread(find_peaks, len(peaks), threads)
    return float(np.fmax.reduce(peaks))


def scale_echoes(
    echoes: np.ndarray,
    factor: np.ndarray,
    sigma: float,
    *,
    pack: bool,
    overwrite: bool,
    threads: int,
) -> tuple[np.ndarray, float | None]:
    """Return (E, Z, Y, X) echoes times a (Z, Y, X) ``factor``, and their quantum.

    With ``pack``, they are uint16 multiples of the quantum, unless rounding would add to the noise
    σ. Else they are floats, and the quantum is None. With ``overwrite`` they may take the memory
    of ``echoes``.
    """
    quantum = _peak(echoes, factor, threads) * _HEADROOM / _LARGEST if pack else 0
    if not 0 < quantum < _COARSEST_STEP * sigma:
        reused = echoes if overwrite and echoes.dtype == f32 else None
        return np.multiply(echoes, factor, out=reused, dtype=f32), None
    in_place = overwrite and echoes.itemsize == 2
    packed = echoes.view(np.uint16) if in_place else np.empty(echoes.shape, np.uint16)
    spread(_pack_planes, len(factor), threads, echoes, factor, f32(1 / quantum), packed)
    return packed, quantum


def packed(series: Series) -> Series:
    """Return a whitened series with 16-bit echoes, if they can hold it."""
    if series.quantum:
        return series
    ones = np.ones(series.shape, f32)
    echoes, quantum = scale_echoes(
        series.echoes, ones, series.sigma, pack=True, overwrite=False, threads=1
    )
    return dataclasses.replace(series, echoes=echoes, quantum=quantum)
