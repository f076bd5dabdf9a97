"""k-means on the POD coefficients: the centroids c that minimise J = sum_m |a_m - c_label(m)|^2.

Every fit here is scikit-learn's k-means++ and Lloyd's steps on normalised points, on one thread.
The model's own fit, `k_means`, restarts them on a sample, and has dask-ml converge the best centres
on all snapshots. dask-ml could not do it alone: it has no working k-means++, no restarts, an
absolute tolerance, and it moves empty clusters to the origin.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from cnm_dask.clustering.converging import converged_labels
from cnm_dask.errors import InputError
from cnm_dask.runtime.blas import libraries, one_blas_thread
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import cluster_is_larger
from cnm_dask.runtime.spooling import allocate, row_spans

# More restarts find a lower minimum, and each costs a rough fit.
RESTARTS = 10
# Rough fits may end in another order once they are finished, so more than the best one is.
FINALISTS = 2
# Lloyd's steps end when the centres' squared shifts are this share of the points' variance.
_ROUGH_TOLERANCE = 1e-4
_FINE_TOLERANCE = 1e-6
_MOST_STEPS = 500  # in case they do not settle
# Rough fits begin on different points, and take these steps on the whole sample to be comparable.
_COMPARING_STEPS = 10

# The sample travels to each restart, so it is limited in values (32 MB) as well as in points.
_SAMPLE_VALUES = 4_000_000
_SAMPLE_POINTS = 100_000
# Points for each cluster. More place its centre better, and cost time in proportion.
_POINTS_PER_CLUSTER = 100
_FEWEST_POINTS_PER_CLUSTER = 20
_FEWEST_ROUGH_POINTS = 10_000
# Distances or coefficients held at once, 16 MB.
_CHUNK_VALUES = 2_000_000

# Coefficients are rounded to this share of their size, so that rounding errors, which differ
# with the units and the chunks, cannot tip the exact ties that quantised data is full of.
_RESOLUTION = 2.0**-22
# The Gram matrix resolves distances down to about 1e-7 of the fluctuation.
_SAME_SNAPSHOT = 1e-5
# So many points for each distinct one that is needed are tried first, to spare a look at all.
_CANDIDATES_PER_POINT = 4


@dataclass(frozen=True)
class Clusters:
    labels: np.ndarray  # numbered in order of first visit
    centroids: np.ndarray  # the mean of each cluster's points
    inertia: float  # the paper's inner-cluster variance J


class _Fit(NamedTuple):
    inertia: float
    centres: np.ndarray


def k_means(points: np.ndarray, n_clusters: int, seed: int | None) -> Clusters:
    """Exactly `n_clusters` clusters of all the points, which may be kept on disk."""
    scaled = normalised(points)
    require_distinct(scaled, n_clusters)
    graph = Graph()
    sample = graph.share("sample", sample_of(scaled, n_clusters, seed))
    best = restarts(graph, sample, n_clusters, seed)
    # Loading scikit-learn costs each worker seconds and 140 MB, which only more cores repay.
    (centres,) = graph.run("k-means", [best], local=not cluster_is_larger())
    is_settled = len(scaled) <= sample_size(n_clusters, scaled.shape[1])
    labels = converged_labels(scaled, centres, is_settled)
    return describe(points, filled(scaled, labels, n_clusters))


def quick_centres(points: np.ndarray, most: int, seed: int | None) -> np.ndarray:
    """Up to `most` centres from one rough fit of `k_means`, in order of first visit."""
    scaled = normalised(points)
    sample = sample_of(scaled, most, seed)
    (restart_seed,) = _restart_seeds(seed, 1)
    fit = _rough_fit(sample, count_distinct(sample, most), restart_seed)
    return describe(points, nearest(scaled, fit.centres)).centroids


def best_of_restarts(
    points: np.ndarray, n_clusters: int, restarts: int, seed: int | None
) -> tuple[float, np.ndarray]:
    """The inertia and centres of the best of several fits to a small sample, on one thread.

    With fewer distinct points than clusters, there is one centre for each distinct point.
    """
    points = np.asarray(points, dtype=np.float64)
    if np.ptp(points, axis=0).any():
        scaled = normalised(points - points.mean(axis=0))
        n_clusters = count_distinct(scaled, n_clusters)
        seeds = _restart_seeds(seed, restarts)
        with one_blas_thread():
            fits = [_seeded_fit(scaled, n_clusters, restart_seed) for restart_seed in seeds]
        labels = nearest(scaled, _ranked_centres(0, *fits))
    else:
        labels = np.zeros(len(points), dtype=int)
    clusters = describe(points, labels)
    return clusters.inertia, clusters.centroids


def cluster_with(points: np.ndarray, clusterer: Any, seed: int | None) -> Clusters:
    """Use a copy of a scikit-learn-style clusterer. It gets `seed` if it has none of its own."""
    clusterer = copy.deepcopy(clusterer)
    if getattr(clusterer, "random_state", 0) is None:
        clusterer.random_state = seed
    if hasattr(clusterer, "fit_predict"):
        labels = clusterer.fit_predict(points)
    else:
        clusterer.fit(points)
        labels = clusterer.labels_ if hasattr(clusterer, "labels_") else clusterer.predict(points)
    labels = np.asarray(labels)
    name = type(clusterer).__name__
    if labels.shape != (len(points),) or labels.dtype.kind not in "iu":
        raise InputError(f"{name} must give one whole number per snapshot as its labels.")
    if labels.min() < 0:
        raise InputError(
            f"{name} marked {(labels < 0).sum()} snapshots as noise, but each needs a cluster. "
            "Change its settings, or use a clusterer that labels every point."
        )
    return describe(points, labels)


def describe(points: np.ndarray, labels: np.ndarray) -> Clusters:
    """The clusters that these labels make, numbered anew in order of first visit."""
    _, first_visits, labels = np.unique(labels, return_index=True, return_inverse=True)
    new_numbers = np.argsort(np.argsort(first_visits)).astype(np.int32)
    labels = new_numbers[labels]
    centroids = _means(points, labels, len(first_visits))
    return Clusters(labels, centroids, float(misfits(points, centroids, labels).sum()))


def nearest(points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """The number of each point's nearest centroid."""
    from scipy.cluster.vq import vq

    step = max(1, _CHUNK_VALUES // max(centroids.shape))
    starts = range(0, len(points), step)
    return np.concatenate([vq(points[start : start + step], centroids)[0] for start in starts])


def misfits(points: np.ndarray, centroids: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each point's squared distance from its own centroid."""
    return np.concatenate(
        [_squared_distances(points[span], centroids[labels[span]]) for span in row_spans(points)]
    )


def filled(points: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """Give each empty cluster the point that lies farthest from its own centroid."""
    labels = labels.copy()
    for empty in np.flatnonzero(np.bincount(labels, minlength=n_clusters) == 0):
        centroids = _means(points, labels, n_clusters)
        labels[misfits(points, centroids, labels).argmax()] = empty
    return labels


def normalised(points: np.ndarray) -> np.ndarray:
    """The points over their root mean square length, and rounded, so that units do not matter."""
    size = np.sqrt(np.einsum("ij,ij->", points, points) / len(points))
    scaled = allocate(points.shape)
    for span in row_spans(points):
        scaled[span] = np.round(points[span] / (size * _RESOLUTION)) * _RESOLUTION
    return scaled


def count_distinct(scaled: np.ndarray, enough: int) -> int:
    """Pick normalised points that lie apart, until there are enough or no others are left."""
    stride = max(1, len(scaled) // (_CANDIDATES_PER_POINT * enough))
    for remaining in (scaled[::stride], scaled):
        count = 0
        while len(remaining) and count < enough:
            remaining = remaining[_squared_distances(remaining, remaining[0]) > _SAME_SNAPSHOT**2]
            count += 1
        if count == enough:
            break
    return count


def require_distinct(scaled: np.ndarray, n_clusters: int) -> None:
    distinct = count_distinct(scaled, n_clusters)
    if distinct < n_clusters:
        raise InputError(
            f"There are only {distinct} distinct snapshots, too few for {n_clusters} clusters. "
            f"Use at most {distinct} clusters."
        )


def sample_of(points: np.ndarray, n_clusters: int, seed: int | None) -> np.ndarray:
    return _draw(points, sample_size(n_clusters, points.shape[1]), np.random.default_rng(seed))


def sample_size(n_clusters: int, modes: int) -> int:
    """The points on which the restarts are compared and finished."""
    wanted = _SAMPLE_POINTS + _POINTS_PER_CLUSTER * n_clusters
    affordable = _SAMPLE_VALUES // modes
    return max(_FEWEST_POINTS_PER_CLUSTER * n_clusters, min(affordable, wanted))


def rough_size(n_clusters: int) -> int:
    """The part of the sample on which a restart begins."""
    return max(_FEWEST_ROUGH_POINTS, _POINTS_PER_CLUSTER * n_clusters)


def restarts(graph: Graph, sample: TaskRef, n_clusters: int, seed: int | None) -> TaskRef:
    """Tasks that give the best centres: many rough fits, of which the best few are finished."""
    rough_fits = [
        graph.add("k-means++", _rough_fit, sample, n_clusters, restart_seed)
        for restart_seed in _restart_seeds(seed, RESTARTS)
    ]
    finished_fits = []
    for place in range(FINALISTS):
        centres = graph.add("rank", _ranked_centres, place, *rough_fits)
        finished_fits.append(graph.add("lloyd", _lloyd, sample, centres, _FINE_TOLERANCE))
    return graph.add("rank", _ranked_centres, 0, *finished_fits)


def _restart_seeds(seed: int | None, restarts: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(restarts).tolist()


def _rough_fit(sample: np.ndarray, n_clusters: int, seed: int) -> _Fit:
    part = _draw(sample, rough_size(n_clusters), np.random.default_rng(seed))
    centres = _seeded_fit(part, n_clusters, seed).centres
    return _lloyd(sample, centres, _ROUGH_TOLERANCE, _COMPARING_STEPS)


def _seeded_fit(points: np.ndarray, n_clusters: int, seed: int) -> _Fit:
    from sklearn.cluster import kmeans_plusplus

    centres, _ = kmeans_plusplus(points, n_clusters, random_state=seed)
    return _lloyd(points, centres, _ROUGH_TOLERANCE)


def _lloyd(
    points: np.ndarray, centres: np.ndarray, tolerance: float, steps: int = _MOST_STEPS
) -> _Fit:
    from sklearn.cluster import KMeans

    estimator = KMeans(len(centres), init=centres, n_init=1, tol=tolerance, max_iter=steps)
    # One thread keeps the order of the sums, and so the result, the same on every machine.
    # OpenMP's limit, unlike that of BLAS, holds for the calling thread only.
    with one_blas_thread(), libraries("openmp").limit(limits=1):
        estimator.fit(points)
    return _Fit(estimator.inertia_, estimator.cluster_centers_)


def _ranked_centres(place: int, *fits: _Fit) -> np.ndarray:
    """Those of the fit in this place by inertia, where 0 is the best."""
    return sorted(fits, key=lambda fit: fit.inertia)[place].centres


def _draw(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """At most `size` of the points, in their order."""
    if len(points) <= size:
        return points
    return points[np.sort(rng.choice(len(points), size, replace=False))]


def _means(points: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """The mean of each cluster, or zeros for an empty one."""
    sums = np.column_stack([np.bincount(labels, column, n_clusters) for column in points.T])
    sizes = np.bincount(labels, minlength=n_clusters)
    return sums / sizes.clip(min=1)[:, None]


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = points - others
    return np.einsum("ij,ij->i", gaps, gaps)
