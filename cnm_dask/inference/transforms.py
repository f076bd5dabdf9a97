"""New snapshots onto a fitted basis, and coefficients back to fields."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.anomalies import less_stored_cycle
from cnm_dask.data.choice import choose_ensemble_dim
from cnm_dask.data.matching import laid_out_like, only_counts
from cnm_dask.data.notices import each_once
from cnm_dask.data.prepare import Excerpt, prepare, require_same_grid
from cnm_dask.data.roles.dimensions import find_lead_dim
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import is_path, listing_digest, open_sources
from cnm_dask.data.time_axis import FILES, choose_time_dim
from cnm_dask.dynamics.simulation import superposed
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit
from cnm_dask.fitting.reuse import stored_decomposition
from cnm_dask.pod import content_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.projection import as_chunked, inner_products
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.runtime.paths import Location
from cnm_dask.settings import check_setting
from cnm_dask.store.run import Run


@dataclass(frozen=True)
class Placement:
    """Where new snapshots lie, as fluctuations about the model's mean."""

    snapshots: Snapshots
    labels: np.ndarray
    products: np.ndarray  # with each centroid, or for local dynamics each stored mode
    sizes: np.ndarray  # squared norms
    misfits: np.ndarray  # squared distances from the nearest centroid


def modes_from_source(run: Run, fit: Fit) -> xr.Dataset:
    """Every mode, as a lazy combination of the snapshots that were fitted."""
    snapshots, decomposition = fit.snapshots, stored_decomposition(run)
    blocks = Blocks(snapshots, fit.plan, fit.scratch)
    mend(blocks, fit.settings.missing)
    changed = listing_digest(fit.sources) != fit.source_attrs["listing"]
    if snapshots.is_in_memory:
        changed = content_digest(blocks) != decomposition.digest
    if changed:
        raise _changed_error()
    recipe = Recipe.of_record(decomposition.coefficients, len(decomposition.energy))
    fields = spatial_fields(blocks, decomposition, "none", recipe)
    modes = fields["modes"]
    for name, mean in run.mean.items():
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
        "Fit again, with a larger `n_modes=` if the source will not last."
    )


@each_once()
def new_snapshots(
    run: Run, data: Any, storage_options: dict[str, Any] | None = None, **choices: Any
) -> Snapshots:
    """Open `data` as the fitted source was opened, and require the same variables and grid.

    `choices` are those of an `Excerpt`, for how to read time.
    """
    check_setting("stride", choices.get("stride", 1))
    if "reading" not in run.source:  # the first release wrote it
        with suppress(InputError):
            return _as_fitted(run, data, storage_options, choices, literal=True)
    return _as_fitted(run, data, storage_options, choices, literal=False)


def _as_fitted(
    run: Run, data: Any, options: dict[str, Any] | None, choices: dict[str, Any], literal: bool
) -> Snapshots:
    source, mean = run.source, run.mean
    time_dim, names = source["time_dim"], list(source["fields"])
    dims, asked = source["fields"][names[0]]["dims"], choices.get("time_dim")
    bare_axis = asked if isinstance(asked, int) else dims.index(time_dim)
    if isinstance(data, np.ndarray) and data.shape == mean[names[0]].shape:
        data = np.expand_dims(data, bare_axis)
    datasets = []
    choices = {name: value for name, value in choices.items() if value is not None}
    if "dt" in choices:
        choices["dt"] = run.clock.span(choices["dt"])
    given = choices.pop("time_dim", run.settings["time_dim"])
    if not any(map(is_path, data if isinstance(data, list | tuple) else [data])):
        given = given if isinstance(data, pd.DataFrame) else bare_axis
    elif source["per_file"] and given is None and _is_one_file(data):
        given = FILES
    for opened in open_sources(data, given, options, literal):
        dataset = laid_out_like(opened.dataset, mean)
        is_named = isinstance(asked, int) or asked in dataset.dims
        if is_named and not {"time", time_dim} & set(dataset.dims):
            dataset = dataset.rename({choose_time_dim(dataset, asked): "time"})
        if list(dataset.data_vars) == ["data"] and len(names) > 1 and "data" not in names:
            raise InputError(
                f"The model has the variables {', '.join(names)}, so a bare array will not do. "
                "Pass a Dataset or a file with those names."
            )
        if len(names) == 1 and list(dataset.data_vars) == ["data"]:
            dataset = _with_axis_names(dataset, dims, time_dim).rename(data=names[0])
        if time_dim not in dataset.dims:
            has_time = "time" in dataset.dims and "source_time" not in mean.dims
            dataset = dataset.rename(time=time_dim) if has_time else dataset.expand_dims(time_dim)
        datasets.append(replace(opened, dataset=dataset))
    ensemble_dim = "none" if source["ensemble_dim"] is None and _has_own_members(mean) else None
    if source["ensemble_dim"] in datasets[0].dataset.dims:
        ensemble_dim = source["ensemble_dim"]
    variables = [layout["source_name"] for layout in source["fields"].values()]
    excerpt = Excerpt(variables, time_dim, ensemble_dim, run.settings["dt"], literal=literal)
    if literal and source["per_file"] and datasets[0].per_file and excerpt.dt is None:
        counted = only_counts(run.pod["time"].values, run.settings["stride"])
        excerpt = replace(excerpt, dt=1.0 if counted else None)
    snapshots = prepare(datasets, replace(excerpt, **choices))
    for field in snapshots.fields:
        grid = np.broadcast_to(0.0, field.shape)
        given = xr.DataArray(grid, field.coords, field.dims, attrs=field.attrs)
        require_same_grid(mean[field.name], given, "the new snapshots and the fitted ones")
    fields = tuple(replace(f, dims=tuple(map(str, mean[f.name].dims))) for f in snapshots.fields)
    return less_stored_cycle(replace(snapshots, fields=fields), run.cycle, run.clock)


