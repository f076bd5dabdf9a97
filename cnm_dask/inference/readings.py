"""The readings of sensors, from any source: their names, their values and their steps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.data.input_labels import column_order, labels_of
from cnm_dask.data.notices import each_once
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.sources import Source, open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError
from cnm_dask.inference.given_inputs import GivenInputs, columns_by_variable, input_names
from cnm_dask.sensing.tracker import Stretch
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# The regression and the filling of gaps cost the cube of this. Many more are surely a field.
_MOST_SENSORS = 1000
# What came before a gap of more steps than this is forgotten. A shorter one is bridged.
_LONGEST_GAP = 64
# Readings may have a step that differs from the learned one by this share, or by as much as this
# quantile of the learned steps' own deviations, as months do.
_STEP_TOLERANCE = 0.02
_DEVIATION_QUANTILE = 0.95
# Steps that deviate by more are uneven. Only one that is so many times the usual one is then a gap.
UNEVEN = 0.2
_UNEVEN_GAP = 10
# The name that the readers give to an array without one.
_BARE = "data"


@dataclass(frozen=True, eq=False)
class Readings:
    names: list[str]
    values: np.ndarray  # (row, sensor)
    inputs: dict[str, np.ndarray]  # those of the model's inputs that the source holds
    timeline: Timeline

    @property
    def has_stamps(self) -> bool:
        return self.timeline.is_stamped

    @property
    def elapsed(self) -> np.ndarray:
        """In seconds if they are dated, so that any two sources can be compared."""
        timeline = self.timeline
        if timeline.clock.origin is None:
            return timeline.elapsed
        return Clock("seconds", timeline.clock.origin).elapsed(timeline.stamps)

    @property
    def intervals(self) -> np.ndarray:
        """Between successive rows of one pass through time."""
        return np.diff(self.elapsed)[~self.starts_over[1:]]

    @property
    def starts_over(self) -> np.ndarray:
        """A mask of the rows that do not continue the one before."""
        starts = np.diff(self.elapsed) <= 0
        if self.timeline.member is not None:
            starts |= self.timeline.member[1:] != self.timeline.member[:-1]
        return np.append(True, starts)

    @property
    def step(self) -> float:
        """The mean one on their own clock, without what absent rows add."""
        intervals = np.diff(self.timeline.elapsed)[~self.starts_over[1:]]
        if not len(intervals):
            return self.timeline.step
        steps = (intervals / np.quantile(intervals, 0.5, method="lower")).round().clip(min=1)
        return float(intervals[steps < _UNEVEN_GAP].sum() / steps[steps < _UNEVEN_GAP].sum())

    def of_sensors(self, names: Sequence[str]) -> Self:
        """These, in this order. Columns without names are taken in their own order."""
        if _are_unnamed(self.names) or _are_unnamed(names):
            is_one_for_one = len(self.names) == len(names)
            if is_one_for_one and (_are_unnamed(self.names) or len(names) == 1):
                return replace(self, names=list(names))
        if absent := [name for name in names if name not in self.names]:
            raise InputError(
                f"The readings lack the sensor(s) {listed(absent)}. They hold "
                f"{listed(self.names)}, and the {len(names)} learned ones are {listed(names)}. "
                "Give the same names, or a bare array with a column for each. For a sensor that "
                "is gone, give NaN."
            )
        columns = [self.names.index(name) for name in names]
        return replace(self, names=list(names), values=self.values[:, columns])


@dataclass(frozen=True)
class Sampling:
    """The step of the readings that were learned, as their own stamps show it."""

    stamp_kind: str  # "dates", "numbers" or "none"
    stamp_step: float  # in seconds for dates
    stamp_unit: str
    step_deviation: float  # from a whole number of steps

    @classmethod
    def of(cls, readings: Readings) -> Self:
        intervals = readings.intervals
        step = float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else 1.0
        ratios = intervals[intervals < _UNEVEN_GAP * step] / step
        deviations = np.abs(ratios - ratios.round().clip(min=1))
        deviation = float(np.quantile(deviations, _DEVIATION_QUANTILE)) if len(ratios) else 0.0
        kind = _stamp_kind(readings)
        unit = "seconds" if kind == "dates" else readings.timeline.clock.unit
        return cls(kind, step, unit, deviation)

    def steps_before(self, readings: Readings) -> np.ndarray:
        """How many steps each row lies after the one before, or 0 if it begins afresh."""
        steps = np.ones(len(readings.values))
        if "none" not in (self.stamp_kind, _stamp_kind(readings)):
            self._require_same_step(readings)
            ratios = np.diff(readings.elapsed) / self.stamp_step
            if self.step_deviation > UNEVEN:
                steps[1:] = ratios < _UNEVEN_GAP
            else:
                steps[1:] = ratios.round().clip(min=1) * (ratios <= _LONGEST_GAP)
        elif len(readings.intervals):
            steps[1:] = np.diff(readings.timeline.trajectory) == 0
        return np.where(readings.starts_over, 0, steps).astype(int)

    def _require_same_step(self, readings: Readings) -> None:
        given = Sampling.of(readings)
        units = {given.stamp_unit, self.stamp_unit} - {""}
        if given.stamp_kind != self.stamp_kind or len(units) > 1:
            raise InputError(
                f"These readings are stamped with {given._stamps}, and the learned ones with "
                f"{self._stamps}. Stamp them alike, or give a bare array at the learned step."
            )
        slack = _STEP_TOLERANCE + 2 * self.step_deviation
        if len(readings.intervals) and abs(np.log(given.stamp_step / self.stamp_step)) > slack:
            unit = f" {self.stamp_unit}".rstrip()
            raise InputError(
                f"These readings have a step of {given.stamp_step:.6g}{unit}, and the learned ones "
                f"had {self.stamp_step:.6g}{unit}. Resample them, with NaN where there is no "
                "reading, or learn the sensors from readings at this step."
            )

    @property
    def _stamps(self) -> str:
        has_unit = self.stamp_unit and self.stamp_kind == "numbers"
        return f"numbers of {self.stamp_unit}" if has_unit else self.stamp_kind


@each_once()
def open_readings(
    run: Run,
    data: Any,
    storage_options: dict[str, Any] | None = None,
    wanted: Sequence[str] = (),
    **choices: Any,
) -> Readings:
    """`choices` are those of an `Excerpt`. Sensors `wanted` are read whatever they look like."""
    if isinstance(choices.get("variables"), str):
        choices["variables"] = [choices["variables"]]
    choices["dt"] = run.clock.span(choices.get("dt"))
    excerpt = Excerpt(**choices)
    sources = open_sources(data, excerpt.time_dim, storage_options)
    driving = columns_by_variable(run) if run.inputs else {}
    if variables := _variables(sources, excerpt.variables, wanted, list(driving)):
        excerpt = replace(excerpt, variables=variables)
    snapshots = prepare(sources, excerpt)
    if snapshots.size > _MOST_SENSORS:
        raise InputError(
            f"The readings have {snapshots.size} values at each time, and at most {_MOST_SENSORS} "
            "sensors can be learned. Choose some with `variables=`, or check `time_dim=`. To read "
            "a field at a few points, place sensors first."
        )

    # The source's order is the one in which a user would later give a bare array.
    order = [name for source in sources for name in source.dataset.variables]
    columns: dict[str, np.ndarray] = {}
    for field in sorted(snapshots.fields, key=lambda field: order.index(field.source_name)):
        series = _values_of(field, snapshots).T
        if names := driving.get(field.source_name):
            columns |= zip(names, series[_input_order(field, names)], strict=True)
        else:
            columns |= zip(_names_of(field), series, strict=True)
    # The readers leave out a column that is empty, as that of a dead sensor is.
    dead = [name for name in wanted if name in snapshots.left_out and name not in columns]
    columns |= dict.fromkeys(dead, np.full(snapshots.count, np.nan))
    inputs = {name: columns.pop(name) for name in driving if name in columns}
    if not columns:
        raise InputError("The readings hold only the model's inputs. Add those of some sensors.")
    values = np.column_stack(list(columns.values()))
    return Readings(list(columns), values, inputs, snapshots.timeline)


def inputs_at(run: Run, readings: Readings, given: GivenInputs) -> np.ndarray:
    """The model's inputs as (row, input), from those `given` or else from the readings' source."""
    names = input_names(run) if run.inputs else []
    if absent := [name for name in names if name not in {*given.series, *readings.inputs}]:
        raise InputError(
            f"The model has the input(s) {listed(absent)}, which the readings do not hold. Give "
            "what acted while they were taken as `inputs=`."
        )
    columns = [
        given.recorded(readings.timeline, name) if name in given.series else readings.inputs[name]
        for name in names
    ]
    return np.reshape(columns, (len(names), len(readings.values))).T


def as_stretches(values: np.ndarray, times: np.ndarray, steps_before: np.ndarray) -> list[Stretch]:
    cuts = np.flatnonzero(steps_before == 0)[1:]
    pieces = (np.split(each, cuts) for each in (values, times, steps_before))
    return [Stretch(rows, at, np.cumsum(steps)) for rows, at, steps in zip(*pieces, strict=True)]


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _variables(
    sources: Sequence[Source],
    asked: Sequence[str] | None,
    wanted: Sequence[str],
    driving: list[str],
) -> list[str] | None:
    """The variables to read, where names tell them. Otherwise the readers choose."""
    present = {name for source in sources for name in source.dataset.data_vars}

    def holding(names: Sequence[str]) -> list[str]:
        variables = (name if name in present else name.rpartition("[")[0] for name in names)
        return [name for name in variables if name in present]

    chosen = list(asked or (holding(wanted) if len(holding(wanted)) == len(wanted) else ()))
    return list(dict.fromkeys(chosen + holding(driving))) if chosen else None


def _names_of(field: Field) -> list[str]:
    """As a component is named, unless the values lie along one axis with names of its own."""
    labels = field.coords.get(field.dims[0]) if len(field.dims) == 1 else None
    if labels is not None and labels.dtype.kind in "OUT" and len(set(labels.values)) == field.size:
        names = list(map(str, labels.values))
        is_table = field.source_name == _BARE
        return names if is_table else [f"{field.source_name}[{name}]" for name in names]
    indices = (",".join(map(str, index)) for index in np.ndindex(field.shape))
    return [f"{field.source_name}[{index}]" if index else field.source_name for index in indices]


def _input_order(field: Field, names: list[str]) -> list[int]:
    """Where each of these inputs of the model is among the values of their variable."""
    labels, is_labelled = labels_of(dict(zip(field.dims, field.shape, strict=True)), field.coords)
    origin = f"{field.source_name!r} of the readings"
    return column_order(labels if is_labelled else None, field.size, names, origin)


def _values_of(field: Field, snapshots: Snapshots) -> np.ndarray:
    joined = xr.Variable.concat(field.parts, snapshots.time_dim)
    values = joined.transpose(snapshots.time_dim, *field.dims).values
    return values.reshape(snapshots.count, -1).astype(np.float64)


def _are_unnamed(names: Sequence[str]) -> bool:
    return all(name == _BARE or name.startswith(f"{_BARE}[") for name in names)


def _stamp_kind(readings: Readings) -> str:
    if not readings.has_stamps:
        return "none"
    return "numbers" if readings.timeline.clock.origin is None else "dates"
