"""Composites of another record over a model's clusters."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.composites import COUNT, ERROR, Averaging, composite_fields
from cnm_dask.data.anomalies import only
from cnm_dask.data.partners import find_partners
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import open_sources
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
        require_number("lag", lag := run.clock.span(lag))
        names = [variables] if isinstance(variables, str) else variables
        excerpt = Excerpt(names, **choices)
        self.sources = open_sources(data, excerpt.time_dim, storage_options)
        snapshots = prepare(self.sources, excerpt)
        is_in_step = not snapshots.timeline.is_stamped and snapshots.count == run.pod.sizes["time"]
        if run.settings["dt"] and excerpt.dt is None and not is_in_step:
            snapshots = self._counted(snapshots, replace(excerpt, dt=run.settings["dt"]))
        _require_free_names([field.name for field in snapshots.fields])
        partners = find_partners(_timeline_of(run), snapshots.timeline, float(lag))
        first, last = np.flatnonzero(partners.source_slots >= 0)[[0, -1]]
        rows = np.arange(snapshots.count)
        self.snapshots = only(snapshots, (first <= rows) & (rows <= last))
        partners = replace(partners, source_slots=partners.source_slots[first : last + 1])
        self.averaging = Averaging.of(run.clusters["label"].values, partners)
        unmatched = int((partners.record_slots < 0).sum())
        self.attrs = {
            "lag": float(lag),
            "time_unit": run.clock.unit,
            "matched_by": partners.matched_by,
            "matched": len(partners.record_slots) - unmatched,
            "unmatched": unmatched,
            "block_length": self.averaging.block_length,
            "blocks": self.averaging.blocks,
        }
        if unmatched:
            log.warning(
                "%d of the model's %d snapshots found no partner in the source, and are left out.",
                *(unmatched, len(partners.record_slots)),
            )

    @contextmanager
    def lazily(self, scratch: Location | None) -> Iterator[xr.Dataset]:
        """The composite, which must be computed before the block ends."""
        require_access([path for source in self.sources for path in source.files], [])
        rows = 3 * self.averaging.clusters.shape[0]
        plan = make_plan(self.snapshots, memory_per_task(), rows, route="gram")
        with closing(Blocks(self.snapshots, plan, scratch)) as blocks:
            yield composite_fields(blocks, self.averaging).assign_attrs(self.attrs)

    def _counted(self, snapshots: Snapshots, excerpt: Excerpt) -> Snapshots:
        """For a model whose time was counted from 0 in place of the record's stamps."""
        timeline = snapshots.timeline
        if not timeline.is_stamped:
            return prepare(self.sources, excerpt)
        if timeline.clock.origin is not None or timeline.elapsed[0] != 0:
            raise InputError(
                "The model was fitted with `dt=`, so its time counts from 0 and cannot be compared "
                "with this source's stamps. If the source begins with the record, give its step as "
                "`dt=`."
            )
        return snapshots


def _timeline_of(run: Run) -> Timeline:
    pod = run.pod
    stamps, elapsed, trajectory = (pod[name].values for name in ("time", "elapsed", "trajectory"))
    is_stamped = run.source.get("is_stamped", True)
    member = pod["member"].values if "member" in pod.coords else None
    return Timeline(
        stamps, elapsed, trajectory, run.time_step, run.clock, is_stamped, member=member
    )


def _require_free_names(names: list[str]) -> None:
    for name in names:
        if taken := {name + COUNT, name + ERROR} & set(names):
            raise InputError(
                f"The composite of {name!r} needs the name {min(taken)!r}, which the source has "
                "too. Make two composites, with `variables=`."
            )
