"""What every kind of dynamics can do. Simulation, forecasts, skill and validation use no more.

A path is a weighted sum of *stored fields*: the centroids, or the modes if `is_continuous`.
All kinds give whole paths. Those with a continuous state can also be stepped:

    state = dynamics.start(observed, members, seed)
    state = dynamics.advance(state, steps)
    state = state.with_coefficients(corrected)

A model with inputs is also told what drives it. Inputs are in the record's units, as (step, input),
and a row acts up to the end of its step:

    path = dynamics.with_inputs(inputs).sample(duration, member, seed)
    state = dynamics.advance(state, steps, inputs)

A feedback loop follows one real plant, and plans on the model's mean step:

    belief = dynamics.belief(inputs)
    belief = belief.advanced(inputs).observed(coefficients)
    path = belief.path(inputs_to_come)
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr

from cnm_dask.dynamics.trajectories import Trajectories


@dataclass(frozen=True)
class Training:
    """What dynamics learn from: the groups `/pod` and `/clusters`, and the model's settings."""

    pod: xr.Dataset
    clusters: xr.Dataset
    settings: Mapping[str, Any]
    # The group `/inputs`, with `value(time, input)` in a row for each snapshot. Empty without any.
    inputs: xr.Dataset = field(default_factory=xr.Dataset)

    @cached_property
    def record(self) -> Trajectories:
        return Trajectories.of_pod(self.pod)

    @cached_property
    def labelled(self) -> Trajectories:
        """With labels in place of the coefficients, which may be large and still on disk."""
        return Trajectories.of_pod(self.pod, self.clusters["label"].values)

    @property
    def centroids(self) -> np.ndarray:
        return self.clusters["centroid"].values

    @property
    def cycle_period(self) -> float:
        """Of the longest removed cycle, or 0. At the time t its phase is t / period, modulo 1."""
        return self.pod.attrs.get("cycle_period", 0.0)

    def observed_at(self, row: int, earlier: int) -> "Observed":
        """A recorded snapshot, after up to so many earlier ones of its trajectory."""
        record = self.labelled
        first = record.trajectory.searchsorted(record.trajectory[row])
        rows = slice(max(first, row - earlier), row + 1)
        coefficients = self.pod["coefficients"].variable[rows].values
        inputs = self.inputs["value"].values[rows] if self.inputs else None
        elapsed = record.elapsed[rows]
        return Observed(record.states[rows], elapsed, coefficients, elapsed[-1], inputs)


@dataclass(frozen=True)
class Observed:
    """Recent snapshots of one trajectory, oldest first. A start from clusters has only labels."""

    labels: np.ndarray
    elapsed: np.ndarray | None = None
    # The inner products of each fluctuation with the stored fields. With modes, its coefficients.
    products: np.ndarray | None = None
    time: float | None = None  # of the last one on the record's clock, if that is known
    inputs: np.ndarray | None = None  # (time, input): what acted up to each snapshot


class Path(Protocol):
    """One realisation from time 0 on. Its state is a weighted sum of stored fields."""

    def through(self, values: Any, times: np.ndarray) -> np.ndarray:
        """The weights at `times`, times `values`, which has a row for each stored field."""

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        """The number of the cluster in which the path is at each time."""

    def near(self, first: float, last: float, share: Callable[[Any], Any]) -> Any:
        """As little of the path as decides it between two times, as a task's argument.

        `share` puts what many such parts need into the graph once, and returns a reference.
        """


@dataclass(frozen=True)
class Continuation:
    """The members of a forecast, and how much of the observed past they rest on."""

    paths: Sequence[Path]
    matched: int  # the length of the history that the start rests on
    used: int  # the snapshots that this spans


