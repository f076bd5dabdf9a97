"""k-means on the POD coefficients.

dask-ml's KMeans has no working k-means++, no restarts, an absolute tolerance, and it moves empty
clusters to the origin. So it gets normalised coefficients and the best centres of several
restarts, and its answer is checked and mended.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from cnm_dask.clustering.converging import converged_labels
from cnm_dask.errors import InputError
from cnm_dask.runtime.blas import libraries, one_blas_thread
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import cluster_is_larger
from cnm_dask.runtime.spooling import allocate, row_spans

RESTARTS = 10
FINALISTS = 2
_SAMPLE_VALUES = 4_000_000
_CHUNK_VALUES = 2_000_000
# Coefficients are rounded to this share of their size, so that rounding errors, which differ
# with the units and the chunks, cannot tip the exact ties that quantised data is full of.
_RESOLUTION = 2.0**-22
# The Gram matrix resolves distances down to about 1e-7 of the fluctuation.
_SAME_SNAPSHOT = 1e-5


@dataclass(frozen=True)
class Clusters:
    labels: np.ndarray  # numbered in order of first visit
    centroids: np.ndarray  # the mean of each cluster's points
    inertia: float  # the paper's inner-cluster variance J


def k_means(points: np.ndarray, n_clusters: int, seed: int | None) -> Clusters:
    unit = normalised(points)
    require_distinct(unit, n_clusters)
    graph = Graph()
    sample = graph.share("sample", sample_of(unit, n_clusters, seed))
    best = restarts(graph, sample, n_clusters, seed)
    # Loading scikit-learn costs each worker seconds and 140 MB, which only more cores repay.
    (centres,) = graph.run("k-means", [best], local=not cluster_is_larger())
    is_settled = len(unit) <= sample_size(n_clusters, unit.shape[1])
    return describe(points, filled(unit, converged_labels(unit, centres, is_settled), n_clusters))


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
    labels, name = np.asarray(labels), type(clusterer).__name__
    if labels.shape != (len(points),) or labels.dtype.kind not in "iu":
        raise InputError(f"{name} must give one whole number per snapshot as its labels.")
    if labels.min() < 0:
        raise InputError(
            f"{name} marked {(labels < 0).sum()} snapshots as noise, but each needs a cluster. "
            "Change its settings, or use a clusterer that labels every point."
        )
    return describe(points, labels)


def describe(points: np.ndarray, labels: np.ndarray) -> Clusters:
    _, first_seen, labels = np.unique(labels, return_index=True, return_inverse=True)
    labels = np.argsort(np.argsort(first_seen)).astype(np.int32)[labels]
    centroids = _means(points, labels, len(first_seen))
    return Clusters(labels, centroids, float(misfits(points, centroids, labels).sum()))


def normalised(points: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.einsum("ij,ij->", points, points) / len(points))
    unit = allocate(points.shape)
    for span in row_spans(points):
        unit[span] = np.round(points[span] / (size * _RESOLUTION)) * _RESOLUTION
    return unit


def count_distinct(unit: np.ndarray, enough: int) -> int:
    """Pick points that lie apart, until there are enough or all others coincide with them."""
    for points in (unit[:: max(1, len(unit) // (4 * enough))], unit):
        found = 0
        while len(points) and found < enough:
            points = points[_squared_distances(points, points[0]) > _SAME_SNAPSHOT**2]
            found += 1
        if found == enough:
            break
    return found


def require_distinct(unit: np.ndarray, n_clusters: int) -> None:
    if (found := count_distinct(unit, n_clusters)) < n_clusters:
        raise InputError(
            f"There are only {found} distinct snapshots, too few for {n_clusters} clusters. "
            f"Use at most {found} clusters."
        )


def quick_centres(points: np.ndarray, most: int, seed: int | None) -> np.ndarray:
    """Up to `most` centres from a single rough fit, in order of first visit."""
    unit = normalised(points)
    sample = sample_of(unit, most, seed)
    own_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    _, centres = _rough_fit(sample, count_distinct(sample, most), own_seed)
    return describe(points, nearest(unit, centres)).centroids


def best_of_restarts(
    points: np.ndarray, n_clusters: int, restarts: int, seed: int | None
) -> tuple[float, np.ndarray]:
    """The inertia and centres of the best of several fits to a small sample, on one thread.

    With fewer distinct points than clusters, there is one centre for each distinct point.
    """
    points = np.asarray(points, dtype=np.float64)
    if np.ptp(points, axis=0).any():
        unit = normalised(points - points.mean(axis=0))
        n_clusters = count_distinct(unit, n_clusters)
        seeds = np.random.SeedSequence(seed).generate_state(restarts).tolist()
        with one_blas_thread():
            fits = [_seeded_fit(unit, n_clusters, restart_seed) for restart_seed in seeds]
        labels = nearest(unit, _ranked(0, *fits))
    else:
        labels = np.zeros(len(points), dtype=int)
    clusters = describe(points, labels)
    return clusters.inertia, clusters.centroids


def sample_of(unit: np.ndarray, n_clusters: int, seed: int | None) -> np.ndarray:
    return _draw(unit, sample_size(n_clusters, unit.shape[1]), np.random.default_rng(seed))


def sample_size(n_clusters: int, modes: int) -> int:
    return max(20 * n_clusters, min(_SAMPLE_VALUES // modes, 100_000 + 100 * n_clusters))


def rough_size(n_clusters: int) -> int:
    """The part of the sample on which a restart begins."""
    return max(10_000, 100 * n_clusters)


def restarts(graph: Graph, sample: TaskRef, n_clusters: int, seed: int | None) -> TaskRef:
    """Tasks that give the best centres: many rough fits, of which the best few are finished."""
    seeds = np.random.SeedSequence(seed).generate_state(RESTARTS).tolist()
    rough = [graph.add("k-means++", _rough_fit, sample, n_clusters, own) for own in seeds]
    finished = [
        graph.add("lloyd", _lloyd, sample, graph.add("rank", _ranked, place, *rough), 1e-6)
        for place in range(FINALISTS)
    ]
    return graph.add("rank", _ranked, 0, *finished)


def filled(points: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """Give each empty cluster the point that lies farthest from its own centroid."""
    labels = labels.copy()
    for empty in np.flatnonzero(np.bincount(labels, minlength=n_clusters) == 0):
        labels[misfits(points, _means(points, labels, n_clusters), labels).argmax()] = empty
    return labels


def nearest(points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    from scipy.cluster.vq import vq

    step = max(1, _CHUNK_VALUES // max(centroids.shape))
    starts = range(0, len(points), step)
    return np.concatenate([vq(points[start : start + step], centroids)[0] for start in starts])


def _rough_fit(sample: np.ndarray, n_clusters: int, seed: int) -> tuple[float, np.ndarray]:
    part = _draw(sample, rough_size(n_clusters), np.random.default_rng(seed))
    _, centres = _seeded_fit(part, n_clusters, seed)
    return _lloyd(sample, centres, 1e-4, iterations=10)


def _seeded_fit(points: np.ndarray, n_clusters: int, seed: int) -> tuple[float, np.ndarray]:
    from sklearn.cluster import kmeans_plusplus

    centres, _ = kmeans_plusplus(points, n_clusters, random_state=seed)
    return _lloyd(points, centres, 1e-4)


def _lloyd(
    points: np.ndarray, centres: np.ndarray, tolerance: float, iterations: int = 500
) -> tuple[float, np.ndarray]:
    from sklearn.cluster import KMeans

    estimator = KMeans(len(centres), init=centres, n_init=1, tol=tolerance, max_iter=iterations)
    # One thread keeps the order of the sums, and so the result, the same on every machine.
    # OpenMP's limit, unlike that of BLAS, holds for the calling thread only.
    with one_blas_thread(), libraries("openmp").limit(limits=1):
        estimator.fit(points)
    return estimator.inertia_, estimator.cluster_centers_


def _ranked(place: int, *fits: tuple[float, np.ndarray]) -> np.ndarray:
    return sorted(fits, key=lambda fit: fit[0])[place][1]


def _draw(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    if len(points) <= size:
        return points
    return points[np.sort(rng.choice(len(points), size, replace=False))]


def _means(points: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    sums = np.column_stack([np.bincount(labels, column, n_clusters) for column in points.T])
    return sums / np.bincount(labels, minlength=n_clusters).clip(min=1)[:, None]


def misfits(points: np.ndarray, centroids: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each point's squared distance from its own centroid."""
    spans = row_spans(points)
    return np.concatenate([_squared_distances(points[s], centroids[labels[s]]) for s in spans])


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    gaps = points - others
    return np.einsum("ij,ij->i", gaps, gaps)
