"""Open new snapshots as the fitted ones were opened.

New data may come in another form than the record did: as a bare array, a single snapshot, or a file
with other names and a larger grid. Here it gets the record's names, axes and points, and loses the
stored cycle or its own. Values are read only to find empty snapshots that the fit would leave out.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.anomalies import CYCLE_TIME, Anomalies, cycle_times_by_phase, for_months
from cnm_dask.data.choice import choose_ensemble_dim
from cnm_dask.data.earlier_reading import reading_of
from cnm_dask.data.input_rows import is_condition
from cnm_dask.data.input_sources import as_cases, case_source, held_names, marked, open_with_tables
from cnm_dask.data.matching import laid_out_like, on_grid_of, only_counts
from cnm_dask.data.notices import each_once
from cnm_dask.data.prepare import Excerpt, prepare_records
from cnm_dask.data.roles.columns import with_column_variables
from cnm_dask.data.roles.dimensions import find_lead_dim, find_time_dim
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import Source, is_path, open_sources
from cnm_dask.data.subset import FittedSubset
from cnm_dask.data.time_axis import FILES, choose_time_dim
from cnm_dask.errors import InputError
from cnm_dask.inference.new_anomalies import less_model_cycle, less_own_cycle
from cnm_dask.pod.dropouts import without_empty
from cnm_dask.settings import check_setting
from cnm_dask.store.run import Run


@each_once()
def new_snapshots(
    run: Run,
    data: Any,
    storage_options: dict[str, Any] | None = None,
    with_inputs: bool = False,
    own_cycle: bool = False,
    in_season: bool = False,
    **choices: Any,
) -> Snapshots:
    """Open `data` as the fitted source was opened, with the fitted variables and points.

    `choices` are those of an `Excerpt`, for how to read time. `with_inputs` also reads those of
    the model's inputs that `data` holds. With `own_cycle` they lose their own mean and cycle in
    place of the record's. `in_season` keeps only the model's months.
    """
    check_setting("stride", choices.get("stride", 1))
    with reading_of(run.source):
        snapshots = _opened(run, data, storage_options, choices, with_inputs)
    if own_cycle:
        return less_own_cycle(run, snapshots, in_season)
    snapshots = less_model_cycle(run, snapshots)
    return for_months(snapshots, run.settings.get("months"), drop=True) if in_season else snapshots


def record_times(run: Run, snapshots: Snapshots) -> np.ndarray | None:
    """The snapshots' times on the record's clock, or None if their stamps do not tell."""
    timeline = snapshots.timeline
    if run.cycle and isinstance(snapshots, Anomalies) and snapshots.amplitudes is not None:
        return snapshots.times[snapshots.kept]  # the very times at which they lose the stored cycle
    units = {timeline.clock.unit, run.clock.unit} - {""}
    if not timeline.is_stamped or (run.clock.origin is None and len(units) > 1):
        return None
    try:
        return cycle_times_by_phase(timeline.stamps, run.clock)
    except InputError:  # stamps of another kind than the record's
        return None


def counted_step(run: Run) -> float:
    """Snapshots without stamps are taken to be as far apart as those of the fitted source."""
    return run.time_step / run.settings["stride"]


def _opened(
    run: Run,
    data: Any,
    storage_options: dict[str, Any] | None,
    choices: dict[str, Any],
    with_inputs: bool,
) -> Snapshots:
    if "reading" not in run.source and choices.get("variables") is None:
        # The first release wrote this store, and it took the layout of a file literally.
        with suppress(InputError):
            return _open_as_fitted(run, data, storage_options, choices, literal=True)
    return _open_as_fitted(run, data, storage_options, choices, False, with_inputs)


def _open_as_fitted(
    run: Run,
    data: Any,
    storage_options: dict[str, Any] | None,
    choices: dict[str, Any],
    literal: bool,
    with_inputs: bool = False,
) -> Snapshots:
    choices = {name: value for name, value in choices.items() if value is not None}
    if "dt" in choices:
        choices["dt"] = run.clock.span(choices["dt"])
    asked_time_dim = choices.pop("time_dim", None)
    asked_variables = choices.pop("variables", None)

    cases = as_cases(data) if run.inputs else {None: data}
    records = [
        _open_record(run, entry, asked_time_dim, storage_options, literal)
        for entry in cases.values()
    ]
    for value, sources in zip(cases, records, strict=True):
        if value is not None:
            sources.append(case_source(value, _case_names(run, sources)))
    first = next((source for source in records[0] if not source.only_inputs), records[0][0])

    excerpt = Excerpt(
        _state_names(run) if literal else _variables_to_read(run, records[0], asked_variables),
        run.source["time_dim"],
        _ensemble_dim(run, first.dataset),
        run.settings["dt"],
        fitted_subset=FittedSubset(run.settings, run.mean),
        stamped_like=run.stamping,
        literal=literal,
        input_names=held_names(records[0], _input_names(run)) if with_inputs else (),
    )
    if literal and run.source["per_file"] and first.per_file and excerpt.dt is None:
        files_were_counted = only_counts(run.pod["time"].values, run.settings["stride"])
        excerpt = replace(excerpt, dt=1.0 if files_were_counted else None)
    snapshots = _on_fitted_grid(run, prepare_records(records, replace(excerpt, **choices)))
    if run.cycle and not snapshots.timeline.is_stamped and counted_step(run) != 1:
        snapshots = _stamped(snapshots, counted_step(run))
    return without_empty(snapshots, run.settings["missing"])


def _open_record(
    run: Run,
    data: Any,
    asked_time_dim: str | int | None,
    storage_options: dict[str, Any] | None,
    literal: bool,
) -> list[Source]:
    """Its sources with the record's names, and with any inputs marked."""
    first_name = next(iter(run.source["fields"]))
    if isinstance(data, np.ndarray) and data.shape == run.mean[first_name].shape:
        data = np.expand_dims(data, _bare_time_axis(run, asked_time_dim))
    time_dim = _time_dim_to_open(run, data, asked_time_dim)
    if names := _input_names(run):
        sources = open_with_tables(data, names, time_dim, storage_options)
        sources = marked(sources, names, _state_names(run))
    else:
        sources = open_sources(data, time_dim, storage_options, literal)
    for number, source in enumerate(sources):
        if not source.only_inputs:
            dataset = _with_fitted_names(run, source.dataset, asked_time_dim)
            dataset = _at_cycle_time(run, dataset) if run.cycle else dataset
            sources[number] = replace(source, dataset=dataset)
    return sources


