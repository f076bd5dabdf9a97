"""The table as a state machine, in which each row knows the state that it leads to."""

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
        return np.add.reduceat(values, self.first_row[:-1])


def build_chain(
    history: np.ndarray, destination: np.ndarray, count: np.ndarray, transition_time: np.ndarray
) -> Chain:
    """The rows must be sorted by history."""
    both = np.concatenate([history, np.column_stack([history[:, 1:], destination])])
    rank, examples = rank_rows(both)
    left, entered = np.split(rank, 2)
    is_dead = np.ones(len(examples), dtype=bool)
    is_dead[left] = False
    by_number = np.argsort(is_dead, kind="stable")
    number = np.argsort(by_number)
    surplus = np.bincount(entered, count, len(examples)) - np.bincount(left, count, len(examples))
    return Chain(
        histories=both[examples[by_number]],
        first_row=np.append(visit_starts(left), len(left)),
        destination=destination,
        count=count,
        transition_time=transition_time,
        following=number[entered],
        ends=np.sort(number[surplus > 0]),
        record_state=number[left],
        record_count=count,
        record_time=count * transition_time,
    )
