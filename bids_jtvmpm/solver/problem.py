"""What the solver is given and what it returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import IDENTITY, SAME_SIZE, Grid
from ..kernels.bessel import MAX_CHANNELS
from ..kernels.pages import discard

Shape = tuple[int, ...]

_LEAST_DETERMINANT = 1e-9  # of a matrix between indices; with less, it counts as singular
_SAME_VOLUME = 3.1 * SAME_SIZE  # of voxels whose sides differ by rounding alone
_NEGLIGIBLE_DRIFT = 0.01  # voxels, from one end of a grid to the other

# The fields of a series that may hold one value per voxel: the open range of each, and its words.
_MAPS = {
    "sigma": (0, np.inf, "positive and finite"),
    "weight": (0, np.inf, "positive and finite"),
    "log_gain": (-np.inf, np.inf, "finite"),
    "decay_weight": (-1e-9, 1 + 1e-6, "from 0 to 1"),  # with both ends, and their rounding
}


@dataclass(frozen=True)
class Series:
    """The echoes of one excitation, on their own grid.

    Attributes
    ----------
    echoes : (E, Z, Y, X) magnitudes, which are taken of complex values. Zero, negative and NaN
        values are missing.
    echo_times : (E,) in seconds.
    sigma : noise SD in each part of a complex channel, in the unit of ``echoes``: one number,
        or a (Z, Y, X) map on this series' grid.
    to_grid : (4, 4) matrix from this series' array indices to those of the fitted maps,
        or None when both lie on one grid.
    log_gain : (Z, Y, X) logarithm of the receive sensitivity on this series' grid, or None.
    weight : multiplies this series' data term, as a number or a map; below 1 where the model
        errs by more than σ.
    channels : the effective number L of channels in the sum of squares, or None if unknown.
    repeats : index of an earlier series whose intercept this one measures again, or None.
    decay_weight : (Z, Y, X) share, from 0 to 1, of its influence on R2* that it keeps, or None.
    quantum : if given, ``echoes`` are uint16 multiples of it, which halves their memory.
    interpolation_weight : multiplies the data term too, but only in the search for the maps. The
        Hessian of the result leaves it out, and so stays that of thermal noise. If it is left at
        1, the fit lowers it as far as interpolation within the model calls for.
    point_spread : for voxels of another size than the maps', their profile along Z, Y and X:
        ``sinc`` for a cropped k-space, and ``box`` across 2D slices. ``to_grid`` may then only
        scale and shift. With None, a voxel is taken for a point.
    echo_counts : (E,) of how many measured echoes each one is the root mean square, if not of one.
        σ and ``channels`` remain those of a measured echo.
    """

    echoes: np.ndarray
    echo_times: np.ndarray
    sigma: Any
    to_grid: np.ndarray | None = None
    log_gain: np.ndarray | None = None
    weight: Any = 1.0
    channels: float | None = None
    repeats: int | None = None
    decay_weight: np.ndarray | None = None
    quantum: float | None = None
    interpolation_weight: float = 1.0
    point_spread: tuple[str, ...] | None = None
    echo_counts: np.ndarray | None = None

    def __post_init__(self) -> None:
        """Check all that the kernels rely on: they do no bounds checks."""
        self._make_contiguous()
        if self.echoes.ndim != 4 or self.echoes.size == 0:
            raise ValueError(f"echoes must have shape (E, Z, Y, X), not {self.echoes.shape}")
        if self.echo_times.shape != self.echoes.shape[:1]:
            raise ValueError(f"{len(self.echoes)} echoes but {self.echo_times.size} echo times")
        if not np.all((self.echo_times >= 0) & (self.echo_times < 1)):
            raise ValueError(f"echo times must be in seconds, not {self.echo_times}")
        for name in _MAPS:
            self._check_map(name)
        if not 0 < self.interpolation_weight <= 1:
            raise ValueError("interpolation_weight must be above 0 and at most 1")
        if self.channels is not None and not 1 <= self.channels <= MAX_CHANNELS:
            raise ValueError(f"channels must be from 1 to {MAX_CHANNELS}")
        if self.to_grid is not None and not (
            np.shape(self.to_grid) == (4, 4)
            and np.isfinite(self.to_grid).all()
            and abs(np.linalg.det(self.to_grid)) > _LEAST_DETERMINANT
        ):
            raise ValueError("to_grid must be an invertible (4, 4) matrix")
        self._check_point_spread()
        if self.counts.shape != self.echo_times.shape or not self.counts.min() > 0:
            raise ValueError("echo_counts must be one positive number for each echo")
        if self.echo_counts is not None and (
            self.point_spread or (self.channels or 1) * self.counts.mean() > MAX_CHANNELS + 1e-6
        ):
            raise ValueError(
                f"echo_counts allow no point_spread, and {MAX_CHANNELS} channels in all"
            )

    def _check_point_spread(self) -> None:
        if self.point_spread is None:
            return
        if len(self.point_spread) != 3 or not set(self.point_spread) <= {"sinc", "box"}:
            raise ValueError("point_spread is sinc or box for each of Z, Y and X")
        if self.to_grid is None or not is_parallel(self.to_grid, self.shape):
            raise ValueError("a point_spread needs a to_grid that only scales and shifts")

    def _make_contiguous(self) -> None:
        """Give each array the type and the layout that the kernels take. Numbers stay numbers."""
        if np.iscomplexobj(self.echoes):
            object.__setattr__(self, "echoes", np.abs(self.echoes))
        types = {"to_grid": np.float64, "echoes": np.uint16 if self.quantum else np.float32}
        for name in ("echoes", "echo_times", "to_grid", *_MAPS):
            value = getattr(self, name)
            if name in ("echoes", "echo_times") or np.ndim(value):
                dtype = types.get(name, np.float32)
                array = np.require(value, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ENSUREARRAY"])
                object.__setattr__(self, name, array)

    def _check_map(self, name: str) -> None:
        """Refuse a field of ``_MAPS`` that has the wrong shape, or a value outside its range."""
        value = getattr(self, name)
        if value is None:
            return
        low, high, words = _MAPS[name]
        is_allowed_number = name in ("sigma", "weight") and not np.ndim(value)
        has_shape = is_allowed_number or np.shape(value) == self.shape
        if not has_shape or not low < np.min(value) <= np.max(value) < high:
            raise ValueError(f"{name} must be {words}, and a map of shape {self.shape}")

    def part(self, index: tuple[Any, ...], to_grid: np.ndarray | None = None) -> "Series":
        """Copy the voxels at a three-axis NumPy ``index``, as floats, with a new ``to_grid``."""
        whole_maps = {name: getattr(self, name) for name in _MAPS}
        maps = {name: value[index].copy() for name, value in whole_maps.items() if np.ndim(value)}
        echoes = self.echoes[:, *index] * np.float32(self.quantum or 1)
        point_spread = None if to_grid is None else self.point_spread
        return dataclasses.replace(
            self, echoes=echoes, quantum=None, to_grid=to_grid, point_spread=point_spread, **maps
        )

    @property
    def shape(self) -> Shape:
        """The (Z, Y, X) shape of this series' own grid."""
        return self.echoes.shape[1:]

    @property
    def counts(self) -> np.ndarray:
        """The (E,) number of measured echoes that each of ``echoes`` stands for."""
        return np.ones(len(self.echoes)) if self.echo_counts is None else np.array(self.echo_counts)

    @property
    def grid(self) -> Grid:
        """Its own grid, in a world whose coordinates are the indices of the maps."""
        return Grid(self.shape, IDENTITY if self.to_grid is None else self.to_grid)

    @property
    def same_size(self) -> bool:
        """Whether its voxels have the volume of the maps'."""
        return bool(abs(abs(np.linalg.det(self.grid.affine)) - 1) < _SAME_VOLUME)

    @property
    def voxel_sides(self) -> np.ndarray:
        """The (3,) sides of its voxels as the model takes them, in voxels of the maps."""
        return self.grid.spacing if self.point_spread else np.ones(3)

    @property
    def interpolated(self) -> bool:
        """Whether the model interpolates the maps to this series' voxels, as to points."""
        return self.to_grid is not None and self.point_spread is None

    @property
    def stored_sigma(self) -> float:
        """The one σ of a whitened series, in the numbers that ``echoes`` holds."""
        return float(self.sigma / (self.quantum or 1))