def _state_names(run: Run) -> list[str]:
    return [layout["source_name"] for layout in run.source["fields"].values()]


def _input_names(run: Run) -> list[str]:
    """Those of the source's variables. A POD knows them too, as it has left them out."""
    return run.settings.get("inputs", [])


def _case_names(run: Run, sources: list[Source]) -> list[str]:
    """The conditions that the value of a case gives: those that its sources lack, or else all."""
    variables = np.array(run.inputs.attrs["variables"])
    are_conditions = is_condition(run.inputs["value"].values, run.pod["trajectory"].values)
    conditions = [name for name in _input_names(run) if are_conditions[variables == name].all()]
    held = held_names(sources, conditions)
    return [name for name in conditions if name not in held] or conditions


def _at_cycle_time(run: Run, dataset: xr.Dataset) -> xr.Dataset:
    """Simulated fields whose stamps count from 0, with the record's time in place of those."""
    if CYCLE_TIME not in dataset.coords:
        return dataset
    times = {run.source["time_dim"]: np.atleast_1d(dataset[CYCLE_TIME])}
    return dataset.drop_vars(CYCLE_TIME).assign_coords(times)


def _stamped(snapshots: Snapshots, step: float) -> Snapshots:
    """Times in place of the counts of snapshots, at whose pace a cycle would turn wrongly."""
    counts = snapshots.timeline
    times = counts.elapsed * step
    timeline = replace(counts, stamps=times, elapsed=times, step=counts.step * step)
    return replace(snapshots, timeline=replace(timeline, is_stamped=True))


def _fitted_dims(run: Run) -> list[str]:
    """The axes of the record's first variable, with time, in the source's order."""
    return next(iter(run.source["fields"].values()))["dims"]


def _bare_time_axis(run: Run, asked_time_dim: str | int | None) -> int:
    """An array without names has time where the record had it, unless the user says otherwise."""
    if isinstance(asked_time_dim, int):
        return asked_time_dim
    return _fitted_dims(run).index(run.source["time_dim"])


def _time_dim_to_open(run: Run, data: Any, asked_time_dim: str | int | None) -> str | int | None:
    """What the readers are told about time."""
    time_dim = run.settings["time_dim"] if asked_time_dim is None else asked_time_dim
    entries = data if isinstance(data, list | tuple) else [data]
    has_more_axes = any(getattr(entry, "ndim", 0) > len(_fitted_dims(run)) for entry in entries)
    if has_more_axes and isinstance(time_dim, int) and run.settings.get("subset"):
        return time_dim  # it also counts the axes that the subset drops
    if not any(is_path(entry) for entry in entries):
        return time_dim if isinstance(data, pd.DataFrame) else _bare_time_axis(run, asked_time_dim)
    if run.source["per_file"] and time_dim is None and is_path(data) and os.path.isfile(data):
        return FILES  # one file of a series is one snapshot
    return time_dim


