"""A Gaussian mixture whose class probabilities differ from voxel to voxel.

scikit-learn's mixtures take no such priors. Shapes count K classes, F features and N voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_ITERATIONS = 12
_MAX_SAMPLES = 20_000  # voxels that the classes are fitted to
_LEAST_VARIANCE = 2e-3  # of each feature's variance; no class may collapse onto one value
_LEAST_LOG_RATIO = -40  # of a density to the highest, so that none underflows to 0
# Floors, which keep an empty class or a constant feature from dividing by 0.
_TINY_MEMBERSHIP, _TINY_VARIANCE, _TINY_PRIOR, _TINY_JOINT = 1e-9, 1e-12, 1e-12, 1e-30


@dataclass(frozen=True, eq=False)
class Classes:
    """(K, F) means, (K, F, F) covariances, and (K,) weights that scale the priors."""

    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray

    def posterior(self, features: np.ndarray, priors: np.ndarray) -> np.ndarray:
        """Return (K, N) probabilities from (F, N) features and (K, N) priors."""
        log_densities = np.empty(priors.shape, np.float32)
        for row, mean, covariance in zip(log_densities, self.means, self.covariances, strict=True):
            inverse_root = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
            offsets = features - mean[:, None].astype(np.float32)
            standardised = np.einsum("gf,fn->gn", inverse_root, offsets)
            log_peak = np.log(np.diag(inverse_root)).sum()  # −½ log det of the covariance
            row[:] = log_peak - np.square(standardised).sum(0) / 2
        joint = np.exp(np.maximum(log_densities - log_densities.max(0), _LEAST_LOG_RATIO)) * priors
        joint *= self.weights[:, None]
        return joint / np.maximum(joint.sum(0), _TINY_JOINT)


def fit_classes(
    features: np.ndarray,
    priors: np.ndarray,
    start: np.ndarray,
    least_variance: float = _LEAST_VARIANCE,
) -> Classes:
    """Fit (F, N) features by expectation-maximisation, from the (K, N) memberships ``start``.

    Each class's weight scales its (K, N) ``priors``, as a head may hold more or less of it than
    the template. Every class is widened by ``least_variance`` times each feature's variance.
    """
    step = features.shape[1] // _MAX_SAMPLES + 1
    features, priors, membership = (one[:, ::step].copy() for one in (features, priors, start))
    widening = np.diag(least_variance * features.var(1) + _TINY_VARIANCE)
    weights = np.ones(len(priors))
    for _ in range(_ITERATIONS):
        membership = membership + _TINY_MEMBERSHIP
        means = np.array([np.average(features, axis=1, weights=row) for row in membership])
        covariances = np.array(
            [np.cov(features, aweights=row, ddof=0) + widening for row in membership]
        )
        # A weight is a class's count of voxels over what the priors give it per unit of weight.
        expected_counts = (priors / (weights @ priors + _TINY_PRIOR)).sum(1)
        weights = membership.sum(1) / np.maximum(expected_counts, _TINY_MEMBERSHIP)
        classes = Classes(means, covariances, weights)
        membership = classes.posterior(features, priors)
    return classes


def by_rank(values: np.ndarray, priors: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return (K, N) starting memberships, by cutting the sorted (N,) values into one run a class.

    ``order`` lists the classes from the darkest to the brightest. Each run's length follows its
    class's total of the (K, N) ``priors``, and a voxel belongs to it as far as its prior allows.
    """
    totals = priors.sum(1)[list(order)]
    likely = priors.sum(0) > 0.5  # to be of one of these classes, where a mixture has more
    cuts = np.quantile(values[likely], np.cumsum(totals)[:-1] / totals.sum())
    rank_of_voxel = np.searchsorted(cuts, values)
    rank_of_class = np.argsort(order)
    return priors * (rank_of_voxel == rank_of_class[:, None])
