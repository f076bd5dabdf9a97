"""The lookup table of transitions.

Every window of L + 1 visits in the record is one transition. Equal windows make one row of the
table, which keeps their number and their mean time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.dynamics.network.chain import Chain, build_chain
from cnm_dask.dynamics.network.variable_order import shorten
from cnm_dask.dynamics.network.visits import (
    Visits,
    as_arrays,
    dense_ranks,
    known_labels,
    label_sequences,
    rank_rows,
    rank_windows,
    visit_starts,
)
from cnm_dask.dynamics.network.walk import Walker
from cnm_dask.errors import InputError, require_cap, require_integer, require_positive, require_seed

# The variables of the group `/network`.
_DIMS = {
    "history": ("transition", "lag"),
    "destination": ("transition",),
    "count": ("transition",),
    "probability": ("transition",),
    "transition_time": ("transition",),
    "start_history": ("start", "lag"),
    "start_time": ("start", "lag"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    r"""The table of a cluster-based network model of order L. It needs only labels.

    A visit is an unbroken stay in one cluster. Each row of the table is a history of L visits with
    a destination that followed it. Only rows that occur are kept, in lexicographic order. Build a
    table with `from_labels`, or take a model's `network_`. Each parameter is also an attribute.

    Parameters
    ----------
    history : numpy.ndarray
        The L visits of each row, oldest first, as `(transition, lag)`.
    destination : numpy.ndarray
        The cluster that came next, for each row.
    count : numpy.ndarray
        How often each row occurred.
    transition_time : numpy.ndarray
        The mean time :math:`T` that each row's transition took.
    start_history : numpy.ndarray
        The first L visits of each trajectory, as `(start, lag)`.
    start_time : numpy.ndarray
        The times of these visits, counted from the first.
    centroids : numpy.ndarray, optional
        The centroids, as `(cluster, coordinate)`.
    min_count : int, default 1
        Walks use the longest history that was seen this often.

    Notes
    -----
    If the history :math:`h` ends in the cluster :math:`j` and was followed :math:`n_{kh}` times by
    the cluster :math:`k`, that transition has the probability and the time

    .. math:: Q_{kh} = \frac{n_{kh}}{\sum_i n_{ih}}, \qquad
        T_{kh} = \Bigl\langle \frac{\tau_j + \tau_k}{2} \Bigr\rangle .

    The mean is over those occurrences, and :math:`\tau` is the duration of a visit.

    References
    ----------
    D. Fernex, B. R. Noack and R. Semaan, "Cluster-based network modeling: From snapshots to complex
    dynamical systems", Science Advances 7, eabf5006 (2021).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> network = cnm.Network.from_labels([0, 1, 0, 2, 0, 1, 0, 1, 0])
    >>> network.history[:, 0].tolist(), network.destination.tolist()
    ([0, 0, 1, 2], [1, 2, 0, 0])
    >>> network.probability
    array([0.75, 0.25, 1.  , 1.  ])
    """

    history: np.ndarray
    destination: np.ndarray
    count: np.ndarray
    transition_time: np.ndarray
    start_history: np.ndarray
    start_time: np.ndarray
    centroids: np.ndarray | None = None
    min_count: int = 1

    @classmethod
    def from_labels(
        cls,
        labels: Any,
        order: int = 1,
        dt: float = 1.0,
        *,
        times: Any = None,
        centroids: np.ndarray | None = None,
        min_count: int = 1,
    ) -> "Network":
        """Count the transitions in a sequence of cluster labels.

        The transition into a sequence's final visit is left out, because that visit is cut short.

        Parameters
        ----------
        labels : sequence of int, or a list of them
            The cluster of each snapshot, numbered from 0, such as a model's `labels_`. A list has
            a sequence for each trajectory.
        order : int, default 1
            The number L of past visits on which the next one depends.
        dt : float, default 1.0
            The time between snapshots.
        times : sequence of float, or a list of them, optional
            Increasing time stamps, shaped like `labels`, to use in place of `dt`.
        centroids : numpy.ndarray, optional
            The centroids, as `(cluster, coordinate)`. With them, a walk that reaches a cluster
            without a successor goes on from the nearest one that has one.
        min_count : int, default 1
            Walks use the longest history that was seen this often. 1 is the paper's model.

        Returns
        -------
        Network
            The table of all trajectories together. No transition spans two of them.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.Network.from_labels([0, 0, 0, 1, 2, 2, 0], dt=0.5).transition_time
        array([1.  , 0.75])
        """
        require_integer("order", order)
        require_cap("min_count", min_count)
        require_positive("dt", dt)
        sequences = label_sequences(labels)
        starts = [visit_starts(sequence) for sequence in sequences]
        _require_enough_visits(max(map(len, starts)), order)
        if centroids is not None and len(centroids) <= max(map(np.max, sequences)):
            raise InputError("Some labels have no centroid. Pass one row per cluster.")

        visits = []
        transition_times = []
        start_times = []
        for sequence, start, stamps in zip(
            sequences, starts, _checked_times(times, sequences), strict=True
        ):
            if len(start) < order + 2:
                continue
            residence = np.diff(start) * float(dt) if stamps is None else np.diff(stamps[start])
            # A flight lasts from the middle of one visit to the middle of the next.
            residence /= 2
            flight_times = residence[:-1] + residence[1:]
            visits.append(sequence[start[:-1]].astype(np.int32, copy=False))
            transition_times.append(flight_times[order - 1 :])
            start_times.append(np.concatenate([[0.0], np.cumsum(flight_times[: order - 1])]))
        table, row_of_window = _distinct_windows(visits, order + 1)
        count = np.bincount(row_of_window)
        return cls(
            history=table[:, :-1],
            destination=table[:, -1],
            count=count,
            transition_time=np.bincount(row_of_window, _joined(transition_times)) / count,
            start_history=np.array([clusters[:order] for clusters in visits]),
            start_time=np.array(start_times),
            centroids=None if centroids is None else np.asarray(centroids, dtype=np.float64),
            min_count=int(min_count),
        )

    @classmethod
    def from_dataset(cls, table: xr.Dataset, centroids: np.ndarray | None = None) -> "Network":
        """Rebuild a table from its dataset.

        Parameters
        ----------
        table : xarray.Dataset
            The result of `to_dataset`, or the group `/network` of a run store.
        centroids : numpy.ndarray, optional
            The centroids, as for `from_labels`. The dataset does not hold them.

        Returns
        -------
        Network
            The table that the dataset was made from.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> table = cnm.Network.from_labels([0, 1, 2] * 4, order=2).to_dataset()
        >>> cnm.Network.from_dataset(table)
        Network(order=2, clusters=3, rows=3, transitions=9)
        """
        stored = {name: table[name].values for name in _DIMS if name != "probability"}
        return cls(**stored, centroids=centroids, min_count=int(table.attrs["min_count"]))

    def to_dataset(self) -> xr.Dataset:
        """Give the table as it stands in the group `/network` of a run store.

        Returns
        -------
        xarray.Dataset
            `history(transition, lag)`; `destination`, `count`, `probability` and `transition_time`
            along `transition`; `start_history` and `start_time` as `(start, lag)`; and the
            attribute `min_count`.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> dict(cnm.Network.from_labels([0, 1, 2] * 4, order=2).to_dataset().sizes)
        {'transition': 3, 'lag': 2, 'start': 1}
        """
        variables = {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}
        return xr.Dataset(variables, attrs={"min_count": self.min_count})

    @property
    def order(self) -> int:
        """The number L of past visits on which the next one depends."""
        return self.history.shape[1]

    @cached_property
    def probability(self) -> np.ndarray:
        """The probability Q of each row's destination, given its history."""
        if not len(self.count):
            return np.zeros(0)
        rank, _ = rank_rows(self.history)
        return self.count / np.bincount(rank, self.count)[rank]

    def walk(
        self,
        duration: float,
        *,
        start: int | Sequence[int] | None = None,
        member: int = 0,
        random_state: int | None = 0,
    ) -> Visits:
        """Draw a random sequence of visits.

        Parameters
        ----------
        duration : float
            Visits are drawn from time 0 until this time has been reached.
        start : int or sequence of int, optional
            A cluster, or the labels of recent snapshots, oldest first. By default the walk opens
            with the record's first L visits.
        member : int, default 0
            Each member has its own random stream. Members take the record's trajectories in turn
            for their default start.
        random_state : int or None, default 0
            The seed. None draws a fresh one.

        Returns
        -------
        Visits
            The arrays `cluster` and `time`, with an entry for each visit. Its `cluster_at` gives
            the cluster at any time.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> visits = cnm.Network.from_labels([0, 1, 2] * 4, dt=0.5).walk(1.5, start=1)
        >>> visits.cluster[:4].tolist(), visits.time[:4].tolist()
        ([1, 2, 0, 1], [0.0, 0.5, 1.0, 1.5])
        """
        require_positive("duration", duration)
        require_cap("member", member, minimum=0)
        require_seed(random_state)
        if not len(self.count):
            raise InputError(
                "This table has no transitions to walk, because no trajectory of its record has "
                "three cluster visits. More clusters or a longer record give more visits."
            )
        rng = np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=(member,)))
        if start is None:
            trajectory = member % len(self.start_history)
            opening = Visits(self.start_history[trajectory], self.start_time[trajectory])
            return self._walker.walk(opening, opening.cluster, duration, rng)
        recent = known_labels(start, self._n_clusters)
        past = recent[visit_starts(recent)]
        return self._walker.walk(Visits(past[-1:], np.zeros(1)), past, duration, rng)

    @property
    def _n_clusters(self) -> int:
        if self.centroids is not None:
            return len(self.centroids)
        return int(max(self.history.max(), self.destination.max())) + 1

    @cached_property
    def _chain(self) -> Chain:
        chain = build_chain(self.history, self.destination, self.count, self.transition_time)
        return chain if self.min_count == 1 else shorten(chain, self.min_count)

    @cached_property
    def _walker(self) -> Walker:
        return Walker(self._chain, self.centroids, len(self.start_history))

    def __repr__(self) -> str:
        return (
            f"Network(order={self.order}, clusters={self._n_clusters}, rows={len(self.count)}, "
            f"transitions={self.count.sum()})"
        )