def _with_axis_names(dataset: xr.Dataset, dims: list[str], time_dim: str) -> xr.Dataset:
    """A bare array's axes take the fitted ones' names in order, wherever its time lies."""
    own = list(dataset["data"].dims)
    if len(own) != len(dims) or not all(d == "time" or str(d).startswith("dim_") for d in own):
        return dataset
    if "time" in own:
        own.remove("time")
        own.insert(dims.index(time_dim), "time")
    return dataset.rename(dict(zip(own, dims, strict=True))).transpose(*dims, ...)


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
    centroids = run.clusters["centroid"].values
    if _is_lossless(run) and run.stored_modes < centroids.shape[1]:
        found = _products(run, snapshots, _centred_centroids(run), "cluster", scratch)
        products = found[:, :-1]
    else:
        found = _products(run, snapshots, modes(centroids.shape[1]), "mode", scratch)
        products = found[:, :-1] @ centroids.T
    return _placed(snapshots, products, (centroids**2).sum(axis=1) - 2 * products, found[:, -1])


def place_in_modes(run: Run, snapshots: Snapshots, scratch: Location | None) -> Placement:
    """As far as the stored modes show."""
    found = _products(run, snapshots, run.modes, "mode", scratch)
    centroids = run.clusters["centroid"].values[:, : run.stored_modes]
    scores = (centroids**2).sum(axis=1) - 2 * found[:, :-1] @ centroids.T
    return _placed(snapshots, found[:, :-1], scores, found[:, -1])


def _placed(
    snapshots: Snapshots, products: np.ndarray, scores: np.ndarray, sizes: np.ndarray
) -> Placement:
    misfits = (sizes + scores.min(axis=1)).clip(min=0)
    return Placement(snapshots, scores.argmin(axis=1).astype(np.int32), products, sizes, misfits)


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
        return run.in_source_layout(superposed(amounts, _centred_centroids(run), run.mean))
    stored = modes(int(wanted.max()) + 1)
    basis = xr.Dataset({name: _lazy(stored[name], "mode").sel(mode=wanted) for name in run.mean})
    return run.in_source_layout(superposed(coefficients.transpose(..., "mode"), basis, run.mean))


def _of_centroids(run: Run, coefficients: xr.DataArray) -> xr.DataArray | None:
    """Their amounts, if the centroids span these states, as they span a network's forecast."""
    if (
        not (run.clusters and _is_lossless(run))
        or coefficients.sizes["mode"] < run.pod.sizes["mode"]
    ):
        return None
    centroids = run.clusters["centroid"].reset_coords(drop=True)
    inverse = centroids.copy(data=np.linalg.pinv(centroids.values, 1e-9).T)
    amounts = xr.dot(coefficients, inverse, dim="mode")
    gap = abs(xr.dot(amounts, centroids, dim="cluster") - coefficients).max()
    return amounts if gap <= 1e-9 * abs(centroids).max() else None


def _is_lossless(run: Run) -> bool:
    """The centroid fields then lie in the span of the modes, and can stand in for them."""
    return np.isclose(run.pod["energy"].sum(), run.pod["total_energy"], rtol=1e-9, atol=0).item()


def _centred_centroids(run: Run) -> xr.Dataset:
    fields = {n: _lazy(run.centroids[n], "cluster") - _lazy(mean) for n, mean in run.mean.items()}
    return xr.Dataset(
        {name: own.assign_attrs(run.mean[name].attrs) for name, own in fields.items()}
    )


def _is_one_file(data: Any) -> bool:
    return is_path(data) and os.path.isfile(data)


def _has_own_members(mean: xr.Dataset) -> bool:
    """Whether the fit took a dimension named like an ensemble's as part of the state."""
    is_own = {"source_member", "dim_0", find_lead_dim(mean, "")} & set(mean.dims)
    return bool(is_own) or choose_ensemble_dim(mean, None, "") is not None


def _lazy(array: xr.DataArray, lead: str | None = None) -> xr.DataArray:
    return array.copy(deep=False, data=as_chunked(array.variable, lead))


def _products(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, lead: str, scratch: Location | None
) -> np.ndarray:
    return inner_products(
        snapshots,
        run.mean,
        run.weights or None,
        basis,
        lead,
        scratch,
        run.settings["missing"] == "interpolate",
    )
