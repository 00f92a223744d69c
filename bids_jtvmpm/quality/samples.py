"""The measured echoes at a sample of voxels, and what an unregularised fit predicts for them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..pipeline.excerpts import Excerpts
from ..solver.estatics import fit_estatics
from ..solver.problem import Series, intercept_indices

_VOXELS = 20_000


def sample(excerpts: Excerpts, where: np.ndarray) -> list[Series] | None:
    """Return (E, 1, 1, N) series at those voxels of a thinned mask that every echo has measured."""
    for one in excerpts.thinned:
        where = where & (one.echoes > 0).all(0)
    flat = np.flatnonzero(where)
    if len(flat) < 10:
        return None
    index = np.unravel_index(flat[None, None, :: len(flat) // _VOXELS + 1], where.shape)
    return [
        dataclasses.replace(one.part(index), weight=1.0, decay_weight=None)
        for one in excerpts.thinned
    ]


def true_signals(sampled: Sequence[Series]) -> list[np.ndarray]:
    """Return the (E, 1, 1, N) noise-free echoes of each series, by an unregularised fit."""
    fit, signals = fit_estatics(sampled, (1, 1, 1), method="nlls"), []
    for channel, one in zip(intercept_indices(sampled), sampled, strict=True):
        exponent = 0 if fit.r2star is None else -np.multiply.outer(one.echo_times, fit.r2star)
        exponent = np.clip(exponent + (0 if one.log_gain is None else one.log_gain), -30, 30)
        signals.append(
            np.broadcast_to(fit.intercepts[channel] * np.exp(exponent), one.echoes.shape)
        )
    return signals


def with_floor(signal: np.ndarray, series: Series, less: float = 1) -> np.ndarray:
    """Return √(signal² + (2L − less)·σ²), which by default is about the mean magnitude."""
    return np.hypot(signal, np.sqrt(max(2 * (series.channels or 0) - less, 0)) * series.sigma)


def freedom(sampled: Sequence[Series]) -> int:
    """Return how many more echoes a voxel has than parameters."""
    parameters = len(set(intercept_indices(sampled))) + any(len(one.echoes) > 1 for one in sampled)
    return sum(len(one.echoes) for one in sampled) - parameters
