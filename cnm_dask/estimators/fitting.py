"""One fit from start to end: sources, POD, clusters, network, fields, store."""

import logging
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
import xxhash

from cnm_dask._version import __version__
from cnm_dask.base.checkpoints import Checkpoints
from cnm_dask.base.paths import Location, PathLike, locate
from cnm_dask.base.scratch import Scratch, on_one_disk, require_disk
from cnm_dask.errors import InputError
from cnm_dask.execution import memory_per_task
from cnm_dask.execution.preflight import require_access
from cnm_dask.pod import decompose
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.cost import Round, staging_rounds, whole_round
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.dropouts import count_dropouts, mend
from cnm_dask.pod.kernels import DropoutError
from cnm_dask.pod.plan import Plan, plan_pod
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.run import FIELD_GROUPS, Run
from cnm_dask.simulation import simulate
from cnm_dask.snapshots import Timeline, prepare_records
from cnm_dask.snapshots.weights import ARRAY_WEIGHTS
from cnm_dask.sources import listing_digest, open_sources
from cnm_dask.store.output import has_unfinished_work, require_apart, workspace
from cnm_dask.store.resuming import resumable
from cnm_dask.store.runs import publish_run
from cnm_dask.store.writing import plain
from cnm_dask.validation.measures import Signal
from cnm_dask.validation.record import Record
from cnm_dask.workflows.component import LEADING_MODE, parse_component
from cnm_dask.workflows.learning import learn
from cnm_dask.workflows.reuse import Earlier
from cnm_dask.workflows.settings import AUTO, DECISIVE, ModelSettings, PodSettings, recorded

log = logging.getLogger(__name__)

_LOADED_BYTES = 200_000_000
_UNEQUAL_RATIO = 30


