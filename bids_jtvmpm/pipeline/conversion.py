"""Turn a fit into finite maps and their standard errors, a plane at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..dataset.plan import Acquisition
from ..kernels.threads import spread
from ..physics.maps import make_maps
from ..physics.uncertainty import standard_errors
from ..settings import Settings
from ..solver.problem import Fit, Series

WITH_ERRORS = ("R1", "R2star", "MTsat")
_SHARE = np.float32(0.02)  # of a step, over which the maps are linear
Maps = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Estimates:
    """The maps, their standard errors and the (C, Z, Y, X) intercepts, on the reference grid.

    ``unbiased`` are maps as noisy as unregularised ones, whose regional means have neither the
    prior's bias nor that of a nonlinear function of noise. They are 0 where ``maps`` are.
    """

    maps: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    unbiased: dict[str, np.ndarray]
    intercepts: np.ndarray
    b1: np.ndarray | None
    weights: list[float]  # of each series' data term
    lambdas: tuple[float, float] | None
    objective: tuple[float, ...]
    converged: bool


def converter(
    acquisition: Acquisition, settings: Settings, b1: np.ndarray | None
) -> Callable[[np.ndarray], Maps]:
    """Return the function from (C, ...) intercepts to maps, with this run's options."""
    if not acquisition.contrasts:
        return lambda intercepts: {}
    return functools.partial(
        make_maps,
        contrasts=acquisition.contrasts,
        b1=b1,
        small_angle=settings.small_angle,
        mt_b1_model=settings.mt_b1_model,
        mt_b1_constant=settings.mt_b1_constant,
        spoiling=acquisition.spoiling,
    )


def compute_maps(
    fit: Fit,
    acquisition: Acquisition,
    settings: Settings,
    b1: np.ndarray | None,
    threads: int,
    errors_of: Sequence[str] = WITH_ERRORS,
) -> tuple[Maps, Maps, Maps]:
    """Return maps, standard errors and unbiased maps by name; 0 marks voxels with no value."""
    shape = fit.intercepts.shape[1:]
    maps = {name: np.empty(shape, np.float32) for name in acquisition.maps() if name != "PD"}
    errors = {name: np.empty(shape, np.float32) for name in errors_of if name in maps}

    unbiased = {name: np.empty(shape, np.float32) for name in maps}

    def convert(start: int, stop: int) -> None:
        for z in range(start, stop):
            to_maps = converter(acquisition, settings, None if b1 is None else b1[z])
            intercepts = np.where(fit.observed[:, z], fit.intercepts[:, z], np.nan)
            values = to_maps(intercepts)
            wanted = {name: values[name] for name in errors if name in values}
            spreads = standard_errors(
                to_maps,
                intercepts,
                wanted,
                fit.precision[:, z],
                fit.coupling[:, z],
                fit.r2star is not None,
            )
            nudged = to_maps(intercepts * np.exp(_SHARE * fit.step[:-1, z]))
            changes = {name: (nudged[name] - values[name]) / _SHARE for name in nudged}
            changes["R2star"] = fit.step[-1, z]
            if fit.r2star is not None:
                values["R2star"] = np.where(fit.observed[:, z].any(0), fit.r2star[z], np.nan)
            for name, volume in maps.items():
                valid = np.isfinite(values[name])
                volume[z] = np.where(valid, values[name], 0)
                free = values[name] + changes[name]
                unbiased[name][z] = np.where(np.isfinite(free), free, volume[z])
                if name in errors:
                    errors[name][z] = np.where(valid & np.isfinite(spreads[name]), spreads[name], 0)

    spread(convert, shape[0], threads)
    return maps, errors, unbiased


def convert_fit(
    fit: Fit,
    series: Sequence[Series],
    b1: np.ndarray | None,
    acquisition: Acquisition,
    settings: Settings,
    threads: int,
) -> Estimates:
    """Return all that is kept of a fit, whose intercepts are taken over."""
    maps, errors, unbiased = compute_maps(fit, acquisition, settings, b1, threads)
    intercepts = np.multiply(fit.intercepts, fit.observed, out=fit.intercepts)
    weights = [one.weight for one in series]
    return Estimates(
        maps, errors, unbiased, intercepts, b1, weights, fit.lambdas, fit.objective, fit.converged
    )
