"""From coefficients to fields: u = mean + sum of a_i phi_i, lazily."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.simulation import superposed
from cnm_dask.errors import InputError
from cnm_dask.inference.basis import ROUNDING, centred_centroids, is_lossless, lazy
from cnm_dask.store.run import Run


def as_coefficients(run: Run, coefficients: Any) -> xr.DataArray:
    """What the user has passed, as a DataArray over some of the POD's modes."""
    if isinstance(coefficients, xr.Dataset) and "coefficients" in coefficients:
        coefficients = coefficients["coefficients"]
    if not isinstance(coefficients, xr.DataArray) and np.ndim(coefficients) in (1, 2):
        dims = ("time", "mode") if np.ndim(coefficients) == 2 else ("mode",)
        coefficients = xr.DataArray(coefficients, dims=dims)
    if not isinstance(coefficients, xr.DataArray) or "mode" not in coefficients.dims:
        raise InputError("Pass coefficients with a 'mode' dimension, or an array (time, mode).")
    rank = run.pod.sizes["mode"]
    if not coefficients.size or not np.isin(coefficients["mode"], np.arange(rank)).all():
        raise InputError(f"The POD has modes 0 to {rank - 1}. Pass coefficients of some of those.")
    return coefficients.drop_vars("label", errors="ignore")  # a simulation's, and no field's


def inverse_transform(
    run: Run, modes: Callable[[int], xr.Dataset], coefficients: xr.DataArray
) -> xr.Dataset:
    """The fields of these coefficients. `modes(n)` gives at least the leading n modes."""
    numbers = coefficients["mode"].values
    if numbers.max() >= run.stored_modes:
        weights = _centroid_weights(run, coefficients)
        if weights is not None:
            return run.in_source_layout(superposed(weights, centred_centroids(run), run.mean))
    leading = modes(int(numbers.max()) + 1)
    basis = xr.Dataset({name: lazy(leading[name], "mode").sel(mode=numbers) for name in run.mean})
    return run.in_source_layout(superposed(coefficients.transpose(..., "mode"), basis, run.mean))


def _centroid_weights(run: Run, coefficients: xr.DataArray) -> xr.DataArray | None:
    """These states as sums of centroids, as a network's forecast is. None if they are not."""
    has_all_modes = coefficients.sizes["mode"] >= run.pod.sizes["mode"]
    if not (run.clusters and is_lossless(run) and has_all_modes):
        return None
    centroids = run.clusters["centroid"].reset_coords(drop=True)
    inverse = centroids.copy(data=np.linalg.pinv(centroids.values, ROUNDING).T)
    weights = xr.dot(coefficients, inverse, dim="mode")
    misfit = abs(xr.dot(weights, centroids, dim="cluster") - coefficients).max()
    return weights if misfit <= ROUNDING * abs(centroids).max() else None
