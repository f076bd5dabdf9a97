"""The two forecasts that a user would write instead, tuned on the fitted record alone."""

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, spread
from cnm_dask.dynamics.local.fitted import Fitter
from cnm_dask.dynamics.local.regression import expected_path
from cnm_dask.dynamics.local.search import linear_design
from cnm_dask.dynamics.local.starts import Starts
from cnm_dask.dynamics.local.trials import Trials, relative_error

_COMPARED_MODES = 25
_MEMORIES, _COUNTS = (1, 3, 8), (1, 5, 20, 50)
_TUNING_ORIGINS = 200


class Linear:
    """An autoregression of the leading modes, with its own residuals as noise."""

    def __init__(self, library: Catalog) -> None:
        design = linear_design(Trials(library))
        self._library, self.past = library, design.memory
        self._model = Fitter(library, 0)(design)
        self._starts = Starts(self._model)
        rows = spread(self._model.rows, 10_000)
        pasts = library.states[rows[:, None] + np.arange(1 - self.past, 1)]
        self._residuals = library.states[rows + 1] - self._expected(pasts, 1)[:, 1]

    def forecast(
        self, past: np.ndarray, steps: int, members: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact mean as (step, mode), and an ensemble as (member, step, mode)."""
        # Padding a short past would leave a kink, which a regression of high order amplifies.
        past = self._starts.after(past, [np.random.SeedSequence(rng.integers(2**32))])[0].past[0]
        noise = self._residuals[rng.integers(len(self._residuals), size=(1 + members, steps))]
        noise[0] = 0
        paths = self._expected(np.broadcast_to(past, (1 + members, *past.shape)), steps, noise)
        return paths[0], paths[1:]

    def _expected(
        self, pasts: np.ndarray, steps: int, noise: np.ndarray | None = None
    ) -> np.ndarray:
        return expected_path(self._model.linear, self._library.persistence, pasts, steps, noise)


class Analog:
    """What followed the recorded moments whose recent past is most like the present one's."""

    def __init__(self, library: Catalog, steps: int) -> None:
        self._library, self._steps, self._stride = library, steps, max(1, steps // 12)
        self._modes = min(_COMPARED_MODES, library.states.shape[1])
        early = np.arange(len(library.states)) < 0.75 * len(library.states)
        known, later = library.where(early), library.where(~early)
        errors = {(1, 20): np.inf}
        for memory in _MEMORIES:
            self._memory = memory
            rows = spread(later.rows(self.past, steps), _TUNING_ORIGINS)
            if len(rows) and len(known.rows(self.past, steps)):
                found, truth = (
                    self._ranked(known, self._delayed(later, rows)),
                    self._after(later, rows),
                )
                for count in _COUNTS:
                    means = np.array(
                        [self._after(known, own[:count]).mean(axis=0) for own in found]
                    )
                    squares = np.array([(means - truth) ** 2, truth**2]).sum(axis=(1, 3))
                    errors[memory, count] = relative_error(squares[:, 1:])
        self._memory, self._count = min(errors, key=errors.__getitem__)

    @property
    def past(self) -> int:
        return (self._memory - 1) * self._stride + 1

    def neighbours(self, pasts: np.ndarray) -> np.ndarray:
        """For each of `pasts` (origin, step, mode), the rows of its analogs."""
        delayed = pasts[:, :: -self._stride][:, : self._memory, : self._modes]
        return self._ranked(self._library, delayed.reshape(len(pasts), -1))[:, : self._count]

    def forecast(self, neighbours: np.ndarray) -> np.ndarray:
        return self._after(self._library, neighbours)

    def _after(self, library: Catalog, rows: np.ndarray) -> np.ndarray:
        return library.states[rows[:, None] + np.arange(self._steps + 1)]

    def _delayed(self, library: Catalog, rows: np.ndarray) -> np.ndarray:
        return library.histories(rows, self._memory, self._modes, self._stride)

    def _ranked(self, library: Catalog, delayed: np.ndarray) -> np.ndarray:
        from sklearn.neighbors import NearestNeighbors

        rows = library.rows(self.past, self._steps)
        search = NearestNeighbors(n_neighbors=min(max(_COUNTS), len(rows)), algorithm="brute")
        return rows[search.fit(self._delayed(library, rows)).kneighbors(delayed)[1]]
