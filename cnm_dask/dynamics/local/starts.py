"""The past from which a run begins, also where less of it is known than the model looks back."""

from functools import cached_property

import numpy as np

from cnm_dask.clustering.kmeans import nearest
from cnm_dask.dynamics.catalog import Catalog, spread
from cnm_dask.dynamics.local.fitted import Fitted, Running
from cnm_dask.dynamics.local.regression import Sums
from cnm_dask.dynamics.network.visits import visit_starts

_COMPARED_STEPS, _COMPARED_MODES = 16, 24
_ANALOGS = 16


class Starts:
    def __init__(self, model: Fitted) -> None:
        self._model, self._library = model, model.library

    def after(self, known: np.ndarray, seeds: list[np.random.SeedSequence]) -> list[Running]:
        """One for each seed. `known` holds states at the model's step, oldest first.

        A missing past is that of a similar moment of the record, changed as the record's
        covariance suggests, so that it joins the known part smoothly.
        """
        design, states = self._model.design, self._library.states
        known, starts = known[-design.past :], []
        analogs = self._analogs(known) if len(known) < design.past else None
        for seed in seeds:
            key, pick = seed.generate_state(2, np.uint64)
            past = known
            if analogs is not None:
                row = analogs[int(pick) % len(analogs)]
                past = states[row + 1 - design.past : row + 1].copy()
                if len(known) < design.memory:
                    offset = (known - past[-len(known) :])[::-1, : design.rank].ravel()
                    earlier = (offset @ self._backwards(len(offset))).reshape(-1, design.rank)
                    past[-design.memory : -len(known), : design.rank] += earlier[::-1]
                past[-len(known) :] = known
            starts.append(self._model.start(past[None], np.array([key])))
        return starts

    @cached_property
    def _covariance(self) -> np.ndarray:
        design = self._model.design
        return Sums.of(self._library, self._model.rows, design.memory, design.rank).past

    def _backwards(self, size: int) -> np.ndarray:
        """The regression of a history's older values on its `size` newest."""
        own = self._covariance[:size, :size]
        ridge = max(self._model.design.ridge, 1e-12) * own[0, 0] * np.eye(size)
        return np.linalg.solve(own + ridge, self._covariance[:size, size:])

    def _analogs(self, known: np.ndarray) -> np.ndarray:
        rows, states = self._model.rows, self._library.states[:, :_COMPARED_MODES]
        gaps = np.zeros(len(rows))
        for lag in spread(np.arange(len(known)), _COMPARED_STEPS):
            gaps += ((states[rows - lag] - known[-1 - lag, :_COMPARED_MODES]) ** 2).sum(axis=1)
        return rows[np.argsort(gaps, kind="stable")[: min(_ANALOGS, 1 + len(rows) // 50)]]


class LabelledRecord:
    """For a run that is to begin in given clusters, and not from observed states."""

    def __init__(self, library: Catalog, centroids: np.ndarray) -> None:
        self._library, self._centroids = library, centroids

    def ending_in(self, labels: np.ndarray, seed: np.random.SeedSequence) -> np.ndarray:
        """Recorded states that end with these clusters, or with as many of them as may be."""
        past, starts = labels[visit_starts(labels)], visit_starts(self._labels)
        visits = self._labels[starts]
        matches = np.flatnonzero(visits == past[-1])
        if not len(matches):
            return self._centroids[past[-1:]]
        for back in range(1, len(past)):
            longer = matches[
                (matches >= back) & (visits[(matches - back).clip(0)] == past[-1 - back])
            ]
            if not len(longer):
                break
            matches = longer
        rng, ends = np.random.default_rng(seed), np.append(starts[1:], len(self._labels))
        visit = rng.choice(matches)
        row = rng.integers(starts[visit], ends[visit])
        return self._library.states[row - self._library.before[row] : row + 1]

    @cached_property
    def _labels(self) -> np.ndarray:
        return nearest(self._library.states, self._centroids)