class Quadratic(NamedTuple):
    """The data term near a point, ½ θᵀHθ − bᵀθ in each voxel.

    Off its diagonal, H has entries only in the row and column of R2*, because intercepts meet
    only through it. ``rhs`` (b) and ``diagonal`` have shape (Z, Y, P, X). ``coupling``,
    (Z, Y, C, X), links each intercept to R2*.
    """

    rhs: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray

    @classmethod
    def zeros(cls, shape: Shape) -> "Quadratic":
        """Allocate for parameters of shape (Z, Y, P, X)."""
        depth, height, parameters, width = shape
        coupling = np.zeros((depth, height, parameters - 1, width), np.float32)
        return cls(np.zeros(shape, np.float32), np.zeros(shape, np.float32), coupling)


@dataclass(frozen=True)
class Fit:
    """Fitted parameters and how the solver got there.

    Attributes
    ----------
    intercepts : (C, Z, Y, X) signal at TE = 0, free of the receive gain. Repeats share one.
    r2star : (Z, Y, X) in 1/s, or None when no series has two echo times.
    observed : (C, Z, Y, X) True where the data determine that intercept. Elsewhere the
        values come from neighbouring voxels and are no measurement.
    objective : its value at the start and after each iteration; empty for ``loglin``.
    converged : whether the relative stopping criterion was met.
    lambdas : the (intercept, decay) weights used, or None without a prior.
    precision : (P, Z, Y, X) diagonal of the data term's Hessian, by log-intercepts and R2*.
    coupling : (C, Z, Y, X) its entries between each log-intercept and R2*.
    step : (P, Z, Y, X) one Newton step of the data term alone, which undoes the prior.
    """

    intercepts: np.ndarray
    r2star: np.ndarray | None
    observed: np.ndarray
    objective: tuple[float, ...]
    converged: bool
    lambdas: tuple[float, float] | None
    precision: np.ndarray
    coupling: np.ndarray
    step: np.ndarray

    def discard_planes(self, planes: slice) -> None:
        """Free the memory of ``precision``, ``coupling`` and ``step`` in some planes of Z."""
        for volumes in (self.precision, self.coupling, self.step):
            discard(np.moveaxis(volumes, 0, 2)[planes])  # the solver's own, contiguous layout


