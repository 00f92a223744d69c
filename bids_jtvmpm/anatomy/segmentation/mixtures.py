"""A Gaussian mixture whose class probabilities differ from voxel to voxel.

scikit-learn's mixtures take no such priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_ITERATIONS = 12
_MAX_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class Classes:
    """(K, F) means, (K, F, F) covariances, and (K,) weights that scale the priors."""

    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray

    def posterior(self, features: np.ndarray, priors: np.ndarray) -> np.ndarray:
        """Return (K, N) probabilities from (F, N) features and (K, N) priors."""
        scores = np.empty(priors.shape, np.float32)
        for score, mean, covariance in zip(scores, self.means, self.covariances, strict=True):
            whiten = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
            offsets = np.einsum("gf,fn->gn", whiten, features - mean[:, None].astype(np.float32))
            score[:] = np.log(np.diag(whiten)).sum() - np.square(offsets).sum(0) / 2
        joint = np.exp(np.maximum(scores - scores.max(0), -40)) * priors
        joint *= self.weights[:, None]
        return joint / np.maximum(joint.sum(0), 1e-30)


def fit_classes(
    features: np.ndarray, priors: np.ndarray, start: np.ndarray, least_variance: float = 2e-3
) -> Classes:
    """Fit by expectation-maximisation from (K, N) starting memberships.

    Every class is widened by ``least_variance`` times each feature's variance.
    """
    step = features.shape[1] // _MAX_SAMPLES + 1
    features, priors, member = features[:, ::step], priors[:, ::step], start[:, ::step]
    ridge, weights = np.diag(least_variance * features.var(1) + 1e-12), np.ones(len(priors))
    for _ in range(_ITERATIONS):
        member = member + 1e-9
        means = np.array([np.average(features, 1, row) for row in member])
        spreads = np.array([np.cov(features, aweights=row, ddof=0) + ridge for row in member])
        expected = (priors / (weights @ priors + 1e-12)).sum(1)
        weights = member.sum(1) / np.maximum(expected, 1e-9)
        classes = Classes(means, spreads, weights)
        member = classes.posterior(features, priors)
    return classes


def by_rank(values: np.ndarray, shares: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return (K, N) starting memberships: classes take their share of the sorted values."""
    totals = shares.sum(1)[list(order)]
    limits = np.quantile(values[shares.sum(0) > 0.5], np.cumsum(totals)[:-1] / totals.sum())
    ranks = np.searchsorted(limits, values)
    return shares * (ranks == np.argsort(order)[:, None])
