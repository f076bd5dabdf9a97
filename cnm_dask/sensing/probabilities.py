"""The probability of each cluster, given an estimate and the Gaussian error that it states.

The nearest centroid c of a state a has the largest score (a, c) - |c|^2 / 2. The error moves the
scores, and the probabilities are counted in a fixed sample of errors. Up to its usual size the
error has its held-out covariance. Any more, and the modes that are not estimated, are independent.
"""

import numpy as np

# A probability of a half is then right to 0.02.
_DRAWS = 600
# Variances that have changed by less than this share are served by the same sample.
_SAME_VARIANCE = 0.15


class ClusterOdds:
    def __init__(
        self, centroids: np.ndarray, energy: np.ndarray, covariance: np.ndarray, seed: int
    ) -> None:
        """`centroids` and `energy` have all modes, and `covariance` the leading, estimated ones."""
        modes = len(covariance)
        rng = np.random.default_rng(seed)
        self._centroids = centroids[:, :modes]
        self._usual = covariance.diagonal()
        self._correlated = gaussian_draws(covariance, _DRAWS, rng)
        self._independent = rng.standard_normal((_DRAWS, modes))
        beyond = centroids[:, modes:]
        self._scores = gaussian_draws(beyond * energy[modes:] @ beyond.T, _DRAWS, rng)
        self._scores -= (centroids**2).sum(axis=1) / 2
        self._variance = np.zeros(modes)
        self._sample = self._scores

    def __call__(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        if np.abs(variance - self._variance).sum() > _SAME_VARIANCE * variance.sum():
            errors = resized(self._correlated, self._independent, self._usual, variance)
            self._sample = errors @ self._centroids.T + self._scores
            self._variance = variance
        labels = (self._sample + self._centroids @ mean).argmax(axis=1)
        return np.bincount(labels, minlength=len(self._centroids)) / _DRAWS


def gaussian_draws(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """As (draw, variable), in pairs of opposite sign. The covariance may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    half = (
        rng.standard_normal((-(-count // 2), len(axes))) * np.sqrt(variances.clip(min=0)) @ axes.T
    )
    return np.concatenate([half, -half])[:count]


def resized(
    correlated: np.ndarray, independent: np.ndarray, usual: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Errors of this `variance`, from correlated ones of the `usual` one and standard ones."""
    shared = np.minimum(variance, usual)
    return correlated * np.sqrt(shared / usual) + independent * np.sqrt(variance - shared)
