"""From POD coefficients to the groups that make a model: clusters, network and validation."""

import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.base.checkpoints import Checkpoints
from cnm_dask.base.spooling import gathered
from cnm_dask.clustering import Clusters, cluster_with, describe, k_means
from cnm_dask.execution import report_progress
from cnm_dask.validation.measures import Reference, Signal, validate
from cnm_dask.validation.record import Record
from cnm_dask.validation.selection import Sweep, sweep
from cnm_dask.workflows.settings import AUTO, ModelSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Learned:
    labels: np.ndarray
    groups: dict[str, xr.Dataset]


def record_of(pod: xr.Dataset) -> Record:
    return Record(
        gathered(pod["coefficients"].variable),
        pod["elapsed"].values,
        pod["trajectory"].values,
        pod.attrs["time_step"],
    )


def learn(
    pod: xr.Dataset,
    settings: ModelSettings,
    signal: Signal,
    selection: xr.Dataset | None,
    checkpoints: Checkpoints,
    reference: Reference | None = None,
) -> Learned:
    """`selection` is an earlier sweep to take "auto" from; without one, it is made here."""
    record, groups = record_of(pod), {}
    n_clusters, order = settings.n_clusters, settings.order
    if AUTO in (n_clusters, order):
        if selection is None:
            selection = sweep(record, sweep_for(settings))
        groups["selection"] = selection
        n_clusters, order = selection["chosen_clusters"].item(), selection["chosen_order"].item()
        log.info("Chose %d clusters and order %d", n_clusters, order)
    clusters = clusters_of(record.states, settings, int(n_clusters), checkpoints)
    network = record.network(clusters.labels, clusters.centroids, int(order), settings.min_count)
    groups |= {"clusters": _cluster_group(clusters, pod), "network": network.to_dataset()}
    report_progress("Validation", 0.0)
    groups["validation"] = validate(
        record,
        clusters,
        network,
        signal,
        reference,
        total_energy=float(pod["total_energy"]),
        max_lag=settings.max_lag,
        interpolation=settings.interpolation,
        seed=settings.random_state,
    )
    report_progress("Validation", 1.0)
    return Learned(clusters.labels, groups)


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
