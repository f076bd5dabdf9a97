"""Drawing visits from the chain."""

from collections.abc import Iterator, Sequence
from itertools import chain as joined
from itertools import cycle

import numpy as np

from cnm_dask.dynamics.network.chain import Chain
from cnm_dask.dynamics.network.dead_ends import Matcher, plan_exits
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.errors import InputError

_BATCH = 65_536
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
        origin, running = chain.origin, np.cumsum(chain.count)
        before = (running - chain.count)[chain.first_row[:-1]]
        self._threshold = ((running - before[origin]) / self._matcher.counts[origin]).tolist()
        self._departure = chain.histories[origin, -1]
        self._mean_time = np.average(chain.transition_time, weights=chain.count)

    def walk(
        self, opening: Visits, past: np.ndarray, duration: float, rng: np.random.Generator
    ) -> Visits:
        """Continue `opening`, whose last visits were `past`."""
        if duration > _MOST_VISITS * self._mean_time:
            raise InputError(
                f"A duration of {duration:g} takes about {duration / self._mean_time:.1e} visits. "
                f"Check its unit: one visit lasts {self._mean_time:.3g}."
            )
        states = self._matcher.closest(past)
        counts = self._matcher.counts[states]
        state = int(rng.choice(states, p=counts / counts.sum()))
        exits = [joined([exit.first], cycle(exit.later)) for exit in self._exits]
        clusters, times = [opening.cluster.astype(np.int32)], [opening.time]
        while (now := times[-1][-1]) < duration:
            size = min(_BATCH, int(1.02 * (duration - now) / self._mean_time) + 16)
            rows, state = self._draw_rows(state, rng.random(size).tolist(), exits)
            visited, flights = self._chain.destination[rows], self._chain.transition_time[rows]
            # After a jump the next stop may be where the walk already is: go there by the exit.
            stuck = np.flatnonzero(visited == np.concatenate([clusters[-1][-1:], visited[:-1]]))
            if len(stuck):
                visited = np.insert(visited, stuck, self._departure[rows[stuck]])
                flights = np.insert(flights, stuck, flights[stuck])
            flights[0] += now
            clusters.append(visited)
            times.append(np.cumsum(flights))
        time = np.concatenate(times)
        needed = np.searchsorted(time, duration) + 1
        return Visits(np.concatenate(clusters)[:needed], time[:needed])

    def _draw_rows(
        self, state: int, draws: list[float], exits: Sequence[Iterator[int]]
    ) -> tuple[np.ndarray, int]:
        first_row, threshold, following = self._first_row, self._threshold, self._following
        rows = []
        for draw in draws:
            if state < 0:
                state = next(exits[-1 - state])
            row = first_row[state]
            while draw >= threshold[row]:
                row += 1
            rows.append(row)
            state = following[row]
        return np.fromiter(rows, np.intp, len(rows)), state
