"""Open new snapshots as the fitted ones were opened."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.anomalies import less_stored_cycle
from cnm_dask.data.choice import choose_ensemble_dim
from cnm_dask.data.matching import laid_out_like, only_counts
from cnm_dask.data.notices import each_once
from cnm_dask.data.prepare import Excerpt, prepare, require_same_grid
from cnm_dask.data.roles.dimensions import find_lead_dim
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import is_path, open_sources
from cnm_dask.data.time_axis import FILES, choose_time_dim
from cnm_dask.errors import InputError
from cnm_dask.settings import check_setting
from cnm_dask.store.run import Run


@each_once()
def new_snapshots(
    run: Run, data: Any, storage_options: dict[str, Any] | None = None, **choices: Any
) -> Snapshots:
    """Open `data` as the fitted source was opened, and require the same variables and grid.

    `choices` are those of an `Excerpt`, for how to read time.
    """
    check_setting("stride", choices.get("stride", 1))
    if "reading" not in run.source:  # the first release wrote it
        with suppress(InputError):
            return _as_fitted(run, data, storage_options, choices, literal=True)
    return _as_fitted(run, data, storage_options, choices, literal=False)


def _as_fitted(
    run: Run, data: Any, options: dict[str, Any] | None, choices: dict[str, Any], literal: bool
) -> Snapshots:
    source, mean = run.source, run.mean
    time_dim, names = source["time_dim"], list(source["fields"])
    dims, asked = source["fields"][names[0]]["dims"], choices.get("time_dim")
    bare_axis = asked if isinstance(asked, int) else dims.index(time_dim)
    if isinstance(data, np.ndarray) and data.shape == mean[names[0]].shape:
        data = np.expand_dims(data, bare_axis)
    datasets = []
    choices = {name: value for name, value in choices.items() if value is not None}
    if "dt" in choices:
        choices["dt"] = run.clock.span(choices["dt"])
    given = choices.pop("time_dim", run.settings["time_dim"])
    if not any(map(is_path, data if isinstance(data, list | tuple) else [data])):
        given = given if isinstance(data, pd.DataFrame) else bare_axis
    elif source["per_file"] and given is None and _is_one_file(data):
        given = FILES
    for opened in open_sources(data, given, options, literal):
        dataset = laid_out_like(opened.dataset, mean)
        is_named = isinstance(asked, int) or asked in dataset.dims
        if is_named and not {"time", time_dim} & set(dataset.dims):
            dataset = dataset.rename({choose_time_dim(dataset, asked): "time"})
        if list(dataset.data_vars) == ["data"] and len(names) > 1 and "data" not in names:
            raise InputError(
                f"The model has the variables {', '.join(names)}, so a bare array will not do. "
                "Pass a Dataset or a file with those names."
            )
        if len(names) == 1 and list(dataset.data_vars) == ["data"]:
            dataset = _with_axis_names(dataset, dims, time_dim).rename(data=names[0])
        if time_dim not in dataset.dims:
            has_time = "time" in dataset.dims and "source_time" not in mean.dims
            dataset = dataset.rename(time=time_dim) if has_time else dataset.expand_dims(time_dim)
        datasets.append(replace(opened, dataset=dataset))
    ensemble_dim = "none" if source["ensemble_dim"] is None and _has_own_members(mean) else None
    if source["ensemble_dim"] in datasets[0].dataset.dims:
        ensemble_dim = source["ensemble_dim"]
    variables = [layout["source_name"] for layout in source["fields"].values()]
    excerpt = Excerpt(variables, time_dim, ensemble_dim, run.settings["dt"], literal=literal)
    if literal and source["per_file"] and datasets[0].per_file and excerpt.dt is None:
        counted = only_counts(run.pod["time"].values, run.settings["stride"])
        excerpt = replace(excerpt, dt=1.0 if counted else None)
    snapshots = prepare(datasets, replace(excerpt, **choices))
    for field in snapshots.fields:
        grid = np.broadcast_to(0.0, field.shape)
        given = xr.DataArray(grid, field.coords, field.dims, attrs=field.attrs)
        require_same_grid(mean[field.name], given, "the new snapshots and the fitted ones")
    fields = tuple(replace(f, dims=tuple(map(str, mean[f.name].dims))) for f in snapshots.fields)
    return less_stored_cycle(replace(snapshots, fields=fields), run.cycle, run.clock)


def _with_axis_names(dataset: xr.Dataset, dims: list[str], time_dim: str) -> xr.Dataset:
    """A bare array's axes take the fitted ones' names in order, wherever its time lies."""
    own = list(dataset["data"].dims)
    if len(own) != len(dims) or not all(d == "time" or str(d).startswith("dim_") for d in own):
        return dataset
    if "time" in own:
        own.remove("time")
        own.insert(dims.index(time_dim), "time")
    return dataset.rename(dict(zip(own, dims, strict=True))).transpose(*dims, ...)


def _is_one_file(data: Any) -> bool:
    return is_path(data) and os.path.isfile(data)


def _has_own_members(mean: xr.Dataset) -> bool:
    """Whether the fit took a dimension named like an ensemble's as part of the state."""
    is_own = {"source_member", "dim_0", find_lead_dim(mean, "")} & set(mean.dims)
    return bool(is_own) or choose_ensemble_dim(mean, None, "") is not None
