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
        if not len(rows) or not 0 < self._unseen_distance < np.inf:
            return np.nan
        return self._median_distance(self._stretches(simulated, rows)) / self._unseen_distance

    @cached_property
    def _unseen_distance(self) -> float:
        rows = thinned(self._catalog.rows(self._span, 0), _SAMPLED_STRETCHES)
        return self._median_distance(self._stretches(self._catalog, rows), rows)

    def _stretches(self, catalog: Catalog, rows: np.ndarray) -> np.ndarray:
        return catalog.histories(rows, self._states, self._modes, self._stride)

    def _median_distance(
        self, stretches: np.ndarray, recorded_at: np.ndarray | None = None
    ) -> float:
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
        squared_sizes = (stretches**2).sum(axis=1)
        squared_distance = np.median(least + squared_sizes).clip(min=0)
        return float(np.sqrt(squared_distance + _SAME_STRETCH**2 * squared_sizes.mean()))
