"""The measured echoes at a sample of voxels, with no interpolation to hide their noise."""

from collections.abc import Sequence

import numpy as np

from ..solver.estatics import fit_estatics
from ..solver.problem import Series
from ..space.volume import transform_points

_VOXELS = 20_000


def sample(series: Sequence[Series], where: np.ndarray) -> list[Series] | None:
    """Return (E, 1, 1, N) series at voxels of a mask that every echo has measured, if any."""
    flat = np.flatnonzero(where)
    flat = flat[:: len(flat) // _VOXELS + 1]
    indices, picks = np.stack(np.unravel_index(flat, where.shape), 1), []
    complete = np.ones(len(flat), bool)
    for one in series:
        own = indices
        if one.to_grid is not None:
            own = np.rint(transform_points(np.linalg.inv(one.to_grid), indices)).astype(int)
        held = own.clip(0, np.array(one.shape) - 1)
        picks.append(tuple(held.T))
        complete &= (held == own).all(1) & (one.echoes[:, *held.T] > 0).all(0)
    if complete.sum() < 10:
        return None
    return [
        Series(
            one.echoes[:, *at][:, None, None, complete],
            one.echo_times,
            one.sigma,
            log_gain=None if one.log_gain is None else one.log_gain[at][None, None, complete],
        )
        for one, at in zip(series, picks, strict=True)
    ]


def predictions(sampled: Sequence[Series]) -> list[np.ndarray] | None:
    """Return what an unregularised fit predicts for each series; None with no echo to spare."""
    if sum(len(one.echoes) for one in sampled) <= len(sampled) + 1:
        return None
    fit = fit_estatics(sampled, (1, 1, 1), method="nlls")
    return [
        level
        * np.exp(
            -np.multiply.outer(one.echo_times, np.asarray(fit.r2star))
            + (0 if one.log_gain is None else one.log_gain)
        )
        for level, one in zip(fit.intercepts, sampled, strict=True)
    ]
