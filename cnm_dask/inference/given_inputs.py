"""Inputs that a user gives to a fitted model, as rows in the order of the model's own.

They may be a number, an array with a row for each step, a series with times, a file, a mapping from
names to any of these, or a list of sources. `GivenInputs` reads them once. It then gives the rows
for snapshots that were taken (`recorded`), or for the steps after a `Present` (`to_come`).
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.data.input_labels import found_at
from cnm_dask.data.input_rows import is_condition, series_in
from cnm_dask.data.input_series import STEP_TOLERANCE, InputSeries, Steps
from cnm_dask.data.input_sources import is_mapping, is_stack, marked, open_inputs
from cnm_dask.data.sources import is_path
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

_LABEL = "`inputs=`"
# The name of an array that has none, and that no variable of a file can have.
_BARE = "<array>"
# What the columns of a table without a header are called. They count by their order.
_NUMBERED_COLUMN = re.compile(r"column_\d+")
# Another record of the same experiment exceeds the learned range a little, by this share of it.
_RANGE_SLACK = 0.02
# Monthly steps differ from their mean by up to this share.
_UNEVENNESS = 0.1


@dataclass(frozen=True)
class Present:
    """The time from which inputs to come act. Without a stamp, only rows can follow it."""

    stamp: Any = None
    is_counted: bool = False  # whether `dt=` has counted it from the first snapshot

    @classmethod
    def after(cls, run: Run, timeline: Timeline) -> Self:
        """That of the last of some snapshots."""
        if run.clock.origin is not None and timeline.last_date is not None:
            return cls(timeline.last_date)
        if not timeline.is_stamped or run.clock.origin is not None:
            return cls()
        return cls(float(timeline.elapsed[-1]), timeline.is_counted)

    @classmethod
    def at_first(cls, run: Run, first_stamp: Any) -> Self:
        """That of a simulation which follows no snapshots. None is the usual time."""
        usual = 0.0 if run.clock.origin is None else run.clock.origin
        return cls(usual if first_stamp is None else first_stamp)

    def steps(self, run: Run, count: int) -> Steps:
        """So many of the model's steps."""
        times = np.arange(count + 1) * run.time_step
        if run.clock.origin is None:
            clock = run.clock
            times += self.stamp
        else:
            clock = Clock(run.clock.unit, self.stamp)
            _, dates = run.simulator.time_coords(times, self.stamp)["time"][:2]
            times = clock.elapsed(dates)
        return Steps(times[:-1], times[1:], clock, np.zeros(count, bool))


