"""Where sensors may be: from the user's `where` to a mask for each allowed variable."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.source import naming
from cnm_dask.data.sources import is_path
from cnm_dask.data.subset import FittedSubset, fitted_part
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.store.run import Run

_EVERYWHERE = xr.Variable((), True)


def allowed_places(run: Run, where: Any) -> dict[str, xr.Variable]:
    """The masks lie on some or all of their variables' dimensions, and are keyed as `/mean` is."""
    names = {layout["source_name"]: name for name, layout in run.source["fields"].items()}
    if where is None:
        return dict.fromkeys(names.values(), _EVERYWHERE)
    entries = where if isinstance(where, list | tuple) else [where]
    if len(entries) == 1 and is_path(entries[0]) and entries[0] not in names:
        where = _opened(entries[0], names)
    elif entries and all(isinstance(entry, str) for entry in entries):
        where = dict.fromkeys(entries, True)
    if isinstance(where, xr.Dataset) and len(where) == 1 and not names.keys() & set(where):
        (where,) = where.values()

    if isinstance(where, Mapping):
        for name in where:
            require_one_of("variable", name, names)
        masks = {names[name]: _in_subset(run, mask) for name, mask in where.items()}
    else:
        where = _in_subset(run, where)
        masks = {name: where for name in names.values() if _fits(where, run.mean[name])}
        masks = masks or dict.fromkeys(names.values(), where)  # which raises below
    if not masks:
        raise InputError("`where=` allows no variable. Name one, or leave it out.")
    return {name: _on_grid_of(mask, run.mean[name]) for name, mask in masks.items()}


def _opened(path: Any, names: Mapping[str, str]) -> Any:
    """The mask, or the masks, in a NumPy, NetCDF or Zarr file."""
    if not os.path.exists(path):
        require_one_of("variable or file", str(path), names)
    with naming(path):
        if str(path).endswith(".npy"):
            return np.load(path)
        if str(path).endswith(".npz"):
            return dict(np.load(path))
        with xr.open_dataset(path, engine="zarr" if os.path.isdir(path) else None) as dataset:
            return dataset.load()


def _in_subset(run: Run, mask: Any) -> Any:
    """A mask with coordinates may cover the whole source."""
    if not isinstance(mask, xr.DataArray) or not run.settings.get("subset"):
        return mask
    return fitted_part(mask, FittedSubset(run.settings, run.mean))


def _fits(mask: Any, field: xr.DataArray) -> bool:
    if isinstance(mask, xr.DataArray):
        return all(field.sizes.get(dim) == size for dim, size in mask.sizes.items())
    return np.shape(mask) in (field.shape, ())


def _on_grid_of(mask: Any, field: xr.DataArray) -> xr.Variable:
    if not _fits(mask, field):
        shape = dict(mask.sizes) if isinstance(mask, xr.DataArray) else np.shape(mask)
        raise InputError(
            f"The mask of `where=` has the shape {shape}, and a snapshot of {field.name!r} has "
            f"{dict(field.sizes)}. Give that shape, or a DataArray on some of those dimensions."
        )
    if not isinstance(mask, xr.DataArray):
        mask = xr.DataArray(mask, dims=field.dims if np.ndim(mask) else ())
    for dim, index in mask.indexes.items():
        if dim in field.indexes and not index.equals(field.indexes[dim]):
            raise InputError(
                f"The mask of `where=` and {field.name!r} have different {dim!r} coordinates. "
                "Align them first, for instance with mask.reindex_like(model.mean_)."
            )
    values = mask.variable.to_base_variable()
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind not in "fiu" or (values.notnull() & (values != 0) & (values != 1)).any():
        raise InputError("The mask of `where=` must hold only true and false, or 1 and 0.")
    return values == 1
