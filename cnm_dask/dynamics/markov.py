"""The cluster-based Markov model (Kaiser et al., J. Fluid Mech. 754, 2014), as a baseline."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, isqrt
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.flights import CentroidDynamics, Flight
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.network.visits import Visits, label_sequences
from cnm_dask.errors import InputError, require_integer

_DECAYED = 1e-6


@dataclass(frozen=True, eq=False)
class MarkovModel:
    r"""The cluster-based Markov model, in which probabilities advance by one snapshot at a time.

    It has no memory, and is the baseline that a network should beat. Build one with `from_labels`.

    .. math:: p(t + \Delta t) = P \, p(t), \qquad P_{kj} = \frac{n_{kj}}{\sum_i n_{ij}}

    Here :math:`n_{kj}` counts the snapshots in cluster :math:`j` whose successor is in :math:`k`.

    Parameters
    ----------
    matrix : numpy.ndarray
        :math:`P`, as `(to_cluster, cluster)`. It is also an attribute.
    asymptotic : numpy.ndarray
        The probability of each cluster that :math:`P` leaves as it is. It is also an attribute.

    References
    ----------
    E. Kaiser et al., "Cluster-based reduced-order modelling of a mixing layer", Journal of Fluid
    Mechanics 754, 365 (2014).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cnm.MarkovModel.from_labels([0, 0, 0, 1]).asymptotic
    array([0.75, 0.25])
    """

    matrix: np.ndarray
    asymptotic: np.ndarray

    @classmethod
    def from_labels(cls, labels: Any) -> "MarkovModel":
        """Count the steps in a sequence of cluster labels.

        A sequence's last snapshot counts as followed by its first. Otherwise a cluster seen only
        at the end would absorb all probability; this way the fixed point is the record's own.

        Parameters
        ----------
        labels : sequence of int, or a list of them
            The cluster of each snapshot, numbered from 0, such as a model's `labels_`. A list has
            a sequence for each trajectory.

        Returns
        -------
        MarkovModel
            The chain over the clusters from 0 to the highest label.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.MarkovModel.from_labels([0, 0, 1]).matrix
        array([[0.5, 1. ],
               [0.5, 0. ]])
        """
        sequences = label_sequences(labels)
        size = max(int(sequence.max()) for sequence in sequences) + 1
        counts = np.zeros((size, size))
        for sequence in sequences:
            np.add.at(counts, (np.roll(sequence, -1), sequence), 1)
        totals = counts.sum(axis=0)
        return cls((counts + np.diag(totals == 0)) / totals.clip(min=1), totals / totals.sum())

    def propagate(self, start: int | np.ndarray, steps: int) -> np.ndarray:
        """Follow the probabilities of the clusters through time.

        Parameters
        ----------
        start : int or array
            The cluster at step 0, or the probability of each cluster then.
        steps : int
            The number of snapshots to advance by.

        Returns
        -------
        numpy.ndarray
            The probabilities as `(step, cluster)`, from step 0 to `steps` inclusive.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.MarkovModel.from_labels([0, 0, 1]).propagate(0, steps=2)
        array([[1.  , 0.  ],
               [0.5 , 0.5 ],
               [0.75, 0.25]])
        """
        require_integer("steps", steps, minimum=0)
        size = len(self.matrix)
        first = np.asarray(np.arange(size) == start if np.ndim(start) == 0 else start, dtype=float)
        if first.shape != (size,) or first.min() < 0 or not np.isclose(first.sum(), 1):
            raise InputError(
                f"Start from a cluster from 0 to {size - 1}, or {size} probabilities that sum to 1."
            )
        return _orbit(first, self.matrix.T, steps + 1, floor=0.0)


@dataclass(frozen=True)
class MarkovDynamics(CentroidDynamics):
    """The chain as a kind of dynamics: at each step the state jumps to a centroid, or stays."""

    title: ClassVar[str] = "a Markov chain"
    walks_the_table: ClassVar[bool] = False
    chain: MarkovModel

    @classmethod
    def learn(cls, training: Training) -> Self:
        record = training.labelled
        return cls(training, MarkovModel.from_labels(record.split(record.states)))

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        return cls(training, MarkovModel(stored["matrix"].values, stored["asymptotic"].values))

    def to_dataset(self) -> xr.Dataset:
        matrix = (("to_cluster", "cluster"), self.chain.matrix)
        return xr.Dataset({"matrix": matrix, "asymptotic": ("cluster", self.chain.asymptotic)})

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> Flight:
        first = self.training.labelled.states[0] if start is None else start.labels[-1]
        return self._path(first, duration, np.random.SeedSequence(seed, spawn_key=(member,)))

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        paths = [self._path(recent.labels[-1], horizon, own) for own in seed.spawn(members)]
        return Continuation(paths, 1, 1)

    def held_bytes(self, duration: float) -> float:
        return 60 * duration / self.training.labelled.step  # each step is a visit

    def warm_up(self, labels: np.ndarray) -> int:
        return 0

    def own_measures(self, paths: Sequence[Flight]) -> dict[str, Any]:
        return {"replays": False}

    @cached_property
    def _thresholds(self) -> list[list[float]]:
        running = self.chain.matrix.cumsum(axis=0)
        return (running / running[-1]).T.tolist()

    def _path(self, first: int, duration: float, seed: np.random.SeedSequence) -> Flight:
        step, labels = self.training.labelled.step, [first]
        for draw in np.random.default_rng(seed).random(ceil(duration / step)).tolist():
            labels.append(bisect_right(self._thresholds[labels[-1]], draw))
        return Flight(Visits(np.array(labels, np.int32), np.arange(len(labels)) * step), "nearest")


def own_autocorrelation(markov: MarkovModel, points: np.ndarray, lags: int) -> np.ndarray:
    """R(lag) of an endless run of the chain through `points`, summed over their columns."""
    points, steps = points - markov.asymptotic @ points, isqrt(lags) + 1
    leap, curve = np.linalg.matrix_power(markov.matrix, steps), np.zeros((steps, steps))
    # A lag is so many leaps and so many steps, which saves most of the products.
    for part in np.array_split(points, 1 + points.size * steps // 1_000_000, axis=1):
        near, far = [markov.asymptotic[:, None] * part], [part]
        for _ in range(steps - 1):
            near.append(markov.matrix @ near[-1])
            far.append(leap.T @ far[-1])
        curve += np.tensordot(far, near, axes=((1, 2), (1, 2)))
    return curve.ravel()[:lags]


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
