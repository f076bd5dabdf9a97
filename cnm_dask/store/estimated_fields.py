"""The fields of an estimate, with their uncertainty at each point.

The estimate's spread is that of the whole field. Its square is shared out among the points as

    variance(x, t) = g(t) phi(x)' C phi(x) + sum_i e_i(t) phi_i(x)^2 + L q(x) .

C is the covariance of the coefficients' errors on held-out snapshots, and g is below 1 where the
estimate is surer than that. Where it is less sure, as when a sensor has failed, e is the excess in
each mode. L is the energy beyond the modes, and q is where `pod.left_out` takes it to lie.
"""

from collections.abc import Callable
from functools import partial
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
    needed = {"ensemble_mean", "ensemble_spread", "mode_spread", "error_covariance"}
    return isinstance(result, xr.Dataset) and needed <= set(result.data_vars)


def estimated_fields(
    run: Run, estimate: xr.Dataset, leading_modes: Callable[[int], xr.Dataset] | None = None
) -> xr.Dataset:
    """Each variable beside its `NAME_spread`. They are lazy, after one pass over the modes.

    `leading_modes(n)` gives at least n modes. Without it, they must be stored.
    """
    if not is_estimate(estimate):
        raise InputError("Pass the result of `estimate`, or a selection of its times.")
    if estimate.attrs.get("model_id", run.attrs["model_id"]) != run.attrs["model_id"]:
        raise InputError("This estimate was made by another model. Ask that one for its fields.")
    if taken := {f"{name}{SPREAD}" for name in run.mean} & set(run.mean):
        raise InputError(
            f"The uncertainty needs the name {min(taken)!r}, which a variable has. Rename that."
        )
    count = estimate.sizes.get("mode", 0)
    if not count or not np.array_equal(estimate["mode"], np.arange(estimate.sizes["other_mode"])):
        raise InputError("This estimate lacks some of its modes. Select only along time.")
    if leading_modes is None and count > run.stored_modes:
        raise InputError(
            f"This estimate needs {count} modes, but the store holds {run.stored_modes}. Fit "
            f"again with `n_modes={count}`."
        )
    modes = (leading_modes(count) if leading_modes else run.modes).isel(mode=slice(count))
    fields = superposed(estimate["ensemble_mean"].transpose(..., "mode"), modes, run.mean)

    covariance = estimate["error_covariance"].values
    left_out = LeftOut.of(run.pod, modes, run.settings["scale"])
    factors = left_out.measured_factors(ModeBlocks(modes, run.weights, {}))
    amounts = _amounts(estimate, covariance)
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


def _amounts(estimate: xr.Dataset, covariance: np.ndarray) -> xr.DataArray:
    """L, g and the e along `part`."""
    mode_spread = estimate["mode_spread"].transpose(..., "mode")
    variances = mode_spread.values**2
    total = variances.sum(axis=-1, keepdims=True)
    usual = np.trace(covariance)
    share = np.minimum(total, usual) / (usual or 1)
    excess = (variances - covariance.diagonal()).clip(min=0)
    summed = excess.sum(axis=-1, keepdims=True)
    excess *= (total - usual).clip(min=0) / np.where(summed > 0, summed, 1)
    beyond = (estimate["ensemble_spread"].values[..., None] ** 2 - total).clip(min=0)
    amounts = np.concatenate([beyond, share, excess], axis=-1)
    return xr.DataArray(amounts, dims=(*mode_spread.dims[:-1], "part"))


def _variance_maps(
    modes: xr.DataArray, covariance: np.ndarray, left_out: LeftOut, factor: float, weights: Any
) -> xr.DataArray:
    """The lazy maps q, phi' C phi and each phi_i^2, along `part`."""
    import dask.array as da

    values = as_chunked(modes.variable, "mode")
    weights = da.broadcast_to(weights, values.shape[1:]).rechunk(values.chunks[1:])
    maps = da.map_blocks(
        partial(_maps_of_block, covariance, left_out, factor),
        values,
        weights[None],
        chunks=((2 + len(values),), *values.chunks[1:]),
        meta=np.empty((0,) * modes.ndim),
    )
    return xr.DataArray(maps, dims=("part", *modes.dims[1:]))


def _maps_of_block(
    covariance: np.ndarray, left_out: LeftOut, factor: float, modes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    squares = modes**2
    beyond = factor * left_out.pattern(squares.sum(axis=0, keepdims=True), weights)
    in_modes = (np.tensordot(covariance, modes, 1) * modes).sum(axis=0, keepdims=True)
    return np.concatenate([beyond, in_modes.clip(min=0), squares])
