"""Where the inputs are: among the variables of the snapshots' sources, or in sources apart.

This only marks them. `prepare` then keeps them out of the state, and `input_rows` reads them.
"""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.formats.source import Source, stated_numbers
from cnm_dask.data.input_labels import label_in
from cnm_dask.data.notices import logger
from cnm_dask.data.roles import names as name_rules
from cnm_dask.data.roles.dimensions import find_ensemble_dim, find_time_dim
from cnm_dask.data.roles.role import INPUT, STAMPS, declare_role, unread_of
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.sources import is_path, open_sources
from cnm_dask.data.tidying import tidied
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.settings import DataSettings

log = logger(__name__)

# The names of inputs that the user gave none: an array, and the values of the cases.
_UNNAMED = "forcing"
_UNNAMED_CONDITION = "condition"
# A name that is this much like a variable's is more likely a slip than that of a condition.
_LIKENESS = 0.8
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")


def is_mapping(data: Any) -> bool:
    """Whether it is a dict, as of cases or of inputs by name. A Dataset does not count."""
    return isinstance(data, Mapping) and not isinstance(data, xr.Dataset)


def is_stack(data: Any) -> bool:
    """Whether it is an array of several variables, as a Dataset's `to_array()` makes it."""
    return isinstance(data, xr.DataArray) and data.name is None and "variable" in data.indexes


def as_cases(data: Any) -> dict[Any, Any]:
    """The source of each case by its value. Any other source is the one case None."""
    if not is_mapping(data):
        return {None: data}
    values = [np.atleast_1d(value) for value in data]
    if not values or not all(row.dtype.kind in "fiu" and np.isfinite(row).all() for row in values):
        raise InputError(
            "A dict cannot be used as a source, unless it has a source for each value of a "
            "condition, as in {26: a, 30: b}. Pass variables as an xarray Dataset."
        )
    return dict(data)


def open_records(
    data: Any, settings: DataSettings, storage_options: dict[str, Any] | None
) -> tuple[list[list[Source]], list[str]]:
    """The sources of each record with their inputs marked, and the names of those inputs.

    There is one record, or one for each case.
    """
    cases = as_cases(data)
    if settings.inputs is None and not is_mapping(data):
        return [open_sources(data, settings.time_dim, storage_options)], []

    words, _ = _names_and_sources(settings.inputs, set())
    records = [
        open_with_tables(entry, words, settings.time_dim, storage_options)
        for entry in cases.values()
    ]
    held = {name for sources in records for source in sources for name in _offered(source.dataset)}
    names, given = _names_and_sources(settings.inputs, held)
    absent = [name for name in names if name not in held]
    bare_name = absent[0] if len(absent) == 1 else _unused(_UNNAMED, held)
    apart = open_inputs(given, bare_name, settings.time_dim, storage_options, bool(absent))
    for source in apart:
        if not _offered(source.dataset) & set(names):
            names += [name for name in series_names(source.dataset) if name not in names]
        held |= _offered(source.dataset)
    if given and not names:
        raise InputError("`inputs=` holds no series of numbers. Name its variables beside it.")
    shares = _for_each_record(apart, len(records))
    records = [[*sources, *share] for sources, share in zip(records, shares, strict=True)]

    if is_mapping(data):
        conditions = _condition_names([name for name in names if name not in held], held)
        names += [name for name in conditions if name not in names]
        held |= set(conditions)
        for value, sources in zip(cases, records, strict=True):
            sources.append(case_source(value, conditions))
    for name in names:
        _require_held(name, held, records[0][0].dataset)
    state = [settings.variables] if isinstance(settings.variables, str) else settings.variables
    if both := [name for name in names if name in (state or ())]:
        raise InputError(
            f"{both[0]!r} is in `variables=` and in `inputs=`. An input is no part of the state, "
            "so name it once."
        )
    return [marked(sources, names, state) for sources in records], names


