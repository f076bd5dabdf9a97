"""Whether simulated stretches are new, or copies of recorded ones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, spread

LEAST_NOVELTY = 0.6
_STATES, _SAMPLE = 9, 128
# Of a stretch's size. A noise-free cycle repeats itself, and so may a model of it.
_SAME = 1e-3


class Novelty:
    """The distance of stretches from the nearest recorded one, over that of unseen ones.

    A recorded stretch stands in for an unseen one if those that overlap it are left out. So 1
    means as new as new data, and 0 a copy.
    """

    MODES = 25

    def __init__(self, library: Catalog, horizon: int) -> None:
        self._library, self._modes = library, min(self.MODES, library.states.shape[1])
        self._count = min(_STATES, max(1, library.usual_length // 4))
        self._stride = max(1, min(horizon // 4, library.usual_length // 36))
        self._span = (self._count - 1) * self._stride + 1

    def __call__(self, pieces: Sequence[np.ndarray]) -> float:
        simulated = Catalog.of([piece[:, : self._modes] for piece in pieces])
        if not len(rows := spread(simulated.rows(self._span, 0), _SAMPLE)):
            return np.nan
        return (
            self._distance(self._stretches(simulated, rows), np.full(len(rows), -np.inf))
            / self._usual
        )

    @cached_property
    def _usual(self) -> float:
        rows = spread(self._library.rows(self._span, 0), _SAMPLE)
        return self._distance(self._stretches(self._library, rows), rows)

    def _stretches(self, library: Catalog, rows: np.ndarray) -> np.ndarray:
        return library.histories(rows, self._count, self._modes, self._stride)

    def _distance(self, stretches: np.ndarray, own_rows: np.ndarray) -> float:
        least, sizes = np.full(len(stretches), np.inf), (stretches**2).sum(axis=1)
        for rows in batches(self._library.rows(self._span, 0), 8 * _SAMPLE):
            known = self._stretches(self._library, rows)
            squares = (-2 * stretches) @ known.T
            squares += np.einsum("ij,ij->i", known, known)
            for number in np.flatnonzero(
                np.abs(own_rows - own_rows.clip(*rows[[0, -1]])) < self._span
            ):
                squares[number, np.abs(rows - own_rows[number]) < self._span] = np.inf
            least = np.minimum(least, squares.min(axis=1))
        return float(np.sqrt(np.median(least + sizes).clip(min=0) + _SAME**2 * sizes.mean()))
