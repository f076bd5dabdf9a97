"""The scores of a history, and the soft clusters that blend the corrections.

The scores s are the leading principal components of the recent states and of the recent inputs,
each with unit variance. Clusters are found among features f, which are the scores weighted by
their importance. A cluster's weight is a Gaussian around its centre c, and the weights sum to 1:

    w_k = softmax(-|f - c_k|^2 / (2 width^2))

Since |f|^2 is the same for all clusters, the exponents are linear in the scores. Wide clusters
overlap much, and their corrections then add up to something close to a polynomial.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.clustering.fine import fine_centres
from cnm_dask.dynamics.catalog import batches, thinned
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.record import DrivenRecord

# Enough to fix some dozens of principal components and centres, and quick to gather.
_SAMPLED_SNAPSHOTS = 4_000
# Components with less than this share of the largest variance are rounding.
_LEAST_VARIANCE = 1e-10
# Each score of the inputs adds a column for every cluster. There are this many, or one for each
# input if that is more, but never more than twice as many.
_INPUT_DIRECTIONS = 8


@dataclass(frozen=True)
class SoftClusters:
    projection: np.ndarray  # (history and 1, score)
    radius: float  # the largest length of the scores in the record
    exponents: np.ndarray  # (score and 1, cluster); a linear model has no cluster

    @classmethod
    def of(cls, record: DrivenRecord, design: Design, rows: np.ndarray, seed: int) -> Self:
        histories = record.histories(thinned(rows, _SAMPLED_SNAPSHOTS), design)
        projection, importance = _projection(histories, design, record.inputs.shape[1])
        linear = cls(projection, 0.0, np.zeros((len(importance) + 1, 0)))
        if design.clusters == 1 or not importance.any():
            return linear
        scores = linear.scores_at(record, design, rows)[:, :-1]
        radius = float(np.linalg.norm(scores, axis=1).max())
        exponents = distance_exponents(scores, importance, design.clusters, seed)
        return cls(projection, radius, exponents / design.width**2)

    @property
    def size(self) -> int:
        """The number of regressors that the corrections add."""
        return self.exponents.size

    def scores(self, histories: np.ndarray) -> np.ndarray:
        """With a last column of ones."""
        scores = histories @ self.projection[:-1] + self.projection[-1]
        return np.column_stack([scores, np.ones(len(scores))])

    def scores_at(self, record: DrivenRecord, design: Design, rows: np.ndarray) -> np.ndarray:
        parts = batches(rows, len(self.projection))
        return np.concatenate([self.scores(record.histories(part, design)) for part in parts])

    def weights(self, scores: np.ndarray) -> np.ndarray:
        exponents = scores @ self.exponents
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True, initial=-np.inf))
        return weights / weights.sum(axis=1, keepdims=True)

    def regressors(self, histories: np.ndarray) -> np.ndarray:
        """The history, a one, and each cluster's weight times the scores."""
        count, size = histories.shape
        regressors = np.empty((count, size + 1 + self.size))
        regressors[:, :size] = histories
        regressors[:, size] = 1
        if self.size:
            scores = self.scores(histories)
            products = self.weights(scores)[:, :, None] * scores[:, None, :]
            regressors[:, size + 1 :] = products.reshape(count, -1)
        return regressors


def distance_exponents(
    scores: np.ndarray, importance: np.ndarray, clusters: int, seed: int
) -> np.ndarray:
    """-|f - c|^2 / 2 for each centre c, less what all share, as (score and 1, cluster)."""
    centres = fine_centres(scores * importance, clusters, seed)
    return np.vstack([(centres * importance).T, -0.5 * (centres**2).sum(axis=1)])


def input_directions(design: Design, inputs: int) -> int:
    """The most scores that the inputs get."""
    most = min(max(inputs, _INPUT_DIRECTIONS), 2 * _INPUT_DIRECTIONS)
    return min(most, _input_window(design) * inputs)


def _input_window(design: Design) -> int:
    """The inputs that acted within the window, and the coming one."""
    return min(design.window + 1, design.input_memory)


def _projection(
    histories: np.ndarray, design: Design, inputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The projection onto the scores, and each one's importance. Their squares sum to 1."""
    window = min(design.window, design.memory)
    recent_states = slice(0, window * design.rank)
    recent_inputs = slice(design.state_size, design.state_size + _input_window(design) * inputs)
    parts = [
        (recent_states, design.directions, 1.0),
        (recent_inputs, input_directions(design, inputs), design.input_weight),
    ]
    projections = []
    importances = []
    for columns, most, weight in parts:
        variances, components = _principal_components(histories[:, columns], most)
        projection = np.zeros((histories.shape[1], len(variances)))
        projection[columns] = components / np.sqrt(variances)
        projections.append(projection)
        importances.append(weight * _normalised(variances ** ((1 - design.whitening) / 2)))
    projection = np.hstack(projections)
    offsets = -histories.mean(axis=0) @ projection
    return np.vstack([projection, offsets]), _normalised(np.concatenate(importances))


def _principal_components(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest variances, and their directions as columns."""
    variances, components = np.linalg.eigh(np.atleast_2d(np.cov(values.T, bias=True)))
    leading = np.flatnonzero(variances > _LEAST_VARIANCE * max(variances[-1], 0))[::-1][:most]
    return variances[leading], components[:, leading]


def _normalised(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)
