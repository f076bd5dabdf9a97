"""From POD coefficients to the groups that make a model: clusters, network and validation."""

import logging

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import Clusters, cluster_with, describe, k_means
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.progress import report_progress
from cnm_dask.settings import AUTO, ModelSettings, recorded
from cnm_dask.store.run import Run
from cnm_dask.validation.measures import Reference, Signal, validate
from cnm_dask.validation.selection import Sweep, sweep

log = logging.getLogger(__name__)


def learn(
    run: Run,
    settings: ModelSettings,
    n_modes: int,
    signal: Signal,
    checkpoints: Checkpoints,
    reference: Reference | None = None,
) -> None:
    """Add a model to a run that has its POD. "auto" takes the run's sweep, or else makes one."""
    record, n_clusters, order = Trajectories.of_pod(run.pod), settings.n_clusters, settings.order
    if AUTO in (n_clusters, order):
        run.selection = run.selection or sweep(record, sweep_for(settings))
        n_clusters, order = (run.selection[f"chosen_{n}"].item() for n in ("clusters", "order"))
        log.info("Chose %d clusters and order %d", n_clusters, order)
    clusters = clusters_of(record.states, settings, int(n_clusters), checkpoints)
    run.clusters = _cluster_group(clusters, run.pod)
    chosen = recorded(settings) | {"order": order, "n_modes": n_modes}
    training = Training(run.pod, run.clusters, chosen)
    # Every model has the table, whatever moves its state.
    for kind in dict.fromkeys(["network", settings.dynamics]):
        dynamics = KINDS[kind].learn(training)
        setattr(run, kind, dynamics.to_dataset())
    report_progress("Validation", 0.0)
    run.validation = validate(training, dynamics, signal, reference)
    report_progress("Validation", 1.0)


def sweep_for(settings: ModelSettings) -> Sweep:
    return Sweep(
        clusters=None if settings.n_clusters == AUTO else [int(settings.n_clusters)],
        orders=None if settings.order == AUTO else [int(settings.order)],
        max_lag=settings.max_lag,
        min_count=settings.min_count,
        interpolation=settings.interpolation,
        seed=settings.random_state,
    )


def clusters_of(
    points: np.ndarray, settings: ModelSettings, count: int, checkpoints: Checkpoints
) -> Clusters:
    seed = settings.random_state
    if settings.clusterer is not None:
        return cluster_with(points, settings.clusterer, seed)
    name = f"clusters-{count}-{seed}"
    if kept := checkpoints.load(name):
        log.info("Clusters: taken over from the interrupted run")
        return describe(points, kept["labels"])
    clusters = k_means(points, count, seed)
    checkpoints.save(name, labels=clusters.labels)
    return clusters


def _cluster_group(clusters: Clusters, pod: xr.Dataset) -> xr.Dataset:
    return xr.Dataset(
        {
            "label": ("time", clusters.labels),
            "centroid": (("cluster", "mode"), clusters.centroids),
            "inertia": clusters.inertia,
        },
        coords={**pod.coords, "cluster": np.arange(len(clusters.centroids))},
    )
