"""Further coordinates for a single measured signal, whose value alone does not fix the state."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError, require_integer


def delay_coordinates(
    signal: Any, count: int = 3, lag: int = 1, *, dt: float | None = None
) -> xr.Dataset:
    """The signal now and `lag`, 2 `lag`, ... snapshots ago: `count` values in `state(time, delay)`.

    `signal` is any source with one value per snapshot. Its first snapshots have no past, and go.
    """
    require_integer("count", count)
    require_integer("lag", lag)
    values, timeline = _read(signal, dt, least=(count - 1) * lag + 2)
    delays = np.arange(count) * lag
    now = np.arange(delays[-1], len(values))
    time = timeline.coords()["time"][now]
    state = (("time", "delay"), values[now[:, None] - delays])
    return xr.Dataset({"state": state}, {"time": time, "delay": delays})


def derivative_coordinates(signal: Any, count: int = 2, *, dt: float | None = None) -> xr.Dataset:
    """The signal and its central differences: `count` values in `state(time, derivative)`.

    They differ in units, so fit them with scale="point".
    """
    require_integer("count", count)
    values, timeline = _read(signal, dt, least=2)
    columns = [values]
    for _ in range(count - 1):
        columns.append(np.gradient(columns[-1], timeline.elapsed))
    coords = {"time": timeline.coords()["time"], "derivative": np.arange(count)}
    return xr.Dataset({"state": (("time", "derivative"), np.column_stack(columns))}, coords)


def _read(signal: Any, dt: float | None, least: int) -> tuple[np.ndarray, Timeline]:
    snapshots = prepare(open_sources(signal), Excerpt(dt=dt))
    if snapshots.size != 1 or snapshots.timeline.trajectory[-1] > 0:
        raise InputError(
            "This takes one value per snapshot, in one trajectory without gaps. Select a single "
            "signal, and embed each trajectory on its own."
        )
    if snapshots.count < least:
        raise InputError(f"This needs {least} snapshots, and the signal has {snapshots.count}.")
    return snapshots.fields[0].parts[0].values.astype(np.float64).ravel(), snapshots.timeline
