"""Records with known statistics."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter


def red_noise(steps, components=3, persistence=0.7, seed=0):
    """With unit variance."""
    noise = np.random.default_rng(seed).standard_normal((steps + 100, components))
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise, axis=0)[100:]


def stamped(values, time):
    """Values as (time, x), or as (member, time, x)."""
    dims = ("member", "time", "x")[-values.ndim :]
    return xr.DataArray(values, {"time": time}, dims, name="p")


def dated(values, frequency="D", start="1990-01-01"):
    return stamped(values, xr.date_range(start, periods=values.shape[-2], freq=frequency))
