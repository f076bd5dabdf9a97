"""Putting a stored cycle back on fields of anomalies."""

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import TERM, cycle_stamps, cycle_values
from cnm_dask.errors import InputError
from cnm_dask.pod.projection import superpose
from cnm_dask.store.bounded import onto_bounds
from cnm_dask.store.run import Run

# The name of an estimated field with this ending is that of its uncertainty.
SPREAD = "_spread"


def with_cycle(run: Run, fields: xr.Dataset) -> xr.Dataset:
    """Lazily. `fields` may be any selection of times, members, variables or labelled points."""
    if not run.cycle:
        raise InputError(
            "This model has no cycle to put back. It needs `remove_cycle=` or `detrend=`."
        )
    coords = getattr(fields, "coords", ())
    time_names = [name for name in (run.source["time_dim"], "time") if name in coords]
    known = {*run.cycle, *(f"{name}{SPREAD}" for name in run.cycle)}
    if not isinstance(fields, xr.Dataset) or not time_names or not {*fields} <= known:
        raise InputError(
            "The cycle goes on a Dataset of the model's fields with their times, such as those of "
            "a simulation or forecast."
        )
    time = cycle_stamps(fields, time_names[0])
    values = cycle_values(run.cycle, np.ravel(time.values), run.clock)
    amounts = xr.DataArray(values.reshape(*time.shape, -1), dims=(*time.dims, TERM))
    result = fields.copy()
    for name, field in fields.items():
        if name not in run.cycle:  # a spread is the same with the cycle
            continue
        cycle = superpose(amounts, _at_points_of(field, run.cycle[name]), TERM)
        total = (field.variable + cycle.variable).transpose(*field.dims).astype(field.dtype)
        result[name] = field.copy(deep=False, data=total.data)
    return onto_bounds(result, fields, run.bounds)


def _at_points_of(field: xr.DataArray, amplitudes: xr.DataArray) -> xr.DataArray:
    """The amplitudes at the points that a selection has left of the field."""
    for dim in amplitudes.dims[1:]:
        if dim in field.coords and dim in amplitudes.indexes:
            if not field[dim].variable.equals(amplitudes[dim].variable):
                amplitudes = amplitudes.sel({dim: field[dim].values})
        elif field.sizes.get(dim) != amplitudes.sizes[dim]:
            raise InputError(
                f"{field.name!r} lacks some of the model's points along {dim!r}. Put the cycle "
                "back first, and select or average afterwards."
            )
    return amplitudes
