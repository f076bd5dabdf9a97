"""The chain in which a walk uses the longest history that was seen often enough."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.network.chain import Chain
from cnm_dask.dynamics.network.visits import visit_starts


@dataclass(frozen=True)
class _Level:
    """The kept histories of one length. A key joins the shorter history and the visit before it."""

    keys: np.ndarray
    first_state: int


def shorten(full: Chain, min_count: int) -> Chain:
    """States are all suffixes seen `min_count` times, padded with -1, and all single clusters."""
    history = full.histories[full.origin]
    order, base = history.shape[1], int(full.histories.max()) + 1
    levels, contexts, members = [], [], []
    rows, shorter, n_states = np.arange(len(history)), np.zeros(len(history), dtype=np.int64), 0
    for length in range(1, order + 1):
        keys, example, index = np.unique(
            shorter * base + history[rows, -length], return_index=True, return_inverse=True
        )
        kept = (np.bincount(index, full.count[rows]) >= min_count) | (length == 1)
        if not kept.any():
            break
        levels.append(_Level(keys[kept], n_states))
        contexts.append(history[rows[example[kept]]])
        contexts[-1][:, : order - length] = -1
        rows, shorter = rows[kept[index]], (np.cumsum(kept) - 1)[index][kept[index]]
        members.append((n_states + shorter, rows))
        n_states += int(kept.sum())

    state, rows = (np.concatenate(column) for column in zip(*members, strict=True))
    pairs, index = np.unique(state * base + full.destination[rows], return_inverse=True)
    origin, destination = np.divmod(pairs, base)
    count = np.bincount(index, full.count[rows])
    histories = np.concatenate(contexts)
    following = _longest(levels, np.column_stack([histories[origin, 1:], destination]), base)

    stranded = np.unique(destination[following < 0])
    following[following < 0] = n_states + np.searchsorted(stranded, destination[following < 0])
    dead = np.column_stack([np.full((len(stranded), order - 1), -1), stranded])
    ends = _longest(levels, full.histories[full.ends], base)
    return Chain(
        histories=np.concatenate([histories, dead]),
        first_row=np.append(visit_starts(origin), len(origin)),
        destination=destination.astype(np.int32),
        count=count.astype(np.int64),
        transition_time=np.bincount(index, (full.count * full.transition_time)[rows]) / count,
        following=following,
        ends=np.union1d(ends[ends >= 0], n_states + np.arange(len(stranded))),
        record_state=_longest(levels, history, base),
        record_count=full.count,
        record_time=full.record_time,
    )


def _longest(levels: list[_Level], pasts: np.ndarray, base: int) -> np.ndarray:
    """The state of each past's longest kept suffix, or -1."""
    state = np.full(len(pasts), -1)
    rows, shorter = np.arange(len(pasts)), np.zeros(len(pasts), dtype=np.int64)
    for length, level in enumerate(levels, start=1):
        keys = shorter * base + pasts[rows, -length]
        index = np.searchsorted(level.keys, keys).clip(max=len(level.keys) - 1)
        found = (level.keys[index] == keys) & (pasts[rows, -length] >= 0)
        rows, shorter = rows[found], index[found]
        state[rows] = level.first_state + shorter
    return state