def open_with_tables(
    data: Any, names: Sequence[str], time_dim: TimeDim, storage_options: dict[str, Any] | None
) -> list[Source]:
    """As `open_sources`, but `time_dim` need not suit a table of inputs among other formats."""
    entries = list(data) if isinstance(data, list | tuple) else [data]
    others = [entry for entry in entries if not _is_table(entry)]
    if time_dim is None or not others:
        return open_sources(data, time_dim, storage_options)
    tables = []
    for entry in filter(_is_table, entries):
        sources = open_inputs([entry], "data", time_dim, storage_options)
        if not any(_offered(source.dataset) & set(names) for source in sources):
            return open_sources(data, time_dim, storage_options)
        tables += [replace(source, only_inputs=False) for source in sources]
    return [*open_sources(others, time_dim, storage_options), *tables]


def open_inputs(
    given: Sequence[Any],
    bare_name: str,
    time_dim: TimeDim = None,
    storage_options: dict[str, Any] | None = None,
    has_names: bool = True,
) -> list[Source]:
    """Sources that hold only inputs. An array without a name gets `bare_name`.

    `has_names` says that the inputs will be chosen by name, and not be all that a source holds.
    """
    sources = []
    for entry in given:
        if is_mapping(entry):
            for name, values in entry.items():
                sources += open_inputs([_as_series(name, values)], name)
        else:
            sources += _open_with_any_time(
                _readable(entry, time_dim), has_names, time_dim, storage_options
            )
    return [
        replace(source, dataset=_named(source.dataset, bare_name), only_inputs=True)
        for source in sources
    ]


def case_source(value: Any, names: Sequence[str]) -> Source:
    """The value of a case as constant inputs. One name may stand for several numbers."""
    numbers = np.atleast_1d(value)
    if len(names) == 1:
        variables: dict[str, Any] = {names[0]: ("value", numbers)}
    elif len(names) == len(numbers):
        variables = dict(zip(names, numbers, strict=True))
    else:
        raise InputError(
            f"The case {value} has {len(numbers)} value(s), for the conditions "
            f"{', '.join(names) or '(none)'}. Give a value for each condition that no source holds."
        )
    return Source(xr.Dataset(variables), name="", only_inputs=True)


def marked(
    sources: Sequence[Source], names: Sequence[str], state: Sequence[str] | None
) -> list[Source]:
    """With the inputs as variables of that role, and `only_inputs` wherever it holds.

    `state` has the names of the state's variables, if they are known.
    """
    sources = [replace(source, dataset=_with_roles(source, names)) for source in sources]
    if len(sources) == 1:
        return sources
    others = [source.dataset for source in sources if not source.only_inputs]
    return [
        replace(source, only_inputs=True)
        if _is_apart(source.dataset, others, set(names), state)
        else source
        for source in sources
    ]


def series_names(dataset: xr.Dataset) -> list[str]:
    """The variables of a source of inputs that are no clock, counter or description of another."""
    time_dim = find_time_dim(dataset)
    if time_dim is None:
        return [str(name) for name in dataset.data_vars]
    (dataset,) = tidied([dataset], time_dim)
    if columns := _columns(dataset):
        return columns
    names = []
    for name in map(str, dataset.data_vars):
        # On its own a variable is judged by its metadata, so that a ramp passes for no clock.
        role = variable_roles(dataset[[name]], time_dim)[name]
        is_bookkeeping = name_rules.is_counter(name) or name_rules.is_about_time(name)
        if (role.kind == "state" and not is_bookkeeping) or dataset[name].dtype.kind == "b":
            names.append(name)
    return names


def held_names(sources: Sequence[Source], names: Sequence[str]) -> list[str]:
    """Those of these inputs that any of the marked sources holds."""
    return [name for name in names if any(name in source.dataset.variables for source in sources)]


def _names_and_sources(inputs: Any, held: set[str]) -> tuple[list[str], list[Any]]:
    """The entries of the setting `inputs`. A word is a path only if no source has that name."""
    if isinstance(inputs, str) and inputs not in held and not _is_file(inputs):
        inputs = [name.strip() for name in inputs.split(",") if name.strip()]
    entries = inputs if isinstance(inputs, list | tuple) else [] if inputs is None else [inputs]
    names = []
    sources = []
    for entry in entries:
        if isinstance(entry, str) and (entry in held or not _is_file(entry)):
            names.append(entry)
        else:
            sources.append(entry)
    return list(dict.fromkeys(names)), sources


