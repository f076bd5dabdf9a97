"""The two forecasts that a user would write instead, tuned on the fitted record alone."""

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.linear.folds import Folds, relative_error
from cnm_dask.dynamics.linear.pasts import PastCompleter
from cnm_dask.dynamics.linear.regression import NormalEquations, linear_paths
from cnm_dask.dynamics.linear.search import best_linear_design

# Enough residuals to draw from without repeats that matter, and few enough to hold.
_MOST_RESIDUALS = 10_000

# Later modes add work to every distance, and little to its value.
_COMPARED_MODES = 25
# Analogs are tuned over so many compared states, a twelfth of the horizon apart, and over so many
# analogs in a forecast: from a single one for a smooth record to many for a noisy one.
_COMPARED_STATES = (1, 3, 8)
_STATES_PER_HORIZON = 12
_ANALOG_COUNTS = (1, 5, 20, 50)
# For a record too short to tune on: the present state alone, and a middling count.
_UNTUNED = (1, 20)
# Each is compared with the whole record, and twelve settings need no more to be ranked.
_TUNING_ORIGINS = 200


class Linear:
    """An autoregression of the leading modes, with its own residuals as noise."""

    def __init__(self, catalog: Catalog) -> None:
        design = best_linear_design(Folds(catalog))
        self.past = design.memory  # the steps that a forecast looks back
        rows = catalog.rows(design.memory)
        equations = NormalEquations.of(catalog, rows, design.memory, design.rank)
        self._persistence = catalog.persistence
        self._matrix = equations.solve(catalog.persistence, design.ridge)
        self._completer = PastCompleter(catalog, design, design.memory, rows)

        sample = thinned(rows, _MOST_RESIDUALS)
        pasts = catalog.states[sample[:, None] + np.arange(1 - self.past, 1)]
        expected = linear_paths(self._matrix, self._persistence, pasts, 1)[:, 1]
        self._residuals = catalog.states[sample + 1] - expected

    def forecast(
        self, past: np.ndarray, steps: int, members: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact mean as (step, mode), and an ensemble as (member, step, mode)."""
        _, draw = np.random.SeedSequence(rng.integers(2**32)).generate_state(2, np.uint64)
        (past,) = self._completer.complete(past, np.array([draw]))
        # One more member goes without noise, and is the mean.
        noise = self._residuals[rng.integers(len(self._residuals), size=(1 + members, steps))]
        noise[0] = 0
        pasts = np.broadcast_to(past, (1 + members, *past.shape))
        paths = linear_paths(self._matrix, self._persistence, pasts, steps, noise)
        return paths[0], paths[1:]


class Analog:
    """What followed the recorded moments whose recent past is most like the present one's."""

    def __init__(self, catalog: Catalog, steps: int) -> None:
        self._catalog = catalog
        self._steps = steps
        self._stride = max(1, steps // _STATES_PER_HORIZON)
        self._modes = min(_COMPARED_MODES, catalog.states.shape[1])
        self._compared_states, self._count = self._tuned()
        self.past = self._span(self._compared_states)  # the steps that a forecast looks back

    def neighbours(self, pasts: np.ndarray) -> np.ndarray:
        """For each of `pasts` (origin, step, mode), the rows of its analogs."""
        delayed = pasts[:, :: -self._stride][:, : self._compared_states, : self._modes]
        queries = delayed.reshape(len(pasts), -1)
        return self._nearest(self._catalog, queries, self._compared_states)[:, : self._count]

    def forecast(self, neighbours: np.ndarray) -> np.ndarray:
        """An ensemble as (analog, step, mode)."""
        return self._futures(self._catalog, neighbours)

    def _tuned(self) -> tuple[int, int]:
        """The compared states and the count that forecast the record's last quarter best."""
        is_early = self._catalog.chronology.parts(4) < 3
        known = self._catalog.where(is_early)
        held_out = self._catalog.where(~is_early)
        errors = {_UNTUNED: np.inf}
        for compared in _COMPARED_STATES:
            origins = thinned(held_out.rows(self._span(compared), self._steps), _TUNING_ORIGINS)
            if not len(origins) or not len(known.rows(self._span(compared), self._steps)):
                continue
            queries = held_out.histories(origins, compared, self._modes, self._stride)
            neighbours = self._nearest(known, queries, compared)
            truth = self._futures(held_out, origins)[:, 1:]
            for count in _ANALOG_COUNTS:
                means = [self._futures(known, rows[:count]).mean(axis=0) for rows in neighbours]
                squared_errors = ((np.array(means)[:, 1:] - truth) ** 2).sum(axis=(0, 2))
                errors[compared, count] = relative_error(
                    squared_errors, (truth**2).sum(axis=(0, 2))
                )
        return min(errors, key=errors.__getitem__)

    def _span(self, compared_states: int) -> int:
        return (compared_states - 1) * self._stride + 1

    def _futures(self, catalog: Catalog, rows: np.ndarray) -> np.ndarray:
        return catalog.states[rows[:, None] + np.arange(self._steps + 1)]

    def _nearest(self, catalog: Catalog, queries: np.ndarray, compared_states: int) -> np.ndarray:
        """For each query, the rows with the most similar history, the closest first."""
        from sklearn.neighbors import NearestNeighbors

        rows = catalog.rows(self._span(compared_states), self._steps)
        histories = catalog.histories(rows, compared_states, self._modes, self._stride)
        count = min(max(_ANALOG_COUNTS), len(rows))
        search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(histories)
        return rows[search.kneighbors(queries, return_distance=False)]
