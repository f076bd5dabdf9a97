"""A record cut to a subset: some of its members, levels, or a region. No field is read.

Members, and values that a whole source has, choose among the sources and within them. The other
criteria cut each source's grid. A stored subset also meets snapshots that are cut already, so it
passes over what they lack. The check of the fitted grid then decides.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.criteria import Criterion, parse_criteria
from cnm_dask.data.formats.source import Source
from cnm_dask.data.notices import logger
from cnm_dask.data.roles import names
from cnm_dask.data.subset_grid import Applied, Cut, plan_cut
from cnm_dask.data.subset_names import coordinates_named, fixed_coordinates, quantity_of
from cnm_dask.data.subset_values import match
from cnm_dask.errors import InputError, require_one_of

log = logger(__name__)


@dataclass(frozen=True)
class FittedSubset:
    """The settings of a fit, and its fields on the grid that they gave."""

    settings: Mapping[str, Any]
    mean: xr.Dataset


class Subset:
    """The user's criteria, with those of a fit that they do not replace."""

    def __init__(
        self,
        subset: Any,
        fitted: FittedSubset | None,
        variables: Sequence[str] | None,
        time_dim: str,
        ensemble_dim: str | None,
    ) -> None:
        self.criteria = parse_criteria(subset)
        self._variables = variables
        self._time_dim = time_dim
        self._ensemble_dim = ensemble_dim
        self._fitted_grid = fitted.mean if fitted else xr.Dataset()
        if fitted and (stored := parse_criteria(fitted.settings.get("subset"))):
            settled = set(map(_topic, self.criteria))
            grid = fitted.mean.coords.variables
            # The fitted levels are picked later, with the grid, in whichever unit they come.
            if any(quantity_of(str(key), axis) == "level" for key, axis in grid.items()):
                settled.add("level")
            kept = [criterion for criterion in stored if _topic(criterion) not in settled]
            self.criteria += [replace(criterion, is_stored=True) for criterion in kept]
            # Staggered grids are cut together, so the same ones must count as in the fit.
            chosen = fitted.settings["variables"]
            self._variables = [chosen] if isinstance(chosen, str) else chosen

    def __str__(self) -> str:
        return ", ".join(map(str, self.criteria))

    def of(self, sources: Sequence[Source]) -> list[Source]:
        """The sources of one record, without those of which nothing is chosen."""
        sources = list(sources)
        if not self.criteria:
            return sources
        for criterion in self.criteria:
            sources = self._chosen_members(sources, criterion)
        return [
            replace(source, dataset=self._cut(source.dataset).of(source.dataset, self._time_dim))
            for source in sources
        ]

    def of_inputs(self, source: Source, whole: xr.Dataset) -> Source:
        """A source of inputs with the chosen members, if it has as many as the record `whole`."""
        dim = self._ensemble_dim
        if dim not in whole.dims or source.dataset.sizes.get(dim) != whole.sizes[dim]:
            return source
        for criterion in self.criteria:
            if self._label_named(whole, criterion) == dim:
                (source,) = self._chosen_members([source], criterion)
        return source

    def weights(self, weights: Any, whole: xr.Dataset, variables: Sequence[str]) -> Any:
        """The setting `weights`, with any array that lies on the grid of `whole` cut as that is."""
        if not self.criteria or weights is None or isinstance(weights, str):
            return weights
        cut = self._cut(whole)
        given = weights if isinstance(weights, Mapping) else dict.fromkeys(variables, weights)
        snapshots = whole.isel({self._time_dim: 0, self._ensemble_dim: 0}, missing_dims="ignore")
        return {
            name: _cut_weights(spec, snapshots[name], cut) if name in variables else spec
            for name, spec in given.items()
        }

    def _chosen_members(self, sources: list[Source], criterion: Criterion) -> list[Source]:
        """The labels of all sources are pooled, since each file may hold only some of them."""
        keys = [self._label_named(source.dataset, criterion) for source in sources]
        labels = [source.dataset[key] for source, key in zip(sources, keys, strict=True) if key]
        if len(labels) < len(sources):
            if labels and not criterion.is_stored:
                raise InputError(
                    f"Only some of the sources say which {criterion.name!r} they hold. Leave out "
                    f"the others, or `subset={str(criterion)!r}`."
                )
            return sources
        name = str(labels[0].name)
        if criterion.is_stored and name not in sources[0].dataset.variables:
            return sources  # members without labels cannot be told from the fitted ones
        values = np.concatenate([label.values.ravel() for label in labels])
        try:
            indices = match(criterion, name, xr.Variable(name, values, labels[0].attrs)).indices
        except InputError:
            is_member = labels[0].ndim or names.quantity_named(name) == "member"
            if not (criterion.is_stored and is_member):
                raise
            log.info("These are other members than the fitted %s, so all are used.", criterion)
            return sources
        chosen = []
        edges = pairwise(accumulate((label.size for label in labels), initial=0))
        for source, label, (start, stop) in zip(sources, labels, edges, strict=True):
            held = indices[(indices >= start) & (indices < stop)] - start
            if len(held):
                chosen.append(replace(source, dataset=self._members(source.dataset, label, held)))
        return chosen

    def _members(self, dataset: xr.Dataset, label: xr.DataArray, held: np.ndarray) -> xr.Dataset:
        if not label.ndim:
            return dataset
        (dim,) = label.dims
        if dim == self._time_dim:
            return Cut({dim: np.sort(held)}).of(dataset, self._time_dim)
        # Among arrays without dimension names, one of another shape has axes of its own.
        twins = [f"{name}_{dim}" for name in dataset.data_vars]
        dims = [dim, *(twin for twin in twins if dataset.sizes.get(twin) == label.size)]
        numbered = dataset.assign_coords({dim: dataset[dim].variable})
        return Cut(dict.fromkeys(dims, held)).of(numbered, self._time_dim)

    def _label_named(self, dataset: xr.Dataset, criterion: Criterion) -> str | None:
        """The coordinate of the members or of the whole source that the criterion means, if any."""
        name = criterion.name
        means_members = names.quantity_named(name) == "member"
        ensemble_dim = self._ensemble_dim if self._ensemble_dim in dataset.dims else None
        if name == ensemble_dim or (means_members and ensemble_dim and name not in dataset):
            return ensemble_dim
        # A converted ensemble has its members' names along time.
        if means_members and {"member", "trajectory"} <= set(dataset.coords) and not ensemble_dim:
            return name if name in dataset.coords else "member"
        coordinates = fixed_coordinates(dataset, self._time_dim, self._variables)
        keys = coordinates_named(name, coordinates)
        return keys[0] if keys and coordinates[keys[0]].dims in ((), (ensemble_dim,)) else None

    def _cut(self, dataset: xr.Dataset) -> Cut:
        coordinates = fixed_coordinates(dataset, self._time_dim, self._variables)
        applied: list[Applied] = []
        for criterion in self.criteria:
            if not self._label_named(dataset, criterion):
                keys = coordinates_named(criterion.name, coordinates)
                applied += [(criterion, key) for key in keys or self._bare_dims(dataset, criterion)]
        return plan_cut(dataset, applied, coordinates)

    def _bare_dims(self, dataset: xr.Dataset, criterion: Criterion) -> list[str]:
        """The dimension that is meant, where no coordinate of the state is. It goes by index."""
        name = criterion.name
        is_bare = name in dataset.dims and name not in dataset.variables and name != self._time_dim
        if criterion.is_stored:
            grid = self._fitted_grid
            is_whole = is_bare and grid.sizes.get(name) != dataset.sizes[name]
            return [name] if is_whole and name not in grid.coords else []
        if is_bare:
            return [name]
        if name == self._time_dim or names.is_clock(name):
            raise InputError(
                f"`subset=` does not choose times. For {criterion}, use `start=` and `stop=`."
            )
        if name in dataset.variables and self._time_dim in dataset[name].dims:
            raise InputError(
                f"{name!r} changes with time, so `subset=` cannot go by it. Choose variables with "
                "`variables=`, and times with `start=` and `stop=`."
            )
        of_any_variable = fixed_coordinates(dataset, self._time_dim, None)
        if not coordinates_named(name, of_any_variable):
            dims = [str(dim) for dim in dataset.dims if dim != self._time_dim]
            known = [*(key for key in of_any_variable if key in dataset.coords), *dims]
            listed = [key for key in dict.fromkeys(known) if not key.startswith("vtk")]
            require_one_of("coordinate for `subset=` called", name, listed)
        return []


