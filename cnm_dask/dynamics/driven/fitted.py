"""One model with inputs, which runs members from given histories. It holds no record."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.noise import Noise
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.driven.regression import Equations

if TYPE_CHECKING:  # importing Numba is slow, so it waits until a model runs
    from cnm_dask.dynamics.driven.stepping import StepTables

# The share of a mode's range by which a state may pass the record's extremes. Inputs within their
# range may well drive a plant further than the record went, as a step does after white noise. A
# linear model still means something there, and the clusters' corrections soon do not.
_LINEAR_MARGIN = 2.0
_CORRECTED_MARGIN = 0.5
_NO_RESIDUAL = -1  # before the first step


@dataclass(frozen=True, eq=False)
class DrivenState:
    """Members under way, with the member as the first axis. It is never changed in place."""

    present: np.ndarray  # (member, mode)
    # (member, history), with the inputs up to the last that has acted. A step pushes in its own.
    past: np.ndarray
    residual_row: np.ndarray  # the one that each member borrows next
    random_key: np.ndarray  # the counter of each member's random numbers
    steps_done: np.ndarray

    @classmethod
    def of(cls, present: np.ndarray, past: np.ndarray, random_keys: np.ndarray) -> Self:
        """A member for each key. They may share one `present` and `past`."""
        members = len(random_keys)
        return cls(
            present=np.array(np.broadcast_to(present, (members, present.shape[-1])), order="C"),
            past=np.array(np.broadcast_to(past, (members, past.shape[-1])), order="C"),
            residual_row=np.full(members, _NO_RESIDUAL),
            random_key=random_keys,
            steps_done=np.zeros(members, np.int64),
        )

    @classmethod
    def recorded(
        cls, record: DrivenRecord, design: Design, rows: np.ndarray, random_keys: np.ndarray
    ) -> Self:
        """A member at each of the record's rows."""
        return cls.of(record.catalog.states[rows], record.pasts(rows, design), random_keys)

    def select(self, members: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[members] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Outcome:
    paths: np.ndarray  # (member, time, mode), from the present on
    state: DrivenState  # at their end
    at_bounds: int  # how many values had to be cut off


@dataclass(frozen=True, eq=False)
class DrivenModel:
    design: Design
    clusters: SoftClusters
    matrix: np.ndarray  # (regressor, leading mode): A, its constant, and each B_k
    fallback: np.ndarray  # (history and 1, leading mode): a linear model, for unknown states
    noise: Noise
    follow: float  # the mean number of residuals that are borrowed in a row
    persistence: np.ndarray  # the correlation of each mode from step to step
    extremes: np.ndarray  # the least and the largest recorded value of each mode

    @classmethod
    def of(
        cls,
        record: DrivenRecord,
        design: Design,
        clusters: SoftClusters,
        equations: Equations,
        noise_rows: np.ndarray,
    ) -> Self:
        """With noise of one size, from the steps that start at `noise_rows`, one at a time."""
        matrix = equations.solve(record, design, clusters)
        return cls(
            design=design,
            clusters=clusters,
            matrix=matrix,
            fallback=equations.fallback(record, design) if clusters.size else matrix,
            noise=Noise.of(record, design, clusters, matrix, noise_rows),
            follow=1.0,
            persistence=record.catalog.persistence,
            extremes=record.extremes,
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper one of each mode."""
        low, high = self.extremes
        margin = (_CORRECTED_MARGIN if self.clusters.size else _LINEAR_MARGIN) * (high - low)
        return np.array([low - margin, high + margin])

    def run(
        self, state: DrivenState, inputs: np.ndarray, noise_factors: np.ndarray | float = 1.0
    ) -> Outcome:
        """`inputs` is (member, step, input) in the model's scale. One member stands for all."""
        from cnm_dask.dynamics.driven.stepping import fill_paths

        members, modes = state.present.shape
        steps = inputs.shape[1]
        paths = np.empty((members, 1 + steps, modes))
        paths[:, 0] = state.present
        # The loop updates these in place.
        past = state.past.copy()
        residual_row = state.residual_row.copy()
        random_key = state.random_key.copy()
        at_bounds = fill_paths(
            self._tables,
            paths,
            past,
            np.array(inputs, dtype=float, order="C"),
            np.full(members, noise_factors, dtype=float),
            residual_row,
            random_key,
        )
        present = paths[:, -1].copy()
        after = DrivenState(present, past, residual_row, random_key, state.steps_done + steps)
        return Outcome(paths, after, at_bounds)

    @cached_property
    def _tables(self) -> "StepTables":
        from cnm_dask.dynamics.driven.stepping import StepTables

        # Copies have one layout and can be written, so that Numba compiles the loop only once.
        return StepTables(
            matrix=self.matrix.T.copy(),
            fallback=self.fallback.T.copy(),
            state_size=self.design.state_size,
            projection=self.clusters.projection.T.copy(),
            radius=self.clusters.radius,
            exponents=self.clusters.exponents.T.copy(),
            residuals=self.noise.residuals.copy(),
            region_exponents=self.noise.exponents.T.copy(),
            region_size=self.noise.size.copy(),
            redraw_probability=1 / self.follow,
            persistence=self.persistence.copy(),
            low=self.bounds[0].copy(),
            high=self.bounds[1].copy(),
        )
