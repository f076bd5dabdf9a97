"""One CNMc fit: a POD of all cases, a predicted record, and an ordinary model of that record.

Three sets of coordinates are in use. The joint POD holds all sources, with any reference. The
prediction is made in the basis of the cases alone, so that a reference has no say in it. The model
is then fitted in the predicted record's own POD, whose fields are combinations of the snapshots.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.sources import Source, open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.control.cases import as_parameters, nearest_pair
from cnm_dask.dynamics.control.mapping import mapped_record
from cnm_dask.dynamics.control.propagation import Guide, Steering, propagated_record
from cnm_dask.dynamics.control.tuning import held_out_case, tune
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit
from cnm_dask.fitting.model_stages import clusters_of, learn
from cnm_dask.fitting.results import pod_group
from cnm_dask.fitting.reuse import Earlier
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import signs_of, solve_eigenproblem
from cnm_dask.pod.spatial import Recipe
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.progress import report_progress
from cnm_dask.settings import ControlSettings
from cnm_dask.store.run import Run
from cnm_dask.validation.measures import Reference, Signal

log = logging.getLogger(__name__)

# Fewer have no complete transition, and no curvature for a spline.
_FEWEST_SNAPSHOTS = 3


@dataclass(frozen=True)
class _Basis:
    """The POD of some states, in the coordinates of a larger one."""

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> "_Basis":
        mean = states.mean(axis=0)
        centred = states - mean
        _, axes = solve_eigenproblem(centred.T @ centred, None, single=False)
        return cls(mean, axes * signs_of(centred @ axes))

    def into(self, record: Trajectories) -> Trajectories:
        return replace(record, states=(record.states - self.mean) @ self.axes)

    def out_of(self, states: np.ndarray) -> np.ndarray:
        return self.mean + states @ self.axes.T


class ControlFit(Fit):
    """A reference is the last of the records. It is in the POD, but its path is not used."""

    settings: ControlSettings

    def __init__(
        self, cases: Any, at: Any, reference: Any, settings: ControlSettings, *places: Any
    ) -> None:
        if not isinstance(cases, Mapping):
            raise InputError("Pass the cases as a dict from parameter to source: {26: a, 30: b}.")
        self.parameters, self.target = as_parameters(cases, at)
        self.pair = nearest_pair(self.parameters, self.target)
        if settings.tune:
            held_out_case(self.parameters, self.target)
        self.has_reference = reference is not None
        if self.has_reference and (settings.rank or settings.scale != "none"):
            log.warning(
                "The reference shares the cases' POD, so with `rank=` or `scale=` it has a say in "
                "the prediction. Leave those out for a blind test."
            )
        records = [*cases.values(), *([reference] if self.has_reference else [])]
        super().__init__(records, settings, *places)
        if np.bincount(self.snapshots.record).min() < _FEWEST_SNAPSHOTS:
            raise InputError(
                f"A case or the reference has fewer than {_FEWEST_SNAPSHOTS} snapshots. "
                "Check its source."
            )

    def _open(
        self, data: Any, storage_options: dict[str, Any] | None
    ) -> tuple[list[list[Source]], list[str]]:
        time_dim = self.settings.time_dim
        return [open_sources(record, time_dim, storage_options) for record in data], []

    def _find(
        self,
        run: Run,
        decomposition: Decomposition,
        series: np.ndarray | None,
        earlier: Earlier | None,
        checkpoints: Checkpoints,
    ) -> Recipe:
        joint = decomposition.coefficients
        records = self._split_into_records(joint)
        n_cases = len(self.parameters)
        case_basis = _Basis.of(joint[self.snapshots.record < n_cases])
        predicted = self._predict(run, [case_basis.into(case) for case in records[:n_cases]])
        predicted = replace(predicted, states=case_basis.out_of(predicted.states))
        basis = _Basis.of(predicted.states)
        record = basis.into(predicted)

        discarded = max(0.0, decomposition.total_energy - float(decomposition.energy.sum()))
        energy = float((record.states**2).sum()) / len(record.states) + discarded
        run.pod = pod_group(
            replace(decomposition, coefficients=record.states, total_energy=energy),
            self._timeline_of(record),
        )
        self._settle_modes(run, None)

        if series is None:
            values = self.component.of_modes(record.states)
        else:
            values = _regressed(series, joint, predicted.states)
        signal = Signal(self.component.name, self.component.units, values, self.settings.threshold)
        reference = None
        if self.has_reference:
            reference = self._reference(replace(records[-1], step=record.step), basis, series)
        learn(run, self.settings, self.n_modes, signal, Checkpoints(), reference)
        run.control = self._control_group(records, predicted, run.validation)
        return self._recipe(joint, basis, run.clusters["centroid"].values)

    def _split_into_records(self, joint: np.ndarray) -> list[Trajectories]:
        """Each case, and then any reference, with its own mean step."""
        timeline = self.snapshots.timeline
        everything = Trajectories(joint, timeline.elapsed, timeline.trajectory, timeline.step)
        numbers = self.snapshots.record
        return [everything.where(numbers == n).at_own_step() for n in range(numbers[-1] + 1)]

    def _reference(
        self, truth: Trajectories, basis: _Basis, series: np.ndarray | None
    ) -> Reference:
        """`series` is the component in all sources, or None if the component is a mode."""
        projected = basis.into(truth).states
        if series is None:
            values = self.component.of_modes(projected)
        else:
            values = series[self.snapshots.record == len(self.parameters)]
        return Reference(truth, projected, values)

    def _recipe(self, joint: np.ndarray, basis: _Basis, centroids: np.ndarray) -> Recipe:
        """The mean and the centroids are points in the joint POD, and the modes are directions."""
        modes = basis.axes.T[: self.n_modes]
        points = basis.out_of(centroids)
        has_joint_mean = np.r_[1, np.zeros(len(modes)), np.ones(len(points))]
        amounts = np.column_stack([has_joint_mean, np.vstack([basis.mean, modes, points])])
        return Recipe.of_amounts(joint, amounts, len(modes))

    def _predict(self, run: Run, cases: list[Trajectories]) -> Trajectories:
        """The record at the target, with the nearer case's step."""
        settings = self.settings
        weights = self.pair.weights
        nearer = cases[self.pair.cases[0]]
        if settings.method == "map":
            pair = [cases[number] for number in self.pair.cases]
            return mapped_record(pair, weights, nearer.step)

        @cache
        def guide_of(number: int) -> Guide:
            case = cases[number]
            clusters = clusters_of(case.states, settings, int(settings.n_clusters), Checkpoints())
            network = case.network(clusters.labels, clusters.centroids, int(settings.order), 1)
            first_order = case.network(clusters.labels, clusters.centroids, 1, 1)
            return Guide(network, first_order, case.states)

        seed = settings.random_state
        self.steering = Steering(settings.n_neighbors, settings.norm, settings.correction)
        if settings.tune:
            self.steering, run.tuning = tune(
                cases, guide_of, self.parameters, self.target, settings.max_lag, seed
            )
        guides = [guide_of(number) for number in self.pair.cases]
        report_progress("Prediction", 0.0)
        count = max(nearer.lengths)
        record = propagated_record(guides, weights, self.steering, count, nearer.step, seed)
        report_progress("Prediction", 1.0)
        return record

    def _timeline_of(self, record: Trajectories) -> Timeline:
        clock = self.snapshots.timeline.clock
        stamps = clock.stamps(record.elapsed)
        return Timeline(
            stamps, record.elapsed, record.trajectory, record.step, clock, is_stamped=True
        )

    def _control_group(
        self, records: list[Trajectories], predicted: Trajectories, validation: xr.Dataset
    ) -> xr.Dataset:
        """The group `/control`. With a reference, it scores the prediction and its two cases."""
        pair = self.pair
        lags = validation.sizes["lag"]
        weights = np.zeros(len(self.parameters))
        weights[list(pair.cases)] = pair.weights
        neighbours = [replace(records[number], step=predicted.step) for number in pair.cases]
        curves = np.array([_autocorrelation(record, lags) for record in (predicted, *neighbours)])
        group = xr.Dataset(
            {
                "case_parameter": (("case", "parameter"), self.parameters),
                "target": ("parameter", self.target),
                "weight": ("case", weights),
                "neighbor_case": ("neighbor", list(pair.cases)),
                "autocorrelation_prediction": ("lag", curves[0]),
                "autocorrelation_neighbor": (("neighbor", "lag"), curves[1:]),
            },
            {"lag": validation["lag"].values},
            vars(self.steering) if self.settings.method == "paper" else {},
        )
        if not self.has_reference:
            return group
        truth = validation["autocorrelation_data"].values
        common = np.isfinite(curves).all(axis=0)
        errors = stats.autocorrelation_error(truth[common], curves[:, common])
        means = np.array([record.states.mean(axis=0) for record in (predicted, *neighbours)])
        shifts = np.linalg.norm(means - records[-1].states.mean(axis=0), axis=1) / np.sqrt(truth[0])
        return group.assign(
            prediction_error=errors[0],
            neighbor_error=("neighbor", errors[1:]),
            prediction_mean_error=shifts[0],
            neighbor_mean_error=("neighbor", shifts[1:]),
        )


def _regressed(series: np.ndarray, joint: np.ndarray, states: np.ndarray) -> np.ndarray:
    """A signal at `states`, from its least-squares fit to the uncorrelated joint coefficients."""
    slopes = (series - series.mean()) @ joint / (joint**2).sum(axis=0)
    return series.mean() + states @ slopes


def _autocorrelation(record: Trajectories, lags: int) -> np.ndarray:
    """NaN at the lags that the record is too short for."""
    reached = min(lags, max(record.lengths))
    curve = stats.autocorrelation(record.evenly(record.states), reached)
    return np.pad(curve, (0, lags - reached), constant_values=np.nan)
