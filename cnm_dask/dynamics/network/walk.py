"""Drawing visits from the chain.

Each step takes one uniform random number, and picks the first row of the present state whose
cumulative probability exceeds it. The row gives the next cluster, the time, and the next state.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cnm_dask.dynamics.network.chain import Chain
from cnm_dask.dynamics.network.dead_ends import Matcher, plan_exits
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.errors import InputError

# Visits drawn at once. It bounds the Python lists, which take far more memory than arrays.
_MOST_PER_BATCH = 65_536
# A batch has this many times the expected visits, and a few more, so that one is usually enough.
_BATCH_MARGIN = 1.02
_SPARE_VISITS = 16
# So many take 12 GB, and more most likely means a duration in the wrong unit.
_MOST_VISITS = 1e9


class Walker:
    """Holds the chain as plain lists: each step depends on the last, so this is a Python loop."""

    def __init__(self, chain: Chain, centroids: np.ndarray | None, n_trajectories: int) -> None:
        self._chain = chain
        self._matcher = Matcher(chain, centroids)
        exits = plan_exits(chain, self._matcher, n_trajectories)
        self._exits = list(exits.values())
        # A negative state stands for an end: -1 for the first of the exits, and so on.
        state = np.arange(len(chain.histories))
        state[list(exits)] = -1 - np.arange(len(exits))
        self._following = state[chain.following].tolist()
        self._first_row = chain.first_row.tolist()

        origin = chain.origin
        running_count = np.cumsum(chain.count)
        count_before_state = (running_count - chain.count)[chain.first_row[:-1]]
        count_within_state = running_count - count_before_state[origin]
        self._cumulative_probability = (count_within_state / self._matcher.counts[origin]).tolist()
        self._departure = chain.histories[origin, -1]
        self._mean_time = np.average(chain.transition_time, weights=chain.count)

    def walk(
        self, opening: Visits, past: np.ndarray, duration: float, rng: np.random.Generator
    ) -> Visits:
        """Continue `opening`, whose last visits were `past`, until `duration` is reached."""
        if duration > _MOST_VISITS * self._mean_time:
            raise InputError(
                f"A duration of {duration:g} takes about {duration / self._mean_time:.1e} visits. "
                f"Check its unit: one visit lasts {self._mean_time:.3g}."
            )
        states = self._matcher.closest(past)
        counts = self._matcher.counts[states]
        state = int(rng.choice(states, p=counts / counts.sum()))
        exits = [itertools.chain([end.first], itertools.cycle(end.later)) for end in self._exits]
        clusters = [opening.cluster.astype(np.int32)]
        times = [opening.time]
        now = opening.time[-1]
        while now < duration:
            wanted = int(_BATCH_MARGIN * (duration - now) / self._mean_time) + _SPARE_VISITS
            draws = rng.random(min(_MOST_PER_BATCH, wanted)).tolist()
            rows, state = self._draw_rows(state, draws, exits)
            visited, flight_times = self._flights(rows, clusters[-1][-1])
            flight_times[0] += now
            clusters.append(visited)
            times.append(np.cumsum(flight_times))
            now = times[-1][-1]
        time = np.concatenate(times)
        needed = np.searchsorted(time, duration) + 1
        return Visits(np.concatenate(clusters)[:needed], time[:needed])

    def _draw_rows(
        self, state: int, draws: list[float], exits: Sequence[Iterator[int]]
    ) -> tuple[np.ndarray, int]:
        """The row that each random number picks, and the state after the last."""
        # Local names are quicker to look up than attributes.
        first_row = self._first_row
        cumulative_probability = self._cumulative_probability
        following = self._following
        rows = []
        for draw in draws:
            if state < 0:
                state = next(exits[-1 - state])
            row = first_row[state]
            while draw >= cumulative_probability[row]:
                row += 1
            rows.append(row)
            state = following[row]
        return np.fromiter(rows, np.intp, len(rows)), state

    def _flights(self, rows: np.ndarray, cluster: int) -> tuple[np.ndarray, np.ndarray]:
        """The clusters that these rows lead to from `cluster`, and the time to reach each."""
        visited = self._chain.destination[rows]
        flight_times = self._chain.transition_time[rows]
        # After a jump the next stop may be where the walk already is: go there by the exit.
        stuck = np.flatnonzero(visited == np.append(cluster, visited[:-1]))
        if len(stuck):
            visited = np.insert(visited, stuck, self._departure[rows[stuck]])
            flight_times = np.insert(flight_times, stuck, flight_times[stuck])
        return visited, flight_times
