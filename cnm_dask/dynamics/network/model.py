"""The network as a kind of dynamics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.flights import CentroidDynamics, Flight
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.network.openings import Forecaster
from cnm_dask.dynamics.network.replay import copied_stretch, measure_replay
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import visit_starts


@dataclass(frozen=True)
class NetworkDynamics(CentroidDynamics):
    """A path is a random walk on the table, with flights from each centroid to the next."""

    title: ClassVar[str] = "the paper's network"
    walks_the_table: ClassVar[bool] = True
    table: Network

    @classmethod
    def learn(cls, training: Training) -> Self:
        record = training.labelled
        order = training.settings["order"]
        min_count = training.settings["min_count"]
        return cls(training, record.network(record.states, training.centroids, order, min_count))

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        return cls(training, Network.from_dataset(stored, training.centroids))

    def to_dataset(self) -> xr.Dataset:
        return self.table.to_dataset()

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> Flight:
        labels = None if start is None else start.labels.tolist()
        walk = self.table.walk(duration, start=labels, member=member, random_state=seed)
        return Flight(walk, self.training.settings["interpolation"])

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        assert recent.elapsed is not None
        labels = recent.labels
        walks, matched = self._forecaster.walks(labels, recent.elapsed, horizon, members, seed)
        paths = [Flight(walk, self.training.settings["interpolation"]) for walk in walks]
        first_used = visit_starts(labels)[-max(1, matched)]
        return Continuation(paths, matched, len(labels) - first_used)

    def warm_up(self, labels: np.ndarray) -> int:
        return visit_starts(labels)[: self.table.order][-1]

    def own_measures(self, paths: Sequence[Flight]) -> dict[str, Any]:
        record = self.training.labelled
        labels = record.split(record.states)
        replay = measure_replay(self.table, labels, self.training.record)
        mean_time = np.average(self.table.transition_time, weights=self.table.count)
        return {
            "time_delay": replay.history_length * mean_time,
            "deterministic_share": replay.deterministic_share,
            "known_history_share": replay.known_history_share,
            "copied_stretch": copied_stretch([path.visits for path in paths], labels),
            "replays": replay.replays,
        }

    @cached_property
    def _forecaster(self) -> Forecaster:
        record = self.training.labelled
        labels = record.split(record.states)
        return Forecaster(self.table, labels, record.split(record.elapsed), record.step)
