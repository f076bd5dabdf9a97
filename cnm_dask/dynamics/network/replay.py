"""Whether a model does more than play its record back."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import Visits, rank_rows, visit_starts

_MOSTLY_DETERMINISTIC = 0.8
_MOSTLY_KNOWN = 0.5
_STRETCHES = 100


@dataclass(frozen=True)
class Replay:
    deterministic_share: float  # of the histories in use, those with a single successor
    known_history_share: float  # of the second half's histories, those seen in the first half
    history_length: float  # the mean number of visits in the histories in use

    @property
    def replays(self) -> bool:
        """A limit cycle is deterministic too, but there the histories come round again."""
        deterministic = self.deterministic_share >= _MOSTLY_DETERMINISTIC
        return deterministic and not self.known_history_share >= _MOSTLY_KNOWN


def measure_replay(network: Network, labels: Sequence[np.ndarray]) -> Replay:
    """`labels` are those that the network was built from, with an array for each trajectory."""
    chain, width = network._chain, network.order + 1
    visits = [piece[visit_starts(piece)[:-1]] for piece in labels]
    windows = [sliding_window_view(piece, width) for piece in visits if len(piece) >= width]
    state = chain.record_state[rank_rows(np.concatenate(windows))[0]]
    early = np.concatenate([np.arange(len(piece)) < len(piece) / 2 for piece in windows])
    known = np.isin(state[~early], state[early])
    return Replay(
        deterministic_share=float(np.mean(np.diff(chain.first_row)[np.unique(state)] == 1)),
        known_history_share=float(known.mean()) if len(known) else 0.0,
        history_length=float((chain.histories >= 0).sum(axis=1)[state].mean()),
    )


def copied_stretch(walks: Sequence[Visits], labels: Sequence[np.ndarray]) -> float:
    """Cut walks into the longest runs of visits that also stand in the record. The result is the
    duration of the run in which a random moment lies, on average.
    """
    # As text, because searching in a string is fast.
    record = "\0".join(_as_text(piece[visit_starts(piece)]) for piece in labels)
    durations = []
    for walk in walks:
        path, start = _as_text(walk.cluster), 0
        for _ in range(max(1, _STRETCHES // len(walks))):
            stop = start + _longest_match(path, start, record)
            durations.append(walk.time[min(stop, len(path) - 1)] - walk.time[start])
            if (start := stop) >= len(path) - 1:
                break
    return float(np.average(durations, weights=durations))


def _longest_match(path: str, start: int, record: str) -> int:
    def is_new(length: int) -> bool:
        return path[start : start + length] not in record

    left, bound = len(path) - start, 2
    while bound < left and not is_new(bound):
        bound *= 2
    return max(1, bisect_left(range(min(bound, left) + 1), True, bound // 2, key=is_new) - 1)


def _as_text(clusters: np.ndarray) -> str:
    return (clusters + 1).astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")
