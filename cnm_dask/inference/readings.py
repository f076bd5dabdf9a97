"""The readings of sensors, from any source: their names, their values and their steps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.data.input_labels import column_order, labels_of
from cnm_dask.data.notices import each_once
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.roles.role import EMPTY, unread_of
from cnm_dask.data.roles.serial_dates import beside_clock
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.sources import Source, open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError
from cnm_dask.inference.given_inputs import GivenInputs, columns_by_variable, input_names
from cnm_dask.inference.sensor_names import (
    Sensor,
    are_numbered,
    as_text,
    columns_of,
    listed,
    sensors_in,
    with_indexed_names,
)
from cnm_dask.sensing.tracker import Stretch
from cnm_dask.store.run import Run

__all__ = ["UNEVEN", "Readings", "Sampling", "as_stretches", "inputs_at", "listed", "open_readings"]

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
# Where most rows are absent, a single step is looked for at this quantile of the intervals. A lower
# one would take a few stray stamps for it.
_SHORT_QUANTILE = 0.1
# So many intervals that are all multiples of a longer step show that step. Fewer show absent rows.
_TELLING_INTERVALS = 10


@dataclass(frozen=True, eq=False)
class Readings:
    sensors: list[Sensor]
    values: np.ndarray  # (row, sensor)
    inputs: dict[str, np.ndarray]  # those of the model's inputs that the source holds
    timeline: Timeline

    @property
    def names(self) -> list[str]:
        return [sensor.name for sensor in self.sensors]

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
        steps = (intervals / _single_step(intervals)).round().clip(min=1)
        return float(intervals[steps < _UNEVEN_GAP].sum() / steps[steps < _UNEVEN_GAP].sum())

    def of_sensors(self, learned: list[Sensor]) -> Self:
        """These, in this order."""
        columns = columns_of(learned, self.sensors)
        return replace(self, sensors=learned, values=self.values[:, columns])


@dataclass(frozen=True)
class Sampling:
    """Where the learned readings were taken, and at which step as their own stamps show it."""

    stamp_kind: str  # "dates", "numbers" or "none"
    stamp_step: float  # in seconds for dates
    stamp_unit: str
    step_deviation: float  # from a whole number of steps
    sources: str  # the sensors, as `sensor_names.as_text` writes them

    @classmethod
    def of(cls, readings: Readings) -> Self:
        intervals = readings.intervals
        step = _single_step(intervals) if len(intervals) else 1.0
        deviation = _deviation(intervals / step)
        kind = _stamp_kind(readings)
        unit = "seconds" if kind == "dates" else readings.timeline.clock.unit
        return cls(kind, step, unit, deviation, as_text(readings.sensors))

    def steps_before(self, readings: Readings) -> np.ndarray:
        """How many steps each row lies after the one before, or 0 if it begins afresh."""
        steps = np.ones(len(readings.values))
        if self.stamp_kind == _stamp_kind(readings) != "none":
            ratios = np.diff(readings.elapsed) / self.stamp_step
            if self.step_deviation > UNEVEN:
                steps[1:] = ratios < _UNEVEN_GAP
            else:
                steps[1:] = ratios.round().clip(min=1) * (ratios <= _LONGEST_GAP)
        elif len(readings.intervals):
            steps[1:] = np.diff(readings.timeline.trajectory) == 0
        return np.where(readings.starts_over, 0, steps).astype(int)

    def require_same_step(self, readings: Readings, step: float, unit: str) -> None:
        """`step` is the learned one in the record's `unit`."""
        if not readings.has_stamps:
            return
        given = Sampling.of(readings)
        if readings.timeline.is_counted and self.stamp_kind != "numbers":
            if not self._is_near(readings.timeline.step / step):
                raise _other_step(readings.timeline.step, step, unit)
            return
        if self.stamp_kind == "none":
            if len(readings.intervals) and not self._is_near(given.stamp_step / step):
                log.warning(
                    "The learned readings had no time stamps, so the step of these cannot be "
                    "checked. It is taken to be the same."
                )
            return
        units = {given.stamp_unit, self.stamp_unit} - {""}
        if given.stamp_kind != self.stamp_kind or len(units) > 1:
            raise InputError(
                f"These readings are stamped with {given._stamps}, and the learned ones with "
                f"{self._stamps}. Stamp them alike, or give a bare array at the learned step."
            )
        ratios = readings.intervals / self.stamp_step
        is_same = not len(ratios) or self._is_near(given.stamp_step / self.stamp_step)
        if not is_same and not self._only_lacks_rows(ratios):
            raise _other_step(given.stamp_step, self.stamp_step, self.stamp_unit)

    def _only_lacks_rows(self, ratios: np.ndarray) -> bool:
        """Whether intervals of so many learned steps are whole, and show no longer step."""
        if self.step_deviation > UNEVEN or _deviation(ratios) > min(self._slack, UNEVEN):
            return False
        return len(ratios) < _TELLING_INTERVALS or np.gcd.reduce(ratios.round().astype(int)) == 1

    def _is_near(self, ratio: float) -> bool:
        return abs(np.log(ratio)) <= self._slack

    @property
    def _slack(self) -> float:
        return _STEP_TOLERANCE + 2 * self.step_deviation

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
    excerpt = Excerpt(stamped_like=run.stamping, **choices)
    with beside_clock(run.clock):
        sources = open_sources(_with_names(data), excerpt.time_dim, storage_options)
    driving = input_names(run) if run.inputs else []
    by_variable = columns_by_variable(run) if run.inputs else {}
    known = [*wanted, *driving, *(excerpt.variables or ())]
    sources = [with_indexed_names(source, known) for source in sources]
    _require_some_value(sources)
    if variables := _variables(sources, excerpt.variables, wanted, list(by_variable)):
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
    sensors: dict[str, Sensor] = {}
    columns: dict[str, np.ndarray] = {}
    for field in sorted(snapshots.fields, key=lambda field: order.index(field.source_name)):
        series = _values_of(field, snapshots).T
        if names := by_variable.get(field.source_name):
            columns |= zip(names, series[_input_order(field, names)], strict=True)
            continue
        held = {each.name: each for each in sensors_in(run, field, len(snapshots.fields) == 1)}
        sensors |= held
        columns |= zip(held, series, strict=True)
    # The readers leave out a column that is empty, as that of a dead sensor is.
    dead = [name for name in wanted if name in snapshots.left_out and name not in columns]
    sensors |= {name: Sensor(name) for name in dead}
    columns |= dict.fromkeys(dead, np.full(snapshots.count, np.nan))
    inputs = {name: columns.pop(name) for name in driving if name in columns}
    if not columns:
        raise InputError("The readings hold only the model's inputs. Add those of some sensors.")
    values = np.column_stack(list(columns.values()))
    timeline = _with_member(run, sources, snapshots.timeline)
    return Readings([sensors[name] for name in columns], values, inputs, timeline)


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


