"""The past of a run that is to begin in given clusters, and not from observed states."""

from functools import cached_property

import numpy as np

from cnm_dask.clustering.kmeans import nearest
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.network.visits import visit_starts

# With seasons, a start is drawn from the twelfth of the visits that are nearest in season.
_SEASONS = 12


class LabelledCatalog:
    """The catalog with the network's clusters, which are those that a user knows."""

    def __init__(self, catalog: Catalog, centroids: np.ndarray) -> None:
        self._catalog = catalog
        self._centroids = centroids

    def ending_in(
        self, labels: np.ndarray, seed: np.random.SeedSequence, season_gaps: np.ndarray | None
    ) -> np.ndarray:
        """Recorded states up to `row_ending_in`. If there is none, the centroid stands in."""
        row = self.row_ending_in(labels, seed, season_gaps)
        if row is None:
            return self._centroids[labels[-1:]]
        return self._catalog.states[row - self._catalog.steps_before[row] : row + 1]

    def row_ending_in(
        self, labels: np.ndarray, seed: np.random.SeedSequence, season_gaps: np.ndarray | None
    ) -> int | None:
        """A random moment that ends as many of these visits as may be, if it ends even the last.

        `season_gaps` says how far each snapshot lies from the wanted season, if there are seasons.
        """
        wanted = labels[visit_starts(labels)]
        starts = visit_starts(self._labels)
        ends = np.append(starts[1:], len(self._labels))
        matches = _longest_matches(self._labels[starts], wanted)
        if not len(matches):
            return None
        rng = np.random.default_rng(seed)
        if season_gaps is not None:
            nearest_first = np.argsort(season_gaps[starts[matches]], kind="stable")
            matches = matches[nearest_first[: 1 + len(matches) // _SEASONS]]
        visit = rng.choice(matches)
        return int(rng.integers(starts[visit], ends[visit]))

    @cached_property
    def _labels(self) -> np.ndarray:
        return nearest(self._catalog.states, self._centroids)


def _longest_matches(visits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The places in `visits` at which the longest possible tail of `wanted` ends."""
    matches = np.flatnonzero(visits == wanted[-1])
    for lag in range(1, len(wanted)):
        longer = matches[matches >= lag]
        longer = longer[visits[longer - lag] == wanted[-1 - lag]]
        if not len(longer):
            break
        matches = longer
    return matches
