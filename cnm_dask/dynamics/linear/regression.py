"""The ridge regression of the next state on the history.

    x(t + 1) = h(t) A,   h(t) = [x(t), x(t - 1), ..., x(t - memory + 1)] in the leading `rank` modes

The ridge pulls A towards persistence and not towards zero, since slow modes are the rule. Modes
beyond `rank` only persist: x(t + 1) = r x(t), with each mode's correlation r from step to step.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches

# An unstable regression is cut off here, so that even its squared error does not overflow.
_LARGEST_VALUE = 1e100


@dataclass(frozen=True)
class LinearDesign:
    rank: int  # the modes in the regression
    memory: int  # the steps that it sees
    ridge: float  # relative to the sum of squares of the strongest mode


@dataclass(frozen=True)
class NormalEquations:
    """Sums of products over some steps of the record. They add and subtract as the steps do."""

    gram: np.ndarray  # history times history
    moments: np.ndarray  # history times the part of the next state that persistence leaves

    @classmethod
    def of(cls, catalog: Catalog, rows: np.ndarray, memory: int, rank: int) -> "NormalEquations":
        """Over the steps that start at `rows`."""
        size = memory * rank
        gram = np.zeros((size, size))
        moments = np.zeros((size, rank))
        for batch in batches(rows, size):
            histories = catalog.histories(batch, memory, rank)
            persisting = histories[:, :rank] * catalog.persistence[:rank]
            gram += histories.T @ histories
            moments += histories.T @ (catalog.states[batch + 1, :rank] - persisting)
        return cls(gram, moments)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram + other.gram, self.moments + other.moments)

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram - other.gram, self.moments - other.moments)

    def solve(self, persistence: np.ndarray, ridge: float) -> np.ndarray:
        """A, as (history, mode). The penalty grows with the square of a state's age.

        That is the prior that a state's weight falls as one over its age, so that a long memory
        adds little noise where it is of no use.
        """
        size, rank = self.moments.shape
        age = 1 + np.arange(size) // rank
        penalty = ridge * np.diag(self.gram)[:rank].max() * age**2 + np.finfo(float).tiny
        matrix = np.linalg.solve(self.gram + np.diag(penalty), self.moments)
        matrix[:rank] += np.diag(persistence[:rank])
        return matrix


def histories_of(pasts: np.ndarray, memory: int, rank: int) -> np.ndarray:
    """The history that ends each of `pasts`, which is (member, time, mode), oldest first."""
    return pasts[:, ::-1][:, :memory, :rank].reshape(len(pasts), -1)


def linear_paths(
    matrix: np.ndarray,
    persistence: np.ndarray,
    pasts: np.ndarray,
    steps: int,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """The last state of each of `pasts` and the next `steps`. All are (member, time, mode)."""
    rank = matrix.shape[1]
    histories = histories_of(pasts, len(matrix) // rank, rank)
    path = [pasts[:, -1]]
    for step in range(steps):
        state = path[-1] * persistence
        state[:, :rank] = (histories @ matrix).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        if noise is not None:
            state += noise[:, step]
        histories = np.hstack([state[:, :rank], histories[:, :-rank]])
        path.append(state)
    return np.stack(path, axis=1)
