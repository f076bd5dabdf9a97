"""From POD coefficients to the groups that make a model: clusters, network and validation."""

import logging

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import (
    Clusters,
    cluster_with,
    count_distinct,
    describe,
    k_means,
    normalised,
)
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.kinds import KINDS, kind_name
from cnm_dask.dynamics.network.table import Network, empty_network, highest_order
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.progress import report_progress
from cnm_dask.settings import AUTO, ModelSettings, recorded
from cnm_dask.store.run import Run
from cnm_dask.validation.measures import Reference, Signal, validate
from cnm_dask.validation.selection import Sweep, sweep

log = logging.getLogger(__name__)

# These stages take seconds to import them, which can be done while the source is read.
MODEL_LIBRARIES = ("sklearn.cluster", "scipy.signal", "scipy.cluster.vq", "dask_ml.cluster")
# The estimator's default, for when "auto" has nothing to compare.
_UNSWEPT_CLUSTERS = 10
# A chain may leave a short transient behind. If it leaves more of the record, the user is told.
_MOST_ABANDONED = 0.2


def learn(
    run: Run,
    settings: ModelSettings,
    n_modes: int,
    signal: Signal,
    checkpoints: Checkpoints,
    reference: Reference | None = None,
) -> None:
    """Add a model to a run that has its POD. "auto" takes the run's sweep, or else makes one."""
    record = Trajectories.of_pod(run.pod)
    kind = kind_name(settings.dynamics, bool(run.inputs))
    dynamics_type = KINDS[kind]
    n_clusters, order = _clusters_and_order(run, record, settings)
    clusters = clusters_of(record.states, settings, n_clusters, checkpoints)
    run.clusters = _cluster_group(clusters, run.pod)
    if not dynamics_type.walks_the_table:
        # Every model has the table, but one that only describes the record must not stop the fit.
        table = _descriptive_table(record, clusters, order, settings.min_count)
        run.network = table.to_dataset()
        order = table.order
    chosen = recorded(settings) | {"order": order, "n_modes": n_modes}
    training = Training(run.pod, run.clusters, chosen, run.inputs)
    dynamics = dynamics_type.learn(training)
    setattr(run, kind, dynamics.to_dataset())
    if run.markov:
        _warn_of_a_trap(run.markov["asymptotic"].values, clusters.labels)
    report_progress("Validation", 0.0)
    run.validation = validate(training, dynamics, signal, reference)
    report_progress("Validation", 1.0)


def _clusters_and_order(run: Run, record: Trajectories, settings: ModelSettings) -> tuple[int, int]:
    """K and L as given, or from the sweep, which is then kept in the run."""
    if AUTO not in (settings.n_clusters, settings.order):
        return int(settings.n_clusters), int(settings.order)
    try:
        run.selection = run.selection or sweep(record, sweep_for(settings))
    except InputError:
        if KINDS[settings.dynamics].walks_the_table:
            raise
        return _unswept_choice(record, settings)
    n_clusters = int(run.selection["chosen_clusters"])
    order = int(run.selection["chosen_order"])
    log.info("Chose %d clusters and order %d", n_clusters, order)
    return n_clusters, order


def _unswept_choice(record: Trajectories, settings: ModelSettings) -> tuple[int, int]:
    """K and L where the sweep, which compares networks, finds none that it can score."""
    order = 1 if settings.order == AUTO else int(settings.order)
    if settings.n_clusters == AUTO:
        n_clusters = count_distinct(normalised(record.states), _UNSWEPT_CLUSTERS)
    else:
        n_clusters = int(settings.n_clusters)
    log.warning(
        "'auto' compares networks, and none could be scored on this record. The %s dynamics need "
        "none, so the fit goes on with %d clusters.",
        settings.dynamics,
        n_clusters,
    )
    return n_clusters, order


def _descriptive_table(
    record: Trajectories, clusters: Clusters, order: int, min_count: int
) -> Network:
    """The table at the highest order up to `order` that the record allows. It may be empty."""
    possible = highest_order(record.split(clusters.labels))
    if not possible:
        log.info("No trajectory has three cluster visits, so the table of transitions is empty.")
        return empty_network(clusters.centroids)
    if possible < order:
        log.info("The record's visits allow a table of order %d, and not %d.", possible, order)
    return record.network(clusters.labels, clusters.centroids, min(order, possible), min_count)


def _warn_of_a_trap(asymptotic: np.ndarray, labels: np.ndarray) -> None:
    """Of a Markov chain that leaves some of the record's clusters for good."""
    abandoned_share = np.mean(asymptotic[labels] == 0)
    if abandoned_share > _MOST_ABANDONED:
        log.warning(
            "The record never returns from the clusters in which it ends, so neither does the "
            "Markov chain: long simulations leave the clusters of %.0f %% of the snapshots for "
            "good. Use fewer clusters, or remove a trend with `detrend=`.",
            100 * abandoned_share,
        )


def sweep_for(settings: ModelSettings) -> Sweep:
    """The sweep over whichever of K and L is "auto"."""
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
    """By the user's clusterer, or by k-means unless an interrupted run has left its result."""
    seed = settings.random_state
    if settings.clusterer is not None:
        return cluster_with(points, settings.clusterer, seed)
    name = f"clusters-{count}-{seed}"
    if saved := checkpoints.load(name):
        log.info("Clusters: taken over from the interrupted run")
        return describe(points, saved["labels"])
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
