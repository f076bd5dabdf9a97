"""The inputs that acted up to new snapshots, which a model with inputs must know."""

from dataclasses import replace

import numpy as np
import xarray as xr

from cnm_dask.data.input_labels import column_order
from cnm_dask.data.input_rows import require_known
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.inference.given_inputs import (
    GivenInputs,
    columns_by_variable,
    condition_names,
    input_names,
    warn_beyond_range,
)
from cnm_dask.store.run import Run


def with_past_inputs(snapshots: Snapshots, given: GivenInputs, are_to_come: bool) -> Snapshots:
    """The snapshots with all of the model's inputs in its order, if it has any.

    Inputs that are `given` for these snapshots replace those that they hold. Inputs to come only
    stand in for absent ones: a series with times that reach back, or a condition's first value.
    """
    run = given.run
    if not run.inputs:
        return snapshots
    timeline = snapshots.timeline
    columns, origins = held_inputs(run, snapshots)
    conditions = condition_names(run)
    for name, series in given.series.items():
        if are_to_come and name in columns:
            continue
        origins[name] = series.describe()
        has_times = series.stamps is not None and timeline.is_stamped and not timeline.is_counted
        if not are_to_come or (has_times and name not in conditions):
            columns[name] = given.recorded(timeline, name)
        elif name in conditions and series.values.size:
            known = given.recorded(timeline, name) if has_times else np.nan
            first_value = np.full(snapshots.count, series.values.flat[0])
            columns[name] = np.where(np.isnan(known), first_value, known)

    names = input_names(run)
    if absent := [name for name in names if name not in columns]:
        raise _absence_error(absent, conditions, are_to_come)
    rows = xr.DataArray(
        np.column_stack([columns[name] for name in names]),
        {"input": names, "variable": ("input", names)},
        ("time", "input"),
        attrs={"origins": origins},
    )
    require_known(rows, timeline.stamps)
    warn_beyond_range(run, rows.values, "The inputs of these snapshots")
    return replace(snapshots, inputs=rows)


def held_inputs(run: Run, snapshots: Snapshots) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Those of the model's inputs that the snapshots hold, and where each comes from."""
    columns: dict[str, np.ndarray] = {}
    origins: dict[str, str] = {}
    rows = snapshots.inputs
    if rows is None:
        return columns, origins
    for variable, origin in rows.attrs["origins"].items():
        held = rows[:, rows["variable"].values == variable]
        labels = held["label"].values.tolist()
        names = columns_by_variable(run)[variable]
        positions = column_order(labels if any(labels) else None, len(labels), names, origin)
        columns |= zip(names, held.values.T[positions], strict=True)
        origins |= dict.fromkeys(names, origin)
    return columns, origins


def _absence_error(absent: list[str], conditions: list[str], are_to_come: bool) -> InputError:
    if set(absent) <= set(conditions):
        cure = f"Say at which condition they were taken, as in `inputs={dict.fromkeys(absent, 1)}`."
    elif are_to_come:
        cure = (
            "Add the file of the inputs as a further source, or give `inputs=` as a series with "
            "times that reach back over the snapshots."
        )
    else:
        cure = "Add the file of the inputs as a further source, or give them as `inputs=`."
    return InputError(
        f"The snapshots lack the input(s) {', '.join(absent)}, which acted while they were taken. "
        f"{cure}"
    )
