"""The measured echoes at a sample of voxels, and what a voxel-wise fit predicts for them."""

import functools
from dataclasses import dataclass

import numpy as np

from ...noise.floor import with_floor
from ...solver.problem import Series, has_decay, intercept_indices
from ..excerpts import Excerpts, fit_excerpt

_MAX_VOXELS, _MIN_VOXELS = 20_000, 10
_MAX_EXPONENT = 30  # keeps the prediction finite where a fit has failed


@dataclass(frozen=True, eq=False)
class Sample:
    """Each series at the same N voxels. All arrays of echoes have the shape (E, 1, 1, N)."""

    series: list[Series]

    @classmethod
    def of(cls, excerpts: Excerpts, where: np.ndarray) -> "Sample | None":
        """Return those voxels of a thinned mask that have every echo, or None if too few do."""
        for one in excerpts.thinned_series:
            where = where & (one.echoes > 0).all(0)
        voxels = np.flatnonzero(where)
        if len(voxels) < _MIN_VOXELS:
            return None
        voxels = voxels[:: len(voxels) // _MAX_VOXELS + 1]
        index = np.unravel_index(voxels[None, None], where.shape)
        return cls([one.part(index) for one in excerpts.thinned_series])

    @property
    def degrees_of_freedom(self) -> int:
        """How many more echoes a voxel has than parameters."""
        parameters = len(set(intercept_indices(self.series))) + int(has_decay(self.series))
        return sum(len(one.echoes) for one in self.series) - parameters

    @functools.cached_property
    def signals(self) -> list[np.ndarray]:
        """The echoes of each series as a voxel-wise fit predicts them without noise."""
        fit, signals = fit_excerpt(self.series), []
        for contrast, one in zip(intercept_indices(self.series), self.series, strict=True):
            exponent = np.zeros(one.echoes.shape, np.float32)
            if fit.r2star is not None:
                exponent -= np.multiply.outer(one.echo_times, fit.r2star)
            if one.log_gain is not None:
                exponent += one.log_gain
            signals.append(
                fit.intercepts[contrast] * np.exp(exponent.clip(-_MAX_EXPONENT, _MAX_EXPONENT))
            )
        return signals

    @property
    def expected(self) -> list[np.ndarray]:
        """The mean magnitudes that these signals have with their noise floor."""
        return [
            with_floor(signal, one.sigma, one.channels)
            for signal, one in zip(self.signals, self.series, strict=True)
        ]
