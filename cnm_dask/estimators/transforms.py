"""New snapshots onto a fitted basis, and coefficients back to fields."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.paths import Location
from cnm_dask.base.time_axis import FILES
from cnm_dask.errors import InputError
from cnm_dask.pod import content_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.projection import as_chunked, inner_products, superpose
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.run import Run
from cnm_dask.snapshots import Selection, Snapshots, prepare
from cnm_dask.snapshots.choice import choose_ensemble_dim
from cnm_dask.snapshots.prepare import require_same_grid
from cnm_dask.sources import is_path, listing_digest, open_sources
from cnm_dask.workflows.fitting import Fit
from cnm_dask.workflows.reuse import stored_decomposition


@dataclass(frozen=True)
class Placement:
    """Where new snapshots lie, as fluctuations about the model's mean."""

    snapshots: Snapshots
    labels: np.ndarray
    products: np.ndarray  # with each centroid
    sizes: np.ndarray  # squared norms
    misfits: np.ndarray  # squared distances from the nearest centroid


def modes_from_source(run: Run, fit: Fit) -> xr.Dataset:
    """Every mode, as a lazy combination of the snapshots that were fitted."""
    snapshots, decomposition = fit.snapshots, stored_decomposition(run)
    blocks = Blocks(snapshots, fit.plan, fit.scratch)
    mend(blocks, fit.settings.missing)
    changed = listing_digest(fit.sources) != fit.source_attrs["listing"]
    if all(part._in_memory for field in snapshots.fields for part in field.parts):
        changed = content_digest(blocks) != decomposition.digest
    if changed:
        raise _changed_error()
    recipe = Recipe.of_record(decomposition.coefficients, len(decomposition.energy))
    fields = spatial_fields(blocks, decomposition, "none", recipe)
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


def new_snapshots(
    run: Run, data: Any, storage_options: dict[str, Any] | None = None, **choices: Any
) -> Snapshots:
    """Open `data` as the fitted source was opened, and require the same variables and grid.

    `choices` are those of a `Selection`, for how to read time.
    """
    source, mean = run.attrs["source"], run.groups["mean"]
    time_dim, names = source["time_dim"], list(source["fields"])
    bare_axis = source["fields"][names[0]]["dims"].index(time_dim)
    if isinstance(data, np.ndarray) and data.shape == mean[names[0]].shape:
        data = np.expand_dims(data, bare_axis)
    datasets = []
    choices = {name: value for name, value in choices.items() if value is not None}
    given = choices.pop("time_dim", run.attrs["settings"]["time_dim"])
    if not any(map(is_path, data if isinstance(data, list | tuple) else [data])):
        given = bare_axis
    elif source["per_file"] and given is None and _is_one_file(data):
        given = FILES
    for opened in open_sources(data, given, storage_options):
        dataset = opened.dataset
        if list(dataset.data_vars) == ["data"] and len(names) > 1 and "data" not in names:
            raise InputError(
                f"The model has the variables {', '.join(names)}, so a bare array will not do. "
                "Pass a Dataset or a file with those names."
            )
        if len(names) == 1 and list(dataset.data_vars) == ["data"]:
            dataset = dataset.rename(data=names[0])
            dims = source["fields"][names[0]]["dims"]
            own = dataset[names[0]].dims
            if len(own) == len(dims) and all(d == "time" or str(d).startswith("dim_") for d in own):
                dataset = dataset.rename(dict(zip(own, dims, strict=True)))
        if time_dim not in dataset.dims:
            has_time = "time" in dataset.dims and "source_time" not in mean.dims
            dataset = dataset.rename(time=time_dim) if has_time else dataset.expand_dims(time_dim)
        datasets.append(replace(opened, dataset=dataset))
    ensemble_dim = "none" if source["ensemble_dim"] is None and _has_own_members(mean) else None
    if source["ensemble_dim"] in datasets[0].dataset.dims:
        ensemble_dim = source["ensemble_dim"]
    variables = [layout["source_name"] for layout in source["fields"].values()]
    selection = Selection(variables, time_dim, ensemble_dim, run.attrs["settings"]["dt"])
    snapshots = prepare(datasets, replace(selection, **choices))
    for field in snapshots.fields:
        grid = np.broadcast_to(0.0, field.shape)
        given = xr.DataArray(grid, field.coords, field.dims, attrs=field.attrs)
        require_same_grid(mean[field.name], given, "the new snapshots and the fitted ones")
    fields = tuple(replace(f, dims=tuple(map(str, mean[f.name].dims))) for f in snapshots.fields)
    return replace(snapshots, fields=fields)


def transform(run: Run, modes: xr.Dataset, data: Any, scratch: Location | None) -> xr.DataArray:
    snapshots = new_snapshots(run, data)
    products = coefficients_of(run, snapshots, modes, scratch)
    coords = snapshots.timeline.coords() | {"mode": modes["mode"].variable}
    return xr.DataArray(products, coords, ("time", "mode"), name="coefficients")


def coefficients_of(
    run: Run, snapshots: Snapshots, modes: xr.Dataset, scratch: Location | None = None
) -> np.ndarray:
    return _products(run, snapshots, modes, "mode", scratch)[:, :-1]


def place(
    run: Run, modes: Callable[[int], xr.Dataset], snapshots: Snapshots, scratch: Location | None
) -> Placement:
    """`modes` gives at least as many as it is asked for."""
    centroids, pod = run.groups["clusters"]["centroid"].values, run.groups["pod"]
    lossless = np.isclose(pod["energy"].sum(), pod["total_energy"], rtol=1e-9, atol=0)
    if lossless and run.stored_modes < centroids.shape[1]:
        # The centroid fields then lie in the span of the modes, and can stand in for them.
        fields, mean = run.groups["centroids"], run.groups["mean"]
        basis = xr.Dataset(
            {name: _lazy(fields[name], "cluster") - _lazy(mean[name]) for name in mean}
        )
        found = _products(run, snapshots, basis, "cluster", scratch)
        products = found[:, :-1]
    else:
        found = _products(run, snapshots, modes(centroids.shape[1]), "mode", scratch)
        products = found[:, :-1] @ centroids.T
    scores, sizes = (centroids**2).sum(axis=1) - 2 * products, found[:, -1]
    misfits = (sizes + scores.min(axis=1)).clip(min=0)
    return Placement(snapshots, scores.argmin(axis=1).astype(np.int32), products, sizes, misfits)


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


def _is_one_file(data: Any) -> bool:
    return is_path(data) and os.path.isfile(data)


def _has_own_members(mean: xr.Dataset) -> bool:
    """Whether the fit took a dimension named like an ensemble's as part of the state."""
    return "source_member" in mean.dims or choose_ensemble_dim(mean, None, "") is not None


def _lazy(array: xr.DataArray, lead: str | None = None) -> xr.DataArray:
    return array.copy(deep=False, data=as_chunked(array.variable, lead))


def _products(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, lead: str, scratch: Location | None
) -> np.ndarray:
    return inner_products(
        snapshots,
        run.groups["mean"],
        run.groups.get("weights"),
        basis,
        lead,
        scratch,
        run.attrs["settings"]["missing"] == "interpolate",
    )
