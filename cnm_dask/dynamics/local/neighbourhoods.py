"""Which moments of the record are alike: clusters of their features, finer than the network's.

A cluster's *pool* holds the snapshots to which its centre is the nearest or the second nearest.
Pools overlap, so a state near a cluster's edge finds analogs on both sides of it.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.clustering.fine import fine_centres
from cnm_dask.runtime.schedulers import side_by_side

UNUSABLE = -1  # the cluster of a snapshot that lacks the past or the next step
# So many distances in single precision stay in the processor's cache while they are searched twice.
_BATCH_DISTANCES = 200_000


@dataclass(frozen=True)
class Neighbourhoods:
    centres: np.ndarray  # (cluster, feature)
    nearest: np.ndarray  # (snapshot, 2): the nearest and the second nearest cluster, or UNUSABLE

    @classmethod
    def of(cls, features: np.ndarray, rows: np.ndarray, count: int, seed: int) -> "Neighbourhoods":
        """Up to `count` clusters of the snapshots at `rows`. `features` has a row for all."""
        centres = fine_centres(features[rows], count, seed)
        nearest = np.full((len(features), 2), UNUSABLE, np.int32)
        nearest[rows] = _two_nearest(features[rows], centres)
        return cls(centres, nearest)

    @property
    def labels(self) -> np.ndarray:
        return self.nearest[:, 0]

    def only(self, is_usable: np.ndarray) -> "Neighbourhoods":
        """With the snapshots in a mask. Clusters whose pool is then empty are dropped."""
        nearest = np.where(is_usable[:, None], self.nearest, UNUSABLE)
        in_use = np.unique(nearest[nearest != UNUSABLE])
        renumbered = np.where(nearest == UNUSABLE, UNUSABLE, np.searchsorted(in_use, nearest))
        return Neighbourhoods(self.centres[in_use], renumbered.astype(np.int32))

    def pools(self) -> list[np.ndarray]:
        """The rows of each cluster's pool, in ascending order."""
        memberships = self.nearest[:, : min(2, len(self.centres))]
        order = np.argsort(memberships.ravel(), kind="stable")
        starts = np.searchsorted(memberships.ravel()[order], np.arange(len(self.centres)))
        _unusable, *pools = np.split(order // memberships.shape[1], starts)
        return pools


def _two_nearest(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The numbers of each snapshot's two nearest centres, on two threads."""
    # The nearest centre c has the least |c|^2 - 2 f.c.
    minus_twice_centres = (-2 * centres.T).astype(np.float32)
    squared_norms = (centres.astype(np.float32) ** 2).sum(axis=1)

    def search(part: np.ndarray) -> np.ndarray:
        pairs = []
        for batch in np.array_split(part, 1 + len(part) * len(centres) // _BATCH_DISTANCES):
            scores = batch.astype(np.float32) @ minus_twice_centres
            scores += squared_norms
            first = scores.argmin(axis=1)
            scores[np.arange(len(batch)), first] = np.inf
            pairs.append(np.column_stack([first, scores.argmin(axis=1)]))
        return np.concatenate(pairs)

    return np.concatenate(side_by_side(search, np.array_split(features, 2)))
