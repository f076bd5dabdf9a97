"""From new snapshots to coefficients and clusters, in one pass over them.

With the fluctuation x about the model's mean, the nearest centroid c is that of the least

    |x - c|^2 = |x|^2 - 2 (x, c) + |c|^2 .

So a pass need only give |x|^2, and the inner products of x with the modes or with the centroids.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import misfits
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.inference.basis import ROUNDING, centred_centroids, is_lossless
from cnm_dask.inference.new_snapshots import new_snapshots
from cnm_dask.pod.projection import inner_products
from cnm_dask.runtime.paths import Location
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# New snapshots of the same system may well lie a little beyond the record's farthest one.
_MOST_REMOTENESS = 1.5


@dataclass(frozen=True)
class Projection:
    """Where new snapshots lie, as fluctuations about the model's mean. A row is a snapshot."""

    snapshots: Snapshots
    labels: np.ndarray
    products: np.ndarray  # with each centroid, or for local dynamics each stored mode
    squared_norms: np.ndarray
    misfits: np.ndarray  # squared distances from the nearest centroid


def transform(run: Run, modes: xr.Dataset, data: Any, scratch: Location | None) -> xr.DataArray:
    """The coefficients of `modes` in any source, with its times."""
    snapshots = new_snapshots(run, data)
    coefficients = coefficients_of(run, snapshots, modes, scratch)
    coords = snapshots.timeline.coords() | {"mode": modes["mode"].variable}
    return xr.DataArray(coefficients, coords, ("time", "mode"), name="coefficients")


def coefficients_of(
    run: Run, snapshots: Snapshots, modes: xr.Dataset, scratch: Location | None = None
) -> np.ndarray:
    return _products_and_norms(run, snapshots, modes, "mode", scratch)[0]


def project(
    run: Run, modes: Callable[[int], xr.Dataset], snapshots: Snapshots, scratch: Location | None
) -> Projection:
    """Onto the centroids. `modes(n)` gives at least the leading n modes."""
    centroids = run.clusters["centroid"].values
    rank = centroids.shape[1]
    if is_lossless(run) and run.stored_modes < rank:
        fields = centred_centroids(run)
        products, squared_norms = _products_and_norms(run, snapshots, fields, "cluster", scratch)
    else:
        coefficients, squared_norms = _products_and_norms(
            run, snapshots, modes(rank), "mode", scratch
        )
        products = coefficients @ centroids.T
    excess = (centroids**2).sum(axis=1) - 2 * products
    return _with_nearest_centroids(snapshots, products, squared_norms, excess)


def project_on_stored_modes(run: Run, snapshots: Snapshots, scratch: Location | None) -> Projection:
    """Onto the stored modes, which alone then decide the nearest centroid."""
    coefficients, squared_norms = _products_and_norms(run, snapshots, run.modes, "mode", scratch)
    centroids = run.clusters["centroid"].values[:, : run.stored_modes]
    excess = (centroids**2).sum(axis=1) - 2 * coefficients @ centroids.T
    return _with_nearest_centroids(snapshots, coefficients, squared_norms, excess)


def remoteness(run: Run, fitted: np.ndarray, projection: Projection, rows: slice) -> float:
    """The largest distance from a centroid, over that of the `fitted` states. Warns if far."""
    centroids = run.clusters["centroid"].values
    farthest_fitted = misfits(fitted, centroids, run.clusters["label"].values).max()
    total_energy = float(run.pod["total_energy"])
    cut_energy = max(total_energy - float(run.pod["energy"].sum()), ROUNDING * total_energy)
    ratio = float(np.sqrt(projection.misfits[rows].max() / (farthest_fitted + cut_energy)))
    if ratio > _MOST_REMOTENESS:
        log.warning(
            "These snapshots lie up to %.1f times as far from any centroid as the record ever did. "
            "The model has not seen such states, so do not trust its forecast.",
            ratio,
        )
    return ratio


def _with_nearest_centroids(
    snapshots: Snapshots, products: np.ndarray, squared_norms: np.ndarray, excess: np.ndarray
) -> Projection:
    """`excess` is |x - c|^2 - |x|^2, as (snapshot, cluster)."""
    labels = excess.argmin(axis=1).astype(np.int32)
    squared_distances = (squared_norms + excess.min(axis=1)).clip(min=0)
    return Projection(snapshots, labels, products, squared_norms, squared_distances)


def _products_and_norms(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, basis_dim: str, scratch: Location | None
) -> tuple[np.ndarray, np.ndarray]:
    interpolate = run.settings["missing"] == "interpolate"
    metric = run.weights or None
    table = inner_products(snapshots, run.mean, metric, basis, basis_dim, scratch, interpolate)
    return table[:, :-1], table[:, -1]
