"""New snapshots onto a fitted basis, and coefficients back to fields."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering import nearest
from cnm_dask.errors import InputError
from cnm_dask.fitting import Fit
from cnm_dask.paths import Location
from cnm_dask.pod import content_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.projection import as_chunked, inner_products, superpose
from cnm_dask.pod.spatial import spatial_fields
from cnm_dask.reuse import stored_decomposition
from cnm_dask.run import Run
from cnm_dask.snapshots import Selection, Snapshots, prepare
from cnm_dask.snapshots.choice import choose_ensemble_dim
from cnm_dask.snapshots.prepare import require_same_grid
from cnm_dask.sources import listing_digest, open_sources


def modes_from_source(run: Run, fit: Fit) -> xr.Dataset:
    """Every mode, as a lazy combination of the snapshots that were fitted."""
    snapshots, decomposition = fit.snapshots, stored_decomposition(run)
    blocks = Blocks(snapshots, fit.plan, fit.scratch)
    changed = listing_digest(fit.sources) != fit.source_attrs["listing"]
    if all(part._in_memory for field in snapshots.fields for part in field.parts):
        changed = content_digest(Blocks(snapshots, fit.plan)) != decomposition.digest
    if changed:
        raise _changed_error()
    fields = spatial_fields(blocks, decomposition, "none", len(decomposition.energy))
    modes = fields["modes"]
    for name, mean in run.groups["mean"].items():
        # A lazy source can change unseen. Its mean comes out of the same pass, and tells.
        now = fields["mean"][name].data[None]
        then = as_chunked(mean.variable)[None].rechunk(now.chunks)
        data, size = modes[name].data, decomposition.total_energy**0.5
        modes[name].data = data.map_blocks(
            _if_same_mean, now, then, size, dtype=float, meta=data._meta
        )
    return modes


def _if_same_mean(modes: np.ndarray, now: np.ndarray, then: np.ndarray, size: float) -> np.ndarray:
    # `size` times a mode is about as large as the fluctuation, which sets the rounding error.
    noise = 1e-9 * size * np.abs(np.nan_to_num(modes)).max()
    if not np.allclose(now, then, rtol=1e-9, atol=noise, equal_nan=True):
        raise _changed_error()
    return modes


def _changed_error() -> InputError:
    return InputError(
        "The source has changed since the fit, and the modes that were not stored come from it. "
        "Fit again, with a larger n_modes if the source will not last."
    )


def new_snapshots(run: Run, data: Any) -> Snapshots:
    """Open `data` as the fitted source was opened, and require the same variables and grid."""
    source, mean = run.attrs["source"], run.groups["mean"]
    time_dim, names = source["time_dim"], list(source["fields"])
    bare_axis = source["fields"][names[0]]["dims"].index(time_dim)
    if isinstance(data, np.ndarray) and data.shape == mean[names[0]].shape:
        data = np.expand_dims(data, bare_axis)
    datasets = []
    for opened in open_sources(data, bare_axis):
        dataset = opened.dataset
        if len(names) == 1 and list(dataset.data_vars) == ["data"]:
            dataset = dataset.rename(data=names[0])
            dims = source["fields"][names[0]]["dims"]
            own = dataset[names[0]].dims
            if len(own) == len(dims) and all(d == "time" or str(d).startswith("dim_") for d in own):
                dataset = dataset.rename(dict(zip(own, dims, strict=True)))
        datasets.append(dataset if time_dim in dataset.dims else dataset.expand_dims(time_dim))
    ensemble_dim = "none" if source["ensemble_dim"] is None and _has_own_members(mean) else None
    if source["ensemble_dim"] in datasets[0].dims:
        ensemble_dim = source["ensemble_dim"]
    variables = [layout["source_name"] for layout in source["fields"].values()]
    selection = Selection(variables, time_dim, ensemble_dim, run.attrs["settings"]["dt"])
    snapshots = prepare(datasets, selection)
    for field in snapshots.fields:
        grid = np.broadcast_to(0.0, field.shape)
        given = xr.DataArray(grid, field.coords, field.dims, attrs=field.attrs)
        require_same_grid(mean[field.name], given, "the new snapshots and the fitted ones")
    fields = tuple(replace(f, dims=tuple(map(str, mean[f.name].dims))) for f in snapshots.fields)
    return replace(snapshots, fields=fields)


def transform(run: Run, modes: xr.Dataset, data: Any, scratch: Location | None) -> xr.DataArray:
    snapshots = new_snapshots(run, data)
    products = _products(run, snapshots, modes, "mode", scratch)
    coords = snapshots.timeline.coords() | {"mode": modes["mode"].variable}
    return xr.DataArray(products, coords, ("time", "mode"), name="coefficients")


def assign_clusters(
    run: Run, modes: Callable[[int], xr.Dataset], data: Any, scratch: Location | None
) -> xr.DataArray:
    """The nearest centroid to each snapshot. `modes` gives at least as many as it is asked for."""
    snapshots, centroids = new_snapshots(run, data), run.groups["clusters"]["centroid"].values
    pod, rank = run.groups["pod"], centroids.shape[1]
    lossless = np.isclose(pod["energy"].sum(), pod["total_energy"], rtol=1e-9, atol=0)
    if lossless and run.stored_modes < rank:
        # The centroid fields then lie in the span of the modes, and can stand in for them.
        fields, mean = run.groups["centroids"], run.groups["mean"]
        basis = xr.Dataset(
            {name: _lazy(fields[name], "cluster") - _lazy(mean[name]) for name in mean}
        )
        products = _products(run, snapshots, basis, "cluster", scratch)
        labels = ((centroids**2).sum(axis=1) - 2 * products).argmin(axis=1)
    else:
        labels = nearest(_products(run, snapshots, modes(rank), "mode", scratch), centroids)
    return xr.DataArray(labels.astype(np.int32), snapshots.timeline.coords(), "time", name="label")


def as_coefficients(run: Run, coefficients: Any) -> xr.DataArray:
    if isinstance(coefficients, xr.Dataset) and "coefficients" in coefficients:
        coefficients = coefficients["coefficients"]
    if not isinstance(coefficients, xr.DataArray) and np.ndim(coefficients) in (1, 2):
        coefficients = xr.DataArray(coefficients, dims=("time", "mode")[-np.ndim(coefficients) :])
    if not isinstance(coefficients, xr.DataArray) or "mode" not in coefficients.dims:
        raise InputError("Pass coefficients with a 'mode' dimension, or an array (time, mode).")
    rank = run.groups["pod"].sizes["mode"]
    if not coefficients.size or not np.isin(coefficients["mode"], np.arange(rank)).all():
        raise InputError(f"The POD has modes 0 to {rank - 1}. Pass coefficients of some of those.")
    return coefficients


def inverse_transform(run: Run, modes: xr.Dataset, coefficients: xr.DataArray) -> xr.Dataset:
    fields = {}
    for name, mean in run.groups["mean"].items():
        basis = _lazy(modes[name], "mode").sel(mode=coefficients["mode"].values)
        fluctuation = superpose(coefficients, basis, "mode")
        fields[name] = fluctuation.copy(data=fluctuation.data + as_chunked(mean.variable))
    return run.in_source_layout(xr.Dataset(fields))


def _has_own_members(mean: xr.Dataset) -> bool:
    """Whether the fit took a dimension named like an ensemble's as part of the state."""
    return "source_member" in mean.dims or choose_ensemble_dim(mean, None, "") is not None


def _lazy(array: xr.DataArray, lead: str | None = None) -> xr.DataArray:
    return array.copy(deep=False, data=as_chunked(array.variable, lead))


def _products(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, lead: str, scratch: Location | None
) -> np.ndarray:
    return inner_products(
        snapshots, run.groups["mean"], run.groups.get("weights"), basis, lead, scratch
    )
