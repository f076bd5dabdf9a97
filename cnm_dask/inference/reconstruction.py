"""From coefficients to fields."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.simulation import superposed
from cnm_dask.errors import InputError
from cnm_dask.inference.basis import centred_centroids, is_lossless, lazy
from cnm_dask.store.run import Run


def as_coefficients(run: Run, coefficients: Any) -> xr.DataArray:
    if isinstance(coefficients, xr.Dataset) and "coefficients" in coefficients:
        coefficients = coefficients["coefficients"]
    if not isinstance(coefficients, xr.DataArray) and np.ndim(coefficients) in (1, 2):
        coefficients = xr.DataArray(coefficients, dims=("time", "mode")[-np.ndim(coefficients) :])
    if not isinstance(coefficients, xr.DataArray) or "mode" not in coefficients.dims:
        raise InputError("Pass coefficients with a 'mode' dimension, or an array (time, mode).")
    rank = run.pod.sizes["mode"]
    if not coefficients.size or not np.isin(coefficients["mode"], np.arange(rank)).all():
        raise InputError(f"The POD has modes 0 to {rank - 1}. Pass coefficients of some of those.")
    return coefficients.drop_vars("label", errors="ignore")  # a simulation's, and no field's


def inverse_transform(
    run: Run, modes: Callable[[int], xr.Dataset], coefficients: xr.DataArray
) -> xr.Dataset:
    wanted = coefficients["mode"].values
    if (
        wanted.max() >= run.stored_modes
        and (amounts := _of_centroids(run, coefficients)) is not None
    ):
        return run.in_source_layout(superposed(amounts, centred_centroids(run), run.mean))
    stored = modes(int(wanted.max()) + 1)
    basis = xr.Dataset({name: lazy(stored[name], "mode").sel(mode=wanted) for name in run.mean})
    return run.in_source_layout(superposed(coefficients.transpose(..., "mode"), basis, run.mean))


def _of_centroids(run: Run, coefficients: xr.DataArray) -> xr.DataArray | None:
    """Their amounts, if the centroids span these states, as they span a network's forecast."""
    if (
        not (run.clusters and is_lossless(run))
        or coefficients.sizes["mode"] < run.pod.sizes["mode"]
    ):
        return None
    centroids = run.clusters["centroid"].reset_coords(drop=True)
    inverse = centroids.copy(data=np.linalg.pinv(centroids.values, 1e-9).T)
    amounts = xr.dot(coefficients, inverse, dim="mode")
    gap = abs(xr.dot(amounts, centroids, dim="cluster") - coefficients).max()
    return amounts if gap <= 1e-9 * abs(centroids).max() else None
