"""One fit from start to end: sources, POD, clusters, dynamics, fields, store.

This module only puts the stages in order, and plans their memory and disk.
"""

import logging
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from cnm_dask.__about__ import __version__
from cnm_dask.data.anomalies import Anomalies, anomalies_of, only, removed_terms
from cnm_dask.data.input_sources import as_cases, open_records
from cnm_dask.data.prepare import Excerpt, prepare_records
from cnm_dask.data.sources import Source
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.errors import InputError
from cnm_dask.fitting.advice import (
    LONG_SECONDS,
    advise_a_rank,
    cycle_findings,
    warn_of_unequal_sizes,
)
from cnm_dask.fitting.bounds import add_bounds
from cnm_dask.fitting.component import LEADING_MODE, parse_component
from cnm_dask.fitting.dominance import warn_of_dominance
from cnm_dask.fitting.mode_count import modes_to_resolve
from cnm_dask.fitting.model_stages import MODEL_LIBRARIES, learn
from cnm_dask.fitting.requirements import (
    require_dynamics_for_inputs,
    require_enough_snapshots,
    require_usable_inputs,
)
from cnm_dask.fitting.results import (
    describe_source,
    held_in_memory,
    inputs_group,
    local_paths,
    model_id,
    pod_group,
    timeline_digest,
)
from cnm_dask.fitting.reuse import Earlier
from cnm_dask.pod import decompose
from cnm_dask.pod.bad_values import DropoutError
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.cost import Round, staging_rounds, whole_round
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.dropouts import EmptySnapshotsError, explained, mend
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.routes import plan_pod
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.imports import imported_meanwhile
from cnm_dask.runtime.paths import Location, PathLike, locate
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.resources import Resources, present_resources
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
        self.settings = settings
        self.overwrite = overwrite
        self.model = settings if isinstance(settings, ModelSettings) else None
        if self.model and self.model.resolve is not None and not self._needs_modes:
            raise InputError("`resolve=` belongs to `dynamics='local'`. Add that, or leave it.")
        self.store = None if store is None else locate(store, storage_options)
        self.scratch = None if scratch is None else locate(scratch, storage_options)
        records, self.input_names = self._open(data, storage_options)
        self.sources = [source for sources in records for source in sources]
        if self.store:
            require_apart(self.store, self._source_files)
        excerpt = Excerpt.of(settings, self.input_names)
        self._record = prepare_records(records, excerpt)
        self.snapshots = anomalies_of(self._record, settings)
        if self.model:
            require_usable_inputs(self.snapshots)
            self.model.max_lag = self.snapshots.timeline.clock.span(self.model.max_lag)
        require_enough_snapshots(self.snapshots, self.model)
        self.component = (
            parse_component(self.model.component, self.snapshots) if self.model else LEADING_MODE
        )
        self.source_attrs = describe_source(self.sources, self.snapshots)
        self.source_attrs["paths"] = local_paths(data)
        timeline = self.snapshots.timeline
        if self.input_names and timeline.trajectory.any() and self.source_attrs["listing"]:
            # Cases and conditions divide the same files, which may then give other snapshots.
            self.source_attrs["listing"] += f" in cases of {list(map(len, records))}"
            self.source_attrs["listing"] += f" at times {timeline_digest(timeline)}"
        self._earlier()  # raises if the store must not be replaced

    def run(self) -> Run:
        """Do the work, and write the result to the store if there is one."""
        snapshots = self.snapshots
        log.info("%s", snapshots.describe())
        if self.model and snapshots.size == 1 and not self._needs_modes:
            log.warning(
                "One value cannot tell a rise from a fall. Add coordinates with "
                "cnm_dask.derivative_coordinates or delay_coordinates."
            )
        try:
            run = self._plan_and_run()
        except EmptySnapshotsError as error:
            self._keep_only(error.kept)
            run = self._plan_and_run()
        warn_of_dominance(run)
        return run

    def _keep_only(self, kept: np.ndarray) -> None:
        """`kept` is a mask over the snapshots that are read, which are all if a cycle is fitted."""
        read = self._record if isinstance(self.snapshots, Anomalies) else self.snapshots
        self.snapshots = anomalies_of(only(read, kept), self.settings)
        require_enough_snapshots(self.snapshots, self.model)
        self.source_attrs["empty_snapshots"] = int(np.count_nonzero(~kept))

    def _plan_and_run(self) -> Run:
        plan = self.planned(present_resources())
        self.plan = replace(plan, held_by=None)  # for later uses of the source, which are lazy
        return self._run_to_store(plan, self.store) if self.store else self._run_in_memory(plan)

    def _run_to_store(self, plan: Plan, store: Location) -> Run:
        identity = self._resumption_key(plan)
        with (
            workspace(store) as work,
            resumable(work, identity, self.scratch, self.snapshots.nbytes) as (
                checkpoints,
                staging,
            ),
        ):
            scratch = Scratch(staging, self._reserved_bytes)
            require_access(self._source_files, [work.folder, staging])
            with closing(Blocks(self.snapshots, plan, scratch)) as blocks:
                return publish_run(work, self._learn(blocks, checkpoints))

    def _run_in_memory(self, plan: Plan) -> Run:
        require_access(self._source_files, [])
        with closing(Blocks(self.snapshots, plan, self.scratch)) as blocks:
            run = self._learn(blocks, Checkpoints())
            fields = {name: group for name, group in run.groups.items() if holds_fields(name)}
            return run.with_groups(held_in_memory(fields))

    def planned(self, resources: Resources) -> Plan:
        """Raises if the memory or the disk will not do."""
        single = self.settings.precision == "single"
        plan = plan_pod(self.snapshots, resources, self.settings.rank, single)
        if self.settings.rank is None and plan.seconds > LONG_SECONDS and not self._earlier():
            advise_a_rank(self.snapshots, plan, resources, single)
        # What an interrupted run has staged is no longer free, but is not needed again.
        if self.store and not has_unfinished_work(self.store):
            require_disk(self.store, self.output_bytes)
            self.rounds(plan)
        return plan

    def rounds(self, plan: Plan) -> list[Round]:
        """The parts in which the source is staged. There are several if the disk is short."""
        if not (plan.staged and self.store) or has_unfinished_work(self.store):
            return [whole_round(self.snapshots, plan)]
        return staging_rounds(
            self.snapshots, plan, self.scratch or self.store, self._reserved_bytes
        )

    @property
    def _reserved_bytes(self) -> int:
        """The room that staging must leave for the store."""
        return self.output_bytes if on_one_disk(self.scratch or self.store, self.store) else 0

    @property
    def output_bytes(self) -> int:
        """About the size of the store. With "auto" or another clusterer, less the centroids."""
        count = self.snapshots.count
        size = self.snapshots.size
        rank = min(count, size, self.settings.rank or count)
        fields = 1 + min(rank, self.settings.n_modes) + len(removed_terms(self.snapshots))
        if self.model and self.model.clusterer is None and self.model.n_clusters != AUTO:
            fields += int(self.model.n_clusters)
        paths = 2 if self.model else 1  # the record's, and that of the default simulation
        return 8 * (fields * size + count * rank * paths)

    @property
    def _source_files(self) -> list[Any]:
        return [path for source in self.sources for path in source.files]

    def _open(
        self, data: Any, storage_options: dict[str, Any] | None
    ) -> tuple[list[list[Source]], list[str]]:
        """The sources of each record that shares the POD, and the names of their inputs."""
        if self.model:
            require_dynamics_for_inputs(self.model, has_cases=None not in as_cases(data))
        return open_records(data, self.settings, storage_options)

    def _resumption_key(self, plan: Plan) -> str | None:
        """What an interrupted run must share with this one to be taken up. None if unknowable."""
        settings = recorded(self.settings)
        if self.source_attrs["listing"] is None or settings["weights"] == ARRAY_WEIGHTS:
            return None
        candidates = (plan, plan.fallback) if plan.fallback else (plan,)
        layouts = [(candidate.route, candidate.fields, candidate.bands) for candidate in candidates]
        return repr((__version__, self.source_attrs, pod_settings(settings), layouts))

    def _learn(self, blocks: Blocks, checkpoints: Checkpoints) -> Run:
        """The whole run, with its fields still lazy."""
        try:
            return self._stages(blocks, checkpoints)
        except DropoutError as error:
            raise explained(error, blocks) from None

    def _stages(self, blocks: Blocks, checkpoints: Checkpoints) -> Run:
        settings = self.settings
        earlier = self._earlier()
        with imported_meanwhile(MODEL_LIBRARIES if self.model else ()):
            dropouts = mend(blocks, settings.missing, can_restart=True)
            series = self._read_component(blocks)
            listing = self.source_attrs["listing"]
            decomposition = earlier.decomposition(listing, blocks) if earlier else None
            if decomposition is None:
                earlier = None
                decomposition = decompose(blocks, settings.scale, settings.rank, checkpoints)
        if settings.scale == "none":
            warn_of_unequal_sizes(decomposition.variances)

        run = Run({})
        recipe = self._find(run, decomposition, series, earlier, checkpoints)
        run = run.with_groups(spatial_fields(blocks, decomposition, settings.scale, recipe))
        run.mesh = self.snapshots.mesh or run.mesh

        content = f"{decomposition.digest:016x}"
        source = self.source_attrs | {"content": content}
        if dropouts:
            source |= {"missing_values": dropouts.values, "missing_points": dropouts.points}
        stored = plain(recorded(settings) | {"n_modes": self.n_modes, "inputs": self.input_names})
        if not self.input_names:
            del stored["inputs"]  # the model's id is then that which earlier releases gave it
        run.attrs = {
            "settings": stored,
            "source": source,
            "model_id": model_id(run, stored, content),
        }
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
        coefficients = decomposition.coefficients
        timeline = self.snapshots.timeline
        run.pod = pod_group(decomposition, timeline)
        run.pod.attrs |= cycle_findings(decomposition, self.snapshots, self.settings.harmonics)
        if earlier:
            run.selection = earlier.selection_for(self.model)
        self._settle_modes(run, earlier)
        labels = None
        if self.model and self.snapshots.inputs is not None:
            run.inputs = inputs_group(self.snapshots.inputs, timeline)
        if self.model:
            series = self.component.of_modes(coefficients) if series is None else series
            signal = Signal(self.component.name, self.component.units, series, self.model.threshold)
            learn(run, self.model, self.n_modes, signal, checkpoints)
            labels = run.clusters["label"].values
        return Recipe.of_record(coefficients, self.n_modes, labels)

    def _settle_modes(self, run: Run, earlier: Earlier | None) -> None:
        """Set `n_modes`. A store that gains a model loses none of its modes."""
        stored = earlier.run.settings["n_modes"] if earlier and not self.overwrite else 0
        least = max(self.settings.n_modes, stored)
        self.n_modes = least
        if self.model and self._needs_modes:
            wanted = modes_to_resolve(run.pod, self.model.resolve, least, self.snapshots)
            self.n_modes = max(least, wanted)
            if self.store:
                require_disk(self.store, 8 * wanted * self.snapshots.size)

    @property
    def _needs_modes(self) -> bool:
        """Whether the model's fields are made of the stored modes."""
        return self.model is not None and KINDS[self.model.dynamics].is_continuous

    def _read_component(self, blocks: Blocks) -> np.ndarray | None:
        """Its values, or None for a mode. A default that is masked gives way to the first mode."""
        series = self.component.read(blocks)
        if series is None or not np.isnan(series).all():
            return series
        if self.model and self.model.component is not None:
            raise InputError(f"The component {self.component.name} is masked. Choose another.")
        self.component = LEADING_MODE
        return None

    def _earlier(self) -> Earlier | None:
        return Earlier.at(self.store, self.settings, self.source_attrs, self.overwrite)
