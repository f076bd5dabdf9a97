"""Whether simulated stretches are new, or copies of recorded ones.

    novelty = d(simulated stretches) / d(unseen stretches)

where d is the median distance from the nearest recorded stretch. So 1 means as new as new data,
and 0 a copy. A recorded stretch stands in for an unseen one, once those that overlap it in time are
left out of the search, also in other members.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, thinned

# Below this a model counts as replaying its record. Unseen data itself scatters around 1.
LEAST_NOVELTY = 0.6
# Later modes add much work, and little to a distance.
COMPARED_MODES = 25
# A stretch is nine states a quarter of a forecast horizon apart. Over those two horizons, paths
# that merely start alike have parted.
_STATES_PER_STRETCH = 9
_STATES_PER_HORIZON = 4
# A stretch takes at most a quarter of a trajectory, so that others remain to compare it with.
_STRETCHES_PER_TRAJECTORY = 4
# Each is compared with the whole record, and a median of so many is steady enough.
_SAMPLED_STRETCHES = 128
# Distances below this share of a stretch's size count as equal. A noise-free cycle repeats itself,
# and so may a model of it.
_SAME_STRETCH = 1e-3
# A stretch is still, as in a dry season, if it recurs within this share of the distance at this
# quantile. The stretches of a lively record differ in their distances by far less.
_STILL_DISTANCE = 0.02
_LIVELY_QUANTILE = 0.9


class Novelty:
    """The novelty of simulations of one record. `horizon` is its forecast horizon in steps."""

    def __init__(self, catalog: Catalog, horizon: int) -> None:
        self._catalog = catalog
        self._modes = min(COMPARED_MODES, catalog.states.shape[1])
        longest_span = catalog.median_length // _STRETCHES_PER_TRAJECTORY
        longest_stride = longest_span // _STATES_PER_STRETCH
        self._states = min(_STATES_PER_STRETCH, max(1, longest_span))
        self._stride = max(1, min(horizon // _STATES_PER_HORIZON, longest_stride))
        self._span = (self._states - 1) * self._stride + 1

    def __call__(self, paths: Sequence[np.ndarray]) -> float:
        """Of simulated paths, each (time, mode). NaN if they or the record are too short."""
        simulated = Catalog.of([path[:, : self._modes] for path in paths])
        rows = thinned(simulated.rows(self._span, 0), _SAMPLED_STRETCHES)
        if not len(rows):
            return np.nan
        unseen, level = self._unseen
        if not 0 < unseen < np.inf:
            return np.nan
        stretches = self._stretches(simulated, rows)
        return _typical_distance(stretches, self._squared_distances(stretches), level) / unseen

    @cached_property
    def _unseen(self) -> tuple[float, float]:
        """The typical distance of an unseen stretch, and the quantile at which that lies."""
        rows = thinned(self._catalog.rows(self._span, 0), _SAMPLED_STRETCHES)
        stretches = self._stretches(self._catalog, rows)
        squares = self._squared_distances(stretches, rows)
        if not np.isfinite(squares).all():
            return np.inf, 0.5
        # Stretches of a still season say nothing, so the median is that of the others.
        still_share = np.mean(squares < _STILL_DISTANCE**2 * np.quantile(squares, _LIVELY_QUANTILE))
        level = (1 + still_share) / 2
        return _typical_distance(stretches, squares, level), level

    def _stretches(self, catalog: Catalog, rows: np.ndarray) -> np.ndarray:
        return catalog.histories(rows, self._states, self._modes, self._stride)

    def _squared_distances(
        self, stretches: np.ndarray, recorded_at: np.ndarray | None = None
    ) -> np.ndarray:
        """From the nearest recorded stretch. Those that overlap `recorded_at` are left out."""
        # |s - r|^2 = |s|^2 - 2 s.r + |r|^2, of which the first term is added last.
        least = np.full(len(stretches), np.inf)
        # A recorded stretch takes its own values, and a score and a time apart from each stretch.
        values_per_row = stretches.shape[1] + 2 * len(stretches)
        for rows in batches(self._catalog.rows(self._span, 0), values_per_row):
            recorded = self._stretches(self._catalog, rows)
            scores = (-2 * stretches) @ recorded.T
            scores += np.einsum("ij,ij->i", recorded, recorded)
            if recorded_at is not None:
                position = self._catalog.chronology.position
                steps_apart = np.abs(position[rows] - position[recorded_at, None])
                scores[steps_apart.round() < self._span] = np.inf
            least = np.minimum(least, scores.min(axis=1))
        return (least + (stretches**2).sum(axis=1)).clip(min=0)


def _typical_distance(stretches: np.ndarray, squared_distances: np.ndarray, level: float) -> float:
    """The quantile at `level`, but no less than what counts as the same stretch."""
    mean_square = (stretches**2).sum(axis=1).mean()
    return float(np.sqrt(np.quantile(squared_distances, level) + _SAME_STRETCH**2 * mean_square))
