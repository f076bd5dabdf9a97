"""Dynamics with inputs, which give way to local dynamics if no input acts.

Local dynamics borrow whole recorded steps, and so model a system that is left to itself better than
a regression does. Naming an idle input must not cost that. Paths then come from them. Filters and
controllers, which step members themselves, still get the regression.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.driven.model import DrivenDynamics
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.local.model import LocalDynamics
from cnm_dask.dynamics.segments import SegmentedPath

# Of the names of the local model's variables, dimensions and attributes within `/driven`.
_PREFIX = "local_model_"


class DrivenUnlessIdle(DrivenDynamics):
    _local: LocalDynamics | None = None

    @classmethod
    def learn(cls, training: Training) -> Self:
        dynamics = super().learn(training)
        if not dynamics._findings.input_acts.any():
            dynamics._local = LocalDynamics.learn(training)
        return dynamics

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        dynamics = super().from_dataset(stored, training)
        local = stored[[name for name in stored if str(name).startswith(_PREFIX)]]
        if local:
            local = local.rename({name: name.removeprefix(_PREFIX) for name in _names(local)})
            local.attrs = {
                name.removeprefix(_PREFIX): value
                for name, value in stored.attrs.items()
                if name.startswith(_PREFIX)
            }
            dynamics._local = LocalDynamics.from_dataset(local, training)
        return dynamics

    def to_dataset(self) -> xr.Dataset:
        stored = super().to_dataset()
        if not self._local:
            return stored
        local = self._local.to_dataset()
        attrs = {_PREFIX + name: value for name, value in local.attrs.items()}
        local = local.rename({name: _PREFIX + name for name in _names(local)})
        return stored.assign(local.data_vars).assign_attrs(attrs)

    def describe(self) -> str:
        return self._local.describe() if self._local else super().describe()

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> SegmentedPath:
        sample = self._local.sample if self._local else super().sample
        return sample(duration, member, seed, start, time)

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        go_on = self._local.go_on if self._local else super().go_on
        return go_on(recent, horizon, members, seed)

    def warm_up(self, labels: np.ndarray) -> int:
        return self._local.warm_up(labels) if self._local else super().warm_up(labels)

    def held_bytes(self, duration: float) -> float:
        return self._local.held_bytes(duration) if self._local else super().held_bytes(duration)

    def own_measures(self, paths: Sequence[SegmentedPath]) -> dict[str, Any]:
        measures = super().own_measures(paths)
        return measures | self._local.own_measures(paths) if self._local else measures


def _names(group: xr.Dataset) -> list[str]:
    return [str(name) for name in (*group.variables, *group.dims)]