def is_parallel(to_grid: np.ndarray, shape: Shape) -> bool:
    """Tell whether a (4, 4) matrix only scales and shifts the indices of an array of this shape."""
    steps = np.diag(to_grid)[:3]
    drift = np.abs(to_grid[:3, :3] - np.diag(steps)) @ shape
    return bool((steps > 0).all() and drift.max() < _NEGLIGIBLE_DRIFT)


def has_decay(series: Sequence[Series]) -> bool:
    """Tell whether any series has two echo times, which R2* needs."""
    return any(np.ptp(one_series.echo_times) > 0 for one_series in series)


def all_aligned(series: Sequence[Series]) -> bool:
    """Tell whether every series lies on the grid of the maps."""
    return all(one_series.to_grid is None for one_series in series)


def intercept_indices(series: Sequence[Series]) -> list[int]:
    """Return for each series which of the C intercepts it measures."""
    indices: list[int] = []
    for k, one_series in enumerate(series):
        if one_series.repeats is not None and not (
            0 <= one_series.repeats < k and series[one_series.repeats].repeats is None
        ):
            raise ValueError("repeats must be the index of an earlier series that is no repeat")
        next_unused = len(set(indices))
        indices.append(next_unused if one_series.repeats is None else indices[one_series.repeats])
    return indices
