"""Further coordinates for a single measured signal, whose value alone does not fix the state."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError, require_integer

# Each derivative amplifies the noise, so that far fewer than this hold nothing else.
_MOST_DERIVATIVES = 1000


def delay_coordinates(
    signal: Any, count: int = 3, lag: int = 1, *, dt: float | None = None
) -> xr.Dataset:
    r"""Make a state from a single signal and its values at earlier times.

    One value cannot tell a rise from a fall, so a signal :math:`s` needs further coordinates before
    it is clustered. With :math:`n` for `count` and :math:`\tau` for `lag` time steps, the state is

    .. math:: \bigl(s(t), \; s(t - \tau), \; \ldots, \; s(t - (n - 1) \, \tau)\bigr) .

    Parameters
    ----------
    signal : source
        One trajectory with one value for each snapshot, in any form that `CNM.fit` takes.
    count : int, default 3
        The number of values in the state.
    lag : int, default 1
        The number of snapshots between these values.
    dt : float, optional
        The time between snapshots, in place of their stamps.

    Returns
    -------
    xarray.Dataset
        `state(time, delay)`. The first `(count - 1) * lag` snapshots have too short a past, and
        are left out.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> signal = np.array([3.0, 1, 4, 1, 5, 9])
    >>> cnm.delay_coordinates(signal, count=3, lag=2)["state"].values
    array([[5., 4., 3.],
           [9., 1., 1.]])
    """
    require_integer("count", count)
    require_integer("lag", lag)
    values, timeline = _read(signal, dt, min_snapshots=(count - 1) * lag + 2)
    delays = np.arange(count) * lag
    present = np.arange(delays[-1], len(values))
    state = values[present[:, None] - delays]
    coords = {"time": timeline.coords()["time"][present], "delay": delays}
    return xr.Dataset({"state": (("time", "delay"), state)}, coords)


def derivative_coordinates(signal: Any, count: int = 2, *, dt: float | None = None) -> xr.Dataset:
    r"""Make a state from a single signal and its time derivatives.

    .. math:: \bigl(s(t), \; \dot s(t), \; \ddot s(t), \; \ldots\bigr)

    The derivatives are central differences, and one-sided at the ends. They differ in their units,
    so fit them with `scale='point'`.

    Parameters
    ----------
    signal : source
        One trajectory with one value for each snapshot, in any form that `CNM.fit` takes.
    count : int, default 2
        The number of values in the state, the signal itself included.
    dt : float, optional
        The time between snapshots, in place of their stamps.

    Returns
    -------
    xarray.Dataset
        `state(time, derivative)`, for every snapshot.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> signal = np.array([0.0, 1, 4, 9])
    >>> cnm.derivative_coordinates(signal, dt=0.5)["state"].sel(derivative=1).values
    array([ 2.,  4.,  8., 10.])
    """
    require_integer("count", count, maximum=_MOST_DERIVATIVES)
    values, timeline = _read(signal, dt, min_snapshots=2)
    columns = [values]
    for _ in range(count - 1):
        columns.append(np.gradient(columns[-1], timeline.elapsed))
    coords = {"time": timeline.coords()["time"], "derivative": np.arange(count)}
    return xr.Dataset({"state": (("time", "derivative"), np.column_stack(columns))}, coords)


def _read(signal: Any, dt: float | None, min_snapshots: int) -> tuple[np.ndarray, Timeline]:
    """The values of a single signal, and their times."""
    snapshots = prepare(open_sources(signal), Excerpt(dt=dt))
    if snapshots.size != 1 or snapshots.timeline.trajectory[-1] > 0:
        raise InputError(
            "This takes one value per snapshot, in one trajectory without gaps. Select a single "
            "signal, and embed each trajectory on its own."
        )
    if snapshots.count < min_snapshots:
        raise InputError(
            f"This needs {min_snapshots} snapshots, and the signal has {snapshots.count}."
        )
    values = snapshots.fields[0].parts[0].values.astype(np.float64).ravel()
    return values, snapshots.timeline
