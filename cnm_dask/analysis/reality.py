"""Whether the clusters are more than k-means would find in noise, and whether they come again.

The tests follow Michelangeli, Vautard and Legras (J. Atmos. Sci. 52, 1995) and Straus, Corti and
Molteni (J. Climate 20, 2007), on the leading coefficients of a thinned record.
"""

import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cnm_dask.clustering.kmeans import nearest
from cnm_dask.runtime.progress import report_progress

SURROGATES = 99
_MOST_MODES = 30
_MOST_POINTS, _POINTS_PER_CLUSTER = 4000, 20
_RESTARTS_OF_HALVES = 10
# With more clusters than this, restarts end with nearly the same variance.
_FEW_CLUSTERS, _RESTARTS = 12, 3


def reality_checks(
    states: np.ndarray, labels: np.ndarray, trajectory: np.ndarray, seed: int
) -> dict[str, Any]:
    size, rng = int(labels.max()) + 1, np.random.default_rng(seed)
    stride = -(-len(states) // max(_MOST_POINTS, _POINTS_PER_CLUSTER * size))
    points, size = np.array(states[::stride, :_MOST_MODES]), min(size, len(states) // stride)
    points -= points.mean(axis=0)
    joined = np.diff(trajectory[::stride]) == 0
    restarts = _RESTARTS if size <= _FEW_CLUSTERS else 1

    def explained(values: np.ndarray) -> float:
        return 1 - _k_means(values, size, restarts, rng).inertia_ / np.vdot(values, values)

    # One thread keeps the order of the sums, and so the result, the same on every machine.
    with threadpool_limits(1):
        own, chance = explained(points), []
        for done in range(SURROGATES):
            report_progress("Surrogates", done / SURROGATES)
            chance.append(explained(red_noise(points, joined, rng)))
        report_progress("Surrogates", 1.0)
        agreement = _reproducibility(points, size, rng)
    p_value = (1 + np.count_nonzero(np.array(chance) >= own - 1e-12)) / (1 + SURROGATES)
    return {
        "reproducibility": agreement,
        "explained_variance": own,
        "surrogate_explained_variance": ("surrogate", chance),
        "p_value": p_value,
        "is_clustered": p_value <= 1 / (1 + SURROGATES),
    }


def red_noise(points: np.ndarray, joined: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """AR(1) series with the columns' lag-1 correlations, and exactly their covariance.

    `joined` says which neighbouring rows lie in one trajectory.
    """
    from scipy.signal import lfilter

    now, then = points[:-1][joined], points[1:][joined]
    sizes = np.sqrt((now**2).sum(axis=0) * (then**2).sum(axis=0))
    memory = ((now * then).sum(axis=0) / np.where(sizes, sizes, 1)).clip(-0.9999, 0.9999)
    noise = rng.standard_normal(points.shape)
    starts = np.r_[True, ~joined]
    first = np.maximum.accumulate(np.where(starts, np.arange(len(points)), 0))
    for column, factor in zip(noise.T, memory, strict=True):
        column[~starts] *= np.sqrt(1 - factor**2)
        series = lfilter([1], [1, -factor], column)
        # Each trajectory starts afresh, so what the filter carried into it is taken out again.
        carried = np.r_[0, series][first]
        column[:] = series - carried * factor ** (np.arange(len(points)) - first + 1)
    axes, scales = np.linalg.qr(noise - noise.mean(axis=0))
    return axes * np.sign(np.diag(scales)) @ np.linalg.qr(points, mode="r")


def _reproducibility(points: np.ndarray, size: int, rng: np.random.Generator) -> float:
    """The adjusted Rand index between the labels that either half's centroids give all points."""
    from sklearn.metrics import adjusted_rand_score

    if len(points) < 2 * size:
        return np.nan
    fits = (_k_means(half, size, _RESTARTS_OF_HALVES, rng) for half in np.array_split(points, 2))
    return float(adjusted_rand_score(*(nearest(points, fit.cluster_centers_) for fit in fits)))


def _k_means(points: np.ndarray, size: int, restarts: int, rng: np.random.Generator) -> Any:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a half may lack distinct points
        return KMeans(size, n_init=restarts, random_state=int(rng.integers(2**31))).fit(points)
