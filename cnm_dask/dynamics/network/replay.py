"""Whether a model does more than play its record back.

At a high order each history occurs once, so a walk has no choice but to follow the record. Two
signs together show this: most histories have a single successor, and most of those in the
record's second half are new.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import Visits, rank_rows, visit_starts
from cnm_dask.dynamics.trajectories import Trajectories

# Rules of thumb. Stricter ones would also blame good models of nearly periodic records.
_MOSTLY_DETERMINISTIC = 0.8
_MOSTLY_KNOWN = 0.5
# Copied stretches that are measured in all walks together. Each costs a few searches of the record.
_STRETCHES = 100


@dataclass(frozen=True)
class Replay:
    deterministic_share: float  # of the histories in use, those with a single successor
    known_history_share: float  # of the second half's, those seen in the first; NaN without any
    history_length: float  # the mean number of visits in the histories in use

    @property
    def replays(self) -> bool:
        """A limit cycle is deterministic too, but there the histories come round again."""
        deterministic = self.deterministic_share >= _MOSTLY_DETERMINISTIC
        return deterministic and not self.known_history_share >= _MOSTLY_KNOWN


def measure_replay(
    network: Network, labels: Sequence[np.ndarray], record: Trajectories | None = None
) -> Replay:
    """`labels` are those that the network was built from, with an array for each trajectory.

    `record` holds their snapshots. Without it, all trajectories begin at the same time and are
    no copies of each other.
    """
    if record is None:
        record = Trajectories.of_paths(list(labels), 1.0)
    chain = network._chain
    windows, snapshots = _transitions(labels, network.order)
    # The table's rows are the distinct windows in order, so a window's rank is its row.
    rows, _ = rank_rows(windows)
    # A near copy would make every history known, and its noise would look like a choice.
    is_counted = ~record.is_copy[snapshots]
    if is_counted.any():
        rows = rows[is_counted]
        snapshots = snapshots[is_counted]
    states = chain.record_state[rows]

    history_lengths = (chain.histories >= 0).sum(axis=1)[: chain.n_states]
    recorded_successors = np.bincount(chain.record_state[np.unique(rows)], minlength=chain.n_states)
    # A history that `min_count` has shortened also takes the successors of longer ones.
    is_whole = history_lengths == network.order
    successors = np.where(is_whole, recorded_successors, np.diff(chain.first_row))

    is_early = record.chronology.first_half()[snapshots]
    is_known = np.isin(states[~is_early], states[is_early])
    return Replay(
        deterministic_share=float(np.mean(successors[np.unique(states)] == 1)),
        known_history_share=float(is_known.mean()) if is_early.any() and len(is_known) else np.nan,
        history_length=float(history_lengths[states].mean()),
    )


def _transitions(labels: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Each history with its destination, and the snapshot that opens its middle visit."""
    windows = []
    snapshots = []
    offset = 0
    for piece in labels:
        starts = visit_starts(piece)[:-1]  # the last visit is cut short, and not in the table
        if len(starts) > order:
            windows.append(sliding_window_view(piece[starts], order + 1))
            middle_starts = starts[order // 2 + 1 :][: len(starts) - order]
            snapshots.append(offset + middle_starts)
        offset += len(piece)
    return np.concatenate(windows), np.concatenate(snapshots)


def copied_stretch(walks: Sequence[Visits], labels: Sequence[np.ndarray]) -> float:
    """For how long a walk follows the record, on average over its moments.

    The walks are cut into the longest runs of visits that also stand in the record.
    """
    # As text, because searching in a string is fast.
    record = "\0".join(_as_text(piece[visit_starts(piece)]) for piece in labels)
    durations = []
    for walk in walks:
        path = _as_text(walk.cluster)
        last = len(path) - 1
        start = 0
        for _ in range(max(1, _STRETCHES // len(walks))):
            stop = start + _longest_match(path, start, record)
            durations.append(walk.time[min(stop, last)] - walk.time[start])
            if stop >= last:
                break
            start = stop
    return float(np.average(durations, weights=durations))


def _longest_match(path: str, start: int, record: str) -> int:
    """The length of the longest run from `start` on that stands in the record, and at least 1."""

    def is_new(length: int) -> bool:
        return path[start : start + length] not in record

    # Double the length until the run is new, and then bisect.
    remaining = len(path) - start
    bound = 2
    while bound < remaining and not is_new(bound):
        bound *= 2
    lengths = range(min(bound, remaining) + 1)
    shortest_new = bisect_left(lengths, True, lo=bound // 2, key=is_new)
    return max(1, shortest_new - 1)


def _as_text(clusters: np.ndarray) -> str:
    """A character for each visit. The character 0 stays free to part trajectories."""
    return (clusters + 1).astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")
