"""One fit from start to end: sources, POD, clusters, network, fields, store."""

import logging
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
import xxhash

from cnm_dask.__about__ import __version__
from cnm_dask.clustering.cost import require_affordable
from cnm_dask.data.anomalies import Anomalies, anomalies_of, cycle_shares, removed_terms
from cnm_dask.data.prepare import Excerpt, prepare_records
from cnm_dask.data.sources import READING, listing_digest, open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.fitting.bounds import add_bounds
from cnm_dask.fitting.component import LEADING_MODE, parse_component
from cnm_dask.fitting.dominance import warn_of_dominance
from cnm_dask.fitting.mode_count import modes_to_resolve
from cnm_dask.fitting.model_stages import learn
from cnm_dask.fitting.reuse import Earlier
from cnm_dask.pod import decompose
from cnm_dask.pod.bad_values import DropoutError
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.cost import Round, staging_rounds, whole_round
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.dropouts import count_dropouts, mend
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.routes import plan_pod
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.pod.timing import in_words
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.paths import Location, PathLike, locate
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.resources import Resources, present_resources
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.runtime.scratch import Scratch, on_one_disk, require_disk
from cnm_dask.settings import (
    ARRAY_WEIGHTS,
    AUTO,
    ModelSettings,
    PodSettings,
    pod_settings,
    recorded,
)
from cnm_dask.store.output import has_unfinished_work, require_apart, workspace
from cnm_dask.store.resuming import resumable
from cnm_dask.store.run import Run, holds_fields
from cnm_dask.store.run_io import publish_run
from cnm_dask.store.writing import plain
from cnm_dask.validation.measures import Signal

log = logging.getLogger(__name__)

_LOADED_BYTES = 200_000_000
_UNEQUAL_RATIO = 30
_FEWEST_FOR_LOCAL = 32
_LONG_SECONDS, _ADVISED_RANK = 30, 50


