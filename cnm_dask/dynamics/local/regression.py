"""The linear map from a history to the next state, and each cluster's correction of it."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, spread

_DIRECTIONS = 16
_CORRECTION_ROWS = 2_000


@dataclass(frozen=True)
class Sums:
    """Sums of products over some steps of the record. They add and subtract as the steps do."""

    past: np.ndarray  # history times history
    ahead: np.ndarray  # history times the part of the next state that persistence leaves

    @classmethod
    def of(cls, library: Catalog, rows: np.ndarray, memory: int, rank: int) -> "Sums":
        past, ahead = np.zeros((memory * rank,) * 2), np.zeros((memory * rank, rank))
        for batch in batches(rows, memory * rank):
            history = library.histories(batch, memory, rank)
            kept = history[:, :rank] * library.persistence[:rank]
            past += history.T @ history
            ahead += history.T @ (library.states[batch + 1, :rank] - kept)
        return cls(past, ahead)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.past + other.past, self.ahead + other.ahead)

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(self.past - other.past, self.ahead - other.ahead)

    def linear_map(self, persistence: np.ndarray, ridge: float) -> np.ndarray:
        """As (history, mode). The ridge pulls towards persistence, and harder on older steps."""
        size, rank = self.ahead.shape
        age = 1 + np.arange(size) // rank
        penalty = ridge * np.diag(self.past)[:rank].max() * age**2 + np.finfo(float).tiny
        matrix = np.linalg.solve(self.past + np.diag(penalty), self.ahead)
        matrix[:rank] += np.diag(persistence[:rank])
        return matrix

    def directions(self) -> np.ndarray:
        """The history's leading directions as (history, direction), scaled to equal variance."""
        values, vectors = np.linalg.eigh(self.past)
        kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][:_DIRECTIONS]
        return vectors[:, kept] / np.sqrt(values[kept])


def through(library: Catalog, rows: np.ndarray, matrix: np.ndarray, rank: int) -> np.ndarray:
    """The histories at `rows` times a matrix, with zeros at all other snapshots."""
    result = np.zeros((len(library.states), matrix.shape[1]))
    for batch in batches(rows, len(matrix)):
        result[batch] = library.histories(batch, len(matrix) // rank, rank) @ matrix
    return result


def corrections(
    places: np.ndarray, residuals: np.ndarray, pools: list[np.ndarray], ridge: float
) -> np.ndarray:
    """The slope of each cluster's residuals along the directions: (cluster, direction, mode)."""
    size = places.shape[1]
    past, ahead = (
        np.zeros((len(pools), size, size)),
        np.zeros((len(pools), size, residuals.shape[1])),
    )
    for number, pool in enumerate(pools):
        own = places[rows := spread(pool, _CORRECTION_ROWS)]
        own -= own.mean(axis=0)
        past[number], ahead[number] = own.T @ own, own.T @ residuals[rows]
    return np.linalg.solve(past + ridge * np.eye(size), ahead)


def expected_path(
    linear: np.ndarray,
    persistence: np.ndarray,
    pasts: np.ndarray,
    steps: int,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """The regression alone, from the last of `pasts` on. All are (origin, step, mode)."""
    rank, path = linear.shape[1], [pasts[:, -1]]
    history = pasts[:, ::-1][:, : len(linear) // rank, :rank].reshape(len(pasts), -1)
    for step in range(steps):
        state = path[-1] * persistence
        state[:, :rank] = (history @ linear).clip(-1e100, 1e100)  # unstable must not overflow
        if noise is not None:
            state += noise[:, step]
        history = np.hstack([state[:, :rank], history[:, :-rank]])
        path.append(state)
    return np.stack(path, axis=1)
