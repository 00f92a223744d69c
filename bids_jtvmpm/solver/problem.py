"""What the solver is given and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Series:
    """The echoes of one contrast, on their own grid.

    Attributes
    ----------
    echoes : (E, Z, Y, X) magnitudes. Zero, negative and NaN values are missing.
    echo_times : (E,) in seconds.
    sigma : noise standard deviation, in the unit of ``echoes``.
    to_grid : (4, 4) matrix from this series' array indices to those of the fitted maps,
        or None when both lie on one grid.
    log_gain : (Z, Y, X) logarithm of the receive sensitivity on this series' grid, or None.
    weight : multiplies this series' data term; below 1 where the model errs by more than σ.
    """

    echoes: np.ndarray
    echo_times: np.ndarray
    sigma: float
    to_grid: np.ndarray | None = None
    log_gain: np.ndarray | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        """Check all that the kernels rely on: they do no bounds checks."""
        for name in ("echoes", "echo_times", "to_grid", "log_gain"):
            if (value := getattr(self, name)) is not None:
                dtype = np.float64 if name == "to_grid" else np.float32
                object.__setattr__(self, name, np.require(value, dtype, ["C", "W", "E"]))
        if self.echoes.ndim != 4 or self.echoes.size == 0:
            raise ValueError(f"echoes must have shape (E, Z, Y, X), not {self.echoes.shape}")
        if self.echo_times.shape != self.echoes.shape[:1]:
            raise ValueError(f"{len(self.echoes)} echoes but {self.echo_times.size} echo times")
        if not np.all((self.echo_times >= 0) & (self.echo_times < 1)):
            raise ValueError(f"echo times must be in seconds, not {self.echo_times}")
        if not (0 < self.sigma < np.inf and 0 < self.weight < np.inf):
            raise ValueError("sigma and weight must be positive and finite")
        if self.log_gain is not None and (
            self.log_gain.shape != self.shape or not np.isfinite(self.log_gain).all()
        ):
            raise ValueError(f"log_gain must be finite and of shape {self.shape}")
        if self.to_grid is not None and not (
            self.to_grid.shape == (4, 4)
            and np.isfinite(self.to_grid).all()
            and abs(np.linalg.det(self.to_grid)) > 1e-9
        ):
            raise ValueError("to_grid must be an invertible (4, 4) matrix")

    @property
    def shape(self) -> Shape:
        """The (Z, Y, X) shape of this series' own grid."""
        return self.echoes.shape[1:]


class Quadratic(NamedTuple):
    """The data term near a point, ½ θᵀHθ − bᵀθ in each voxel.

    H is an arrowhead, because intercepts meet only through R2*. ``rhs`` (b) and ``diagonal``
    have shape (Z, Y, P, X). ``coupling``, (Z, Y, C, X), links each intercept to R2*.
    """

    rhs: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray

    @classmethod
    def zeros(cls, shape: Shape) -> "Quadratic":
        """Allocate for parameters of shape (Z, Y, P, X)."""
        depth, height, count, width = shape
        shapes = shape, shape, (depth, height, count - 1, width)
        return cls(*(np.zeros(one, np.float32) for one in shapes))


@dataclass(frozen=True)
class Fit:
    """Fitted parameters and how the solver got there.

    Attributes
    ----------
    intercepts : (C, Z, Y, X) signal at TE = 0, free of the receive gain.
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


def has_decay(series: Sequence[Series]) -> bool:
    """Tell whether any series has two echo times, which R2* needs."""
    return any(np.ptp(one.echo_times) > 0 for one in series)