def _with_names(data: Any) -> Any:
    """The readers drop the name of a Series, which here is that of a sensor."""
    if isinstance(data, list | tuple):
        return [_with_names(item) for item in data]
    return data.to_frame() if isinstance(data, pd.Series) and data.name is not None else data


def _require_some_value(sources: Sequence[Source]) -> None:
    empty = [
        name
        for source in sources
        for name, role in unread_of(source.dataset).items()
        if role == EMPTY
    ]
    if empty and not any(source.dataset.data_vars for source in sources):
        raise InputError(
            f"All readings of {listed(empty)} are missing. Give a stretch with at least one value."
        )


def _with_member(run: Run, sources: Sequence[Source], timeline: Timeline) -> Timeline:
    """With the label of the one member of the record's ensemble that was selected, if any."""
    labels = [source.dataset.coords.get(run.source["ensemble_dim"]) for source in sources]
    members = {None if label is None or label.ndim else label.item() for label in labels}
    if timeline.member is not None or len(members) > 1 or None in members:
        return timeline
    return replace(timeline, member=np.full(len(timeline.stamps), members.pop()))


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

    are_told = len(holding(wanted)) == len(wanted) and not are_numbered(wanted)
    chosen = list(asked or (holding(wanted) if are_told else ()))
    return list(dict.fromkeys(chosen + holding(driving))) if chosen else None


def _input_order(field: Field, names: list[str]) -> list[int]:
    """Where each of these inputs of the model is among the values of their variable."""
    labels, is_labelled = labels_of(dict(zip(field.dims, field.shape, strict=True)), field.coords)
    origin = f"{field.source_name!r} of the readings"
    return column_order(labels if is_labelled else None, field.size, names, origin)


def _values_of(field: Field, snapshots: Snapshots) -> np.ndarray:
    joined = xr.Variable.concat(field.parts, snapshots.time_dim)
    values = joined.transpose(snapshots.time_dim, *field.dims).values
    return values.reshape(snapshots.count, -1).astype(np.float64)


def _single_step(intervals: np.ndarray) -> float:
    """The median interval, or a shorter one of which the others are multiples."""
    median = float(np.quantile(intervals, 0.5, method="lower"))
    short = np.quantile(intervals, _SHORT_QUANTILE, method="lower")
    single = float(np.quantile(intervals[(intervals / short).round() == 1], 0.5, method="lower"))
    # A far shorter interval is a reading that was repeated, and not the step.
    is_multiple = 1 < round(median / single) < _UNEVEN_GAP
    lacks_rows = is_multiple and _deviation(intervals / single) <= UNEVEN
    return single if lacks_rows else median


def _deviation(ratios: np.ndarray) -> float:
    """How far intervals of so many steps are from whole numbers of them, without long gaps."""
    ratios = ratios[ratios < _UNEVEN_GAP]
    deviations = np.abs(ratios - ratios.round().clip(min=1))
    return float(np.quantile(deviations, _DEVIATION_QUANTILE)) if len(ratios) else 0.0


def _other_step(given: float, learned: float, unit: str) -> InputError:
    unit = f" {unit}".rstrip()
    return InputError(
        f"These readings have a step of {given:.6g}{unit}, and the learned ones had "
        f"{learned:.6g}{unit}. Resample them, with NaN where there is no reading, or learn the "
        "sensors from readings at this step."
    )


def _stamp_kind(readings: Readings) -> str:
    if not readings.has_stamps:
        return "none"
    return "numbers" if readings.timeline.clock.origin is None else "dates"