@dataclass(frozen=True)
class GivenInputs:
    """A series of one column for each of the model's inputs that the user has given."""

    run: Run
    series: dict[str, InputSeries]

    @classmethod
    def of(cls, run: Run, inputs: Any, storage_options: dict[str, Any] | None = None) -> Self:
        """`inputs` may be None, which is all that a model without inputs takes."""
        if inputs is None:
            return cls(run, {})
        if not run.inputs:
            raise InputError(
                "This model has no inputs. Leave out `inputs=`, or fit it with `inputs=` and "
                "`dynamics='local'`."
            )
        return cls(run, _parsed(run, inputs, storage_options))

    def recorded(self, timeline: Timeline, name: str) -> np.ndarray:
        """One input at the snapshots of a timeline. It is NaN where the series does not reach."""
        series = self.series[name]
        count = len(timeline.stamps)
        has_own_stamps = timeline.is_stamped and not timeline.is_counted
        if not series.is_constant and (series.stamps is None or not has_own_stamps):
            if len(series.values) == count:
                return series.values[:, 0]
            if series.stamps is None or not timeline.is_stamped:
                raise InputError(
                    f"The input {name!r} has {len(series.values)} rows in {series.label}, for "
                    f"{count} snapshots. Give a row for each snapshot, or time stamps to both."
                )
        times = timeline.clock.elapsed(timeline.stamps)
        step = timeline.step if count > 1 else _step_on(self.run, timeline.clock)
        return series.during(Steps.up_to(times, timeline.trajectory, step, timeline.clock))[:, 0]

    def to_come(self, present: Present, count: int, last: np.ndarray | None = None) -> np.ndarray:
        """The rows (step, input) of the next `count` steps.

        A condition that is not given is held at its value in `last`, the row of the present.
        """
        names = input_names(self.run)
        held = {} if last is None else dict(zip(names, last, strict=True))
        held = {name: held[name] for name in condition_names(self.run) if name in held}
        if absent := [name for name in names if name not in self.series and name not in held]:
            raise InputError(
                f"The model needs the inputs to come, and none are given for {', '.join(absent)}. "
                f"Give `inputs=` as an array with {count} rows, a dated series, a file, or a "
                f"constant as in `inputs={dict.fromkeys(absent[:2], 0)}`."
            )
        columns = [
            self._column(name, present, count) if name in self.series else [held[name]] * count
            for name in names
        ]
        rows = np.column_stack(columns)
        warn_beyond_range(self.run, rows, "The inputs to come")
        return rows

    def reach(self, present: Present) -> int | None:
        """For how many steps the series that ends last has rows. None if all are constant."""
        counts = []
        for series in self.series.values():
            if series.is_constant:
                continue
            if series.stamps is None or present.stamp is None:
                counts.append(len(series.values))
                continue
            first = present.steps(self.run, 1)
            span = series.times_on(first.clock)[-1] - first.starts[0]
            count = max(1, ceil(span / self.run.time_step - STEP_TOLERANCE))
            ends_within_step = np.isnan(series.during(present.steps(self.run, count))[-1, 0])
            is_beyond = count - span / self.run.time_step > STEP_TOLERANCE
            counts.append(max(1, count - int(ends_within_step and is_beyond)))
        return max(counts, default=None)

    def first_stamp(self) -> Any:
        """When a simulation begins that follows no snapshots: once all series have begun.

        None stands for the usual time, from which a series that begins within a step is taken.
        """
        clock = self.run.clock
        stamped = [series for series in self.series.values() if series.stamps is not None]
        time = max((series.times_on(clock)[0] for series in stamped), default=0.0)
        if 0 <= time <= (1 + _UNEVENNESS) * self.run.time_step:
            return None
        return clock.stamps(np.array([time]))[0]

    def _column(self, name: str, present: Present, count: int) -> np.ndarray:
        series = self.series[name]
        if series.is_constant:
            column = np.full(count, series.values.item())
        elif self._is_matched_by_time(series, present, count):
            steps = present.steps(self.run, count)
            self._require_known_step(series, steps)
            column = series.during(steps)[:, 0]
        elif len(series.values) < count:
            raise InputError(
                f"The input {name!r} is too short: it has {len(series.values)} row(s) in "
                f"{series.label}, and {count} steps lie ahead. Give a row for each step, or look "
                "less far ahead."
            )
        else:
            column = series.values[:count, 0]
        is_missing = ~np.isfinite(column)
        if is_missing.any():
            after = "" if series.stamps is None else f" after {present.stamp}"
            raise InputError(
                f"The input {name!r} is too short, NaN or infinite: it has no value for "
                f"{is_missing.sum()} of the {count} steps{after}, first for step "
                f"{is_missing.argmax() + 1}. It comes from {series.describe()}. Fill it in, or "
                "look less far ahead."
            )
        return column

    def _is_matched_by_time(self, series: InputSeries, present: Present, count: int) -> bool:
        if series.stamps is None:
            return False
        if present.stamp is not None and not present.is_counted:
            return True
        if len(series.values) == count:
            if series.stamps.dtype.kind in "fiu" and self.run.source["is_stamped"]:
                self._require_model_step(series)
            return False
        if present.stamp is None:
            raise InputError(
                f"The input {series.name!r} in {series.label} has times, and the snapshots have "
                f"none to match them with. Give exactly {count} rows, or stamp the snapshots."
            )
        log.warning(
            "With `dt=`, the last snapshot is at time %g, and the inputs are taken from then on.",
            present.stamp,
        )
        return True

    def _require_model_step(self, series: InputSeries) -> None:
        clock = Clock(self.run.clock.unit)
        if abs(series.step_on(clock) / self.run.time_step - 1) > _UNEVENNESS:
            raise series.other_step(clock, self.run.time_step)

    def _require_known_step(self, series: InputSeries, steps: Steps) -> None:
        """Inputs that are sampled faster than the fit's ever were are more likely a slip."""
        finest = self.run.inputs.attrs["sampling_step"]
        if series.step_on(steps.clock) < (1 - _UNEVENNESS) * finest:
            raise series.other_step(steps.clock, self.run.time_step)


def input_names(run: Run) -> list[str]:
    return list(map(str, run.inputs["input"].values))


def condition_names(run: Run) -> list[str]:
    """The inputs that were constant within each trajectory of the record."""
    are_conditions = is_condition(run.inputs["value"].values, run.pod["trajectory"].values)
    return np.array(input_names(run))[are_conditions].tolist()


def columns_by_variable(run: Run) -> dict[str, list[str]]:
    """The model's inputs under each name that a source may have for them."""
    columns: dict[str, list[str]] = {}
    for variable, name in zip(run.inputs.attrs["variables"], input_names(run), strict=True):
        columns.setdefault(variable, []).append(name)
    return columns | {name: [name] for name in input_names(run)}


def warn_beyond_range(run: Run, rows: np.ndarray, subject: str) -> None:
    """`rows` is (time, input), and `subject` begins the sentence."""
    learned = run.inputs["value"].values
    for name, seen, given in zip(input_names(run), learned.T, rows.T, strict=True):
        slack = _RANGE_SLACK * np.ptp(seen) + np.finfo(np.float32).eps * np.abs(seen).max()
        if given.min() < seen.min() - slack or given.max() > seen.max() + slack:
            log.warning(
                "%s take %r from %.6g to %.6g, beyond the range of %.6g to %.6g that the model has "
                "learned. Do not trust its response there.",
                subject,
                name,
                given.min(),
                given.max(),
                seen.min(),
                seen.max(),
            )


