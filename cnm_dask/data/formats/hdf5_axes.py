"""The names and coordinates that an HDF5 file gives to axes, as labels and dimension scales.

An axis may have several scales. Dedalus attaches the simulated time, the wall time and the
iteration to its first one, and gives a field a scale of its own if it has a finer grid.

Labels and scales are read from the attributes that hold them, because HDF5's own functions for
that end the process if an attribute is damaged.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnm_dask.data.formats.cf_decoding import decode_cf
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.hdf5_files import attributes_of, base_name
from cnm_dask.data.formats.lazy import as_variable
from cnm_dask.data.roles import names
from cnm_dask.data.time_axis import TimeDim

# How NetCDF-4 begins the name of a scale that holds no values.
_PLACEHOLDER = "This is a netCDF dimension"
# What a coordinate keeps of its scale's attributes.
_KEPT_ATTRIBUTES = ("units", "calendar", "standard_name")


class Axis(NamedTuple):
    name: str  # empty if the file gives none
    length: int
    scale: Any  # the dataset of its coordinate, or None


def stated_axes(dataset: Any) -> list[Axis]:
    """Empty if the dataset has neither labels nor scales."""
    scales = _scales_by_axis(dataset)
    labels = dataset.attrs.get("DIMENSION_LABELS")
    if labels is None and not any(scales):
        return []
    labels = [""] * dataset.ndim if labels is None else np.ravel(labels).astype(str).tolist()
    return list(map(_axis, labels, dataset.shape, scales))


def with_scales_by_name(axes: list[Axis], datasets: dict[str, Any]) -> list[Axis]:
    """An axis with only a label takes the vector of that name for its scale."""
    return [
        axis._replace(scale=datasets[axis.name])
        if not axis.scale and getattr(datasets.get(axis.name), "shape", None) == (axis.length,)
        else axis
        for axis in axes
    ]


def attached_scales(dataset: Any) -> list[Any]:
    return [scale for scales in _scales_by_axis(dataset) for scale in scales]


def find_time_axis(axes: list[Axis], time_dim: TimeDim) -> int | None:
    """The number of the axis that the user has chosen, or else of the only one stated as time."""
    if isinstance(time_dim, int):
        return time_dim % len(axes) if -len(axes) <= time_dim < len(axes) else None
    numbers = [number for number, axis in enumerate(axes) if axis.name == time_dim]
    numbers = numbers or [number for number, axis in enumerate(axes) if _is_time(axis)]
    return numbers[0] if len(numbers) == 1 else None


def coordinate_of(axis: Axis, dim: str) -> xr.Variable:
    """The values of its scale, which a running solver may have extended before the field."""
    stated = attributes_of(axis.scale)
    attrs = {key: stated[key] for key in _KEPT_ATTRIBUTES if key in stated}
    variable = as_variable([dim], lazy_dataset(axis.scale), attrs)[: axis.length].load()
    if " since " not in str(attrs.get("units")):
        return variable
    return decode_cf(xr.Dataset({"scale": variable})).variables["scale"]


def with_stated_axes(record: xr.Dataset, axes_by_name: dict[str, list[Axis]]) -> xr.Dataset:
    """Name the record's axes as stated. An array that states none follows those that do."""
    taken: dict[str, Axis] = {}
    new_dims = {}
    followed: dict[str, str] = {}
    for name, axes in axes_by_name.items():
        if name not in record.variables:
            continue
        old_dims = list(map(str, record.variables[name].dims))
        dims = list(old_dims)
        for number, axis in enumerate(axes):
            if dims[number] == "time" or not axis.name:
                continue
            dim = "time" if _is_time(axis) and "time" not in record.variables else axis.name
            is_variable = dim in record.variables and dim not in record.dims
            is_in_use = is_variable or dim in dims[:number] + dims[number + 1 :]
            if is_in_use or not _is_same(taken.get(dim, axis), axis):
                dim = f"{name}_{axis.name}_{number}"
            taken.setdefault(dim, axis)
            followed.setdefault(old_dims[number], dim)
            dims[number] = dim
        new_dims[name] = dims

    variables = {}
    for name in map(str, record.variables):
        variable = record.variables[name]
        renamed = variable.to_base_variable()
        followed_dims = [followed.get(str(dim), dim) for dim in variable.dims]
        renamed.dims = new_dims.get(name, followed_dims)
        chunks = variable.encoding.get("preferred_chunks", {}).values()
        renamed.encoding["preferred_chunks"] = dict(zip(renamed.dims, chunks, strict=False))
        variables[name] = renamed
    coords = {name: variables.pop(name) for name in map(str, record.coords)}
    coords |= {dim: coordinate_of(axis, dim) for dim, axis in taken.items() if axis.scale}
    named = xr.Dataset(variables, coords, record.attrs)
    named.encoding = record.encoding
    return named


def _scales_by_axis(dataset: Any) -> list[list[Any]]:
    scales: list[list[Any]] = [[] for _ in dataset.shape]
    for axis, references in enumerate(dataset.attrs.get("DIMENSION_LIST", ())):
        for reference in references:
            # Copying a dataset to another file leaves it with references that lead nowhere.
            with suppress(RuntimeError, OSError, KeyError, ValueError):
                scale = dataset.file[reference]
                if "CLASS" in scale.attrs and scale.name and getattr(scale, "ndim", 0) == 1:
                    scales[axis].append(scale)
    return scales


def _axis(label: str, length: int, scales: list[Any]) -> Axis:
    if not scales:
        return Axis(label, length, None)
    # The clock comes before counters and other times.
    scale = max(scales, key=lambda scale: names.is_clock(base_name(scale.name)))
    scale_name = str(attributes_of(scale).get("NAME", ""))
    is_placeholder = scale_name.startswith(_PLACEHOLDER)
    name = label or base_name(scale.name if is_placeholder or not scale_name else scale_name)
    is_clock = names.is_clock(base_name(scale.name))
    fits = len(scale) == length or (is_clock and len(scale) == length + 1)
    is_usable = fits and scale.dtype.kind in "fiu" and not is_placeholder
    return Axis(name, length, scale if is_usable else None)


def _is_time(axis: Axis) -> bool:
    if axis.name and (names.is_clock(axis.name) or names.is_step_axis(axis.name)):
        return True
    if axis.scale is None:
        return False
    has_epoch = " since " in str(attributes_of(axis.scale).get("units"))
    return has_epoch or names.is_clock(base_name(axis.scale.name))


def _is_same(axis: Axis, other: Axis) -> bool:
    if axis.length != other.length:
        return False
    if axis.scale is None or other.scale is None or axis.scale == other.scale:
        return True
    return np.array_equal(axis.scale[()], other.scale[()])