class Dynamics(Protocol):
    title: ClassVar[str]  # as it reads within a sentence
    # Whether the state is any sum of the stored modes. Otherwise paths are made of the centroids.
    is_continuous: ClassVar[bool]
    # Whether paths follow the table of transitions, so that its order shapes them.
    walks_the_table: ClassVar[bool]

    @property
    def training(self) -> Training: ...

    @property
    def points(self) -> Any:
        """The stored fields' POD coefficients, as (field, mode)."""

    @classmethod
    def learn(cls, training: Training) -> Self: ...

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self: ...

    def to_dataset(self) -> xr.Dataset: ...

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> Path:
        """A free run. Each member has a random stream of its own.

        `time` is when it begins on the record's clock, which matters to dynamics with seasons. By
        default that is when the record began.
        """

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        """A forecast, with the last snapshot at time 0."""

    def describe(self) -> str:
        """What the fit chose for it beyond the clusters and the order, in words, if anything."""

    def warm_up(self, labels: np.ndarray) -> int:
        """The first snapshot of a trajectory that has all the past that a forecast can use."""

    def held_bytes(self, duration: float) -> float:
        """About how much memory one path of this duration takes."""

    def at_fields(self, fluctuation: np.ndarray) -> np.ndarray:
        """The value in each stored field of a quantity that is known for each snapshot."""

    def kept(self, paths: Sequence[Any]) -> xr.Dataset:
        """The coordinates and attributes that `weights_of` needs of a simulation."""

    def weights_of(self, simulation: xr.Dataset, elapsed: np.ndarray) -> xr.DataArray:
        """The lazy weights of the stored fields in a simulation, or in a selection of one."""

    def own_measures(self, paths: Sequence[Any]) -> dict[str, Any]:
        """What only this kind can say about itself, for `/validation`."""


class EnsembleState(Protocol):
    """Members under way. It never changes, so several futures can be tried from one state."""

    @property
    def coefficients(self) -> np.ndarray:
        """The present state, as (member, mode)."""

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        """The same members in another present state, such as one that a measurement corrected.

        They keep their random numbers, and what they remember of the past is moved to fit.
        """


@runtime_checkable
class SteppedDynamics(Dynamics, Protocol):
    """What dynamics can also do if `is_continuous` is true."""

    def start(
        self, observed: Observed, members: int, seed: np.random.SeedSequence
    ) -> EnsembleState:
        """Members at the last observed snapshot. Advanced, they take the paths of `go_on`."""

    def advance(self, state: Any, steps: int, inputs: np.ndarray | None = None) -> EnsembleState:
        """The state so many of the record's steps later. Only a model with inputs takes some."""

    def refitted(self, training: Training) -> Self:
        """The same design, fitted to a part of the record so that the rest can judge it."""


class Belief(Protocol):
    """What is known of one plant with inputs. It never changes, and it holds no record."""

    @property
    def coefficients(self) -> np.ndarray:
        """The present state, as (mode,)."""

    @property
    def covariance(self) -> np.ndarray:
        """That of the errors in the leading modes, on which alone a step depends."""

    @property
    def time(self) -> float:
        """Of the present, on the record's clock."""

    @property
    def offset(self) -> np.ndarray:
        """What is added to the state in each step, beside what the model says."""

    @property
    def is_linear(self) -> bool:
        """Whether `slopes` are the same for all states and inputs."""

    @property
    def step_work(self) -> int:
        """About how many products a step takes."""

    def at(self, time: float) -> Self: ...

    def with_offset(self, offset: np.ndarray) -> Self: ...

    def knowing(self, state: Any) -> Self:
        """With the present and the past of the first member of an `EnsembleState`."""

    def observed(self, coefficients: np.ndarray, covariance: np.ndarray | None = None) -> Self:
        """With this present state, which is exact unless it has a covariance."""

    def advanced(self, inputs: np.ndarray) -> Self:
        """One step later, under one row of inputs."""

    def path(self, inputs: np.ndarray) -> np.ndarray:
        """The state without noise after each row of inputs, as (step, mode)."""

    def slopes(self, inputs: np.ndarray, path: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """How the `path` of these inputs answers to small changes (step, input, change) of them.

        The result is (step, leading mode, change). The other modes do not answer.
        """


@runtime_checkable
class DynamicsWithInputs(SteppedDynamics, Protocol):
    """What dynamics can also do if the run has inputs. Any `Observed` snapshots must hold some."""

    @property
    def time_scale(self) -> int:
        """About how many steps the plant takes to answer an input, or to go round twice."""

    def with_inputs(self, inputs: np.ndarray, warn: bool = False) -> Self:
        """The same model, whose `sample` and `go_on` are driven by these. The last row is held.

        Without this, `sample` repeats the recorded inputs and `go_on` holds the last observed ones.
        With `warn`, the user is told if a path has to be cut off at its bounds.
        """

    def inputs_of(self, member: int, steps: int) -> np.ndarray:
        """What drives this member of `sample` in its first steps."""

    def mean_paths(self, state: Any, sequences: np.ndarray) -> np.ndarray:
        """Where a state's first member goes without noise under each of many sequences of inputs.

        `sequences` is (sequence, step, input). The result is (sequence, step, mode), after each.
        """

    def belief(self, inputs: np.ndarray) -> Belief:
        """That of a plant which has not been observed, and on which one row of inputs has acted."""