def _step_on(run: Run, clock: Clock) -> float:
    """The model's step in the unit of another clock."""
    if run.clock.origin is None or clock.origin is None:
        return run.time_step
    first, second = run.clock.stamps(np.array([0.0, run.time_step]))
    return clock.span(second - first)


def _parsed(
    run: Run, inputs: Any, storage_options: dict[str, Any] | None
) -> dict[str, InputSeries]:
    columns = columns_by_variable(run)
    if is_mapping(inputs):
        parsed: dict[str, InputSeries] = {}
        for name, values in inputs.items():
            require_one_of("input", name, columns)
            parsed |= _of_variable(name, columns[name], values, storage_options)
        return parsed
    if isinstance(inputs, list | tuple) and inputs and all(map(_has_names, inputs)):
        parts = [_parsed(run, entry, storage_options) for entry in inputs]
        if len({name for part in parts for name in part}) < sum(map(len, parts)):
            raise InputError("`inputs=` gives an input twice. Give one series for each.")
        return {name: series for part in parts for name, series in part.items()}
    if _has_names(inputs):
        return _of_source(run, inputs, storage_options)
    variables = list(dict.fromkeys(run.inputs.attrs["variables"]))
    if len(variables) > 1 and isinstance(inputs, Real) and inputs != 0:
        raise InputError(
            f"One number cannot set the inputs {', '.join(variables)}. Name each, as in "
            f"`inputs={dict.fromkeys(variables, inputs)}`."
        )
    return _of_variable(",".join(variables), input_names(run), inputs, storage_options)


def _has_names(inputs: Any) -> bool:
    if isinstance(inputs, xr.DataArray):
        return inputs.name is not None or is_stack(inputs) or _has_named_columns(inputs)
    if isinstance(inputs, pd.Series):
        return isinstance(inputs.name, str)
    return is_path(inputs) or isinstance(inputs, Mapping | pd.DataFrame)


def _has_named_columns(array: xr.DataArray) -> bool:
    return "input" in array.indexes and array["input"].dtype.kind in "OUT"


def _of_source(
    run: Run, inputs: Any, storage_options: dict[str, Any] | None
) -> dict[str, InputSeries]:
    """Those of the model's inputs that a source holds. It may hold other variables too."""
    columns = columns_by_variable(run)
    if isinstance(inputs, xr.DataArray) and inputs.name not in columns:
        inputs = inputs.rename("inputs") if _has_named_columns(inputs) else inputs
    opened = open_inputs([inputs], _BARE, storage_options=storage_options)
    sources = marked(opened, list(columns), None)
    parsed: dict[str, InputSeries] = {}
    for name, wanted in (columns | {_BARE: input_names(run)}).items():
        if trajectories := series_in(sources, name, run.stamping):
            parsed |= _by_column(_only(trajectories), wanted)
    if parsed:
        return parsed

    # The variables of a table may be the labels of one input's values, or mere numbers.
    names = input_names(run)
    held = list(map(str, opened[0].dataset))
    positions = found_at(held, names)
    is_counted = held == list(map(str, range(len(held))))
    if not held or not (positions or is_counted or all(map(_NUMBERED_COLUMN.fullmatch, held))):
        raise InputError(
            f"{opened[0].name or _LABEL} holds {', '.join(held)}, and the "
            f"model's inputs are {', '.join(names)}. Rename them."
        )
    chosen = [held[position] for position in positions] if positions else held
    parts = [_only(series_in(opened, name, run.stamping)) for name in chosen]
    table = replace(parts[0], values=np.hstack([part.values for part in parts]), labels=None)
    return _by_column(table, names)


def _of_variable(
    name: str, columns: list[str], values: Any, storage_options: dict[str, Any] | None
) -> dict[str, InputSeries]:
    """From values that are known to be those of these columns."""
    if isinstance(values, xr.DataArray | pd.Series | pd.DataFrame):
        sources = open_inputs([{name: values}], name, storage_options=storage_options)
        return _by_column(_only(series_in(sources, name)), columns)
    try:
        array = np.ma.filled(np.ma.asarray(values).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"The input {name!r} must be a number, an array of real numbers or a series, not "
            f"{type(values).__name__}."
        ) from None
    if array.ndim == 0 or (len(columns) > 1 and array.shape == (len(columns),)):
        array = np.broadcast_to(array, len(columns))
    else:
        array = array.reshape(len(array), int(np.prod(array.shape[1:])))
    return _by_column(InputSeries(name, _LABEL, columns, array), columns)


def _only(trajectories: list[InputSeries]) -> InputSeries:
    first = trajectories[0]
    if len(trajectories) > 1:
        raise InputError(
            f"The input {first.name!r} in {first.label} has {len(trajectories)} trajectories or "
            "members. Select one."
        )
    return first


def _by_column(series: InputSeries, columns: list[str]) -> dict[str, InputSeries]:
    series = series.as_columns(columns)
    return {
        name: replace(
            series, name=name, columns=[name], values=series.values[..., [number]], labels=None
        )
        for number, name in enumerate(columns)
    }
