"""How large the clusters are, how long they last and what follows each, with intervals.

The functions give variables of the group `/analysis`. Its matrices are (to_cluster, cluster), as
all others in a store.
"""

import logging
from typing import Any

import numpy as np

from cnm_dask.analysis import chain
from cnm_dask.analysis.bootstrap import Statistic, Tally
from cnm_dask.analysis.groups import find_groups
from cnm_dask.analysis.record import LabelledRecord
from cnm_dask.data.splits import LEAST_BLOCKS

log = logging.getLogger(__name__)

_CLUSTERS = ("cluster",)
_PAIRS = ("to_cluster", "cluster")
# In a shorter record a block lasts under two memories, and so resembles its neighbours.
_LEAST_MEMORIES = 2 * LEAST_BLOCKS


def occupancy(record: LabelledRecord, n_clusters: int, seed: int, noun: str) -> dict[str, Any]:
    """Shares and residence times, also of clusters never visited. `noun` names the record."""
    if record.chronology.span < _LEAST_MEMORIES * max(1.0, record.memory):
        log.warning(
            "The %s is less than %d times as long as its slowest change, so the intervals are "
            "likely too narrow.",
            noun,
            _LEAST_MEMORIES,
        )

    def share(tally: Tally) -> np.ndarray:
        return tally.time / tally.time.sum()

    def residence_time(tally: Tally) -> np.ndarray:
        return record.step * chain.residence_steps(tally.counts)

    bootstrap = record.bootstrap(record.labels, n_clusters)
    shares = bootstrap.estimate("share", _CLUSTERS, share, seed)
    return shares | bootstrap.estimate("residence_time", _CLUSTERS, residence_time, seed)


def cluster_statistics(record: LabelledRecord, seed: int) -> dict[str, Any]:
    """Shares, residence times, transition probabilities and passage times."""

    def step_probability(tally: Tally) -> np.ndarray:
        return chain.step_probability(tally.counts).T

    def transition_probability(tally: Tally) -> np.ndarray:
        return chain.normalise_rows(chain.changes(tally.counts)).T

    def passage_time(tally: Tally) -> np.ndarray:
        return record.step * chain.passage_steps(tally.counts).T

    statistics: dict[str, tuple[tuple[str, ...], Statistic]] = {
        "step_probability": (_PAIRS, step_probability),
        "transition_probability": (_PAIRS, transition_probability),
        "passage_time": (_PAIRS, passage_time),
    }
    bootstrap = record.bootstrap(record.labels, record.n_clusters)
    variables = {
        "block_length": record.step * record.chronology.span / bootstrap.splits[0].n_blocks
    }
    variables |= occupancy(record, record.n_clusters, seed, "record")
    for name, (dims, statistic) in statistics.items():
        variables |= bootstrap.estimate(name, dims, statistic, seed)
    return variables


def cluster_radii(
    record: LabelledRecord, squared_distances: np.ndarray, seed: int
) -> dict[str, Any]:
    """The root-mean-square distance from the centroid, given each snapshot's squared one."""

    def radius(tally: Tally) -> np.ndarray:
        return np.sqrt(tally.integral / np.where(tally.time, tally.time, np.nan))

    bootstrap = record.bootstrap(record.labels, record.n_clusters, squared_distances)
    return bootstrap.estimate("radius", _CLUSTERS, radius, seed)


def long_lived_groups(record: LabelledRecord, wanted: int | None) -> dict[str, Any]:
    """Each cluster's group, and each group's share and lifetime."""
    groups = find_groups(record.counts, wanted)
    n_groups = groups.max() + 1
    # A last column stands for the clusters that are in no group, whose label is -1.
    membership = np.eye(n_groups + 1)[groups]
    time = record.time_in() @ membership
    lifetime = record.step * chain.residence_steps(membership.T @ record.counts @ membership)
    return {
        "group_label": ("cluster", groups),
        "group": np.arange(n_groups),
        "group_share": ("group", time[:-1] / time.sum()),
        "group_lifetime": ("group", lifetime[:-1]),
    }