def fitted_part(array: xr.DataArray, fitted: FittedSubset) -> xr.DataArray:
    """An array on the source's whole grid, such as a mask, cut as the snapshots were."""
    source = Source(array.expand_dims("snapshot").to_dataset(name="array"))
    (cut,) = Subset(None, fitted, None, "snapshot", None).of([source])
    return cut.dataset["array"].isel(snapshot=0)


def _topic(criterion: Criterion) -> str:
    return names.quantity_named(criterion.name) or criterion.name.lower()


def _cut_weights(weights: Any, snapshot: xr.DataArray, cut: Cut) -> Any:
    """Weights that do not fit the whole snapshot are left to be checked against the cut one."""
    if not isinstance(weights, xr.DataArray):
        if not np.ndim(weights) or np.shape(weights) != snapshot.shape:
            return weights
        weights = xr.DataArray(weights, dims=snapshot.dims)
    whole_dims = [
        dim
        for dim, size in weights.sizes.items()
        if dim in cut.indices and size == snapshot.sizes.get(dim)
        if dim not in weights.indexes or weights.indexes[dim].equals(snapshot.get_index(dim))
    ]
    indexers = {dim: cut.indexers[dim] for dim in whole_dims}
    return weights.drop_vars(whole_dims, errors="ignore").isel(indexers)
