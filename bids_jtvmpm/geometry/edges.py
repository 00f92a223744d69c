"""How well the edges of two images coincide, whatever their contrast."""

import numpy as np

from .grid import transform_points
from .masks import eroded
from .volume import Volume

_TINY = 1e-30  # keeps a quotient finite where nothing moves


def edge_parallelism(first: np.ndarray, second: np.ndarray, percentile: float) -> float:
    """Return how well (D, N) gradients agree, in direction if not in sign: 0 by chance, 1 at best.

    Edges count by their strength, up to that ``percentile`` of all strengths.
    """
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    if not (edge := lengths > 0).any():
        return 0.0
    cosines = np.abs((first * second).sum(0))[edge] / lengths[edge]
    weights = np.minimum(lengths[edge], np.percentile(lengths[edge], percentile))
    chance = 0.5 if len(first) == 3 else 2 / np.pi  # the mean of that for random directions
    return max(float(np.average(cosines, weights=weights) - chance) / (1 - chance), 0.0)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the correlation of two (N,) samples; 0 if one is constant, as out of view."""
    varies = first.size and np.ptp(first) and np.ptp(second)
    return float(np.corrcoef(first, second)[0, 1]) if varies else 0.0


def detail_correlation(
    first: Volume, second: Volume, inside: np.ndarray, finest_mm: float, coarsest_mm: float
) -> float:
    """Return how alike two images on one grid are ``inside`` a mask, to which no outline adds.

    Only the detail counts that lies between blurs of these two FWHM.
    """
    details = (
        image.smoothed(finest_mm, inside).data - image.smoothed(coarsest_mm, inside).data
        for image in (first, second)
    )
    return correlation(*(detail[inside] for detail in details))


class EdgePair:
    """The gradients of two images in a mask. ``matrix`` maps ``fixed`` to ``moving``, in mm."""

    def __init__(self, fixed: Volume, mask: Volume, moving: Volume, matrix: np.ndarray) -> None:
        seen = moving.with_data(np.ones_like(moving.data)).resampled(fixed.grid, matrix) > 0.5
        self._inside, self._spacing = mask.labels_on(fixed.grid) & eroded(seen), fixed.grid.spacing
        self._on_grid = fixed.grid.indices_in(fixed.grid, matrix)
        self._first = np.stack(np.gradient(fixed.data))[:, self._inside]
        self._second = np.stack(np.gradient(moving.resampled(fixed.grid, matrix)))

    @property
    def voxels(self) -> int:
        """How many voxels are compared."""
        return self._first.shape[1]

    def parallelism(self, percentile: float) -> float:
        """Return their ``edge_parallelism``."""
        return edge_parallelism(self._first, self._second[:, self._inside], percentile)

    def parallelism_beside(self, percentile: float, millimetres: float) -> float:
        """Return it as it is on average if the second image is moved so far along an axis."""
        steps = np.maximum(np.rint(millimetres / self._spacing), 2).astype(int)
        indices = np.arange(self._inside.size).reshape(self._inside.shape)
        second = self._second.reshape(3, -1)
        moved = (
            second.take(np.roll(indices, sign * step, axis)[self._inside], 1)
            for axis, step in enumerate(steps)
            for sign in (-1, 1)
        )
        return float(np.mean([edge_parallelism(self._first, one, percentile) for one in moved]))

    def overlap(self) -> float:
        """Return how far the strongest edges lie in the same place, from 0 to 1."""
        first, second = (
            np.square(one, dtype=float).sum(0)
            for one in (self._first, self._second[:, self._inside])
        )
        norms = np.linalg.norm(first) * np.linalg.norm(second)
        return float(first @ second / norms) if norms else 0.0

    def shared_along_motion(self) -> float:
        """Return the correlation of how steeply the two images change along the motion.

        It is 0 if they change only by their noise. Edges count up to a limit, so that a few strong
        ones hide no detail.
        """
        indices = np.argwhere(self._inside)
        moves = (transform_points(self._on_grid, indices) - indices).T
        directions = moves / np.maximum(np.linalg.norm(moves, axis=0), _TINY)
        gradients = self._first, self._second[:, self._inside]
        slopes = np.abs([(gradient * directions).sum(0) for gradient in gradients])
        slopes = np.minimum(slopes, np.percentile(slopes, 95, axis=1, keepdims=True))
        return float(np.corrcoef(slopes)[0, 1]) if slopes.std(1).all() else 0.0
