"""The method "paper": a state that borrows each step from the two cases' networks.

Fernex, Noack and Semaan, Sci. Adv. 7, eabf5006 (2021), the appendix on control-oriented CNM.
If case i would move by the vector c_i in the time T_i, the state moves by w_1 c_1 + w_2 c_2 in the
time w_1 T_1 + w_2 T_2. The steps 1 to 4 below are the paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import rank_rows
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError

# Averaged steps can drift without end. A state is given up this many times the cases' extent from
# its start, which no path between the cases comes near.
_ESCAPED = 3


@dataclass(frozen=True)
class Steering:
    """The choices that the paper leaves to the user."""

    n_neighbors: int = 1  # the nearest centroids of each case over which a step is averaged
    norm: float = 2  # in which distances are measured
    correction: bool = False  # whether each state is moved between the cases' closest snapshots


class Guide:
    """One case: its centroids, its networks of order L and 1, and its snapshots."""

    def __init__(self, network: Network, first_order: Network, snapshots: np.ndarray) -> None:
        from scipy.spatial import KDTree

        assert network.centroids is not None
        self.centroids = network.centroids
        self.snapshots = snapshots
        self.network = network
        self._first_order = first_order
        # A centroid that is never left cannot guide.
        self._guiding = np.unique(first_order.history)
        self._centroid_tree = KDTree(self.centroids[self._guiding])
        self._snapshot_tree = KDTree(snapshots)
        rank, examples = rank_rows(network.history)
        self._histories = network.history[examples]
        self._first_row = np.searchsorted(rank, np.arange(len(examples) + 1))
        self._ending_in = [
            np.flatnonzero(self._histories[:, -1] == cluster)
            for cluster in range(len(self.centroids))
        ]

    def neighbours(self, state: np.ndarray, count: int, norm: float) -> np.ndarray:
        """Step 1: the nearest centroids."""
        ranks = range(1, min(count, len(self._guiding)) + 1)
        _, nearest = self._centroid_tree.query(state, ranks, p=norm)
        return self._guiding[nearest]

    def transition(self, cluster: int, path: np.ndarray, draw: float) -> tuple[np.ndarray, float]:
        """Step 2: a transition's vector and time, after the past that is most like `path`.

        `path` holds the latest states, oldest first. While it is shorter than the order, the
        first-order network decides.
        """
        if len(path) < self.network.order or not len(self._ending_in[cluster]):
            table = self._first_order
            rows = slice(*np.searchsorted(table.history[:, 0], [cluster, cluster + 1]))
        else:
            table = self.network
            history = self._closest_history(cluster, path)
            rows = slice(self._first_row[history], self._first_row[history + 1])
        counts = table.count[rows].cumsum()
        row = rows.start + counts.searchsorted(draw * counts[-1], side="right")
        vector = self.centroids[table.destination[row]] - self.centroids[cluster]
        return vector, table.transition_time[row]

    def closest_snapshot(self, state: np.ndarray, norm: float) -> np.ndarray:
        return self.snapshots[self._snapshot_tree.query(state, p=norm)[1]]

    def _closest_history(self, cluster: int, path: np.ndarray) -> int:
        """The history that `path` follows most closely, once it is moved to end in the cluster."""
        from scipy.spatial.distance import cdist

        order = self.network.order
        candidates = self._ending_in[cluster]
        moved = path[-order:] + (self.centroids[cluster] - path[-1])
        distances = cdist(moved, self.centroids)
        misfits = distances[np.arange(order), self._histories[candidates]].sum(axis=1)
        return candidates[misfits.argmin()]


def advance(
    guides: Sequence[Guide],
    weights: Sequence[float],
    path: np.ndarray,
    steering: Steering,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The next state, and the time to get there. Step 3 averages, and step 4 corrects."""
    state = path[-1].copy()
    duration = 0.0
    for guide, weight in zip(guides, weights, strict=True):
        if not weight:
            continue
        clusters = guide.neighbours(path[-1], steering.n_neighbors, steering.norm)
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

    rng = np.random.default_rng(seed)
    order = guides[0].network.order
    origin = guides[0].centroids[guides[0].network.start_history[0, 0]]
    partner = guides[1].centroids[guides[1].neighbours(origin, 1, steering.norm)[0]]
    states = [np.dot(weights, [origin, partner])]
    times = [0.0]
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
    spline = CubicSpline(times, states, bc_type="natural")
    return Trajectories.of_paths([spline(np.arange(count) * step)], step)
