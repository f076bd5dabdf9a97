"""The cut that some criteria make in the grid of one dataset.

A criterion on an axis chooses indices along it. Any other coordinate, such as the latitude of a
curvilinear grid or the x of scattered points, gives a mask. The masks on one grid are intersected.
Rows and columns in which no grid has a point are dropped, and the other points outside become NaN.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.criteria import Criterion
from cnm_dask.data.formats.meshes import MESH
from cnm_dask.data.subset_names import POSITIONS, quantity_of
from cnm_dask.data.subset_reading import Indexers, masked, picked
from cnm_dask.data.subset_values import TURN, along_axis, match
from cnm_dask.errors import InputError

# By dimension, the variables that give the place of each point or cell in the whole mesh.
MESH_INDICES = {"point": f"{MESH}_point", "cell": f"{MESH}_cell"}

# A criterion, with the name of a coordinate or dimension that it applies to.
Applied = tuple[Criterion, str]


@dataclass
class Cut:
    """`indices` has an integer for a dimension that is dropped, and otherwise an array."""

    indices: dict[Hashable, Any] = field(default_factory=dict)
    shifts: dict[str, xr.Variable] = field(default_factory=dict)  # of longitudes, before the cut
    masks: list[xr.Variable] = field(default_factory=list)  # after it

    @property
    def indexers(self) -> Indexers:
        return {dim: _as_slice(indices) for dim, indices in self.indices.items()}

    def of(self, dataset: xr.Dataset, time_dim: str) -> xr.Dataset:
        """The dataset cut, without reading its fields."""
        dataset = self._shifted(_with_mesh_indices(dataset, self.indices))
        indexers = self.indexers
        variables = {}
        for name, array in dataset.data_vars.items():
            variable = picked(array.variable, indexers, time_dim)
            is_field = time_dim in variable.dims and variable.dtype.kind in "fiub"
            for inside in self.masks:
                if is_field and set(inside.dims) <= set(variable.dims):
                    variable = masked(variable, inside, time_dim)
            variables[name] = variable
        # Unlike a new dataset, this keeps the indexes and what the readers have noted.
        frame = dataset.drop_vars(variables).isel(indexers, missing_dims="ignore")
        return frame.assign(variables)

    def _shifted(self, dataset: xr.Dataset) -> xr.Dataset:
        for name, shift in self.shifts.items():
            bounds = dataset[name].attrs.get("bounds")
            for key in {name, bounds} & set(dataset.variables) if shift.any() else ():
                old = dataset.variables[key].to_base_variable().compute()
                dtype = np.promote_types(old.dtype, np.int16)
                moved = xr.Variable(old.dims, (old + shift).values.astype(dtype), old.attrs)
                for stale in ("actual_range", "valid_range", "valid_min", "valid_max"):
                    moved.attrs.pop(stale, None)
                stacked = [dim for dim in old.dims if dataset.get_index(dim).nlevels > 1]
                dataset = dataset.reset_index(stacked)
                assign = dataset.assign_coords if key in dataset.coords else dataset.assign
                dataset = assign({key: moved})
        return dataset


def plan_cut(
    dataset: xr.Dataset, applied: Sequence[Applied], coordinates: Mapping[str, xr.Variable]
) -> Cut:
    """`coordinates` are all that a criterion might apply to."""
    cut = Cut()
    masks: dict[frozenset, xr.Variable] = {}
    longitudes: dict[frozenset, xr.Variable] = {}
    for criterion, name in applied:
        coordinate = dataset[name].variable
        chosen = match(criterion, name, coordinate, holds_indices=name not in dataset.variables)
        if chosen.shift is not None:
            cut.shifts[name] = _laid_out(chosen.shift, coordinate)
        if _is_axis(name, coordinate, coordinates):
            _choose(cut, criterion, coordinate.dims[0], along_axis(criterion, name, chosen))
            continue
        inside = np.zeros(coordinate.size, bool)
        inside[chosen.indices] = True
        grid = frozenset(coordinate.dims)
        masks[grid] = _laid_out(inside, coordinate) & masks.get(grid, True)
        if chosen.degrees is not None and coordinate.ndim > 1:
            longitudes[grid] = _laid_out(chosen.degrees, coordinate)

    on_axes = [mask.isel(cut.indices, missing_dims="ignore") for mask in masks.values()]
    if not all(mask.any() for mask in on_axes):
        raise _empty_error(dataset, applied)
    for dim in dict.fromkeys(dim for mask in on_axes for dim in mask.dims):
        along = [mask.any(set(mask.dims) - {dim}).values for mask in on_axes if dim in mask.dims]
        is_kept = np.any(along, axis=0)
        if dim in cut.indices:
            cut.indices[dim] = cut.indices[dim][is_kept]
        else:
            longitude = next((lon for grid, lon in longitudes.items() if dim in grid), None)
            cut.indices[dim] = _across_seam(np.flatnonzero(is_kept), dim, longitude)
    remaining = [mask.isel(cut.indices, missing_dims="ignore") for mask in masks.values()]
    cut.masks = [mask for mask in remaining if not mask.all()]
    return cut


def _laid_out(values: np.ndarray, like: xr.Variable) -> xr.Variable:
    return xr.Variable(like.dims, values.reshape(like.shape))


def _is_axis(name: str, coordinate: xr.Variable, coordinates: Mapping[str, xr.Variable]) -> bool:
    """Whether it orders its dimension, as the one position of a line does, unlike two of points."""
    if coordinate.dims == (name,):
        return True
    if coordinate.ndim != 1 or quantity_of(name, coordinate) not in (*POSITIONS, "level"):
        return False
    return not any(
        other.dims == coordinate.dims and quantity_of(key, other) in POSITIONS
        for key, other in coordinates.items()
        if key not in (name, *coordinate.dims)
    )


def _choose(cut: Cut, criterion: Criterion, dim: Hashable, indices: np.ndarray) -> None:
    if dim in cut.indices:
        raise InputError(f"`subset=` chooses twice along {dim!r}. Leave out {criterion}.")
    # One point of a mesh keeps its dimension, along which it is exported.
    is_dropped = criterion.kind == "value" and len(indices) == 1 and dim not in MESH_INDICES
    cut.indices[dim] = int(indices[0]) if is_dropped else indices


def _across_seam(kept: np.ndarray, dim: Hashable, longitude: xr.Variable | None) -> np.ndarray:
    """The columns of a region across the edge of a global grid, with its halves joined."""
    gaps = np.diff(kept)
    if longitude is None or kept[0] > 0 or kept[-1] < longitude.sizes[dim] - 1 or all(gaps == 1):
        return kept
    after_gap = int(np.argmax(gaps)) + 1

    def distance(first: int, second: int) -> float:
        difference = (longitude[{dim: first}] - longitude[{dim: second}]).values
        return float(np.nanmean(np.abs((difference + TURN / 2) % TURN - TURN / 2)))

    closes_circle = distance(kept[0], kept[-1]) < distance(kept[after_gap - 1], kept[after_gap])
    return np.roll(kept, -after_gap) if closes_circle else kept


def _as_slice(indices: Any) -> Any:
    """Neighbouring indices as a slice, which every reader takes as it is."""
    if isinstance(indices, np.ndarray) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def _with_mesh_indices(dataset: xr.Dataset, indices: Indexers) -> xr.Dataset:
    """A mesh stays whole, so its points and cells must remember their places in it."""
    new = {
        name: (dim, np.arange(dataset.sizes[dim]))
        for dim, name in MESH_INDICES.items()
        if MESH in dataset and dim in indices and name not in dataset
    }
    return dataset.assign(new)


def _empty_error(dataset: xr.Dataset, applied: Sequence[Applied]) -> InputError:
    criteria = " and ".join(dict.fromkeys(str(criterion) for criterion, _ in applied))
    extents = [
        f"{name!r} runs from {float(dataset[name].min()):.8g} to {float(dataset[name].max()):.8g}"
        for _, name in applied
        if dataset[name].dtype.kind in "fiu"
    ]
    return InputError(
        f"No point has {criteria} at once, though {' and '.join(extents) or 'each occurs'}. "
        "Widen `subset=`."
    )
