"""The method "paper": a state that borrows each step from the two cases' networks.

Fernex, Noack and Semaan, Sci. Adv. 7, eabf5006 (2021), the appendix on control-oriented CNM.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import rank_rows
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError

_ESCAPED = 3  # times the extent of the cases


@dataclass(frozen=True)
class Steering:
    n_neighbors: int = 1
    norm: float = 2
    correction: bool = False


class Guide:
    """One case: its centroids, its networks of order L and 1, and its snapshots."""

    def __init__(self, network: Network, first_order: Network, snapshots: np.ndarray) -> None:
        from scipy.spatial import KDTree

        assert network.centroids is not None
        self.centroids, self.snapshots = network.centroids, snapshots
        self.network, self._first_order = network, first_order
        self._left = np.unique(first_order.history)  # a centroid that is never left cannot guide
        self._centroid_tree = KDTree(self.centroids[self._left])
        self._snapshot_tree = KDTree(snapshots)
        rank, examples = rank_rows(network.history)
        self._pasts = network.history[examples]
        self._first_row = np.searchsorted(rank, np.arange(len(examples) + 1))
        self._ending_in = [
            np.flatnonzero(self._pasts[:, -1] == k) for k in range(len(self.centroids))
        ]

    def neighbours(self, state: np.ndarray, count: int, norm: float) -> np.ndarray:
        """Step 1: the nearest centroids."""
        places = range(1, min(count, len(self._left)) + 1)
        return self._left[self._centroid_tree.query(state, places, p=norm)[1]]

    def transition(self, cluster: int, path: np.ndarray, draw: float) -> tuple[np.ndarray, float]:
        """Step 2: a transition's vector and time, after the past that is most like `path`.

        `path` holds the latest states, oldest first. While it is shorter than the order, the
        first-order network decides.
        """
        order, candidates = self.network.order, self._ending_in[cluster]
        if len(path) < order or not len(candidates):
            table = self._first_order
            rows = slice(*np.searchsorted(table.history[:, 0], [cluster, cluster + 1]))
        else:
            from scipy.spatial.distance import cdist

            gaps = cdist(path[-order:] + (self.centroids[cluster] - path[-1]), self.centroids)
            best = candidates[gaps[np.arange(order), self._pasts[candidates]].sum(axis=1).argmin()]
            table, rows = self.network, slice(*self._first_row[best : best + 2])
        counts = table.count[rows].cumsum()
        row = rows.start + counts.searchsorted(draw * counts[-1], side="right")
        vector = self.centroids[table.destination[row]] - self.centroids[cluster]
        return vector, table.transition_time[row]

    def closest_snapshot(self, state: np.ndarray, norm: float) -> np.ndarray:
        return self.snapshots[self._snapshot_tree.query(state, p=norm)[1]]


def advance(
    guides: Sequence[Guide],
    weights: Sequence[float],
    path: np.ndarray,
    steering: Steering,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The next state, and the time to get there. Step 3 averages, and step 4 corrects."""
    state, duration = path[-1].copy(), 0.0
    for guide, weight in zip(guides, weights, strict=True):
        clusters = guide.neighbours(path[-1], steering.n_neighbors, steering.norm) if weight else ()
        for cluster in clusters:
            vector, time = guide.transition(cluster, path, rng.random())
            state += weight / len(clusters) * vector
            duration += weight / len(clusters) * time
    if steering.correction:
        state = np.dot(weights, [guide.closest_snapshot(state, steering.norm) for guide in guides])
    return state, duration


def propagated_record(
    guides: Sequence[Guide],
    weights: Sequence[float],
    steering: Steering,
    count: int,
    step: float,
    seed: int | None,
) -> Trajectories:
    """`count` snapshots on a spline through the propagated states."""
    from scipy.interpolate import CubicSpline

    rng, order = np.random.default_rng(seed), guides[0].network.order
    origin = guides[0].centroids[guides[0].network.start_history[0, 0]]
    partner = guides[1].centroids[guides[1].neighbours(origin, 1, steering.norm)[0]]
    states, times = [np.dot(weights, [origin, partner])], [0.0]
    extent = np.linalg.norm(np.ptp(np.vstack([guide.centroids for guide in guides]), axis=0))
    path = np.array(states)
    while times[-1] < (count - 1) * step:
        state, duration = advance(guides, weights, path, steering, rng)
        if np.linalg.norm(state - origin) > _ESCAPED * extent:
            raise InputError(
                f"At time {times[-1]:.3g} the predicted state has drifted far from both cases. "
                "Add `correction=True`, or use `method='map'`."
            )
        states.append(state)
        times.append(times[-1] + duration)
        path = np.vstack([path, state])[-order:]
    return Trajectories.of_paths(
        [CubicSpline(times, states, bc_type="natural")(np.arange(count) * step)], step
    )
