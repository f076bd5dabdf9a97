"""Composites of another record over a model's clusters.

This matches the times and decides what counts as evidence. `clustering.composites` has the sums.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.analysis.record import leading_modes
from cnm_dask.clustering.composites import (
    BLOCKS,
    COUNT,
    ERROR,
    RESULTS_PER_CLUSTER,
    Averaging,
    composite_fields,
)
from cnm_dask.data.anomalies import only
from cnm_dask.data.partners import Partners, find_partners
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.roles.serial_dates import beside_clock
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import open_sources
from cnm_dask.data.splits import LEAST_BLOCKS, Chronology, first_copies
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError, require_number
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.plan import make_plan
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.schedulers import memory_per_task
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)


class Compositing:
    """Creating it matches the times, and reads no values."""

    def __init__(
        self,
        run: Run,
        data: Any,
        lag: Any = 0,
        storage_options: dict[str, Any] | None = None,
        variables: str | Sequence[str] | None = None,
        **choices: Any,
    ) -> None:
        """`choices` are further ones of an `Excerpt`."""
        run.require_model()
        if run.control:
            raise InputError(
                "A CNMc model describes a predicted record, at whose times nothing was measured. "
                "Make composites with a CNM of a recorded case."
            )
        lag = run.clock.span(lag)
        require_number("lag", lag)
        names = [variables] if isinstance(variables, str) else variables
        excerpt = Excerpt(names, stamped_like=run.stamping, **choices)
        with beside_clock(run.clock):
            self.sources = open_sources(data, excerpt.time_dim, storage_options)
        snapshots = self._prepare(run, excerpt)
        _require_free_names([field.name for field in snapshots.fields])
        source = snapshots.timeline
        partners = find_partners(timeline_of(run), source, float(lag))

        # What lies before the first partner or after the last is never read.
        first, last = np.flatnonzero(partners.source_slots >= 0)[[0, -1]]
        is_read = np.zeros(snapshots.count, dtype=bool)
        is_read[first : last + 1] = True
        self.snapshots = only(snapshots, is_read)
        partners = replace(partners, source_slots=partners.source_slots[is_read])
        source_duration = Chronology.of(source.elapsed, source.trajectory, source.step).duration
        self.averaging, block_length = _plan_averaging(run, partners, source_duration[is_read])

        n_snapshots = len(partners.record_slots)
        n_unmatched = int((partners.record_slots < 0).sum())
        self.attrs = {
            "lag": float(lag),
            "time_unit": run.clock.unit,
            "matched_by": partners.matched_by,
            "matched": n_snapshots - n_unmatched,
            "unmatched": n_unmatched,
            "block_length": block_length,
            "blocks": self.averaging.effective_blocks().tolist(),
        }
        if n_unmatched:
            log.warning(
                "%d of the model's %d snapshots found no partner in the source, and are left out.",
                n_unmatched,
                n_snapshots,
            )

    @contextmanager
    def lazily(self, scratch: Location | None) -> Iterator[xr.Dataset]:
        """The composite, which must be computed before the block ends."""
        require_access([path for source in self.sources for path in source.files], [])
        rows = RESULTS_PER_CLUSTER * self.averaging.n_clusters
        plan = make_plan(self.snapshots, memory_per_task(), rows, route="gram")
        with closing(Blocks(self.snapshots, plan, scratch)) as blocks:
            yield composite_fields(blocks, self.averaging).assign_attrs(self.attrs)

    def _prepare(self, run: Run, excerpt: Excerpt) -> Snapshots:
        """The source's snapshots, on a clock that can be compared with the model's."""
        snapshots = prepare(self.sources, excerpt)
        if not run.settings["dt"] or excerpt.dt is not None:
            return snapshots
        # The model's time was counted from 0 in place of the record's stamps.
        timeline = snapshots.timeline
        if not timeline.is_stamped:
            if snapshots.count == run.pod.sizes["time"]:
                return snapshots
            return prepare(self.sources, replace(excerpt, dt=run.settings["dt"]))
        if timeline.clock.origin is not None or timeline.elapsed[0] != 0:
            raise InputError(
                "The model was fitted with `dt=`, so its time counts from 0 and cannot be compared "
                "with this source's stamps. If the source begins with the record, give its step as "
                "`dt=`."
            )
        return snapshots


def _plan_averaging(
    run: Run, partners: Partners, source_duration: np.ndarray
) -> tuple[Averaging, int]:
    """The sums of a composite, and the length of its blocks of time in mean steps."""
    record = leading_modes(run.pod)
    labels = run.clusters["label"].values
    # The copies of a snapshot share its weight.
    originals = first_copies(record.states, record.elapsed, record.trajectory)
    share = 1 / np.bincount(originals)[originals]
    weights = share * record.chronology.duration

    rows = np.flatnonzero(partners.record_slots >= 0)
    starts_trajectory = _starts_run(record.trajectory[rows])
    follows_hole = np.append(False, np.diff(rows) > 1)
    cuts = np.flatnonzero(starts_trajectory | follows_hole)[1:]
    runs = np.split(rows, cuts)

    # A monthly value is shared by many daily snapshots, which makes them alike as a visit does.
    n_visits = share[rows] @ (starts_trajectory | _starts_run(labels[rows]))
    slots = partners.record_slots[rows]
    starts_value = starts_trajectory | _starts_run(slots)
    n_values = share[rows] @ starts_value
    memory = weights[rows].sum() / min(n_visits, n_values)

    # However members differ in the record, they may be alike in the source, or share it. So these
    # blocks hold all members. The source may remember for longer than the clusters do, which only
    # the longest blocks can show.
    side_by_side = record.chronology.side_by_side().select(runs)
    by_time = _kept_whole(side_by_side.blocks(memory), slots)
    n_blocks = len(np.unique(by_time))
    counted = [by_time]
    further = [_kept_whole(side_by_side.blocks(memory=side_by_side.span), slots)]
    if side_by_side.has_alike_members:
        # Members may also differ in the source, and each be too short to hold such blocks.
        end_to_end = record.chronology.end_to_end(record.states, record.trajectory).select(runs)
        further.append(_kept_whole(end_to_end.blocks(memory), np.cumsum(starts_value)))
        groups = record.chronology.member_groups(record.states, record.trajectory)
        if groups is not None and n_blocks <= LEAST_BLOCKS:
            # The blocks of time were cut short, so the error may rest on the groups alone.
            counted.append(groups[rows])
        elif groups is not None:
            further.append(groups[rows])
    splits = counted + further
    averaging = Averaging.of(labels, partners, weights, source_duration, splits, len(counted))
    return averaging, max(1, round(side_by_side.span / n_blocks))


def _kept_whole(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The snapshots that share one of the source's values all go to their median block.

    A value in two blocks would count twice. `values` has the number of each snapshot's value.
    """
    _, value, sizes = np.unique(values, return_inverse=True, return_counts=True)
    middles = np.cumsum(sizes) - sizes + sizes // 2
    return blocks[np.lexsort((blocks, value))][middles][value]


def _starts_run(values: np.ndarray) -> np.ndarray:
    """A mask of the first value, and of each that differs from the one before."""
    return np.append(True, np.diff(values) != 0)


def timeline_of(run: Run) -> Timeline:
    pod = run.pod
    return Timeline(
        stamps=pod["time"].values,
        elapsed=pod["elapsed"].values,
        trajectory=pod["trajectory"].values,
        step=run.time_step,
        clock=run.clock,
        is_stamped=run.source.get("is_stamped", True),
        member=pod["member"].values if "member" in pod.coords else None,
        stamp_kind=run.stamping.kind,
    )


def _require_free_names(names: list[str]) -> None:
    for name in names:
        taken = {name + COUNT, name + ERROR, name + BLOCKS} & set(names)
        if taken:
            raise InputError(
                f"The composite of {name!r} needs the name {min(taken)!r}, which the source has "
                "too. Make two composites, with `variables=`."
            )