def _is_file(text: str) -> bool:
    """Whether it is written like a path. A bare word is a name, even if a folder has it too."""
    if text.isidentifier():
        return False
    path = os.path.expanduser(text)
    return "://" in text or os.path.exists(path) or bool(glob.glob(path))


def _is_table(entry: Any) -> bool:
    if is_path(entry):
        return str(entry).lower().endswith(_TABLE_SUFFIXES) and os.path.isfile(str(entry))
    return isinstance(entry, pd.Series | pd.DataFrame)


def _readable(entry: Any, time_dim: TimeDim) -> Any:
    """An object in memory with its name kept, its switches as numbers and its time recognisable."""
    if is_stack(entry):
        entry = entry.to_dataset("variable")
    if isinstance(entry, pd.Series) and isinstance(entry.name, str):
        entry = entry.to_frame()
    if isinstance(entry, pd.DataFrame):
        return entry.astype(dict.fromkeys(entry.select_dtypes(bool), float))
    if not isinstance(entry, xr.DataArray | xr.Dataset):
        return entry
    layout = entry if isinstance(entry, xr.Dataset) else entry.to_dataset(name="values")
    if find_time_dim(layout):
        return entry
    if time_dim in entry.dims:
        return entry.rename({time_dim: "time"})
    if isinstance(entry, xr.DataArray) and entry.ndim:
        first_dim = entry.dims[0]
        if first_dim not in (*entry.coords, "input", find_ensemble_dim(layout, "")):
            return entry.rename({first_dim: "time"})
    return entry


def _open_with_any_time(
    entry: Any, has_names: bool, time_dim: TimeDim, storage_options: dict[str, Any] | None
) -> list[Source]:
    """The record's `time_dim` need not suit its inputs, so it is not the first choice."""
    try:
        return open_sources(entry, None, storage_options)
    except InputError:
        if not is_path(entry):
            raise
        if isinstance(time_dim, str) and time_dim != FILES:
            return open_sources(entry, time_dim, storage_options)
        # Without names, a first column that might be the time must not become an input.
        if has_names or time_dim is not None or str(entry).endswith((".npy", ".npz", ".mat")):
            return open_sources(entry, 0, storage_options)
        raise


def _as_series(name: str, values: Any) -> Any:
    """An entry of a mapping, as a source with that name. A number is constant."""
    if isinstance(values, xr.DataArray | pd.Series):
        return values.rename(name)
    if isinstance(values, pd.DataFrame):
        (table,) = open_inputs([values], name)
        columns = series_names(table.dataset)
        stack = table.dataset[columns].to_dataarray(f"{name}_value", name).transpose("time", ...)
        has_header = not isinstance(values.columns, pd.RangeIndex) or values.columns.step < 0
        return stack if has_header else stack.drop_vars(f"{name}_value")
    array = np.ma.asarray(values)  # xarray puts NaN for what is masked
    dims = ["time" if axis == 0 else f"dim_{axis}" for axis in range(array.ndim)]
    return xr.DataArray(array, dims=dims, name=name)


def _named(dataset: xr.Dataset, bare_name: str) -> xr.Dataset:
    is_bare = list(dataset.data_vars) == ["data"] and "column" not in dataset.coords
    return dataset.rename(data=bare_name) if is_bare else dataset


def _for_each_record(apart: list[Source], count: int) -> list[list[Source]]:
    """As many sources of inputs as there are cases belong to them in order."""
    is_one_each = len(apart) == count and len({frozenset(source.dataset) for source in apart}) == 1
    return [[source] for source in apart] if is_one_each else [apart] * count


def _condition_names(absent: list[str], held: set[str]) -> list[str]:
    """The names in `inputs` that no source holds are those of the cases' values."""
    for name in absent:
        if alike := get_close_matches(name, held, n=1, cutoff=_LIKENESS):
            log.warning("%r names the value of each case. Or did you mean %r?", name, alike[0])
    return absent or [_unused(_UNNAMED_CONDITION, held)]


def _unused(name: str, held: set[str]) -> str:
    return _unused(f"{name}_", held) if name in held else name


