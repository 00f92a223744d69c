"""A series in the form that the kernels of the data term take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from ...kernels.bessel import Bessel, bessel_for
from ...noise.floor import Mean, floor_power
from ..problem import Series, intercept_indices
from .likelihoods import CHI, GAUSS

_ABSENT = np.empty((0, 0, 0), f32)  # for a map of None, so that the kernels see one type


class KernelSeries(NamedTuple):
    """A series as the kernels take it. A map that it lacks has no planes.

    ``scale`` turns ``echoes`` into units of σ. ``offset`` turns the log-intercept, which is in
    the σ of the contrast's first series, into this one's. ``weight`` multiplies ``weights``.
    ``times`` are in seconds, ``contrast`` is the index of the intercept, and ``floor`` is in σ².
    An echo that stands for n acts as one with σ/√n and n·L channels. The average n serves for
    all, and ``echo_weights`` are each one's own n over that.
    """

    echoes: np.ndarray
    times: np.ndarray
    echo_weights: np.ndarray
    scale: f32
    offset: f32
    log_gain: np.ndarray
    weight: f32
    weights: np.ndarray
    decay_weights: np.ndarray
    contrast: int
    cost_kind: int
    bessel: Bessel
    floor: f32


def for_kernels(series: Sequence[Series], cost_kind: int) -> list[KernelSeries]:
    """Return each whitened series in the form that the kernels take."""
    data = []
    for one_series, contrast in zip(series, intercept_indices(series), strict=True):
        first_of_contrast = one_series if one_series.repeats is None else series[one_series.repeats]
        has_weight_map = np.ndim(one_series.weight) > 0
        count = one_series.counts.mean()
        channels = one_series.channels and one_series.channels * count
        data.append(
            KernelSeries(
                echoes=one_series.echoes,
                times=one_series.echo_times,
                echo_weights=(one_series.counts / count).astype(f32),
                scale=f32(count**0.5 / one_series.stored_sigma),
                offset=f32(np.log(count**0.5 * first_of_contrast.sigma / one_series.sigma)),
                log_gain=_ABSENT if one_series.log_gain is None else one_series.log_gain,
                weight=f32(
                    one_series.interpolation_weight * (1 if has_weight_map else one_series.weight)
                ),
                weights=one_series.weight if has_weight_map else _ABSENT,
                decay_weights=_ABSENT
                if one_series.decay_weight is None
                else one_series.decay_weight,
                contrast=contrast,
                cost_kind=GAUSS if cost_kind == CHI and not channels else cost_kind,
                bessel=bessel_for(channels or 1),
                floor=f32(floor_power(channels, Mean.MAGNITUDE)),
            )
        )
    return data
