"""Where a walk goes on when it comes to the end of the record.

The first time, it goes to the closest history. That alone can close a loop over the record's
tail, and so can a last history that happens to repeat a late one. So every set of states that a
walk cannot leave is examined. If it misses much of the record, and is not an attractor that the
record itself went round several times, its end gets a further exit: the closest history outside.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cnm_dask.dynamics.network.chain import Chain
from cnm_dask.dynamics.network.visits import NO_VISIT

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A closed set with every cluster and this share of the record's time stands for the record.
# Asking for more would add jumps that the record never made, only to replay its opening.
_MOST_OF_THE_RECORD = 0.8
# A smaller set is an attractor if the record passed its states this often on average, and spent
# this share of one trajectory's time in it. Less may be a chance repetition near the end.
_ATTRACTOR_LAPS = 3
_ATTRACTOR_SHARE = 0.1


@dataclass(frozen=True)
class Exits:
    """From one end: where to go at the first arrival, and where in turn at later ones."""

    first: int
    later: list[int]


class Matcher:
    """Finds the states whose histories are closest to a given past."""

    def __init__(self, chain: Chain, centroids: np.ndarray | None) -> None:
        self._chain = chain
        self._centroids = centroids
        self._histories = chain.histories[: chain.n_states]
        self._current = np.ascontiguousarray(self._histories[:, -1])
        self.counts = chain.per_state(chain.count)

    def closest(self, past: np.ndarray, allowed: np.ndarray | bool = True) -> np.ndarray:
        """The states that share the longest suffix, or else those of the nearest centroid."""
        states = np.flatnonzero((self._current == past[-1]) & allowed)
        if not len(states):
            return self._nearest(past[-1], allowed)
        for lag in range(2, min(len(past), self._histories.shape[1]) + 1):
            longer = states[self._histories[states, -lag] == past[-lag]]
            if not len(longer):
                # With variable order, the suffix that matched is a state of its own.
                exact = states[self._histories[states, -lag] == NO_VISIT]
                return exact if len(exact) else states
            states = longer
        return states

    def best(self, past: np.ndarray, allowed: np.ndarray | bool = True) -> int:
        """Of the closest states, the one that the record was in most often."""
        states = self.closest(past, allowed)
        return int(states[self.counts[states].argmax()])

    def _nearest(self, cluster: int, allowed: np.ndarray | bool) -> np.ndarray:
        """The allowed states that end in the centroid nearest to this cluster's."""
        states = np.flatnonzero(np.broadcast_to(allowed, self._current.shape))
        # A state that leads straight back here would make the path double back on itself.
        onward = self._chain.per_state(self._chain.destination == cluster)[states] == 0
        states = states[onward] if onward.any() else states
        if self._centroids is None:
            return states
        distance = np.linalg.norm(self._centroids - self._centroids[cluster], axis=1)
        distance = distance[self._current[states]]
        return states[distance == distance.min()]


def plan_exits(chain: Chain, matcher: Matcher, n_trajectories: int) -> dict[int, Exits]:
    """Exits for every dead end, and for each other end that lies in a trap."""
    from scipy.sparse import csgraph

    ends = chain.ends.tolist()
    first = {}
    later: dict[int, list[int]] = {}
    for end in ends:
        if end < chain.n_states:
            first[end] = end
            later[end] = []
        else:
            first[end] = matcher.best(chain.histories[end])
            later[end] = [first[end]]

    recorded_links = _links(chain, {})
    while traps := _traps(chain, later, n_trajectories):
        for inside, share in traps:
            for end in (end for end in ends if inside[end]):
                way_out = matcher.best(chain.histories[end], ~inside[: chain.n_states])
                if share < _MOST_OF_THE_RECORD and later[end]:
                    # An exit that lies downstream of the new one would only overweight the tail.
                    downstream = csgraph.breadth_first_order(
                        recorded_links, way_out, return_predecessors=False
                    )
                    later[end] = np.array(later[end])[~np.isin(later[end], downstream)].tolist()
                later[end].append(way_out)

    for end in ends:
        if end < chain.n_states and later[end]:
            # The record went on from here `count` times and stopped once.
            later[end] = [end] * int(matcher.counts[end] - 1) + later[end] + [end]
    return {end: Exits(first[end], later[end]) for end in ends if later[end]}


def _links(chain: Chain, exits: dict[int, list[int]]) -> "csr_array":
    """The graph of the chain's transitions and of the jumps from its ends, as (from, to)."""
    from scipy.sparse import csr_array

    pairs = [(end, target) for end in exits for target in exits[end]]
    jumps = np.array(pairs, dtype=int).reshape(-1, 2)
    origins = np.concatenate([chain.origin, jumps[:, 0]]).astype(np.int32)
    targets = np.concatenate([chain.following, jumps[:, 1]]).astype(np.int32)
    size = len(chain.histories)
    return csr_array((np.ones(len(origins)), (origins, targets)), shape=(size, size))


def _traps(
    chain: Chain, exits: dict[int, list[int]], n_trajectories: int
) -> list[tuple[np.ndarray, float]]:
    """Each trap as a mask over states and dead ends, with its share of the record's time."""
    from scipy.sparse import csgraph

    links = _links(chain, exits)
    _, component = csgraph.connected_components(links, connection="strong")
    origins, targets = links.nonzero()
    leaves_component = component[origins] != component[targets]
    closed_components = np.setdiff1d(component[chain.ends], component[origins[leaves_component]])
    n_clusters = np.count_nonzero(np.bincount(chain.destination))
    traps = []
    for number in closed_components:
        inside = component == number
        recorded_inside = inside[chain.record_state]
        share = chain.record_time[recorded_inside].sum() / chain.record_time.sum()
        laps = chain.record_count[recorded_inside].sum() / inside.sum()
        n_reached = np.count_nonzero(np.bincount(chain.destination[inside[chain.origin]]))
        is_attractor = laps >= _ATTRACTOR_LAPS and share * n_trajectories >= _ATTRACTOR_SHARE
        covers_the_record = n_reached == n_clusters and share >= _MOST_OF_THE_RECORD
        if not (is_attractor or covers_the_record):
            traps.append((inside, share))
    return traps
