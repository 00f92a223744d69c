"""Turn a fit into finite maps, their standard errors and their unbiased values."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ..derivatives.stored_maps import MapValues
from ..fields.transmit import TransmitField
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..physics.maps import make_maps
from ..physics.uncertainty import Maps, standard_errors, with_slopes
from ..planning.plan import Acquisition
from ..settings import Settings
from ..solver.problem import Fit
from .calibrating import Calibration
from .fitting import Fitted

_WITH_ERRORS = ("R1", "R2star", "MTsat")
# B1 is interpolated for so many planes at a time, from samples 1 to 4 planes apart. Each of these
# steps divides it, so all slabs share the samples of the B1 map that is written.
_SLAB_PLANES = 12


@dataclass(frozen=True, eq=False)
class Estimates:
    """The maps, their standard errors and the (C, Z, Y, X) intercepts, on the reference grid.

    ``unbiased`` are maps as noisy as unregularised ones, whose regional means have neither the
    prior's bias nor that of a nonlinear function of noise. They and ``unbiased_errors`` come
    from a regularised fit, so that noise does not decide which voxels have one. Only
    with ``loglin`` are they its own maps and errors.
    """

    maps: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    unbiased: dict[str, np.ndarray]
    unbiased_errors: dict[str, np.ndarray]
    intercepts: np.ndarray
    b1_corrected: bool
    lambdas: tuple[float, float] | None
    objective: tuple[float, ...]
    converged: bool

    @property
    def regularised(self) -> bool:
        """Whether the maps come from a fit with a prior."""
        return self.lambdas is not None

    def by_map(self) -> dict[str, MapValues]:
        """Return the maps as the analysis takes them."""
        errors = self.unbiased_errors
        return {
            name: MapValues(values, self.unbiased[name], errors.get(name), self.regularised)
            for name, values in self.maps.items()
        }


def maps_of_intercepts(
    plan: Acquisition,
    settings: Settings,
    b1: np.ndarray | None = None,
    mt_b1: np.ndarray | None = None,
) -> Callable[[np.ndarray], Maps]:
    """Return the function from (C, ...) intercepts to maps, with this run's options."""
    if not plan.contrasts:
        return lambda intercepts: {}
    return functools.partial(
        make_maps,
        contrasts=plan.contrasts,
        b1=b1,
        small_angle=settings.small_angle,
        mt_b1_model=settings.mt_b1_model,
        mt_b1_constant=settings.mt_b1_constant,
        spoiling=plan.spoiling,
        mt_b1=mt_b1,
        voltages=[series.voltage_factor for series in plan.distinct],
    )


class _Plane:
    """The maps at the flagged voxels of one plane of a fit, or NaN where there is no value."""

    def __init__(
        self, fit: Fit, z: int, voxels: np.ndarray, to_maps: Callable[[np.ndarray], Maps]
    ) -> None:
        self._fit, self._z, self._voxels = fit, z, voxels
        observed = self._take(fit.observed)
        intercepts = np.where(observed, self._take(fit.intercepts), np.float32(np.nan))
        self.values, self._slopes = with_slopes(to_maps, intercepts)
        if fit.r2star is not None:
            rates = fit.r2star[z][voxels]
            self.values["R2star"] = np.where(observed.any(0), rates, np.float32(np.nan))

    def _take(self, volumes: np.ndarray) -> np.ndarray:
        """Return the (K, N) values of (K, Z, Y, X) volumes at our N voxels."""
        return np.stack([volume[self._z][self._voxels] for volume in volumes])

    def store(self, values: Maps, volumes: Maps) -> None:
        """Write values into (Z, Y, X) volumes, where both they and their map are finite."""
        for name, volume in volumes.items():
            valid = np.isfinite(values[name]) & np.isfinite(self.values[name])
            volume[self._z][self._voxels] = np.where(valid, values[name], 0)

    def errors(self) -> Maps:
        """Return the standard errors."""
        fit = self._fit
        slopes = {name: slope for name, slope in self._slopes.items() if name in _WITH_ERRORS}
        precision, coupling = self._take(fit.precision), self._take(fit.coupling)
        return standard_errors(slopes, precision, coupling, fit.r2star is not None)

    def unbiased(self) -> Maps:
        """Return the maps after the step that undoes the prior, carried to them linearly."""
        step = self._take(self._fit.step)
        changes = {"R2star": step[-1]}
        for name, slopes in self._slopes.items():
            changes[name] = np.einsum("cn,cn->n", slopes, step[:-1])
        return {name: value + changes[name] for name, value in self.values.items()}


def _on_grid(field: TransmitField | None, grid: Grid) -> np.ndarray | None:
    return field.factor.extended_to(grid) if field else None


def make_estimates(
    fitted: Fitted,
    grid: Grid,
    calibration: Calibration,
    plan: Acquisition,
    settings: Settings,
    threads: int,
    *,
    overwrite: bool = False,
) -> Estimates:
    """Return all that is kept of a fit on ``grid``. Zero marks voxels with no data or no solution.

    The work goes plane by plane, so that its many intermediate arrays stay small. With
    ``overwrite``, the fit gives up its memory as the maps take theirs, and cannot be used again.
    """
    fit = fitted.fit
    names = [name for name in plan.maps() if name != "PD"]  # which needs the tissues
    with_errors = [name for name in names if name in _WITH_ERRORS]

    def empty(wanted: list[str]) -> Maps:
        return {name: np.zeros(grid.shape, np.float32) for name in wanted}

    maps, errors, unbiased = empty(names), empty(with_errors), empty(names)
    unbiased_errors = errors if fitted.pilot is fit else empty(with_errors)

    def convert_plane(z: int, voxels: np.ndarray, to_maps: Callable[[np.ndarray], Maps]) -> None:
        plane = pilot = _Plane(fit, z, voxels, to_maps)
        plane.store(plane.values, maps)
        plane.store(plane.errors(), errors)
        if fitted.pilot is not fit:
            pilot = _Plane(fitted.pilot, z, voxels, to_maps)
            pilot.store(pilot.errors(), unbiased_errors)
        plane.store(pilot.unbiased(), unbiased)  # only where the map has a value
        fit.intercepts[:, z] *= fit.observed[:, z]

    def convert_slab(slab: Box) -> None:
        first = slab.first[0]
        observed = np.logical_or.reduce(fit.observed[:, *slab.slices])
        if not observed.any():
            return
        b1 = _on_grid(calibration.transmit, slab.grid)
        mt_b1 = _on_grid(calibration.mt_transmit, slab.grid)
        for k, voxels in enumerate(observed):
            if voxels.any():
                fields = [None if field is None else field[k][voxels] for field in (b1, mt_b1)]
                convert_plane(first + k, voxels, maps_of_intercepts(plan, settings, *fields))
        if overwrite:
            fit.discard_planes(slab.slices[0])
            fitted.pilot.discard_planes(slab.slices[0])

    with ThreadPoolExecutor(threads) as pool:
        whole = Box.between(np.zeros(3), np.array(grid.shape), grid)
        list(pool.map(convert_slab, whole.slabs(_SLAB_PLANES)))
    return Estimates(
        maps=maps,
        errors=errors,
        unbiased=unbiased,
        unbiased_errors=unbiased_errors,
        intercepts=fit.intercepts,
        b1_corrected=calibration.transmit is not None,
        lambdas=fit.lambdas,
        objective=fit.objective,
        converged=fit.converged,
    )
