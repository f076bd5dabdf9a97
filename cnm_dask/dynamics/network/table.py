"""The lookup table of transitions."""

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
from cnm_dask.errors import InputError, require_integer, require_positive, require_seed


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A cluster-based network model of order L (Fernex, Noack and Semaan, Sci. Adv. 2021).

    Row i says that after the L visits `history[i]` (oldest first) the record went `count[i]`
    times to `destination[i]`, in the mean time `transition_time[i]`. Only rows that occur are
    kept, in lexicographic order. `start_history` and `start_time` hold the first L visits of
    each trajectory. Build one with `from_labels`.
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
        """Count the transitions in a sequence of cluster labels, or in a list of sequences.

        A visit is a run of equal labels. A transition takes half the residence time of the visit
        it leaves plus half that of the visit it enters. The transition into a sequence's final
        visit is left out, because that visit is cut short.

        Parameters
        ----------
        labels : integers from 0, one per snapshot; or a list of such arrays, one per trajectory
        order : the number L of past visits on which the next one depends
        dt : the time between snapshots
        times : increasing time stamps, shaped like `labels`, to use in place of `dt`
        centroids : array (cluster, coordinate); lets a walk leave a dead end by the nearest one
        min_count : walks use the longest history seen this often; 1 is the paper's model
        """
        require_integer("order", order)
        require_integer("min_count", min_count)
        require_positive("dt", dt)
        sequences = label_sequences(labels)
        starts = [visit_starts(sequence) for sequence in sequences]
        _require_enough_visits(max(map(len, starts)), order)
        if centroids is not None and len(centroids) <= max(map(np.max, sequences)):
            raise InputError("Some labels have no centroid. Pass one row per cluster.")

        visits, durations, first_times = [], [], []
        for sequence, start, stamps in zip(
            sequences, starts, _checked_times(times, sequences), strict=True
        ):
            if len(start) < order + 2:
                continue
            residence = np.diff(start) * float(dt) if stamps is None else np.diff(stamps[start])
            residence /= 2
            flights = residence[:-1] + residence[1:]
            visits.append(sequence[start[:-1]].astype(np.int32, copy=False))
            durations.append(flights[order - 1 :])
            first_times.append(np.concatenate([[0.0], np.cumsum(flights[: order - 1])]))
        joined = _joined(visits)
        keys, windows = rank_windows(joined, order + 1), sliding_window_view(joined, order + 1)
        if len(visits) > 1:
            # Windows that span two trajectories are left out.
            owner = np.repeat(np.arange(len(visits)), list(map(len, visits)))
            first = np.flatnonzero(owner[:-order] == owner[order:])
            rank, examples = dense_ranks(keys[first])
            examples = first[examples]
        else:
            rank, examples = dense_ranks(keys)
        count, table = np.bincount(rank), windows[examples]
        return cls(
            history=table[:, :-1],
            destination=table[:, -1],
            count=count,
            transition_time=np.bincount(rank, _joined(durations)) / count,
            start_history=np.array([own[:order] for own in visits]),
            start_time=np.array(first_times),
            centroids=None if centroids is None else np.asarray(centroids, dtype=np.float64),
            min_count=int(min_count),
        )

    @classmethod
    def from_dataset(cls, table: xr.Dataset, centroids: np.ndarray | None = None) -> "Network":
        """The inverse of `to_dataset`."""
        stored = {name: table[name].values for name in _DIMS if name != "probability"}
        return cls(**stored, centroids=centroids, min_count=int(table.attrs["min_count"]))

    def to_dataset(self) -> xr.Dataset:
        """The table as it stands in a run store's `/network` group."""
        variables = {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}
        return xr.Dataset(variables, attrs={"min_count": self.min_count})

    @property
    def order(self) -> int:
        return self.history.shape[1]

    @cached_property
    def probability(self) -> np.ndarray:
        """Of each row's destination, given its history."""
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
        """Draw visits from time 0 until `duration` has been reached.

        `start` is a cluster, or the labels of recent snapshots (oldest first); by default the
        walk opens with the record's first L visits. Each `member` has its own random stream, and
        members take the record's trajectories in turn for their default start.
        """
        require_positive("duration", duration)
        require_integer("member", member, minimum=0)
        require_seed(random_state)
        rng = np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=(member,)))
        if start is None:
            which = member % len(self.start_history)
            opening = Visits(self.start_history[which], self.start_time[which])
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


_DIMS = {
    "history": ("transition", "lag"),
    "destination": ("transition",),
    "count": ("transition",),
    "probability": ("transition",),
    "transition_time": ("transition",),
    "start_history": ("start", "lag"),
    "start_time": ("start", "lag"),
}


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _checked_times(times: Any, sequences: list[np.ndarray]) -> list[Any]:
    if times is None:
        return [None] * len(sequences)
    stamps = as_arrays(times)
    if [t.shape for t in stamps] != [s.shape for s in sequences] or not all(
        t.dtype.kind in "fiu" and np.isfinite(t).all() and (t[1:] > t[:-1]).all() for t in stamps
    ):
        raise InputError("times must be increasing numbers, with one for each label.")
    return [t.astype(np.float64) for t in stamps]


def _require_enough_visits(visits: int, order: int) -> None:
    if visits >= order + 2:
        return
    cure = f"Use an order of at most {visits - 2}" if visits >= 3 else "No order would work"
    raise InputError(
        f"The longest trajectory has {visits} cluster visit(s), and order {order} needs "
        f"{order + 2}. {cure}; more clusters or a longer record give more visits."
    )
