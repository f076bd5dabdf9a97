"""The Lorenz and Roessler systems. The defaults are the paper's settings."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from cnm_dask.errors import require_positive, require_size
from cnm_dask.runtime.limits import require_memory_for

# The solver's relative and absolute error in a step. A smaller one takes more steps.
_TOLERANCE = 1e-9


def lorenz(
    snapshots: int = 57_000,
    dt: float = 0.015,
    *,
    rho: float = 28.0,
    start: Sequence[float] = (-3.0, 0.0, 31.0),
) -> xr.Dataset:
    r"""Integrate the Lorenz system. The defaults are those of the CNM paper.

    .. math:: \dot x = 10 \, (y - x), \qquad \dot y = x \, (\rho - z) - y, \qquad
        \dot z = x y - \tfrac{8}{3} z

    Parameters
    ----------
    snapshots : int, default 57000
        The number of states to return.
    dt : float, default 0.015
        The time between them. The solver chooses its own steps.
    rho : float, default 28.0
        The parameter :math:`\rho`.
    start : sequence of float, default (-3.0, 0.0, 31.0)
        The state at time 0.

    Returns
    -------
    xarray.Dataset
        The variables `x`, `y` and `z` along `time`. No transient is cut off.

    References
    ----------
    E. N. Lorenz, "Deterministic nonperiodic flow", Journal of the Atmospheric Sciences 20, 130
    (1963).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> record = cnm.systems.lorenz(1000, rho=30)
    >>> list(record), record.sizes["time"]
    (['x', 'y', 'z'], 1000)
    """
    require_size("rho", np.asarray(rho).item())

    def rates(x: float, y: float, z: float) -> tuple[float, ...]:
        return 10 * (y - x), x * (rho - z) - y, x * y - 8 * z / 3

    return _integrate(rates, start, snapshots, dt)


def roessler(
    snapshots: int = 50_000, dt: float = 0.01, *, start: Sequence[float] = (1.0, 1.0, 1.0)
) -> xr.Dataset:
    r"""Integrate the Roessler system. The defaults are those of the CNM paper.

    .. math:: \dot x = -y - z, \qquad \dot y = x + 0.1 \, y, \qquad \dot z = 0.1 + z \, (x - 14)

    Parameters
    ----------
    snapshots : int, default 50000
        The number of states to return.
    dt : float, default 0.01
        The time between them. The solver chooses its own steps.
    start : sequence of float, default (1.0, 1.0, 1.0)
        The state at time 0.

    Returns
    -------
    xarray.Dataset
        The variables `x`, `y` and `z` along `time`. No transient is cut off.

    References
    ----------
    O. E. Roessler, "An equation for continuous chaos", Physics Letters A 57, 397 (1976).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cnm.systems.roessler(3, dt=0.5)["time"].values
    array([0. , 0.5, 1. ])
    """

    def rates(x: float, y: float, z: float) -> tuple[float, ...]:
        return -y - z, x + 0.1 * y, 0.1 + z * (x - 14)

    return _integrate(rates, start, snapshots, dt)


def _integrate(
    rates: Callable[..., tuple[float, ...]], start: Sequence[float], snapshots: int, dt: float
) -> xr.Dataset:
    from scipy.integrate import odeint

    require_positive("snapshots", np.asarray(snapshots).item())
    require_memory_for("snapshots", snapshots, bytes_each=8 * (1 + len(start)))
    require_positive("dt", np.asarray(dt).item())
    start = np.asarray(start).tolist()  # the solver would write into a DataArray
    for coordinate in start:
        require_size("start", coordinate)

    def derivative(state: np.ndarray, _: float) -> tuple[float, ...]:
        return rates(*state.tolist())  # Python's floats are quicker than NumPy's scalars

    time = np.arange(snapshots) * dt
    path = odeint(derivative, start, time, rtol=_TOLERANCE, atol=_TOLERANCE)
    variables = {name: ("time", series) for name, series in zip("xyz", path.T, strict=True)}
    return xr.Dataset(variables, {"time": time})
