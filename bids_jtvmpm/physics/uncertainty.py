"""Propagate the noise of the fit to the maps, to first order."""

from collections.abc import Callable

import numpy as np

_STEP = 2e-3  # in log-intercept: far above float32 rounding, far below the maps' curvature


def standard_errors(
    to_maps: Callable[[np.ndarray], dict[str, np.ndarray]],
    intercepts: np.ndarray,
    maps: dict[str, np.ndarray],
    precision: np.ndarray,
    coupling: np.ndarray,
    decays: bool,
) -> dict[str, np.ndarray]:
    """Return the standard error of each of ``maps``, and of R2* if the fit ``decays``.

    ``maps`` must be ``to_maps(intercepts)``, or part of it. ``precision``, (C + 1, ...), and
    ``coupling``, (C, ...), are the arrowhead Hessian by the log-intercepts and R2*. Its inverse
    says that each log-intercept errs by its own noise plus −coupling/precision times R2*'s error.
    """
    with np.errstate(all="ignore"):
        lever = coupling / precision[:-1]
        decay_variance = 1 / (precision[-1] - (lever * coupling).sum(0)) if decays else 0
        own: dict[str, np.ndarray | float] = dict.fromkeys(maps, 0.0)
        shared = own.copy()
        for channel in range(len(intercepts) if maps else 0):
            nudged = intercepts.copy()
            nudged[channel] *= np.float32(np.exp(_STEP))
            changed = to_maps(nudged)
            for name, value in maps.items():
                slope = (changed[name] - value) / _STEP
                own[name] = own[name] + slope**2 / precision[channel]
                shared[name] = shared[name] + slope * lever[channel]
        errors = {name: np.sqrt(own[name] + shared[name] ** 2 * decay_variance) for name in maps}
        return errors | ({"R2star": np.sqrt(decay_variance)} if decays else {})
