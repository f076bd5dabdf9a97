"""The levels that a dataset lies on, and one dataset made of several on different levels."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr

from cnm_dask.data.formats.lazy import Key, OuterArray, as_variable
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.role import declared_role
from cnm_dask.data.tidying import agree

log = logger(__name__)

# The values of each vertical coordinate.
Levels = dict[str, tuple[float, ...]]

_VERTICAL_NAME = re.compile(
    r"z|p?lev(?:el)?s?\d*|.*_level|pres(?:sure)?|isobaric\w*|depth\w*|height\d*|alt(?:itude)?"
)
_VERTICAL_STANDARD_NAME = re.compile(
    r"air_pressure|height|depth|altitude|model_level_number|(?:atmosphere|ocean)_\w+_coordinate"
)
# Longer axes that interleave are those of two models, and not two parts of one column.
_MOST_INTERLEAVED = 2


def levels_of(dataset: xr.Dataset) -> Levels:
    """Its vertical axes and single levels, in single precision so that they compare."""
    kinds_of_level = {field.attrs.get("GRIB_typeOfLevel") for field in dataset.variables.values()}
    levels = {}
    for name, variable in dataset.variables.items():
        if (
            variable.dims not in ((), (name,))
            or variable.dtype.kind not in "fiu"
            or not variable.size
        ):
            continue
        attrs = variable.attrs
        is_vertical = (
            name in kinds_of_level
            or attrs.get("axis") == "Z"
            or "positive" in attrs
            or _VERTICAL_STANDARD_NAME.fullmatch(str(attrs.get("standard_name")))
            or (name in dataset.coords and _VERTICAL_NAME.fullmatch(str(name).lower()))
        )
        if is_vertical and not declared_role(variable):
            values = np.atleast_1d(variable.values).astype(np.float32)
            levels[str(name)] = tuple(np.nan_to_num(values).tolist())
    return levels


def differing(levels: Sequence[Mapping[str, Hashable]]) -> list[str]:
    """The coordinates that all datasets have, but not with the same values."""
    shared = [name for name in levels[0] if all(name in other for other in levels)]
    return [name for name in shared if len({other[name] for other in levels}) > 1]


def complement_each_other(axes: Collection[tuple[float, ...]]) -> bool:
    """Whether these values of one coordinate are separate parts of a longer axis."""
    for one, other in combinations(axes, 2):
        interleave = min(one) < max(other) and min(other) < max(one)
        are_long = min(len(one), len(other)) > _MOST_INTERLEAVED
        if set(one) & set(other) or (interleave and are_long):
            return False
    return True


def warn_of_changing_level(name: str) -> None:
    """For files that cannot be levels of one state, as no two cover the same time."""
    log.warning(
        "The files follow each other in time, but differ in %r. They count as one field, on the "
        "level of the first. If that is wrong, leave out the files of the other levels.",
        name,
    )


def stacked(
    datasets: Sequence[xr.Dataset], names: Sequence[str], state: Collection[str], time_dim: str
) -> xr.Dataset:
    """One lazy dataset with the levels of all, in order, along the coordinate `names[0]`.

    `names` are the vertical coordinates that differ. What is the same in all comes from the first.
    """
    dim = names[0]
    layers = []
    for dataset in datasets:
        if dim in dataset.dims:
            layers += [dataset.isel({dim: index}) for index in range(dataset.sizes[dim])]
        else:
            layers.append(dataset)
    first = datasets[0]
    descends = first[dim].attrs.get("stored_direction") == "decreasing"
    layers.sort(key=lambda layer: float(layer[dim]), reverse=descends)

    on_level = {name for name, variable in first.variables.items() if dim in variable.dims}
    if dim not in first.dims:
        # In CF, each variable lists the single levels that hold for it.
        listing = {
            name for name in state if dim in first[name].encoding.get("coordinates", "").split()
        }
        on_level = {*(listing or state)}
    on_level |= {
        name
        for name in first.data_vars
        if name not in on_level and _differs_by_level(name, datasets, time_dim)
    }
    variables = {}
    for name in sorted(on_level | set(names), key=str):
        dims = list(first.variables[name].dims)
        if dim not in dims:
            dims.insert(dims.index(time_dim) + 1 if time_dim in dims else 0, dim)
        variables[name] = _stacked_variable([layer.variables[name] for layer in layers], dim, dims)
    coords = {name: variables.pop(name) for name in {*names, *first.coords} & variables.keys()}
    return first.drop_vars([*variables, *coords]).assign_coords(coords).assign(variables)


def _differs_by_level(name: Hashable, datasets: Sequence[xr.Dataset], time_dim: str) -> bool:
    """As the volumes of cells do, though they name no level. The last snapshot decides."""
    variables = [dataset.variables[name] for dataset in datasets if name in dataset.variables]
    first = variables[0]
    are_alike = all(other.sizes == first.sizes and other.dtype.kind in "fiu" for other in variables)
    # A single series beside the fields would become a field, and so a part of the state.
    if len(variables) < len(datasets) or not are_alike or first.dims == (time_dim,):
        return False
    last = {time_dim: -1} if time_dim in first.dims else {}
    return not all(agree(first[last], other[last]) for other in variables[1:])


def _stacked_variable(layers: list[xr.Variable], dim: str, dims: list) -> xr.Variable:
    first = layers[0]
    layers = [layer.transpose(*(other for other in dims if other != dim)) for layer in layers]
    shape = [first.sizes.get(other, len(layers)) for other in dims]
    dtype = np.result_type(*(layer.dtype for layer in layers))
    array = OuterArray(partial(_read_layers, layers, dims.index(dim)), shape, dtype)
    variable = as_variable(dims, array, first.attrs)
    chunks = first.encoding.get("preferred_chunks", {}) | {dim: 1}
    variable.encoding = first.encoding | {"preferred_chunks": chunks}
    return variable


def _read_layers(layers: list[xr.Variable], axis: int, key: Key) -> np.ndarray:
    in_layer = (*key[:axis], *key[axis + 1 :])
    wanted = np.arange(len(layers))[key[axis]]
    if not wanted.ndim:
        return layers[wanted][in_layer].values
    # An integer in the key drops its axis.
    place = sum(not isinstance(index, int | np.integer) for index in key[:axis])
    shape = list(layers[0][in_layer].shape)
    shape.insert(place, len(wanted))
    values = np.empty(shape, np.result_type(*(layer.dtype for layer in layers)))
    for target, number in zip(np.moveaxis(values, place, 0)[..., None], wanted, strict=True):
        target[..., 0] = layers[number][in_layer].values
    return values
