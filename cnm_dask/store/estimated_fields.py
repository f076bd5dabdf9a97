"""The fields of an estimate, with their uncertainty at each point.

The estimate's spread s(t) is that of the whole field. Its square is shared out as

    variance(x, t) = g(t) phi(x)' C phi(x) + L q(x) .

C is the covariance of the coefficients' errors on held-out snapshots, and g(t) scales it so that
the weighted sum over the points is s(t)^2. L is the energy that the stored modes leave out, and q
is where `pod.left_out` takes it to lie.
"""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.simulation import superposed
from cnm_dask.errors import InputError
from cnm_dask.pod.left_out import LeftOut
from cnm_dask.pod.mode_blocks import ModeBlocks
from cnm_dask.pod.projection import as_chunked, superpose
from cnm_dask.store.cycles import SPREAD
from cnm_dask.store.run import Run


def is_estimate(result: Any) -> bool:
    needed = {"ensemble_mean", "ensemble_spread", "error_covariance"}
    return isinstance(result, xr.Dataset) and needed <= set(result.data_vars)


def estimated_fields(run: Run, estimate: xr.Dataset) -> xr.Dataset:
    """Each variable beside its `NAME_spread`. They are lazy, after one pass over the modes."""
    if not is_estimate(estimate):
        raise InputError("Pass the result of `estimate`, or a selection of its times.")
    if estimate.attrs.get("model_id", run.attrs["model_id"]) != run.attrs["model_id"]:
        raise InputError("This estimate was made by another model. Ask that one for its fields.")
    if taken := {f"{name}{SPREAD}" for name in run.mean} & set(run.mean):
        raise InputError(
            f"The uncertainty needs the name {min(taken)!r}, which a variable has. Rename that."
        )
    count = min(estimate.sizes["mode"], run.stored_modes)
    coefficients = estimate["ensemble_mean"].isel(mode=slice(count)).transpose(..., "mode")
    modes = run.modes.isel(mode=slice(count))
    fields = superposed(coefficients, modes, run.mean)

    covariance = estimate["error_covariance"].values[:count, :count]
    left_out = LeftOut.of(run.pod, modes, run.settings["scale"])
    factors = left_out.measured_factors(ModeBlocks(modes, run.weights, {}))
    squared_spread = estimate["ensemble_spread"] ** 2
    beyond_modes = squared_spread.clip(max=left_out.amount)
    in_modes = (squared_spread - beyond_modes) / (np.trace(covariance) or 1)
    amounts = xr.concat([in_modes, beyond_modes], "part")
    spreads = {}
    for factor, (name, stack) in zip(factors, modes.items(), strict=True):
        weights = as_chunked(run.weights[name].variable) if run.weights else 1.0
        maps = _variance_maps(stack, covariance, left_out, factor, weights)
        spreads[name] = np.sqrt(superpose(amounts, maps, "part"))

    fields = run.in_source_layout(fields, time_first=True)
    for name, spread in run.in_source_layout(xr.Dataset(spreads), time_first=True).items():
        attrs = {key: value for key, value in run.mean[name].attrs.items() if key == "units"}
        attrs["long_name"] = f"expected RMS error of {name}"
        fields[f"{name}{SPREAD}"] = xr.Variable(spread.dims, spread.data, attrs)
    return fields


def _variance_maps(
    modes: xr.DataArray, covariance: np.ndarray, left_out: LeftOut, factor: float, weights: Any
) -> xr.DataArray:
    """The lazy maps phi' C phi and q, along `part`."""
    import dask.array as da

    values = as_chunked(modes.variable, "mode")
    no_values = np.empty((0,) * modes.ndim)
    chunks = ((2,), *values.chunks[1:])
    forms = values.map_blocks(_quadratic_forms, covariance, chunks=chunks, meta=no_values)
    maps = da.stack([forms[0], factor * left_out.pattern(forms[1], weights)])
    return xr.DataArray(maps, dims=("part", *modes.dims[1:]))


def _quadratic_forms(modes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """phi' C phi and phi' phi at each point of a block."""
    with_covariance = np.einsum("m...,m...->...", np.tensordot(covariance, modes, 1), modes)
    return np.stack([with_covariance.clip(min=0), np.einsum("m...,m...->...", modes, modes)])
