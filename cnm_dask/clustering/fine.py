"""Many small clusters, found quickly: k-means++ in batches, and a few steps of Lloyd's."""

import numpy as np

# The sample. More points place the centres better, and cost time in proportion.
_POINTS_PER_CLUSTER = 12
_EXTRA_POINTS = 1000
# Each round adds one centre for this many that there are. Centres of one round do not repel each
# other, so larger rounds are quicker and spread them less evenly.
_CENTRES_PER_NEW_ONE = 4
# The clusters only have to be small, so they need not converge.
_LLOYD_STEPS = 3


def fine_centres(points: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    """Up to `n_clusters` centres, of clusters that only have to be small.

    `kmeans.best_of_restarts` draws its centres one by one and converges them. For 1,024 clusters
    of 13,000 x 16 normal points, that took 1.6 s of CPU time, scikit-learn's k-means with three
    steps 0.7 s, and this 0.24 s, for 5% more inertia. A search of local models calls it often.
    """
    if n_clusters == 1:
        return points.mean(axis=0, keepdims=True)
    rng = np.random.default_rng(seed)
    sample_size = _POINTS_PER_CLUSTER * n_clusters + _EXTRA_POINTS
    sample = points[rng.permutation(len(points))[:sample_size]]
    centres = _seed_in_rounds(sample, n_clusters, rng)
    for _ in range(_LLOYD_STEPS):
        centres = _lloyd_step(sample, centres)
    return centres


def _seed_in_rounds(sample: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points in proportion to their squared distance from the centres so far.

    That gives rare states clusters of their own. It ends early if every point is a centre.
    """
    from scipy.cluster.vq import vq

    centres = sample[:1]
    squared_distances = ((sample - sample[0]) ** 2).sum(axis=1)
    while len(centres) < n_clusters and squared_distances.any():
        count = min(
            n_clusters - len(centres),
            int(np.count_nonzero(squared_distances)),
            1 + len(centres) // _CENTRES_PER_NEW_ONE,
        )
        probabilities = squared_distances / squared_distances.sum()
        new_centres = rng.choice(sample, count, replace=False, p=probabilities)
        centres = np.vstack([centres, new_centres])
        _, distances = vq(sample, new_centres)
        squared_distances = np.minimum(squared_distances, distances**2)
    return centres


def _lloyd_step(sample: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Move each centre to the mean of its points, and drop those that have none."""
    from scipy.cluster.vq import vq

    labels, _ = vq(sample, centres)
    sizes = np.bincount(labels)
    sums = np.array([np.bincount(labels, weights=column) for column in sample.T]).T
    is_used = sizes > 0
    return sums[is_used] / sizes[is_used, None]
