"""One CNMc fit: a POD of all cases, a predicted record, and an ordinary model of that record."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.timeline import Timeline
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.control.cases import as_parameters, nearest_pair
from cnm_dask.dynamics.control.mapping import mapped_record
from cnm_dask.dynamics.control.propagation import Guide, Steering, propagated_record
from cnm_dask.dynamics.control.tuning import held_out_case, tune
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit, pod_group
from cnm_dask.fitting.model_stages import clusters_of, learn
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


@dataclass(frozen=True)
class _Basis:
    """The POD of some states, in the coordinates of a larger one."""

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> "_Basis":
        centred = states - (mean := states.mean(axis=0))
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
        if np.bincount(self.snapshots.record).min() < 3:
            raise InputError(
                "A case or the reference has fewer than 3 snapshots. Check its source."
            )

    def _records(self, data: Any) -> list[Any]:
        return data

    def _find(
        self,
        run: Run,
        decomposition: Decomposition,
        series: np.ndarray | None,
        earlier: Earlier | None,
        checkpoints: Checkpoints,
    ) -> Recipe:
        joint, timeline = decomposition.coefficients, self.snapshots.timeline
        everything = Trajectories(joint, timeline.elapsed, timeline.trajectory, timeline.step)
        numbers, count = self.snapshots.record, len(self.parameters)
        records = [everything.where(numbers == n).at_own_step() for n in range(numbers[-1] + 1)]
        shared = _Basis.of(joint[numbers < count])
        predicted = self._predict(run, [shared.into(case) for case in records[:count]])
        predicted = replace(predicted, states=shared.out_of(predicted.states))
        own = _Basis.of(predicted.states)
        record = own.into(predicted)

        def signal_of(states: np.ndarray) -> np.ndarray:
            if series is None:
                return self.component.of_modes((states - own.mean) @ own.axes)
            return series.mean() + states @ ((series - series.mean()) @ joint / (joint**2).sum(0))

        reference = None
        if self.has_reference:
            truth = replace(records[-1], step=record.step)
            values = signal_of(truth.states) if series is None else series[numbers == count]
            reference = Reference(truth, own.into(truth).states, values)
        name, units, threshold = self.component.name, self.component.units, self.settings.threshold
        signal = Signal(name, units, signal_of(predicted.states), threshold)
        discarded = max(0.0, decomposition.total_energy - float(decomposition.energy.sum()))
        energy = float((record.states**2).sum()) / len(record.states) + discarded
        run.pod = pod_group(
            replace(decomposition, coefficients=record.states, total_energy=energy),
            self._timeline_of(record),
        )
        self._settle_modes(run, None)
        learn(run, self.settings, self.n_modes, signal, Checkpoints(), reference)
        run.control = self._control_group(records, predicted, run.validation)

        # Each field is a point or a direction in the joint POD, and so a combination of snapshots.
        modes = own.axes.T[: self.n_modes]
        points = own.out_of(run.clusters["centroid"].values)
        offsets = np.r_[1, np.zeros(len(modes)), np.ones(len(points))]
        amounts = np.column_stack([offsets, np.vstack([own.mean, modes, points])])
        return Recipe.of_amounts(joint, amounts, len(modes))

    def _predict(self, run: Run, cases: list[Trajectories]) -> Trajectories:
        settings = self.settings
        nearer, seed = cases[self.pair.cases[0]], settings.random_state
        if settings.method == "map":
            pair = [cases[number] for number in self.pair.cases]
            return mapped_record(pair, self.pair.weights, nearer.step)

        @cache
        def guide_of(number: int) -> Guide:
            case = cases[number]
            found = clusters_of(case.states, settings, int(settings.n_clusters), Checkpoints())
            orders = (int(settings.order), 1)
            networks = [case.network(found.labels, found.centroids, order, 1) for order in orders]
            return Guide(networks[0], networks[1], case.states)

        steering = Steering(settings.n_neighbors, settings.norm, settings.correction)
        if settings.tune:
            where = (self.parameters, self.target)
            steering, run.tuning = tune(cases, guide_of, *where, settings.max_lag, seed)
        self.steering = steering
        guides = [guide_of(number) for number in self.pair.cases]
        report_progress("Prediction", 0.0)
        path = (max(nearer.lengths), nearer.step, seed)
        record = propagated_record(guides, self.pair.weights, steering, *path)
        report_progress("Prediction", 1.0)
        return record

    def _timeline_of(self, record: Trajectories) -> Timeline:
        clock = self.snapshots.timeline.clock
        stamps = clock.stamps(record.elapsed)
        return Timeline(stamps, record.elapsed, record.trajectory, record.step, clock, True)

    def _control_group(
        self, records: list[Trajectories], predicted: Trajectories, validation: xr.Dataset
    ) -> xr.Dataset:
        pair = self.pair
        weights, lags = np.zeros(len(self.parameters)), validation.sizes["lag"]
        weights[list(pair.cases)] = pair.weights
        neighbours = [replace(records[number], step=predicted.step) for number in pair.cases]
        curves = np.array([_curve(record, lags) for record in (predicted, *neighbours)])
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


def _curve(record: Trajectories, lags: int) -> np.ndarray:
    """NaN at the lags that the record is too short for."""
    own = min(lags, max(record.lengths))
    curve = stats.autocorrelation(record.evenly(record.states), own)
    return np.pad(curve, (0, lags - own), constant_values=np.nan)