class Fit:
    """Creating it makes every check that needs neither the data nor a cluster; `run` works."""

    def __init__(
        self,
        data: Any,
        settings: PodSettings,
        store: PathLike | None = None,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        settings._check()
        self.settings, self.overwrite = settings, overwrite
        self.model = settings if isinstance(settings, ModelSettings) else None
        if self.model and self.model.resolve is not None and not self._needs_modes:
            raise InputError("`resolve=` belongs to `dynamics='local'`. Add that, or leave it.")
        self.store = None if store is None else locate(store, storage_options)
        self.scratch = None if scratch is None else locate(scratch, storage_options)
        records = [open_sources(d, settings.time_dim, storage_options) for d in self._records(data)]
        self.sources = [source for sources in records for source in sources]
        if self.store:
            require_apart(self.store, (path for source in self.sources for path in source.files))
        self.snapshots = anomalies_of(prepare_records(records, Excerpt.of(settings)), settings)
        if self.model:
            self.model.max_lag = self.snapshots.timeline.clock.span(self.model.max_lag)
        self._require_enough_snapshots()
        self.component = (
            parse_component(self.model.component, self.snapshots) if self.model else LEADING_MODE
        )
        self.source_attrs = self._describe_source()
        self._earlier()

    def run(self) -> Run:
        snapshots = self.snapshots
        log.info("%s", snapshots.describe())
        if self.model and snapshots.size == 1 and not self._needs_modes:
            log.warning(
                "One value cannot tell a rise from a fall. Add coordinates with "
                "cnm_dask.derivative_coordinates or delay_coordinates."
            )
        plan = self.planned(present_resources())
        self.plan = replace(plan, held_by=None)  # for later uses of the source, which are lazy
        with ExitStack() as stack:
            work, checkpoints = None, Checkpoints()
            scratch: Scratch | Location | None = self.scratch
            if self.store:
                work = stack.enter_context(workspace(self.store))
                keeping = resumable(work, self._identity(plan), self.scratch, snapshots.nbytes)
                checkpoints, staging = stack.enter_context(keeping)
                scratch = Scratch(staging, self._reserved_bytes)
            sources = [path for source in self.sources for path in source.files]
            require_access(sources, [work.folder, staging] if work else [])
            blocks = stack.enter_context(closing(Blocks(snapshots, plan, scratch)))
            try:
                run = self._learn(blocks, checkpoints)
            except DropoutError as error:
                raise InputError(f"{error} In all, {count_dropouts(blocks)}.") from None
            if work:
                run = publish_run(work, run)
            else:
                fields = {name: group for name, group in run.groups.items() if holds_fields(name)}
                run = run.with_groups(held_in_memory(fields))
        warn_of_dominance(run)
        return run

    def planned(self, resources: Resources) -> Plan:
        """Raises if the memory or the disk will not do."""
        single = self.settings.precision == "single"
        plan = plan_pod(self.snapshots, resources, self.settings.rank, single)
        if self.settings.rank is None and plan.seconds > _LONG_SECONDS and not self._earlier():
            _advise_a_rank(plan, plan_pod(self.snapshots, resources, _ADVISED_RANK, single))
        # What an interrupted run has staged is no longer free, but is not needed again.
        if self.store and not has_unfinished_work(self.store):
            require_disk(self.store, self.output_bytes)
            self.rounds(plan)
        return plan

    def rounds(self, plan: Plan) -> list[Round]:
        if not (plan.staged and self.store) or has_unfinished_work(self.store):
            return [whole_round(self.snapshots, plan)]
        return staging_rounds(
            self.snapshots, plan, self.scratch or self.store, self._reserved_bytes
        )

    @property
    def _reserved_bytes(self) -> int:
        return self.output_bytes if on_one_disk(self.scratch or self.store, self.store) else 0

    @property
    def output_bytes(self) -> int:
        """With "auto" or another clusterer, the centroids are left out."""
        count, size = self.snapshots.count, self.snapshots.size
        rank = min(count, size, self.settings.rank or count)
        fields = 1 + min(rank, self.settings.n_modes) + len(removed_terms(self.snapshots))
        if self.model and self.model.clusterer is None and self.model.n_clusters != AUTO:
            fields += int(self.model.n_clusters)
        return 8 * (fields * size + count * rank * (2 if self.model else 1))

    def _records(self, data: Any) -> list[Any]:
        return [data]

    def _identity(self, plan: Plan) -> str | None:
        settings = recorded(self.settings)
        if self.source_attrs["listing"] is None or settings["weights"] == ARRAY_WEIGHTS:
            return None
        pod = pod_settings(settings)
        plans = (plan, plan.fallback) if plan.fallback else (plan,)
        layouts = [(own.route, own.fields, own.bands) for own in plans]
        return repr((__version__, self.source_attrs, pod, layouts))

    def _learn(self, blocks: Blocks, checkpoints: Checkpoints) -> Run:
        settings, earlier = self.settings, self._earlier()
        dropouts = mend(blocks, settings.missing)
        series = self._read_component(blocks)
        listing = self.source_attrs["listing"]
        decomposition = earlier.decomposition(listing, blocks) if earlier else None
        if decomposition is None:
            decomposition, earlier = (
                decompose(blocks, settings.scale, settings.rank, checkpoints),
                None,
            )
        if settings.scale == "none":
            _warn_of_unequal_sizes(decomposition.variances)
        run = Run({})
        recipe = self._find(run, decomposition, series, earlier, checkpoints)
        source = self.source_attrs | {"content": f"{decomposition.digest:016x}"}
        if dropouts:
            source |= {"missing_values": dropouts.values, "missing_points": dropouts.points}
        stored = plain(recorded(settings) | {"n_modes": self.n_modes})
        run = run.with_groups(spatial_fields(blocks, decomposition, settings.scale, recipe))
        run.mesh = self.snapshots.mesh or run.mesh
        identity = repr((source["content"], stored, run.time_step)).encode()
        labels = np.asarray(run.clusters.get("label"), float)
        model_id = xxhash.xxh3_64_hexdigest(identity + labels.tobytes())
        run.attrs = {"settings": stored, "source": source, "model_id": model_id}
        if self.model and self._needs_modes:
            add_bounds(run, blocks, recipe, is_wanted=self.model.bounds == AUTO)
        if self.model:
            run.simulations["default"] = run.simulator.simulate(seed=self.model.random_state)
        return run

    def _find(
        self,
        run: Run,
        decomposition: Decomposition,
        series: np.ndarray | None,
        earlier: Earlier | None,
        checkpoints: Checkpoints,
    ) -> Recipe:
        """Fill in the groups that need no further pass, and say how to make the fields.

        `earlier` is the run whose POD is being reused.
        """
        coefficients, labels = decomposition.coefficients, None
        run.pod = pod_group(decomposition, self.snapshots.timeline)
        record = (coefficients, decomposition.total_energy, self.snapshots.timeline)
        run.pod.attrs["cycle_shares"] = cycle_shares(*record)
        if isinstance(self.snapshots, Anomalies) and self.snapshots.cycle.period:
            run.pod.attrs["cycle_period"] = self.snapshots.cycle.period
        if earlier:
            run.selection = earlier.selection_for(self.model)
        self._settle_modes(run, earlier)
        if self.model:
            series = self.component.of_modes(coefficients) if series is None else series
            signal = Signal(self.component.name, self.component.units, series, self.model.threshold)
            learn(run, self.model, self.n_modes, signal, checkpoints)
            labels = run.clusters["label"].values
        return Recipe.of_record(coefficients, self.n_modes, labels)

    def _settle_modes(self, run: Run, earlier: Earlier | None) -> None:
        kept = earlier.run.settings["n_modes"] if earlier and not self.overwrite else 0
        self.n_modes = least = max(self.settings.n_modes, kept)
        if self.model and self._needs_modes:
            wanted = modes_to_resolve(run.pod, self.model.resolve, least, self.snapshots)
            self.n_modes = max(least, wanted)
            if self.store:
                require_disk(self.store, 8 * wanted * self.snapshots.size)

    @property
    def _needs_modes(self) -> bool:
        return self.model is not None and KINDS[self.model.dynamics].is_continuous

    def _read_component(self, blocks: Blocks) -> np.ndarray | None:
        series = self.component.read(blocks)
        if series is None or not np.isnan(series).all():
            return series
        if self.model and self.model.component is not None:
            raise InputError(f"The component {self.component.name} is masked. Choose another.")
        self.component = LEADING_MODE
        return None

    def _require_enough_snapshots(self) -> None:
        count = self.snapshots.count
        if count < 2:
            raise InputError("The source has a single snapshot. Check the time axis (`time_dim=`).")
        if not self.model:
            return
        if (longest := np.bincount(self.snapshots.timeline.trajectory).max()) < 3:
            raise InputError(
                f"Each source or season is a trajectory of its own, and the longest has {longest} "
                "snapshot(s). If each file is one snapshot, say so with `time_dim='files'`."
            )
        if self._needs_modes and count < _FEWEST_FOR_LOCAL:
            raise InputError(
                f"Local dynamics hold parts of the record out, and need {_FEWEST_FOR_LOCAL} "
                f"snapshots, not {count}. Use a longer record, or `dynamics='network'`."
            )
        if self.model.max_lag is not None:
            times = self.snapshots.timeline
            record = Trajectories(times.elapsed, times.elapsed, times.trajectory, times.step)
            record.lag_count(self.model.max_lag)  # raises if the lag does not fit
        n_clusters = self.model.n_clusters
        if self.model.clusterer is None and n_clusters != AUTO and int(n_clusters) > count:
            raise InputError(
                f"The record has only {count} snapshots along {self.snapshots.time_dim!r}, too few "
                f"for {n_clusters} clusters. Use fewer clusters, or check the time axis."
            )
        if self.model.clusterer is None and n_clusters != AUTO:
            modes = min(count, self.snapshots.size, self.model.rank or count)
            require_affordable(int(n_clusters), count, modes)

    def _describe_source(self) -> dict[str, Any]:
        snapshots = self.snapshots
        return {
            "names": [source.name for source in self.sources if source.name],
            "per_file": self.sources[0].per_file,
            "listing": listing_digest(self.sources),
            "reading": READING,
            "snapshots": snapshots.count,
            "time_dim": snapshots.time_dim,
            "ensemble_dim": snapshots.ensemble_dim,
            "is_stamped": snapshots.timeline.is_stamped,
            "fields": {
                field.name: {
                    "source_name": field.source_name,
                    "dims": list(field.parts[0].dims),
                    "shape": list(field.shape),
                    "dtype": field.dtype.name,
                }
                for field in snapshots.fields
            },
        }

    def _earlier(self) -> Earlier | None:
        return Earlier.at(self.store, self.settings, self.source_attrs, self.overwrite)


def _advise_a_rank(lossless: Plan, leading: Plan) -> None:
    if 2 * leading.seconds < lossless.seconds:
        log.warning(
            "The lossless POD will take %s. With `rank=%d` the leading modes would take %s.",
            *(in_words(lossless.seconds), _ADVISED_RANK, in_words(leading.seconds)),
        )


def _warn_of_unequal_sizes(variances: dict[str, float]) -> None:
    varying = sorted((variance**0.5, name) for name, variance in variances.items() if variance > 0)
    (least, small), (most, large) = varying[0], varying[-1]
    if most > _UNEQUAL_RATIO * least:
        log.warning(
            "%r varies %.0f times as much as %r, which will hardly count. Leave one out with "
            "`variables=`, or use `scale='variable'`.",
            *(large, most / least, small),
        )


def pod_group(decomposition: Decomposition, timeline: Timeline) -> xr.Dataset:
    energy = decomposition.energy
    return xr.Dataset(
        {
            "coefficients": (("time", "mode"), decomposition.coefficients),
            "elapsed": ("time", timeline.elapsed),
            "energy": ("mode", energy),
            "total_energy": decomposition.total_energy,
            "residual": decomposition.residual,
        },
        coords=timeline.coords() | {"mode": np.arange(len(energy))},
        attrs={
            "time_step": timeline.step,
            "time_unit": timeline.clock.unit,
            "variances": decomposition.variances,
        },
    )


def held_in_memory(fields: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Without a store, small fields come to the driver and large ones stay on the workers."""
    scheduler = collection_scheduler()
    if sum(group.nbytes for group in fields.values()) <= _LOADED_BYTES:
        (fields,) = dask.compute(fields, scheduler=scheduler)
    else:
        fields = dict(zip(fields, dask.persist(*fields.values(), scheduler=scheduler), strict=True))
        # Staged files must outlast the tasks that read them.
        dask.compute([group.count() for group in fields.values()], scheduler=scheduler)
    return fields