@dataclass(frozen=True)
class Findings:
    """The groups that need no further pass over the source, and how to make the fields."""

    groups: dict[str, xr.Dataset]
    recipe: Recipe
    labels: np.ndarray | None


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
        self.store = None if store is None else locate(store, storage_options)
        self.scratch = None if scratch is None else locate(scratch, storage_options)
        records = [open_sources(d, settings.time_dim, storage_options) for d in self._records(data)]
        self.sources = [source for sources in records for source in sources]
        if self.store:
            require_apart(self.store, (path for source in self.sources for path in source.files))
        self.snapshots = prepare_records(records, settings._selection())
        self._require_enough_snapshots()
        self.component = (
            parse_component(self.model.component, self.snapshots) if self.model else LEADING_MODE
        )
        self.source_attrs = self._describe_source()
        self._earlier()

    def run(self) -> Run:
        snapshots, memory = self.snapshots, memory_per_task()
        log.info("%s", snapshots.describe())
        if self.model and snapshots.size == 1:
            log.warning(
                "One value cannot tell a rise from a fall. Add coordinates with "
                "cnm_dask.derivative_coordinates or delay_coordinates."
            )
        if self.model and self.store and (self.model.rank or 0) > self.model.n_modes:
            log.info("To forecast from this store later, it will need --modes %d.", self.model.rank)
        self.plan = plan = self.planned(memory)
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
            return publish_run(work, run) if work else _held_in_memory(run)

    def planned(self, memory: int) -> Plan:
        """The plan for `memory` bytes per task. Raises if that or the disk will not do."""
        plan = plan_pod(self.snapshots, memory, self.settings.rank)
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
        fields = 1 + min(rank, self.settings.n_modes)
        if self.model and self.model.clusterer is None and self.model.n_clusters != AUTO:
            fields += int(self.model.n_clusters)
        return 8 * (fields * size + count * rank * (2 if self.model else 1))

    def _records(self, data: Any) -> list[Any]:
        return [data]

    def _identity(self, plan: Plan) -> str | None:
        settings = recorded(self.settings)
        if self.source_attrs["listing"] is None or settings["weights"] == ARRAY_WEIGHTS:
            return None
        pod = [settings[name] for name in DECISIVE]
        return repr((__version__, self.source_attrs, pod, plan.route, plan.fields, plan.bands))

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
        found = self._find(decomposition, series, earlier, checkpoints)
        source = self.source_attrs | {"content": f"{decomposition.digest:016x}"}
        if dropouts:
            source |= {"missing_values": dropouts.values, "missing_points": dropouts.points}
        stored = plain(recorded(settings) | {"n_modes": self._modes_to_store(earlier)})
        groups = found.groups | spatial_fields(blocks, decomposition, settings.scale, found.recipe)
        if self.snapshots.mesh is not None:
            groups["mesh"] = self.snapshots.mesh
        identity = repr((source["content"], stored, groups["pod"].attrs["time_step"])).encode()
        model_id = xxhash.xxh3_64_hexdigest(identity + np.asarray(found.labels, float).tobytes())
        run = Run({"settings": stored, "source": source, "model_id": model_id}, groups)
        if self.model:
            groups["simulations/default"] = simulate(
                run, interpolation=self.model.interpolation, seed=self.model.random_state
            )
        return run

    def _find(
        self,
        decomposition: Decomposition,
        series: np.ndarray | None,
        earlier: Earlier | None,
        checkpoints: Checkpoints,
    ) -> Findings:
        """`earlier` is the run whose POD is being reused."""
        coefficients, labels = decomposition.coefficients, None
        groups = {"pod": pod_group(decomposition, self.snapshots.timeline)}
        if earlier and "selection" in earlier.run.groups:
            groups["selection"] = earlier.run.groups["selection"]
        if self.model:
            series = self.component.of_modes(coefficients) if series is None else series
            signal = Signal(self.component.name, self.component.units, series, self.model.threshold)
            selection = earlier.selection_for(self.model) if earlier else None
            learned = learn(groups["pod"], self.model, signal, selection, checkpoints)
            labels, groups = learned.labels, groups | learned.groups
        recipe = Recipe.of_record(coefficients, self._modes_to_store(earlier), labels)
        return Findings(groups, recipe, labels)

    def _modes_to_store(self, earlier: Earlier | None) -> int:
        kept = earlier.run.attrs["settings"]["n_modes"] if earlier and not self.overwrite else 0
        return max(self.settings.n_modes, kept)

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
            raise InputError("The source has a single snapshot. Check the time axis (--time-dim).")
        if not self.model:
            return
        if (longest := np.bincount(self.snapshots.timeline.trajectory).max()) < 3:
            raise InputError(
                f"Each source is a trajectory of its own, and the longest has {longest} "
                "snapshot(s). If each file is one snapshot, say so with --time-dim files."
            )
        if self.model.max_lag is not None:
            times = self.snapshots.timeline
            record = Record(times.elapsed, times.elapsed, times.trajectory, times.step)
            record.lag_count(self.model.max_lag)  # raises if the lag does not fit
        n_clusters = self.model.n_clusters
        if self.model.clusterer is None and n_clusters != AUTO and int(n_clusters) > count:
            raise InputError(
                f"The record has only {count} snapshots along {self.snapshots.time_dim!r}, too few "
                f"for {n_clusters} clusters. Use fewer clusters, or check the time axis."
            )

    def _describe_source(self) -> dict[str, Any]:
        snapshots = self.snapshots
        return {
            "names": [source.name for source in self.sources if source.name],
            "per_file": self.sources[0].per_file,
            "listing": listing_digest(self.sources),
            "snapshots": snapshots.count,
            "time_dim": snapshots.time_dim,
            "ensemble_dim": snapshots.ensemble_dim,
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


def _warn_of_unequal_sizes(variances: dict[str, float]) -> None:
    varying = sorted((variance**0.5, name) for name, variance in variances.items() if variance > 0)
    (least, small), (most, large) = varying[0], varying[-1]
    if most > _UNEQUAL_RATIO * least:
        log.warning(
            "%r varies %.0f times as much as %r, which will hardly count. Leave one out with "
            "--variables, or use --scale variable.",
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


def _held_in_memory(run: Run) -> Run:
    """Without a store, small fields come to the driver and large ones stay on the workers."""
    fields = {name: run.groups[name] for name in FIELD_GROUPS if name in run.groups}
    if sum(group.nbytes for group in fields.values()) <= _LOADED_BYTES:
        (fields,) = dask.compute(fields)
    else:
        fields = dict(zip(fields, dask.persist(*fields.values()), strict=True))
        # Staged files must outlast the tasks that read them.
        dask.compute([group.count() for group in fields.values()])
    return Run(run.attrs, run.groups | fields)
