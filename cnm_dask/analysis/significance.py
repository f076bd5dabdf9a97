"""Whether the clusters are more than k-means would find in noise, and whether they come again.

The tests follow Michelangeli, Vautard and Legras (J. Atmos. Sci. 52, 1995) and Straus, Corti and
Molteni (J. Climate 20, 2007), on the leading coefficients of a thinned record. The score is the
share of the variance that k-means explains. If r of n surrogates score as high as the record,

    p = (1 + r) / (1 + n).
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from cnm_dask.analysis.sample import even_sample
from cnm_dask.analysis.seasonal_spread import cycle_table
from cnm_dask.analysis.surrogates import Surrogates
from cnm_dask.clustering.kmeans import best_of_restarts, nearest
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.delegation import results_in_order
from cnm_dask.runtime.progress import report_progress

_STAGE = "Surrogates"
# The fewest with which a record can pass at the 1 % level.
N_SURROGATES = 99
# k-means runs for each surrogate, so the sample is bounded. A larger one would show weaker regimes.
_MOST_POINTS = 4000
_LEAST_POINTS_PER_CLUSTER = 20
# Restarts steady the score. With more than a few clusters they end with nearly the same variance.
_RESTARTS = 3
_FEW_CLUSTERS = 12
# Each half is clustered only once, and a poor optimum would pass for a disagreement.
_RESTARTS_OF_HALVES = 10
# A surrogate that scores as high as the record but for rounding counts against it.
_TIE = 1e-12


class RegimeTest:
    """k-means on an even sample of a record, and on its surrogates.

    `cycle_period` is that of a cycle that the record has lost, or 0. Its variance may still follow
    that cycle, and then so does that of the surrogates.
    """

    def __init__(self, record: Trajectories, n_clusters: int, cycle_period: float, seed: int):
        stacks = even_sample(record, max(_MOST_POINTS, _LEAST_POINTS_PER_CLUSTER * n_clusters))
        rows = np.concatenate([stack.ravel() for stack in stacks])
        points = record.states[rows].astype(np.float64)
        cycles = cycle_table(record, rows, cycle_period) if cycle_period else None

        self._points = points - points.mean(axis=0)
        self._is_early = record.chronology.first_half()[rows]
        self._n_clusters = min(n_clusters, len(rows))
        self._rng = np.random.default_rng(seed)
        # One thread keeps the order of the sums, and so the result, the same on every machine.
        with one_blas_thread():
            self._surrogates = Surrogates.of(
                self._points, [stack.shape for stack in stacks], cycles
            )
        self.score = self._explained_variance(self._points, self._rng)

    def surrogate_scores(self) -> Iterator[float]:
        """Each has its place in one stream of random numbers, wherever it is computed."""
        generators = []
        for _ in range(N_SURROGATES):
            generators.append(deepcopy(self._rng))
            self._surrogates.skip(self._rng)
            _k_means_seed(self._rng)
        nbytes = self._points.nbytes + self._surrogates.standardised.nbytes
        return results_in_order(_STAGE, self._surrogate_score, generators, nbytes)

    def beats(self, surrogate_score: float) -> bool:
        """The record is clustered if it beats all surrogates."""
        return self.score > surrogate_score + _TIE

    def reproducibility(self) -> float:
        """The adjusted Rand index between the labels that either half's centroids give."""
        from sklearn.metrics import adjusted_rand_score

        labellings = []
        for half in (self._points[self._is_early], self._points[~self._is_early]):
            if len(half) < self._n_clusters:
                return np.nan
            seed = _k_means_seed(self._rng)
            _, centroids = best_of_restarts(half, self._n_clusters, _RESTARTS_OF_HALVES, seed)
            labellings.append(nearest(self._points, centroids))
        return float(adjusted_rand_score(*labellings))

    def _surrogate_score(self, rng: np.random.Generator) -> float:
        return self._explained_variance(self._surrogates.draw(rng), rng)

    def _explained_variance(self, points: np.ndarray, rng: np.random.Generator) -> float:
        restarts = _RESTARTS if self._n_clusters <= _FEW_CLUSTERS else 1
        inertia, _ = best_of_restarts(points, self._n_clusters, restarts, _k_means_seed(rng))
        total = float(np.sum(points**2))
        return 1 - inertia / total if total else 0.0


def _k_means_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def significance(test: RegimeTest) -> dict[str, Any]:
    """Variables of the group `/analysis`."""
    scores = list(test.surrogate_scores())
    report_progress(_STAGE, 1.0)
    n_as_high = sum(not test.beats(score) for score in scores)
    return {
        "reproducibility": test.reproducibility(),
        "explained_variance": test.score,
        "surrogate_explained_variance": ("surrogate", scores),
        "p_value": (1 + n_as_high) / (1 + N_SURROGATES),
        "is_clustered": n_as_high == 0,
    }
