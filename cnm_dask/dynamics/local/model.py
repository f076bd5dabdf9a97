"""Local dynamics behind the common interface. `dynamics/interface.py` documents the methods."""

import logging
from collections.abc import Sequence
from copy import copy
from datetime import timedelta
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from cnm_dask.data.calendars import YEAR_DAYS, calendar_of
from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.catalog import LEAST_SPAN, Catalog
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.linear.folds import forecast_horizon
from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.members import Members
from cnm_dask.dynamics.local.search import best_model
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.state import LocalState
from cnm_dask.dynamics.local.storage import model_as_dataset, model_from_dataset, stored_catalog
from cnm_dask.dynamics.modal import ModalDynamics, search_seed, warn_if_uneven
from cnm_dask.dynamics.monthly_stamps import months_per_step
from cnm_dask.dynamics.novelty import COMPARED_MODES, LEAST_NOVELTY, Novelty
from cnm_dask.dynamics.segments import SegmentedPath
from cnm_dask.runtime.progress import report_progress

log = logging.getLogger(__name__)


class LocalDynamics(ModalDynamics):
    title: ClassVar[str] = "local dynamics"

    def __init__(self, training: Training, catalog: Catalog, model: LocalModel) -> None:
        """`catalog` is the record as it is. The model's own may be standardised by season."""
        super().__init__(training, catalog, model.design.past)
        self.model = model
        self._maker = self._path_maker(model)

    @classmethod
    def learn(cls, training: Training) -> Self:
        record = training.record
        warn_if_uneven(record)
        if (span := record.chronology.span) < LEAST_SPAN:
            log.warning(
                "The members are alike and cover only %.0f steps, too few to hold out by time. "
                "Local dynamics hold out members instead, which may flatter them.",
                span,
            )
        catalog = Catalog.of_record(record, training.settings["n_modes"])
        seed = search_seed(training)
        progress = partial(report_progress, "Local dynamics")
        progress(0.0)
        dynamics = cls(
            training, catalog, best_model(catalog, seed, progress, _seasons(training, catalog))
        )
        progress(1.0)
        log.info("Chose %s", dynamics.describe())
        return dynamics

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        catalog = stored_catalog(stored, training.pod)
        return cls(training, catalog, model_from_dataset(stored, catalog))

    def to_dataset(self) -> xr.Dataset:
        return model_as_dataset(self.model, self.training.record)

    def refitted(self, training: Training) -> Self:
        catalog = Catalog.of_record(training.record, self._modes)
        seasons = self.model.seasons
        standardised = seasons.standardised_catalog(catalog) if seasons else catalog
        model = Fitter(standardised, search_seed(training), seasons).fit(self.model.design)
        return type(self)(training, catalog, model.with_gain(self.model.gain))

    def describe(self) -> str:
        text = self.model.design.describe()
        return f"{text}, {self.model.seasons.describe()}" if self.model.seasons else text

    def start(self, observed: Observed, members: int, seed: np.random.SeedSequence) -> Members:
        time = self._start_time(observed.time)
        known = self._standardised(self._recent_states(observed), time)
        # Spawning changes a seed, and the same one must give the same members again.
        return Members(self.model, self._state_after(known, copy(seed).spawn(members), time))

    def advance(self, state: Members, steps: int, inputs: np.ndarray | None = None) -> Members:
        if inputs is not None:
            raise ValueError("These dynamics were learned without inputs, and take none.")
        return state.advanced(steps)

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
        if start is None:
            # This trajectory may have begun in another season, for which it is standardised.
            pieces = self.model.catalog.pieces
            known = pieces[member % len(pieces)][:1]
        elif start.products is None:
            recorded = self._labelled.ending_in(
                start.labels, stream.spawn(1)[0], self._seasons_from(time)
            )
            known = self._standardised(recorded, time)
        else:
            known = self._standardised(self._recent_states(start), time)
        return self._maker.path(self._state_after(known, [stream], time), duration)

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        state = self.start(recent, members, seed).state
        singles = (state.select(slice(member, member + 1)) for member in range(members))
        paths = [self._maker.path(single, horizon) for single in singles]
        known_steps = len(self._recent_states(recent))
        return Continuation(paths, known_steps, min(known_steps, len(recent.labels)))

    def own_measures(self, paths: Sequence[SegmentedPath]) -> dict[str, Any]:
        catalog = self._catalog
        compared_modes = self.points[:, :COMPARED_MODES]
        simulated = []
        for path in paths:
            times = np.arange(min(path.steps + 1, len(catalog.states))) * self._step
            simulated.append(path.through(compared_modes, times))
        novelty = Novelty(catalog, forecast_horizon(catalog))(simulated)
        return {"novelty": novelty, "replays": novelty < LEAST_NOVELTY}

    def _standardised(self, states: np.ndarray, time: float) -> np.ndarray:
        """The last states in the model's own scale. They lie a step apart, and end at `time`."""
        states = states[-self.model.design.past :]
        seasons = self.model.seasons
        if not seasons:
            return states
        phases = seasons.phase_after(seasons.phase_at(time), np.arange(1 - len(states), 1))
        return seasons.standardised(states, phases)

    def _seasons_from(self, time: float) -> np.ndarray | None:
        """How far each recorded snapshot lies from the season of `time`, in cycles."""
        if not self.model.seasons:
            return None
        return np.abs(
            (self.model.transitions.phase - self.model.seasons.phase_at(time) + 0.5) % 1 - 0.5
        )

    def _state_after(
        self, known: np.ndarray, seeds: list[np.random.SeedSequence], time: float
    ) -> LocalState:
        """A member for each seed. `known` holds standardised states, which end at `time`."""
        random_keys, draws = np.array([seed.generate_state(2, np.uint64) for seed in seeds]).T
        return self.model.start(
            self.model.transitions.completer.complete(known, draws), random_keys, time
        )


def _seasons(training: Training, catalog: Catalog) -> Seasons | None:
    """The seasonal means and amplitudes, if a cycle was removed."""
    if not training.cycle_period:
        return None
    stamps = training.pod["time"].values
    step = training.pod.attrs["time_step"]
    # A step of a monthly record is a calendar month, though its mean is 31 days in winters alone.
    if months := months_per_step(stamps, training.pod["trajectory"].values):
        days = months * YEAR_DAYS[calendar_of(stamps) or "standard"] / 12
        step = Clock(training.pod.attrs["time_unit"]).span(timedelta(days=days))
    return Seasons.of_moments(catalog, training.cycle_period, training.cycle_period / step)
