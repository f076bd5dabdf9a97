"""The cluster-based Markov model (Kaiser et al., J. Fluid Mech. 754, 2014), as a baseline.

The probabilities of the clusters advance by one step as p <- P p. Here P_kj is the share of the
record's steps from the cluster j that end in k.
"""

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
from cnm_dask.dynamics.network.visits import Visits, label_sequences, visit_starts
from cnm_dask.errors import InputError, require_integer
from cnm_dask.runtime.limits import require_memory_for

# A departure from the fixed point is followed until it has fallen to this share of its first size.
_DECAYED = 1e-6
# An estimate for a simulation, in which each step is a visit and is drawn into a Python list.
_BYTES_PER_STEP = 60
# The values that the autocorrelation stacks at once: 8 MB, however many modes there are.
_BATCH_VALUES = 1_000_000
# Overlaps shorter than this share of a step come from rounding, and are no transitions.
_SLIVER = 1e-6


def count_steps(
    labels: np.ndarray, trajectory: np.ndarray, n_states: int, duration: np.ndarray | None = None
) -> np.ndarray:
    """How often one state is followed by another a step later, as floats in (from, to).

    No step spans two trajectories. `duration` is the time for which each snapshot stands, in mean
    steps, as in `Chronology`. Where it varies, the count of (j, k) is the amount of time t with
    the record in j at t and in k one mean step later. At even steps that is the number of pairs.
    """
    origin, target, weight = step_pairs(trajectory, duration)
    pairs = labels[origin].astype(np.int64) * n_states + labels[target]
    counts = np.bincount(pairs, weight, minlength=n_states**2)
    return counts.astype(np.float64, copy=False).reshape(n_states, n_states)