def _with_fitted_names(
    run: Run, dataset: xr.Dataset, asked_time_dim: str | int | None
) -> xr.Dataset:
    """Give the variable of a bare array, and the time axis, the names that the record's have."""
    time_dim = run.source["time_dim"]
    names = list(run.source["fields"])
    dataset = laid_out_like(with_column_variables(dataset, _state_names(run)), run.mean)

    was_pointed_out = isinstance(asked_time_dim, int) or asked_time_dim in dataset.dims
    if was_pointed_out and not {"time", time_dim} & set(dataset.dims):
        dataset = dataset.rename({choose_time_dim(dataset, asked_time_dim): "time"})

    is_bare = list(dataset.data_vars) == ["data"]
    if is_bare and len(names) > 1 and "data" not in names:
        raise InputError(
            f"The model has the variables {', '.join(names)}, so a bare array will not do. "
            "Pass a Dataset or a file with those names."
        )
    if is_bare and len(names) == 1:
        dataset = _with_axis_names(dataset, _fitted_dims(run), time_dim).rename(data=names[0])

    if time_dim in dataset.dims:
        return dataset
    if "time" in dataset.dims and "source_time" not in run.mean.dims:
        return dataset.rename(time=time_dim)
    other_name = asked_time_dim if asked_time_dim in dataset.dims else find_time_dim(dataset)
    if other_name and not {other_name, f"source_{other_name}"} & set(run.mean.dims):
        return dataset.drop_vars(time_dim, errors="ignore").rename({other_name: time_dim})
    return dataset.expand_dims(time_dim)  # a single snapshot


def _with_axis_names(dataset: xr.Dataset, fitted_dims: list[str], time_dim: str) -> xr.Dataset:
    """A bare array's axes take the fitted ones' names in order, wherever its time lies."""
    dims = list(dataset["data"].dims)
    are_unnamed = all(dim == "time" or str(dim).startswith("dim_") for dim in dims)
    if len(dims) != len(fitted_dims) or not are_unnamed:
        return dataset
    if "time" in dims:
        dims.remove("time")
        dims.insert(fitted_dims.index(time_dim), "time")
    return dataset.rename(dict(zip(dims, fitted_dims, strict=True))).transpose(*fitted_dims, ...)


def _ensemble_dim(run: Run, dataset: xr.Dataset) -> str | None:
    """The dimension of the members, "none" if there must be none, or None to have it guessed."""
    fitted_dim = run.source["ensemble_dim"]
    if fitted_dim in dataset.dims:
        return fitted_dim
    if fitted_dim is None and _state_has_members(run.mean):
        return "none"
    return None


def _state_has_members(mean: xr.Dataset) -> bool:
    """Whether the fit took a dimension named like an ensemble's as part of the state."""
    if {"source_member", "dim_0", find_lead_dim(mean, "")} & set(mean.dims):
        return True
    return choose_ensemble_dim(mean, None, "") is not None


def _variables_to_read(
    run: Run, sources: list[Source], asked: str | Sequence[str] | None
) -> list[str] | None:
    """The source's name for each of the model's variables, or None to take its only one."""
    names = _state_names(run)
    if asked is not None:
        asked = [asked] if isinstance(asked, str) else list(asked)
        if len(set(asked)) != len(names):
            raise InputError(
                f"The model has the variable(s) {', '.join(names)}. Name one for each in "
                "`variables=`, in that order."
            )
        return names if set(asked) == set(names) else asked
    # A run that is cut down to some of its variables still has the variances of all.
    has_one_variable = len(names) == 1 and len(run.pod.attrs.get("variances", names)) == 1
    if has_one_variable and not any(names[0] in source.dataset.variables for source in sources):
        return None
    return names


def _on_fitted_grid(run: Run, snapshots: Snapshots) -> Snapshots:
    """With the fitted variables' names and points, in the fitted order."""
    layouts = run.source["fields"]
    if len(snapshots.fields) != len(layouts):
        held = ", ".join(field.source_name for field in snapshots.fields)
        raise InputError(
            f"These snapshots have no variable {_state_names(run)[0]!r}, and several others: "
            f"{held}. Give only the one that stands for it, or name it to `assign` in `variables=`."
        )
    fields = []
    for (name, layout), field in zip(layouts.items(), snapshots.fields, strict=True):
        matched = on_grid_of(run.mean[name], field, snapshots.time_dim)
        fields.append(replace(matched, source_name=layout["source_name"]))
    return replace(snapshots, fields=tuple(fields))
