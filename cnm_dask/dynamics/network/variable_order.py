"""The chain in which a walk uses the longest history that was seen often enough.

The states are the suffixes of the table's histories that occur at least `min_count` times, and all
single clusters. They form a tree: a suffix of n visits is one of n - 1 visits and the visit before
it. Each state pools the transitions of all histories that end in it.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.network.chain import Chain
from cnm_dask.dynamics.network.visits import NO_VISIT, visit_starts


@dataclass(frozen=True)
class _Level:
    """The suffixes of one length that are states."""

    keys: np.ndarray  # sorted; the shorter suffix's place in its level, times `base`, plus a visit
    first_state: int  # the number of the first of them
    histories: np.ndarray  # (suffix, lag), padded in front
    rows: np.ndarray  # those of the table that end in one of them
    row_states: np.ndarray  # and in which


def shorten(full: Chain, min_count: int) -> Chain:
    """The chain of variable order, from that in which every history has the full length."""
    history = full.histories[full.origin]
    order = history.shape[1]
    base = int(full.histories.max()) + 1
    levels = _frequent_suffixes(history, full.count, min_count, base)
    histories = np.concatenate([level.histories for level in levels])
    n_states = len(histories)

    # Pool the table's rows by state and destination. A row counts at every level that it reaches.
    rows = np.concatenate([level.rows for level in levels])
    row_states = np.concatenate([level.row_states for level in levels])
    pairs, pair_of_row = np.unique(row_states * base + full.destination[rows], return_inverse=True)
    origin, destination = np.divmod(pairs, base)
    count = np.bincount(pair_of_row, full.count[rows])
    total_time = np.bincount(pair_of_row, (full.count * full.transition_time)[rows])

    next_history = np.column_stack([histories[origin, 1:], destination])
    following = _longest_suffix(levels, next_history, base)
    # Only a cluster that the record never leaves is no state.
    is_stranded = following < 0
    dead_clusters = np.unique(destination[is_stranded])
    following[is_stranded] = n_states + np.searchsorted(dead_clusters, destination[is_stranded])
    padding = np.full((len(dead_clusters), order - 1), NO_VISIT)
    dead_ends = np.column_stack([padding, dead_clusters])
    end_states = _longest_suffix(levels, full.histories[full.ends], base)
    return Chain(
        histories=np.concatenate([histories, dead_ends]),
        first_row=np.append(visit_starts(origin), len(origin)),
        destination=destination.astype(np.int32),
        count=count.astype(np.int64),
        transition_time=total_time / count,
        following=following,
        ends=np.union1d(end_states[end_states >= 0], n_states + np.arange(len(dead_ends))),
        record_state=_longest_suffix(levels, history, base),
        record_count=full.count,
        record_time=full.record_time,
    )


def _frequent_suffixes(
    history: np.ndarray, count: np.ndarray, min_count: int, base: int
) -> list[_Level]:
    """The tree of states, shortest first. `base` is above every cluster's number."""
    order = history.shape[1]
    levels = []
    n_states = 0
    rows = np.arange(len(history))
    place = np.zeros(len(history), dtype=np.int64)  # of each row's suffix in the last level
    for length in range(1, order + 1):
        keys, example, suffix_of_row = np.unique(
            place * base + history[rows, -length], return_index=True, return_inverse=True
        )
        is_state = (np.bincount(suffix_of_row, count[rows]) >= min_count) | (length == 1)
        if not is_state.any():
            break
        suffixes = history[rows[example[is_state]]]
        suffixes[:, : order - length] = NO_VISIT
        goes_on = is_state[suffix_of_row]
        rows = rows[goes_on]
        place = (np.cumsum(is_state) - 1)[suffix_of_row[goes_on]]
        levels.append(_Level(keys[is_state], n_states, suffixes, rows, n_states + place))
        n_states += len(suffixes)
    return levels


def _longest_suffix(levels: list[_Level], pasts: np.ndarray, base: int) -> np.ndarray:
    """For each past, the longest of its suffixes that is a state, or -1."""
    state = np.full(len(pasts), -1)
    rows = np.arange(len(pasts))
    place = np.zeros(len(pasts), dtype=np.int64)
    for length, level in enumerate(levels, start=1):
        visit = pasts[rows, -length]
        keys = place * base + visit
        index = np.searchsorted(level.keys, keys).clip(max=len(level.keys) - 1)
        is_state = (level.keys[index] == keys) & (visit != NO_VISIT)
        rows = rows[is_state]
        place = index[is_state]
        state[rows] = level.first_state + place
    return state
