"""Each cluster's correction of the regression.

Within the pool of the cluster k, the regression's residuals are regressed once more, with a ridge,
on the history's leading principal components V. So B_k = V S_k, with a small matrix of slopes S_k.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, thinned

# The finest clusters have pools of about 32 snapshots, which cannot fix more slopes than this.
_DIRECTIONS = 16
# Directions with less than this share of the largest variance are rounding.
_LEAST_VARIANCE = 1e-12
# Over a hundred snapshots for each slope. A large pool's others would add time and no accuracy.
_MOST_SNAPSHOTS = 2_000


@dataclass(frozen=True)
class Residuals:
    """What the regression leaves. Rows from which no step starts hold nothing of use."""

    values: np.ndarray  # (snapshot, leading mode): the next state less the regression's
    scores: np.ndarray  # (snapshot, direction): the history along each of the directions V

    @classmethod
    def of(
        cls, catalog: Catalog, rows: np.ndarray, matrix: np.ndarray, directions: np.ndarray
    ) -> "Residuals":
        """Of the regression with this matrix, for the steps that start at `rows`."""
        size, rank = matrix.shape
        both = np.hstack([matrix, directions])  # so that histories are gathered once
        products = np.zeros((len(catalog.states), both.shape[1]))
        for batch in batches(rows, size):
            products[batch] = catalog.histories(batch, size // rank, rank) @ both
        expected, scores = np.hsplit(products, [rank])
        return cls(np.roll(catalog.states[:, :rank], -1, axis=0) - expected, scores)


def leading_directions(gram: np.ndarray, count: int) -> np.ndarray:
    """V as (history, direction), from the Gram matrix of `count` histories.

    The scores along each direction have unit variance, so one ridge suits them all.
    """
    values, vectors = np.linalg.eigh(gram)
    leading = np.flatnonzero(values > _LEAST_VARIANCE * values[-1])[::-1][:_DIRECTIONS]
    return vectors[:, leading] / np.sqrt(values[leading]) * np.sqrt(count)


def cluster_slopes(residuals: Residuals, pools: list[np.ndarray], ridge: float) -> np.ndarray:
    """S as (cluster, direction, leading mode)."""
    directions = residuals.scores.shape[1]
    grams = np.zeros((len(pools), directions, directions))
    moments = np.zeros((len(pools), directions, residuals.values.shape[1]))
    for cluster, pool in enumerate(pools):
        rows = thinned(pool, _MOST_SNAPSHOTS)
        # A slope acts on the difference of two histories, in which the pool's mean cancels.
        scores = residuals.scores[rows]
        scores -= scores.mean(axis=0)
        grams[cluster] = scores.T @ scores
        moments[cluster] = scores.T @ residuals.values[rows]
    return np.linalg.solve(grams + ridge * np.eye(directions), moments)
