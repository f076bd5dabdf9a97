"""The ridge regression of the next state on the history and the clusters' regressors.

All are fitted together. Corrections that were each fitted alone would be right on average in their
cluster, but their blend would not be right anywhere.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.catalog import batches
from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.record import DrivenRecord

# The fallback takes over from a path that has run away, and must not amplify its rough history.
_FALLBACK_RIDGE = 1e-3


@dataclass(frozen=True)
class Equations:
    """Sums of products over some steps of the record. They add and subtract as the steps do."""

    gram: np.ndarray  # regressors times regressors
    moments: np.ndarray  # regressors times the part of the next state that persistence leaves
    count: int

    @classmethod
    def of(
        cls, record: DrivenRecord, design: Design, clusters: SoftClusters, rows: np.ndarray
    ) -> Self:
        """Over the steps that start at `rows`."""
        states = record.catalog.states[:, : design.rank]
        persistence = record.catalog.persistence[: design.rank]
        size = len(clusters.projection) + clusters.size
        gram = np.zeros((size, size))
        moments = np.zeros((size, design.rank))
        for batch in batches(rows, size) if len(rows) else []:
            regressors = clusters.regressors(record.histories(batch, design))
            changes = states[batch + 1] - persistence * states[batch]
            if record.is_condition.any():
                factors = np.sqrt(record.weights[batch, None])
                regressors *= factors
                changes *= factors
            gram += regressors.T @ regressors
            moments += regressors.T @ changes
        return cls(gram, moments, len(rows))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.gram + other.gram, self.moments + other.moments, self.count + other.count
        )

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            self.gram - other.gram, self.moments - other.moments, self.count - other.count
        )

    def solve(self, record: DrivenRecord, design: Design, clusters: SoftClusters) -> np.ndarray:
        """The matrix (regressor, leading mode)."""
        gram = self._with_ridges(record, design, len(self.gram))
        if clusters.size:
            _add_jitter(gram, self.gram, clusters, design.ridge * record.largest_variance, design)
        return self._solution(gram, record)

    def fallback(self, record: DrivenRecord, design: Design) -> np.ndarray:
        """The matrix of a cautious model without the clusters."""
        size = design.history_size(record.inputs.shape[1]) + 1
        cautious = replace(design, ridge=max(design.ridge, _FALLBACK_RIDGE))
        return self._solution(self._with_ridges(record, cautious, size), record)

    def _with_ridges(self, record: DrivenRecord, design: Design, size: int) -> np.ndarray:
        """The Gram matrix of the first `size` regressors, with their penalties.

        The ridge pulls towards persistence, and grows with the square of a state's age. That of
        the inputs does not grow, since an actuator may well act after a delay.
        """
        age = 1 + np.arange(design.state_size) // design.rank
        penalty = np.full(size, design.local_ridge)
        penalty[: design.history_size(record.inputs.shape[1]) + 1] = design.ridge
        penalty[: design.state_size] *= record.largest_variance * age**2
        gram = self.gram[:size, :size].copy()
        gram[np.diag_indices(size)] += max(1, self.count) * penalty
        return gram

    def _solution(self, gram: np.ndarray, record: DrivenRecord) -> np.ndarray:
        from scipy.linalg import cho_factor, cho_solve

        rank = self.moments.shape[1]
        factors = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
        matrix = cho_solve(factors, self.moments[: len(gram)], check_finite=False)
        matrix[:rank] += np.diag(record.catalog.persistence[:rank])
        return matrix


def _add_jitter(
    gram: np.ndarray, plain: np.ndarray, clusters: SoftClusters, variance: float, design: Design
) -> None:
    """Add to `gram` what noise of this variance in every mode would add to the corrections' sums.

    Weak modes often follow the strong ones so closely that the record never shows what happens if
    they do not. A regression is then free to amplify their errors, and its paths run away.
    """
    first = len(clusters.projection)
    stride = len(clusters.exponents)
    weights = slice(first + stride - 1, None, stride)  # each cluster's last score is 1
    sensitivities = (clusters.projection[: design.state_size] ** 2).sum(axis=0)
    for score, sensitivity in enumerate(sensitivities):
        slopes = slice(first + score, None, stride)
        gram[slopes, slopes] += variance * sensitivity * plain[weights, weights]
