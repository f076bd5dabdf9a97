"""The stage of a fit that finds bounded variables, and calibrates their maps.

A probe of a few hundred points comes to the driver. It tells which variables are bounded, and the
range check is made on it. The maps of all points are lazy, and the workers make them block by
block: one task sums up the record at some points, and the next simulates those same points.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Alias, TaskRef

from cnm_dask.data.anomalies import Anomalies, removed_terms
from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics.statistics import autocorrelation
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.fitting.bound_detection import detect_bounds
from cnm_dask.fitting.free_runs import FreeRuns
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.bound_maps import Bounds, Map, bounded_values, calibrated_maps
from cnm_dask.pod.kernels import as_table, combine_snapshots
from cnm_dask.pod.marginals import Marginals
from cnm_dask.pod.probe import read_probes
from cnm_dask.pod.spatial import Recipe
from cnm_dask.runtime.graph import Graph
from cnm_dask.store.bounded import PARAMETER, PART, CycleParts, Ramp
from cnm_dask.store.run import Run
from cnm_dask.validation.ranges import range_measures, ranges_of, with_ranges

log = logging.getLogger(__name__)

# More parts of a cycle follow the seasons more closely, but each rests on fewer snapshots.
_USUAL_PARTS = 12
_LEAST_SNAPSHOTS_PER_PART = 20
# Finer parts, which divide the months of a year, need more snapshots each and a small enough grid.
_FINE_PARTS = (48, 36, 24)
_LEAST_SNAPSHOTS_PER_FINE_PART = 50
_MOST_FINE_MAP_VALUES = 16_000_000
# Months come to a little less than twelve in a year of the mean step.
_STEP_SLACK = 1.01
# The ramp is complete when the spread has this share of the climate's, which it only approaches.
_FULL_SPREAD = 0.95
# The ramp is stored at so many leads, in geometric steps.
_RAMP_LEADS = 30
# The random streams of the runs that calibrate the maps, and of those that check them.
_CALIBRATING = 0
_CHECKING = 1


def add_bounds(run: Run, blocks: Blocks, recipe: Recipe, is_wanted: bool) -> None:
    """Give a run with local dynamics its range measures and, if that is wanted, `/bounds`."""
    calibration = _Calibration(run, blocks, recipe)
    measures = {}
    maps = {}
    for number, probe in enumerate(read_probes(blocks)):
        bounds = calibration.detect(probe)
        if bounds is None:
            continue
        name = blocks.snapshots.fields[number].name
        ramp = calibration.ramp(probe) if is_wanted else None
        measures[name] = calibration.check(probe, bounds, ramp)
        if ramp:
            maps[name] = calibration.lazy_maps(number, bounds).assign_attrs(ramp.attrs)
    if measures:
        run.validation = with_ranges(run.validation, measures)
    if maps:
        ranges = [variable.in_words for variable in ranges_of(run.validation)]
        log.info("Fields will keep %s.", ", and ".join(ranges))
        run.bounds = xr.Dataset(maps, {PARAMETER: list(Map._fields)}, calibration.parts.attrs)


@dataclass(frozen=True)
class _Summary:
    """What a stretch of time tells of some points."""

    marginals: Marginals
    basis: np.ndarray  # its share of the mean, the modes and the cycle, as (field, point)


@dataclass(frozen=True)
class _Calibration:
    """What all variables share. Arrays along time have a row for each snapshot that is read."""

    run: Run
    blocks: Blocks
    recipe: Recipe

    def detect(self, probe: np.ndarray) -> Bounds | None:
        is_used = self._cases >= 0
        times = self.blocks.source.timeline.elapsed[is_used]
        bounds = detect_bounds(
            probe[is_used], times, lambda: self._runs.amounts @ (self._regression @ probe)
        )
        if bounds is None:
            return None
        return replace(bounds, has_trend="trend" in removed_terms(self.blocks.snapshots))

    def ramp(self, probe: np.ndarray) -> Ramp:
        """The spread of a forecast over that of the climate, were the variable red noise.

        With the autocorrelation rho at the lead, that is sqrt(1 - rho^2).
        """
        record = Trajectories.of_pod(self.run.pod)
        count = self.recipe.n_modes
        modes = np.nan_to_num(self._regression[1 : 1 + count] @ probe)
        pieces = record.evenly(record.states[:, :count] @ modes)
        covariance = autocorrelation(pieces, max(2, max(record.lengths) // 2))
        correlation = covariance / max(covariance[0], np.finfo(float).tiny)
        least = np.minimum.accumulate(correlation).clip(0, 1)
        strength = (np.sqrt(1 - least**2) / _FULL_SPREAD).clip(max=1)
        strength[0] = 0
        strength[-1] = 1
        lags = np.geomspace(1, strength.argmax(), _RAMP_LEADS).round().astype(int)
        lags = np.unique(np.r_[0, lags])
        return Ramp((lags * record.step).tolist(), strength[lags].tolist())

    def check(self, probe: np.ndarray, bounds: Bounds, ramp: Ramp | None) -> xr.Dataset:
        """The range measures of fresh simulations. Without a ramp, they stay sums of modes."""
        summary = _summarise(probe, self._regression, *self._grouping, self._group_count)
        record = _target(summary, self._case_weights)
        runs = self._checking_runs
        maps = _maps(summary, self._case_weights, self._runs.amounts, self._run_parts, bounds)

        def members() -> Iterator[np.ndarray]:
            for member in np.unique(runs.member):
                rows = runs.member == member
                values = runs.amounts[rows] @ summary.basis
                if ramp:
                    parts = self.parts.at(runs.time[rows])
                    values = bounded_values(values, maps, parts, ramp.at(runs.lead[rows]), bounds)
                yield values

        return range_measures(record, members(), bounds)

    def lazy_maps(self, number: int, bounds: Bounds) -> xr.DataArray:
        """Of one variable, as (parameter, part, ...)."""
        blocks = self.blocks
        graph = Graph()

        def shared(values: np.ndarray, whole: np.ndarray) -> TaskRef:
            return graph.hold("calibration", blocks.constant(values, whole.nbytes))

        by_stretch: dict[int, list[TaskRef]] = {}
        by_box: dict[tuple[int, ...], list[TaskRef]] = {}
        shapes = {}
        for block in blocks.as_read(graph, number):
            stretch, *box = block.index
            if stretch not in by_stretch:
                arrays = (self._regression, *self._grouping)
                by_stretch[stretch] = [shared(array[..., block.box[0]], array) for array in arrays]
            arguments = (block.values, *by_stretch[stretch], self._group_count)
            by_box.setdefault(tuple(box), []).append(graph.add("summary", _summarise, *arguments))
            shapes[tuple(box)] = [span.stop - span.start for span in block.box[1:]]

        sample = [shared(array, array) for array in (self._runs.amounts, self._run_parts)]
        name = graph.key("maps")[0]
        for index, summaries in by_box.items():
            total = graph.reduce("merge", _merge, summaries)
            calibrate = partial(_maps, bounds=bounds, shape=shapes[index])
            maps = graph.add("calibrate", calibrate, total, self._case_weights, *sample)
            key: tuple[Any, ...] = (name, 0, 0, *index)
            graph.tasks[key] = Alias(key, maps.key)
        space = blocks.plan.fields[number].blocks.chunks[1:]
        data = graph.as_array(name, ((len(Map._fields),), (len(self.parts),), *space))
        dims = (PARAMETER, PART, *blocks.snapshots.fields[number].dims)
        return xr.DataArray(data, dims=dims, attrs=bounds.attrs)

    @cached_property
    def parts(self) -> CycleParts:
        """Parts of equal length, less those that the record hardly visits."""
        period = self.run.pod.attrs.get("cycle_period", 0.0)
        if not period:
            return CycleParts()
        times = self.run.pod["elapsed"].values
        # With a border half a step before the first snapshot, monthly ones stay clear of borders.
        first_border = (times[0] - self.run.time_step / 2) / period
        for count, least_snapshots in self._part_counts(period):
            centres = np.sort((first_border + (np.arange(count) + 0.5) / count) % 1)
            parts = CycleParts(period, tuple(centres.tolist()))
            recorded = np.bincount(parts.at(times), minlength=count)
            simulated = np.bincount(parts.at(self._runs.time), minlength=count)
            is_filled = np.minimum(recorded, simulated) >= least_snapshots
            if 2 * recorded[is_filled].sum() > len(times):
                return replace(parts, centres=tuple(centres[is_filled].tolist()))
        return CycleParts()

    def _part_counts(self, period: float) -> Iterator[tuple[int, int]]:
        """The numbers of parts to try, finest first, with the snapshots that a part then needs."""
        steps = int(_STEP_SLACK * period / self.run.time_step)
        values_per_part = len(Map._fields) * sum(field.size for field in self.blocks.source.fields)
        for count in _FINE_PARTS:
            if count <= steps and count * values_per_part <= _MOST_FINE_MAP_VALUES:
                yield count, _LEAST_SNAPSHOTS_PER_FINE_PART
        for count in range(min(_USUAL_PARTS, steps), 1, -1):
            yield count, _LEAST_SNAPSHOTS_PER_PART

    @cached_property
    def _runs(self) -> FreeRuns:
        return FreeRuns.of(self.run, _CALIBRATING)

    @cached_property
    def _checking_runs(self) -> FreeRuns:
        return FreeRuns.of(self.run, _CHECKING)

    @cached_property
    def _run_parts(self) -> np.ndarray:
        return self.parts.at(self._runs.time)

    @cached_property
    def _is_kept(self) -> np.ndarray:
        snapshots = self.blocks.snapshots
        return (
            snapshots.kept if isinstance(snapshots, Anomalies) else np.ones(snapshots.count, bool)
        )

    @cached_property
    def _case_weights(self) -> np.ndarray | None:
        return self.run.control["weight"].values if self.run.control else None

    @cached_property
    def _cases(self) -> np.ndarray:
        """CNMc's case, or else 0. It is -1 for a month that is left out, and for a reference."""
        cases = np.full(len(self._is_kept), -1)
        cases[self._is_kept] = self.blocks.snapshots.record
        if self._case_weights is not None:
            cases[cases == len(self._case_weights)] = -1
        return cases

    @property
    def _group_count(self) -> int:
        return len(self.parts if self._case_weights is None else self._case_weights)

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, np.ndarray]:
        """The group and the duration of each snapshot. Groups are parts, or CNMc's cases."""
        timeline = self.blocks.snapshots.timeline
        durations = np.zeros(len(self._is_kept))
        chronology = Chronology.of(timeline.elapsed, timeline.trajectory, timeline.step)
        durations[self._is_kept] = chronology.duration
        groups = self._cases.copy()
        if self._case_weights is None:
            groups[self._is_kept] = self.parts.at(timeline.elapsed)
        return groups, durations

    @cached_property
    def _regression(self) -> np.ndarray:
        """The matrix that turns a point's values into its mean, its modes and its cycle."""
        snapshots = self.blocks.snapshots
        of_anomalies = self.recipe.mean_and_modes
        if not isinstance(snapshots, Anomalies):
            return of_anomalies
        solver = snapshots.cycle.solver(snapshots.times)
        design = snapshots.cycle.at(snapshots.times[snapshots.kept])
        of_values = -(of_anomalies @ design) @ solver
        of_values[:, snapshots.kept] += of_anomalies
        return np.vstack([of_values, solver])


def _summarise(
    block: np.ndarray,
    regression: np.ndarray,
    groups: np.ndarray,
    durations: np.ndarray,
    group_count: int,
) -> _Summary:
    table = as_table(block)
    marginals = Marginals.of(table, groups, durations, group_count)
    return _Summary(marginals, combine_snapshots(table, False, regression))


def _merge(*summaries: _Summary) -> _Summary:
    marginals = Marginals.merged(*(summary.marginals for summary in summaries))
    return _Summary(marginals, np.sum([summary.basis for summary in summaries], axis=0))


def _target(summary: _Summary, case_weights: np.ndarray | None) -> Marginals:
    """What simulated fields are to show."""
    if case_weights is None:
        return summary.marginals
    return summary.marginals.interpolated(case_weights)


def _maps(
    summary: _Summary,
    case_weights: np.ndarray | None,
    amounts: np.ndarray,
    parts: np.ndarray,
    bounds: Bounds,
    shape: Any = (-1,),
) -> np.ndarray:
    maps = calibrated_maps(_target(summary, case_weights), summary.basis, amounts, parts, bounds)
    return maps.reshape(*maps.shape[:2], *shape)
