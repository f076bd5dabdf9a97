"""How likely each cluster is to reach a target within a lead time, and by which route.

The target is one more state of the chain. A cluster keeps its snapshots outside the target.
"""

from typing import Any

import numpy as np

from cnm_dask.analysis import chain
from cnm_dask.analysis.bootstrap import Tally
from cnm_dask.analysis.record import LabelledRecord
from cnm_dask.errors import InputError

# Keeps a lead of whole steps whole, in any unit of time.
_ROUNDING = 1e-6


def precursors(
    record: LabelledRecord, in_target: np.ndarray, lead: float | None, seed: int
) -> dict[str, Any]:
    """Variables of the group `/analysis`. `in_target` is a mask over the snapshots."""
    steps = _lead_steps(record, lead)
    target = record.n_clusters
    states = np.where(in_target, target, record.labels)
    bootstrap = record.bootstrap(states, target + 1)
    is_inside = record.time_in(~in_target) == 0

    def hitting_probability(tally: Tally) -> np.ndarray:
        return np.where(is_inside, 1.0, chain.hitting_probability(tally.counts, steps))

    frequency = _hitting_frequency(record, in_target, steps)
    routes, route_probability = chain.likeliest_routes(bootstrap.total().counts)
    return bootstrap.estimate("hitting_probability", ("cluster",), hitting_probability, seed) | {
        "lead": steps * record.step,
        "hitting_frequency": ("cluster", np.where(is_inside, 1.0, frequency)),
        "target_share": ("cluster", record.time_in(in_target) / record.time_in()),
        "route": (("cluster", "leg"), _padded(routes)),
        "route_probability": ("cluster", np.where(is_inside, 1.0, route_probability)),
    }


def _lead_steps(record: LabelledRecord, lead: float | None) -> float:
    """The lead in mean steps. Even steps can show only a whole number of them."""
    duration = record.chronology.duration
    if lead is None:
        n_changes = max(1, chain.changes(record.counts).sum())
        residence = round(record.counts.sum() / n_changes)
        longest_trajectory = np.bincount(record.trajectory, duration).max()
        lead = record.step * min(max(1, residence), longest_trajectory // 2)
    steps = lead / record.step
    if steps + _ROUNDING < 1:
        raise InputError(
            f"The lead {lead:g} is less than one step, {record.step:.4g}. Raise `lead=`."
        )
    is_even = (duration == 1).all()
    return int(steps + _ROUNDING) if is_even else steps


def _hitting_frequency(record: LabelledRecord, in_target: np.ndarray, steps: float) -> np.ndarray:
    """The share of each cluster's time that the target followed, with no chain assumed.

    Only the time counts whose whole lead lies within its trajectory.
    """
    duration = record.chronology.duration
    end = np.cumsum(duration)
    start = end - duration
    next_entry = np.minimum.accumulate(np.where(in_target, start, np.inf)[::-1])[::-1]
    last_row = np.searchsorted(record.trajectory, record.trajectory, side="right") - 1

    # Of each snapshot's time, `tried` has a whole lead ahead, and `reached` the target within it.
    tried_until = np.minimum(end, end[last_row] - steps)
    tried = (tried_until - start).clip(min=0)
    reached = (tried_until - np.maximum(start, next_entry - steps)).clip(min=0)
    tried_time = np.bincount(record.labels, tried * ~in_target)
    reached_time = np.bincount(record.labels, reached * ~in_target)
    return reached_time / np.where(tried_time, tried_time, np.nan)


def _padded(routes: list[list[int]]) -> np.ndarray:
    """A row for each route, filled up with -1."""
    longest = max(len(route) for route in routes)
    table = np.full((len(routes), max(1, longest)), -1)
    for row, route in zip(table, routes, strict=True):
        row[: len(route)] = route
    return table