def step_pairs(
    trajectory: np.ndarray, duration: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The snapshots before and after each step that `count_steps` counts, and the step's weight."""
    if duration is None or (duration == 1).all():
        origin = np.flatnonzero(trajectory[1:] == trajectory[:-1])
        return origin, origin + 1, np.ones(len(origin))
    # Between two cuts, neither the snapshot at t nor that at t + 1 changes.
    edges = np.append(0, np.cumsum(duration))
    cuts = np.union1d(edges, edges - 1)
    cuts = cuts[(cuts >= 0) & (cuts <= edges[-1] - 1)]
    weight = np.diff(cuts)
    middles = (cuts[:-1] + weight / 2)[weight > _SLIVER]
    weight = weight[weight > _SLIVER]
    origin = np.searchsorted(edges, middles) - 1
    target = np.searchsorted(edges, middles + 1) - 1
    within = trajectory[origin] == trajectory[target]
    return origin[within], target[within], weight[within]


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
        The probability of each cluster in the long run, which :math:`P` leaves as it is. If that
        depends on the start, it is the mean over all snapshots as starts. It is also an attribute.

    References
    ----------
    E. Kaiser et al., "Cluster-based reduced-order modelling of a mixing layer", Journal of Fluid
    Mechanics 754, 365 (2014).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cnm.MarkovModel.from_labels([0, 0, 0, 1, 0]).asymptotic
    array([0.75, 0.25])
    """

    matrix: np.ndarray
    asymptotic: np.ndarray

    @classmethod
    def from_labels(cls, labels: Any) -> "MarkovModel":
        """Count the steps in a sequence of cluster labels.

        Only steps within a sequence count. The chain stays in a cluster that the record never
        leaves, so such a cluster gathers the probability of all that lead to it.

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
        >>> cnm.MarkovModel.from_labels([0, 0, 1, 0]).matrix
        array([[0.5, 1. ],
               [0.5, 0. ]])
        """
        sequences = label_sequences(labels)
        trajectory = np.repeat(np.arange(len(sequences)), list(map(len, sequences)))
        return _estimate_chain(np.concatenate(sequences, dtype=np.int64), trajectory)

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
        >>> cnm.MarkovModel.from_labels([0, 0, 1, 0]).propagate(0, steps=2)
        array([[1.  , 0.  ],
               [0.5 , 0.5 ],
               [0.75, 0.25]])
        """
        require_integer("steps", steps, minimum=0)
        size = len(self.matrix)
        require_memory_for("steps", steps, bytes_each=8 * size)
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
        chain = _estimate_chain(record.states, record.trajectory, record.chronology.duration)
        return cls(training, chain)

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
        if start is None:
            # Members open as the record's trajectories did, in turn.
            first = self._first_labels[member % len(self._first_labels)]
        else:
            first = start.labels[-1]
        return self._path(first, duration, np.random.SeedSequence(seed, spawn_key=(member,)))

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        paths = [self._path(recent.labels[-1], horizon, stream) for stream in seed.spawn(members)]
        return Continuation(paths, matched=1, used=1)

    def held_bytes(self, duration: float) -> float:
        return _BYTES_PER_STEP * duration / self.training.labelled.step

    def warm_up(self, labels: np.ndarray) -> int:
        return 0

    def own_measures(self, paths: Sequence[Flight]) -> dict[str, Any]:
        return {"replays": False}

    @cached_property
    def _first_labels(self) -> np.ndarray:
        record = self.training.labelled
        return record.states[visit_starts(record.trajectory)]

    @cached_property
    def _cumulative_probability(self) -> list[list[float]]:
        """As (from, to), in lists, which a Python loop reads faster than arrays."""
        running = self.chain.matrix.cumsum(axis=0)
        return (running / running[-1]).T.tolist()

    def _path(self, first: int, duration: float, seed: np.random.SeedSequence) -> Flight:
        step = self.training.labelled.step
        labels = [first]
        for draw in np.random.default_rng(seed).random(ceil(duration / step)).tolist():
            labels.append(bisect_right(self._cumulative_probability[labels[-1]], draw))
        return Flight(Visits(np.array(labels, np.int32), np.arange(len(labels)) * step), "nearest")


def _estimate_chain(
    labels: np.ndarray, trajectory: np.ndarray, duration: np.ndarray | None = None
) -> MarkovModel:
    """The maximum-likelihood chain. A cluster from which no step was recorded keeps its state."""
    n_states = int(labels.max()) + 1
    counts = count_steps(labels, trajectory, n_states, duration).T
    never_left = np.flatnonzero(counts.sum(axis=0) == 0)
    counts[never_left, never_left] = 1
    matrix = np.divide(counts, counts.sum(axis=0), order="C")
    occupancy = np.bincount(labels, duration)
    return MarkovModel(matrix, _long_run(matrix, occupancy / occupancy.sum()))


def _long_run(matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The time mean of the probabilities in an endless run from the probabilities `start`.

    All probability ends in the closed classes: sets of states that lead to each other and nowhere
    else. Each spreads what it receives by its own stationary distribution.
    """
    from scipy.sparse import csgraph, csr_array

    links = csr_array(matrix)
    _, class_of = csgraph.connected_components(links, connection="strong")
    targets, origins = links.nonzero()
    leaks = class_of[origins] != class_of[targets]
    transient = np.isin(class_of, class_of[origins[leaks]])
    among_transient = matrix[np.ix_(transient, transient)]
    steps_spent = np.linalg.solve(np.eye(transient.sum()) - among_transient, start[transient])
    received = start + matrix[:, transient] @ steps_spent

    probability = np.zeros(len(matrix))
    for closed_class in np.unique(class_of[~transient]):
        states = np.flatnonzero(class_of == closed_class)
        # (I - P + 1) p = 1 says both that P p = p and that p sums to 1.
        system = 1 - matrix[np.ix_(states, states)]
        system[np.diag_indices_from(system)] += 1
        stationary = np.linalg.solve(system, np.ones(len(states)))
        probability[states] = received[states].sum() * stationary.clip(min=0)
    return probability / probability.sum()


def chain_autocorrelation(markov: MarkovModel, points: np.ndarray, lags: int) -> np.ndarray:
    """R(lag) of an endless run of the chain through `points`, summed over their columns.

    With the centred points x and the probabilities p, R(n) = x . P^n (p x). Each lag is so many
    leaps of about sqrt(lags) steps and so many single steps, which saves most of the products.
    """
    points = points - markov.asymptotic @ points
    steps_per_leap = isqrt(lags) + 1
    leap = np.linalg.matrix_power(markov.matrix, steps_per_leap)
    curve = np.zeros((steps_per_leap, steps_per_leap))  # (leaps, single steps)
    n_batches = 1 + points.size * steps_per_leap // _BATCH_VALUES
    for columns in np.array_split(points, n_batches, axis=1):
        stepped = [markov.asymptotic[:, None] * columns]
        leapt = [columns]
        for _ in range(steps_per_leap - 1):
            stepped.append(markov.matrix @ stepped[-1])
            leapt.append(leap.T @ leapt[-1])
        curve += np.tensordot(leapt, stepped, axes=((1, 2), (1, 2)))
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
