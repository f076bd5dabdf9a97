"""The table as a state machine, in which each row knows the state that it leads to.

A state is a history of visits. The row that goes from the history (a, b) to the cluster c leads to
the state (b, c). With that looked up once, a step of a walk costs the same at any order.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.network.visits import rank_rows, visit_starts


@dataclass(frozen=True)
class Chain:
    """States are the histories that have successors. Dead ends are numbered after them."""

    histories: np.ndarray  # (state or dead end, lag)
    first_row: np.ndarray  # of each state, and one past the last row
    destination: np.ndarray
    count: np.ndarray
    transition_time: np.ndarray
    following: np.ndarray  # the state or dead end that a row leads to
    ends: np.ndarray  # the states and dead ends at which a trajectory of the record stops
    # For each row of the network's table: the state that the record was in, how often, how long.
    record_state: np.ndarray
    record_count: np.ndarray
    record_time: np.ndarray

    @property
    def n_states(self) -> int:
        return len(self.first_row) - 1

    @property
    def origin(self) -> np.ndarray:
        """The state that each row leaves."""
        return np.repeat(np.arange(self.n_states), np.diff(self.first_row))

    def per_state(self, values: np.ndarray) -> np.ndarray:
        """The sum of the rows' values over each state."""
        return np.add.reduceat(values, self.first_row[:-1])


def build_chain(
    history: np.ndarray, destination: np.ndarray, count: np.ndarray, transition_time: np.ndarray
) -> Chain:
    """The chain of a table whose rows are sorted by history."""
    next_history = np.column_stack([history[:, 1:], destination])
    all_histories = np.concatenate([history, next_history])
    rank, examples = rank_rows(all_histories)
    rank_left, rank_entered = np.split(rank, 2)
    n_distinct = len(examples)

    is_dead_end = np.ones(n_distinct, dtype=bool)
    is_dead_end[rank_left] = False
    rank_of_state = np.argsort(is_dead_end, kind="stable")
    state_of_rank = np.argsort(rank_of_state)

    # A trajectory stops where the record arrived more often than it departed.
    arrivals = np.bincount(rank_entered, count, n_distinct)
    departures = np.bincount(rank_left, count, n_distinct)
    return Chain(
        histories=all_histories[examples[rank_of_state]],
        first_row=np.append(visit_starts(rank_left), len(rank_left)),
        destination=destination,
        count=count,
        transition_time=transition_time,
        following=state_of_rank[rank_entered],
        ends=np.sort(state_of_rank[arrivals > departures]),
        record_state=state_of_rank[rank_left],
        record_count=count,
        record_time=count * transition_time,
    )
