"""The variables of the group `/analysis`. Its matrices are (to_cluster, cluster), as all others."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.analysis import chain
from cnm_dask.analysis.bootstrap import LEAST_BLOCKS, Blocked, Tally, block_count
from cnm_dask.analysis.groups import find_groups
from cnm_dask.errors import InputError

log = logging.getLogger(__name__)

_PAIRS = ("to_cluster", "cluster")


@dataclass(frozen=True)
class Labels:
    """A record as its clusters, taken as evenly spaced by `step`."""

    labels: np.ndarray
    trajectory: np.ndarray
    step: float
    seed: int

    @property
    def size(self) -> int:
        return int(self.labels.max()) + 1

    def counts(self) -> np.ndarray:
        return Blocked.of(self.labels, self.trajectory, self.size, 1).tally().counts

    def blocked(self, states: np.ndarray, size: int) -> Blocked:
        blocks = block_count(self.counts(), len(states))
        return Blocked.of(states, self.trajectory, size, blocks)


def cluster_statistics(record: Labels) -> dict[str, Any]:
    """Shares, residence times, transition probabilities and passage times, with intervals."""
    blocked, step = record.blocked(record.labels, record.size), record.step
    if 2 * LEAST_BLOCKS * chain.time_scales(record.counts()).max(initial=0) > len(record.labels):
        log.warning(
            "The record is less than %d times as long as its slowest change, so the intervals are "
            "likely too narrow.",
            2 * LEAST_BLOCKS,
        )
    statistics: dict[str, tuple[tuple[str, ...], Callable[[Tally], np.ndarray]]] = {
        "share": (("cluster",), lambda t: t.snapshots / t.snapshots.sum()),
        "residence_time": (("cluster",), lambda t: step * _steps_per_exit(t.counts)),
        "step_probability": (_PAIRS, lambda t: chain.normalise_rows(t.counts).T),
        "transition_probability": (
            _PAIRS,
            lambda t: chain.normalise_rows(chain.changes(t.counts)).T,
        ),
        "passage_time": (_PAIRS, lambda t: step * chain.passage_steps(t.counts).T),
    }
    found = {"block_length": step * len(record.labels) / blocked.snapshots.shape[0]}
    for name, (dims, statistic) in statistics.items():
        found |= _with_interval(name, dims, statistic, blocked, record.seed)
    return found


def cluster_sizes(record: Labels, misfits: np.ndarray) -> dict[str, Any]:
    """The root-mean-square distance from the centroid, given each snapshot's squared one."""
    blocks = block_count(record.counts(), len(misfits))
    blocked = Blocked.of(record.labels, record.trajectory, record.size, blocks, misfits)

    def radius(tally: Tally) -> np.ndarray:
        return np.sqrt(tally.sums / np.where(tally.snapshots, tally.snapshots, np.nan))

    found = _with_interval("radius", ("cluster",), radius, blocked, record.seed)
    return found | {"count": ("cluster", np.bincount(record.labels))}


def long_lived_groups(record: Labels, wanted: int | None) -> dict[str, Any]:
    counts = record.counts()
    groups = find_groups(counts, wanted)
    # A last row and column stand for the clusters that are in no group.
    member = np.eye(groups.max() + 2)[groups]
    return {
        "group_label": ("cluster", groups),
        "group": np.arange(groups.max() + 1),
        "group_share": ("group", (np.bincount(record.labels) @ member)[:-1] / len(record.labels)),
        "group_lifetime": ("group", record.step * _steps_per_exit(member.T @ counts @ member)[:-1]),
    }


def precursors(record: Labels, inside: np.ndarray, lead: float | None) -> dict[str, Any]:
    """How likely each cluster is to reach the target, a mask over the snapshots, and which way.

    The target is one more state of the chain. A cluster keeps its snapshots outside the target.
    """
    size, step = record.size, record.step
    if lead is None:
        counts = record.counts()
        residence = round(counts.sum() / max(1, chain.changes(counts).sum()))
        lead = step * min(residence, int(np.bincount(record.trajectory).max()) // 2)
    if (steps := int(lead / step + 1e-6)) < 1:
        raise InputError(f"The lead {lead:g} is less than one step, {step:.4g}. Raise `lead=`.")
    states = np.where(inside, size, record.labels)
    blocked, within = (
        record.blocked(states, size + 1),
        np.bincount(states, minlength=size)[:size] == 0,
    )

    def reached(tally: Tally) -> np.ndarray:
        return np.where(within, 1.0, chain.hitting_probability(tally.counts, steps))

    routes, chances = chain.likeliest_routes(blocked.tally().counts)
    table = np.full((size, max(1, *map(len, routes))), -1)
    for row, route in zip(table, routes, strict=True):
        row[: len(route)] = route
    seen = np.where(within, 1.0, _seen_to_reach(states, record.trajectory, size, steps))
    return _with_interval("hitting_probability", ("cluster",), reached, blocked, record.seed) | {
        "lead": steps * step,
        "hitting_frequency": ("cluster", seen),
        "target_share": (
            "cluster",
            np.bincount(record.labels, inside) / np.bincount(record.labels),
        ),
        "route": (("cluster", "leg"), table),
        "route_probability": ("cluster", np.where(within, 1.0, chances)),
    }


def _with_interval(
    name: str,
    dims: tuple[str, ...],
    statistic: Callable[[Tally], np.ndarray],
    blocked: Blocked,
    seed: int,
) -> dict[str, Any]:
    return {
        name: (dims, statistic(blocked.tally())),
        f"{name}_interval": ((*dims, "bound"), blocked.interval(statistic, seed)),
    }


def _steps_per_exit(counts: np.ndarray) -> np.ndarray:
    """Unlike the mean length of visits, this is not shortened by those that a season's end cuts."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return counts.sum(axis=1) / chain.changes(counts).sum(axis=1)


def _seen_to_reach(states: np.ndarray, trajectory: np.ndarray, size: int, steps: int) -> np.ndarray:
    """The share of each cluster's snapshots that the target followed, with no chain assumed."""
    hits, starts = np.cumsum(states == size), np.arange(max(0, len(states) - steps))
    starts = starts[trajectory[starts] == trajectory[starts + steps]]
    tried = np.bincount(states[starts], minlength=size + 1)
    reached = np.bincount(states[starts], hits[starts + steps] > hits[starts], size + 1)
    return (reached / np.where(tried, tried, np.nan))[:size]
