"""Turn a fit into finite maps and their standard errors, a plane at a time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernels.threads import spread
from ..physics.maps import make_maps
from ..physics.uncertainty import Maps, standard_errors, with_slopes
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.problem import Fit
from .fitting import Fitted

WITH_ERRORS = ("R1", "R2star", "MTsat")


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
    likelihood: str
    lambdas: tuple[float, float] | None
    objective: tuple[float, ...]
    converged: bool


def converter(
    acquisition: Acquisition,
    settings: Settings,
    b1: np.ndarray | None,
    mt_b1: np.ndarray | None = None,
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
        mt_b1=mt_b1,
    )


def _at(volumes: np.ndarray, z: int, where: np.ndarray) -> np.ndarray:
    """Return the (K, N) values of (K, Z, Y, X) volumes at flat positions in plane ``z``."""
    return np.stack([volume[z].ravel().take(where) for volume in volumes])


class _Plane:
    """The observed voxels of one plane of a fit, and the maps and their slopes there."""

    def __init__(
        self, fit: Fit, z: int, where: np.ndarray, to_maps: Callable[[np.ndarray], Maps]
    ) -> None:
        self._fit, self._index = fit, (z, where)
        observed = _at(fit.observed, z, where)
        intercepts = np.where(observed, _at(fit.intercepts, z, where), np.float32(np.nan))
        self.values, self._slopes = with_slopes(to_maps, intercepts)
        if fit.r2star is not None:
            rates = fit.r2star[z].ravel().take(where)
            self.values["R2star"] = np.where(observed.any(0), rates, np.float32(np.nan))

    def errors(self) -> Maps:
        """Return the standard errors."""
        slopes = {name: one for name, one in self._slopes.items() if name in WITH_ERRORS}
        hessian = (_at(part, *self._index) for part in (self._fit.precision, self._fit.coupling))
        return standard_errors(slopes, next(hessian), next(hessian), self._fit.r2star is not None)

    def unbiased(self) -> Maps:
        """Return the maps after the step that undoes the prior, carried to them linearly."""
        step = _at(self._fit.step, *self._index)
        changes = {
            name: np.einsum("cn,cn->n", one, step[:-1]) for name, one in self._slopes.items()
        }
        return {name: value + changes.get(name, step[-1]) for name, value in self.values.items()}


def convert_fit(
    fitted: Fitted,
    b1: np.ndarray | None,
    mt_b1: np.ndarray | None,
    acquisition: Acquisition,
    settings: Settings,
    threads: int,
) -> Estimates:
    """Return all that is kept of a fit. Zero marks voxels with no data or no solution."""
    fit, shape = fitted.fit, fitted.fit.intercepts.shape[1:]
    names = [name for name in acquisition.maps() if name != "PD"]
    maps, errors, unbiased = (
        {name: np.zeros(shape, np.float32) for name in some}
        for some in (names, [name for name in names if name in WITH_ERRORS], names)
    )

    def convert(start: int, stop: int) -> None:
        for z in range(start, stop):
            if not (where := np.flatnonzero(fit.observed[:, z].any(0))).size:
                continue
            fields = (None if f is None else f[z].ravel().take(where) for f in (b1, mt_b1))
            to_maps = converter(acquisition, settings, *fields)
            own = _Plane(fit, z, where, to_maps)
            pilot = own if fitted.pilot is fit else _Plane(fitted.pilot, z, where, to_maps)
            valid = {name: np.isfinite(own.values[name]) for name in names}
            for volumes, values in (
                (maps, own.values),
                (errors, own.errors()),
                (unbiased, pilot.unbiased()),
            ):
                for name, volume in volumes.items():
                    fallback = own.values[name] if volumes is unbiased else 0
                    finite = np.where(np.isfinite(values[name]), values[name], fallback)
                    volume[z].ravel()[where] = np.where(valid[name], finite, 0)
            fit.intercepts[:, z] *= fit.observed[:, z]

    spread(convert, shape[0], threads)
    return Estimates(
        maps,
        errors,
        unbiased,
        fit.intercepts,
        b1,
        fitted.likelihood,
        fit.lambdas,
        fit.objective,
        fit.converged,
    )
