"""Carry changes of the intercepts, and their noise, to the maps, to first order."""

from collections.abc import Callable, Mapping

import numpy as np

_STEP = 2e-3  # in log-intercept: far above float32 rounding, far below the maps' curvature

Maps = dict[str, np.ndarray]


def with_slopes(to_maps: Callable[[np.ndarray], Maps], intercepts: np.ndarray) -> tuple[Maps, Maps]:
    """Return the maps of (C, N) ``intercepts``, and their (C, N) slopes by the log-intercepts."""
    count = len(intercepts)
    # Column 0 leaves the intercepts as they are, and column c + 1 raises that of contrast c.
    nudges = np.exp(_STEP * np.eye(count, count + 1, 1)).astype(intercepts.dtype)
    stacks = to_maps(intercepts[:, None] * nudges[..., None])
    slopes = {name: (stack[1:] - stack[0]) / _STEP for name, stack in stacks.items()}
    maps = {name: stack[0] for name, stack in stacks.items()}
    return maps, slopes


def standard_errors(
    slopes: Mapping[str, np.ndarray], precision: np.ndarray, coupling: np.ndarray, decays: bool
) -> Maps:
    """Return the standard error of each map in ``slopes``, and of R2* if the fit ``decays``.

    ``precision``, (C + 1, N), and ``coupling``, (C, N), are the arrowhead Hessian by the
    log-intercepts and R2*. Its inverse says that each log-intercept errs by its own noise plus
    −coupling/precision times R2*'s error.
    """
    with np.errstate(all="ignore"):
        lever = coupling / precision[:-1]
        decay_variance = 1 / (precision[-1] - (lever * coupling).sum(0)) if decays else 0
        errors = {}
        for name, slope in slopes.items():
            from_intercepts = (slope**2 / precision[:-1]).sum(0)
            from_decay = (slope * lever).sum(0) ** 2 * decay_variance
            errors[name] = np.sqrt(from_intercepts + from_decay)
        if decays:
            errors["R2star"] = np.sqrt(decay_variance)
    return errors
