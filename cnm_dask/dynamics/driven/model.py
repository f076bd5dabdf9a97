"""Dynamics with inputs behind the common interface. `dynamics/interface.py` documents it."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.driven import storage
from cnm_dask.dynamics.driven.belief import DrivenBelief
from cnm_dask.dynamics.driven.fitted import DrivenState
from cnm_dask.dynamics.driven.learning import Findings, learned, refitted
from cnm_dask.dynamics.driven.members import Checkpoint, Drive, Members, Plant
from cnm_dask.dynamics.driven.pasts import Pasts
from cnm_dask.dynamics.driven.record import DrivenRecord, even_inputs, latest_inputs
from cnm_dask.dynamics.driven.scaling import InputScaling
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.linear.folds import forecast_horizon
from cnm_dask.dynamics.modal import ModalDynamics, search_seed, warn_if_uneven
from cnm_dask.dynamics.segments import SegmentedPath
from cnm_dask.runtime.progress import report_progress

log = logging.getLogger(__name__)


class DrivenDynamics(ModalDynamics):
    title: ClassVar[str] = "local dynamics"

    def __init__(
        self, training: Training, record: DrivenRecord, plant: Plant, findings: Findings
    ) -> None:
        super().__init__(training, record.catalog, plant.model.design.past)
        self._record = record
        self._plant = plant
        self._findings = findings
        self._pasts = Pasts(record, plant.model.design)
        # A trajectory's first input acted before it began.
        recorded = [np.roll(piece, -1, axis=0) for piece in even_inputs(training)]
        self._drive = Drive(plant, recorded, is_recorded=True)
        self._maker = self._path_maker(self._drive)

    @classmethod
    def learn(cls, training: Training) -> Self:
        warn_if_uneven(training.record)
        scaling = InputScaling.of(training)
        record = DrivenRecord.of(training, scaling, training.settings["n_modes"])
        progress = partial(report_progress, "Local dynamics")
        progress(0.0)
        energy = float(training.pod["total_energy"])
        model, findings = learned(record, energy, search_seed(training), progress)
        progress(1.0)
        scaling = replace(scaling, factor=scaling.factor * findings.input_acts)
        plant = Plant(model, scaling, training.pod.attrs["time_step"])
        dynamics = cls(training, record.only(findings.input_acts), plant, findings)
        log.info("Chose %s", dynamics.describe())
        return dynamics

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        plant, findings = storage.from_dataset(stored, training.pod.attrs["time_step"])
        record = DrivenRecord.of(training, plant.scaling, stored.sizes["mode"])
        return cls(training, record, plant, findings)

    def refitted(self, training: Training) -> Self:
        record = DrivenRecord.of(training, self._plant.scaling, self._modes)
        model = refitted(self._plant.model, record, search_seed(training))
        return type(self)(training, record, replace(self._plant, model=model), self._findings)

    def to_dataset(self) -> xr.Dataset:
        return storage.as_dataset(self._plant, self._findings)

    def describe(self) -> str:
        return self._plant.model.design.describe()

    @cached_property
    def time_scale(self) -> int:
        return max(forecast_horizon(self._catalog), self._plant.model.design.input_memory)

    def with_inputs(self, inputs: np.ndarray, warn: bool = False) -> Self:
        driven = copy(self)
        driven._drive = Drive(self._plant, [self._checked(inputs)], is_recorded=False, warns=warn)
        driven._maker = self._path_maker(driven._drive)
        return driven

    def inputs_of(self, member: int, steps: int) -> np.ndarray:
        return self._drive.inputs(member % len(self._drive.sequences), np.arange(steps))

    def start(self, observed: Observed, members: int, seed: np.random.SeedSequence) -> Members:
        time = self._start_time(observed.time)
        # Spawning changes a seed, and the same one must give the same members again.
        state = self._state_after(*self._observed(observed, time), copy(seed).spawn(members))
        return Members(self._plant, self._pasts.older_on_newest, state, time)

    def advance(self, state: Members, steps: int, inputs: np.ndarray | None = None) -> Members:
        if inputs is None or len(inputs) != steps:
            raise ValueError(f"These dynamics need a row of inputs for each of the {steps} steps.")
        return state.advanced(self._checked(inputs))

    def mean_paths(self, state: Members, sequences: np.ndarray) -> np.ndarray:
        return state.mean_paths(sequences)

    def belief(self, inputs: np.ndarray) -> DrivenBelief:
        return DrivenBelief.of(self._plant, self._pasts, inputs, self._start_time(None))

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> SegmentedPath:
        stream = np.random.SeedSequence(seed, spawn_key=(member,))
        time = self._start_time(time)
        sequence = member % len(self._drive.sequences)
        if start is None:
            known = self._opening(member, time)
        elif start.products is None:
            known = self._in_clusters(start.labels, stream.spawn(1)[0])
        else:
            known = self._observed(start, time)
        state = self._state_after(*known, [stream])
        return self._maker.path(Checkpoint(state, time, sequence), duration)

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        ensemble = self.start(recent, members, seed)
        assert recent.inputs is not None
        driven = self.with_inputs(recent.inputs[-1:]) if self._drive.is_recorded else self
        singles = (ensemble.state.select(slice(member, member + 1)) for member in range(members))
        paths = [
            driven._maker.path(Checkpoint(single, ensemble.first_time, 0), horizon)
            for single in singles
        ]
        known_steps = len(self._recent_states(recent))
        return Continuation(paths, known_steps, min(known_steps, len(recent.labels)))

    def own_measures(self, paths: Sequence[SegmentedPath]) -> dict[str, Any]:
        return storage.as_measures(self._findings)

    def _checked(self, inputs: np.ndarray) -> np.ndarray:
        inputs = np.array(inputs, dtype=float)
        count = self._record.inputs.shape[1]
        if inputs.shape[1:] != (count,) or not np.isfinite(inputs).all():
            raise ValueError(f"Inputs must be finite, with a row of {count} for each step.")
        return inputs

    def _observed(self, observed: Observed, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The last states and scaled inputs at the model's step. They end at `time`."""
        states = self._recent_states(observed)
        if observed.inputs is None or observed.elapsed is None:
            raise ValueError("A start needs the inputs that acted up to each snapshot.")
        count = self._plant.model.design.input_memory
        inputs = latest_inputs(self._checked(observed.inputs), observed.elapsed / self._step, count)
        return states, self._plant.scaled(inputs, time - self._step * len(inputs))

    def _opening(self, member: int, time: float) -> tuple[np.ndarray, np.ndarray]:
        """A trajectory's first snapshot. Under given inputs, one of the nearest conditions."""
        record = self._record
        rows = np.flatnonzero(record.catalog.steps_before == 0)
        if not self._drive.is_recorded:
            wanted = self._plant.scaled(self.inputs_of(member, 1), time)
            distances = ((record.inputs[rows] - wanted)[:, record.is_condition] ** 2).sum(axis=1)
            rows = rows[np.isclose(distances, distances.min())]
        return self._recorded(rows[member % len(rows)])

    def _in_clusters(
        self, labels: np.ndarray, seed: np.random.SeedSequence
    ) -> tuple[np.ndarray, np.ndarray]:
        row = self._labelled.row_ending_in(labels, seed, None)
        if row is None:
            return self._centroids[labels[-1:]], self._record.inputs[:0]
        return self._recorded(row)

    def _recorded(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and scaled inputs of a trajectory up to this row."""
        rows = slice(row - self._catalog.steps_before[row], row + 1)
        return self._catalog.states[rows], self._record.inputs[rows]

    def _state_after(
        self, states: np.ndarray, inputs: np.ndarray, seeds: list[np.random.SeedSequence]
    ) -> DrivenState:
        random_keys = np.concatenate([seed.generate_state(1, np.uint64) for seed in seeds])
        return DrivenState.of(states[-1], self._pasts.completed(states, inputs), random_keys)