def highest_order(sequences: list[np.ndarray]) -> int:
    """The highest order for which these labels give a transition, or 0 if they give none.

    A transition takes its history, its destination, and a further visit that ends the stay there.
    """
    return max(0, max(len(visit_starts(sequence)) for sequence in sequences) - 2)


def empty_network(centroids: np.ndarray) -> Network:
    """The table of a record that has no complete transition."""
    return Network(
        history=np.zeros((0, 1), np.int32),
        destination=np.zeros(0, np.int32),
        count=np.zeros(0, np.int64),
        transition_time=np.zeros(0),
        start_history=np.zeros((0, 1), np.int32),
        start_time=np.zeros((0, 1)),
        centroids=centroids,
    )


def _distinct_windows(visits: list[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct windows within trajectories in sorted order, and which of them each one is."""
    joined = _joined(visits)
    keys = rank_windows(joined, length)
    if len(visits) == 1:
        rank, examples = dense_ranks(keys)
    else:
        trajectory = np.repeat(np.arange(len(visits)), list(map(len, visits)))
        within = np.flatnonzero(trajectory[: 1 - length] == trajectory[length - 1 :])
        rank, examples = dense_ranks(keys[within])
        examples = within[examples]
    return sliding_window_view(joined, length)[examples], rank


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Without a copy if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _checked_times(times: Any, sequences: list[np.ndarray]) -> list[Any]:
    """Each trajectory's stamps as floats, or None for each."""
    if times is None:
        return [None] * len(sequences)
    pieces = as_arrays(times)
    is_matched = [piece.shape for piece in pieces] == [sequence.shape for sequence in sequences]
    if not is_matched or not all(map(_is_increasing, pieces)):
        raise InputError("times must be increasing numbers, with one for each label.")
    return [piece.astype(np.float64) for piece in pieces]


def _is_increasing(times: np.ndarray) -> bool:
    if times.dtype.kind not in "fiu":
        return False
    return bool(np.isfinite(times).all() and (times[1:] > times[:-1]).all())


def _require_enough_visits(visits: int, order: int) -> None:
    if visits >= order + 2:
        return
    cure = f"Use an order of at most {visits - 2}" if visits >= 3 else "No order would work"
    raise InputError(
        f"The longest trajectory has {visits} cluster visit(s), and order {order} needs "
        f"{order + 2}. {cure}; more clusters or a longer record give more visits."
    )