def _require_held(name: str, held: set[str], dataset: xr.Dataset) -> None:
    if name in held:
        return
    if role := unread_of(dataset).get(name):
        cure = (
            "Name the real time with `time_dim=`."
            if role == STAMPS
            else "Save it as a series of numbers."
        )
        raise InputError(f"{name!r} cannot be an input, because {role.reason}. {cure}")
    if os.path.splitext(name)[1][1:].isalpha():
        raise InputError(f"There is no variable or file {name} for `inputs=`. Check its name.")
    require_one_of("variable for `inputs=` called", name, sorted(held))


def _offered(dataset: xr.Dataset) -> set[str]:
    """The names that could be those of inputs."""
    names = {
        *dataset.variables,
        *stated_numbers(dataset),
        *_columns(dataset),
        *_of_result(dataset),
    }
    return set(map(str, names)) - {find_time_dim(dataset)}


def _columns(dataset: xr.Dataset) -> list[str]:
    """The names of the columns that a wide table holds as one variable."""
    is_wide = "column" in dataset.coords and "data" in dataset and "column" in dataset["data"].dims
    return dataset["column"].values.tolist() if is_wide else []


def _of_result(dataset: xr.Dataset) -> dict[str, list[int]]:
    """If it is a result that holds its `inputs`: the columns of each of their variables."""
    if "inputs" not in dataset.variables or "input" not in dataset["inputs"].indexes:
        return {}
    columns: dict[str, list[int]] = {}
    for number, column in enumerate(map(str, dataset["input"].values)):
        columns.setdefault(column.partition("[")[0], []).append(number)
    return columns


def _with_roles(source: Source, names: Sequence[str]) -> xr.Dataset:
    """Each of these inputs that it offers as a variable of its own, with that role declared."""
    dataset = source.dataset.copy()
    numbers = stated_numbers(dataset)
    if of_result := _of_result(dataset):
        stacked = dataset.variables["inputs"]
        for name in set(names) & set(of_result) - set(dataset.variables):
            dims = [f"{name}_value" if dim == "input" else dim for dim in stacked.dims]
            dataset[name] = (dims, stacked.isel(input=of_result[name]).data)
            labels = [label_in(str(column)) for column in dataset["input"].values[of_result[name]]]
            if all(labels):
                dataset.coords[f"{name}_value"] = labels
        if "inputs" not in names:
            dataset = dataset.drop_vars(["inputs", "input"])
    if columns := [name for name in names if name in _columns(dataset)]:
        series = {name: dataset["data"].sel(column=name, drop=True) for name in columns}
        dataset = dataset.drop_sel(column=columns).assign(series)
    for name in names:
        if name not in dataset.variables and name in numbers:
            dataset[name] = numbers[name]
        if name in dataset.variables and name not in dataset.indexes:
            dataset = dataset.reset_coords(name) if name in dataset.coords else dataset
            if source.read_each and not dataset[name].ndim:
                dataset[name] = ("time", source.read_each(name))
            declare_role(dataset.variables[name], INPUT)
    dataset.encoding = source.dataset.encoding
    return dataset


def _is_apart(
    dataset: xr.Dataset, others: Sequence[xr.Dataset], names: set[str], state: Sequence[str] | None
) -> bool:
    """Whether it holds inputs that another source lacks, and nothing of the state."""
    inputs = names & set(dataset.variables)
    if not inputs:
        return False
    rest = set(dataset.data_vars) - names
    lacking = [other for other in others if inputs - set(other.variables)]
    if not lacking or rest & set(state or ()):
        return False
    time_dim = find_time_dim(dataset)
    if time_dim is None:
        return not rest  # cell areas, say, must still be joined to the snapshots
    if state and "data" not in rest:
        return True
    # A logger writes further series beside the inputs. A field beside them is part of the state.
    roles = variable_roles(dataset, time_dim)
    candidates = {name for name in rest if roles[str(name)].kind == "state"}
    along = {time_dim, find_ensemble_dim(dataset, time_dim)}
    has_field = any(set(dataset[name].dims) - along for name in candidates)
    return not has_field and not any(candidates & set(other.data_vars) for other in lacking)
