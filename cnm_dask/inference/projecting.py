"""From new snapshots to coefficients and clusters."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import misfits
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.inference.basis import centred_centroids, is_lossless
from cnm_dask.inference.new_snapshots import new_snapshots
from cnm_dask.pod.projection import inner_products
from cnm_dask.runtime.paths import Location
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

_FAR = 1.5


@dataclass(frozen=True)
class Projection:
    """Where new snapshots lie, as fluctuations about the model's mean."""

    snapshots: Snapshots
    labels: np.ndarray
    products: np.ndarray  # with each centroid, or for local dynamics each stored mode
    sizes: np.ndarray  # squared norms
    misfits: np.ndarray  # squared distances from the nearest centroid


def transform(run: Run, modes: xr.Dataset, data: Any, scratch: Location | None) -> xr.DataArray:
    snapshots = new_snapshots(run, data)
    products = coefficients_of(run, snapshots, modes, scratch)
    coords = snapshots.timeline.coords() | {"mode": modes["mode"].variable}
    return xr.DataArray(products, coords, ("time", "mode"), name="coefficients")


def coefficients_of(
    run: Run, snapshots: Snapshots, modes: xr.Dataset, scratch: Location | None = None
) -> np.ndarray:
    return _products(run, snapshots, modes, "mode", scratch)[:, :-1]


def project(
    run: Run, modes: Callable[[int], xr.Dataset], snapshots: Snapshots, scratch: Location | None
) -> Projection:
    """`modes` gives at least as many as it is asked for."""
    centroids = run.clusters["centroid"].values
    if is_lossless(run) and run.stored_modes < centroids.shape[1]:
        found = _products(run, snapshots, centred_centroids(run), "cluster", scratch)
        products = found[:, :-1]
    else:
        found = _products(run, snapshots, modes(centroids.shape[1]), "mode", scratch)
        products = found[:, :-1] @ centroids.T
    return _placed(snapshots, products, (centroids**2).sum(axis=1) - 2 * products, found[:, -1])


def project_on_stored_modes(run: Run, snapshots: Snapshots, scratch: Location | None) -> Projection:
    """As far as the stored modes show."""
    found = _products(run, snapshots, run.modes, "mode", scratch)
    centroids = run.clusters["centroid"].values[:, : run.stored_modes]
    scores = (centroids**2).sum(axis=1) - 2 * found[:, :-1] @ centroids.T
    return _placed(snapshots, found[:, :-1], scores, found[:, -1])


def remoteness(run: Run, fitted: np.ndarray, projection: Projection, used: slice) -> float:
    """The largest distance from a centroid, over that of the `fitted` states. Warns if far."""
    pod, clusters = run.pod, run.clusters
    centroids, labels = clusters["centroid"].values, clusters["label"].values
    inside = misfits(fitted, centroids, labels).max()
    total = float(pod["total_energy"])
    usual = inside + max(total - float(pod["energy"].sum()), 1e-9 * total)
    ratio = float(np.sqrt(projection.misfits[used].max() / usual))
    if ratio > _FAR:
        log.warning(
            "These snapshots lie up to %.1f times as far from any centroid as the record ever did. "
            "The model has not seen such states, so do not trust its forecast.",
            ratio,
        )
    return ratio


def _placed(
    snapshots: Snapshots, products: np.ndarray, scores: np.ndarray, sizes: np.ndarray
) -> Projection:
    misfits = (sizes + scores.min(axis=1)).clip(min=0)
    return Projection(snapshots, scores.argmin(axis=1).astype(np.int32), products, sizes, misfits)


def _products(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, lead: str, scratch: Location | None
) -> np.ndarray:
    return inner_products(
        snapshots,
        run.mean,
        run.weights or None,
        basis,
        lead,
        scratch,
        run.settings["missing"] == "interpolate",
    )
