"""The cluster-based Markov model (Kaiser et al., J. Fluid Mech. 754, 2014), as a baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.errors import InputError, require_integer
from cnm_dask.network.visits import label_sequences

_DECAYED = 1e-6


@dataclass(frozen=True, eq=False)
class MarkovModel:
    """Cluster probabilities that advance by one snapshot as p -> P p.

    `matrix[k, j]` is the probability that a snapshot in cluster j is followed by one in k.
    `asymptotic` is the fixed point. Build one with `from_labels`.
    """

    matrix: np.ndarray
    asymptotic: np.ndarray

    @classmethod
    def from_labels(cls, labels: Any) -> "MarkovModel":
        """Count the steps in a sequence of labels, or in a list of sequences.

        A sequence's last snapshot counts as followed by its first. Otherwise a cluster seen only
        at the end would absorb all probability; this way the fixed point is the record's own.
        """
        sequences = label_sequences(labels)
        size = max(int(sequence.max()) for sequence in sequences) + 1
        counts = np.zeros((size, size))
        for sequence in sequences:
            np.add.at(counts, (np.roll(sequence, -1), sequence), 1)
        totals = counts.sum(axis=0)
        return cls((counts + np.diag(totals == 0)) / totals.clip(min=1), totals / totals.sum())

    def propagate(self, start: int | np.ndarray, steps: int) -> np.ndarray:
        """The probabilities (step, cluster) from step 0 on, from a cluster or a distribution."""
        require_integer("steps", steps, minimum=0)
        size = len(self.matrix)
        first = np.asarray(np.arange(size) == start if np.ndim(start) == 0 else start, dtype=float)
        if first.shape != (size,) or first.min() < 0 or not np.isclose(first.sum(), 1):
            raise InputError(
                f"Start from a cluster from 0 to {size - 1}, or {size} probabilities that sum to 1."
            )
        return _orbit(first, self.matrix.T, steps + 1, floor=0.0)


def expected_departure(markov: MarkovModel, values: np.ndarray, steps: int) -> np.ndarray:
    """How far the mean of a quantity lies from its fixed point, as (step, starting cluster).

    `values` holds the quantity at each centroid. Steps after it has died away are left out.
    """
    departure = values - markov.asymptotic @ values
    return _orbit(departure, markov.matrix, steps, _DECAYED * np.abs(departure).max())


def _orbit(first: np.ndarray, matrix: np.ndarray, steps: int, floor: float) -> np.ndarray:
    """first @ matrix**step for each step, by doubling, until `steps` or below `floor`."""
    rows = first[None]
    while len(rows) < steps and np.abs(rows[-1]).max() > floor:
        rows = np.concatenate([rows, rows[: steps - len(rows)] @ matrix])
        matrix = matrix @ matrix
    return rows
