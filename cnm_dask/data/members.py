"""Which sources belong to one member of an ensemble, or to one run of a model.

Sources that are marked as different members never continue each other. The names of the model and
of the experiment count only among sources that cover the same times, since a scenario continues
the historical run.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.levels import levels_of
from cnm_dask.data.notices import logger
from cnm_dask.data.order import kind_of, stamps_of
from cnm_dask.data.roles.clocks import holds_dates
from cnm_dask.data.roles.dimensions import find_ensemble_dim, find_lead_dim, is_member_label
from cnm_dask.data.subset_names import POSITIONS, quantity_of

log = logger(__name__)

Item = TypeVar("Item")

# The global attributes by which CMIP6, CMIP5 and CORDEX name a member.
_MEMBER_ATTRIBUTES = (
    "variant_label",
    "sub_experiment_id",
    "realization",
    "realization_index",
    "initialization_method",
    "physics_version",
    "ensemble_member",
    "driving_model_ensemble_member",
)
# Those that name a model or an experiment, from the widest to the narrowest. CESM has `case`.
_RUN_ATTRIBUTES = ("source_id", "model_id", "driving_model_id", "experiment_id", "case")
# Single values that differ between the files of one column. Iris gives each model level a sigma.
_OF_ONE_COLUMN = ("sigma", "expver")


def grouped(items: Iterable[Item], keys: Iterable[Hashable]) -> dict[Any, list[Item]]:
    """The items by their keys, in the order in which the keys first occur."""
    groups: dict[Any, list[Item]] = {}
    for item, key in zip(items, keys, strict=True):
        groups.setdefault(key, []).append(item)
    return groups


def member_of(dataset: xr.Dataset) -> dict[str, Hashable]:
    """All that names its member or members, among its coordinates and attributes."""
    labels: dict[str, Hashable] = {
        name: str(dataset.attrs[name]) for name in _MEMBER_ATTRIBUTES if name in dataset.attrs
    }
    for name in _member_coordinates(dataset):
        labels[name] = tuple(np.atleast_1d(dataset.variables[name].values).tolist())
    return labels


def model_of(dataset: xr.Dataset) -> dict[str, Hashable]:
    """The attributes that name its model and its experiment."""
    return {name: str(dataset.attrs[name]) for name in _RUN_ATTRIBUTES if name in dataset.attrs}


def place_of(dataset: xr.Dataset) -> dict[str, Hashable]:
    """Its single positions other than levels, as a station has them."""
    return {
        name: value
        for name, value in _single_values(dataset).items()
        if quantity_of(name, dataset.variables[name]) in POSITIONS
    }


def parameters_of(dataset: xr.Dataset) -> dict[str, Hashable]:
    """Its single coordinates other than levels, such as a Reynolds number or a forecast's start."""
    values = _single_values(dataset)
    return {name: value for name, value in values.items() if name in dataset.coords}


def shared_labels(labels: Sequence[dict[str, Any]]) -> list[Hashable]:
    """Each entry's values of those labels that all have. One that is absent tells nothing."""
    names = [name for name in labels[0] if all(name in other for other in labels)]
    return [tuple(entry[name] for name in names) for entry in labels]


def runs_of(datasets: Sequence[xr.Dataset], time_dim: str) -> list[list[int]]:
    """The indices of the datasets of each run."""
    members = shared_labels([member_of(dataset) for dataset in datasets])
    runs = list(grouped(range(len(datasets)), members).values())
    for attribute in _RUN_ATTRIBUTES:
        narrower: list[list[int]] = []
        for run in runs:
            of_run = [datasets[index] for index in run]
            labels = [str(dataset.attrs.get(attribute, "")) for dataset in of_run]
            is_split = all(labels) and len(set(labels)) > 1 and _repeat_a_field(of_run, time_dim)
            narrower += grouped(run, labels).values() if is_split else [run]
        runs = narrower
    return sorted(runs)


def by_run(datasets: Sequence[xr.Dataset], time_dim: str) -> list[list[xr.Dataset]]:
    """The groups within which datasets may continue each other, as far as can be in their order."""
    if len(datasets) == 1 or reads_as_earlier():
        return [list(datasets)]
    groups = []
    for run in runs_of(datasets, time_dim):
        spans = _spans([datasets[index] for index in run], time_dim) or []
        starts = {start for start, _ in spans}
        groups += [[index] for index in run] if len(starts) == 1 else [run]
        if 1 < len(starts) < len(spans) and min(stop for _, stop in spans) <= max(starts):
            log.warning(
                "Some of the sources cover the same times and others come later, and nothing says "
                "which continues which. So each is a trajectory of its own. To join the files of "
                "a run, `convert` them together, and give the results as the sources."
            )
    return [[datasets[index] for index in group] for group in sorted(groups)]


def are_simultaneous(datasets: Sequence[xr.Dataset], time_dim: str) -> bool:
    """Whether some cover the same times, or may do so for all that their stamps tell."""
    spans = _spans(datasets, time_dim)
    if spans is None:
        return len(datasets) > 1
    return any(
        start < earlier_stop or start == earlier_start
        for (earlier_start, earlier_stop), (start, _) in pairwise(sorted(spans))
    )


def with_like_members(datasets: Sequence[xr.Dataset], time_dim: str) -> list[xr.Dataset]:
    """Prepare the files of single members, which may lie beside files of several.

    An axis of length 1 that names the member is no axis of the state.
    """
    result = list(datasets)
    for name in _member_coordinates(datasets[0]):
        labels = [dataset.variables.get(name) for dataset in datasets]
        values = {str(label.values) for label in labels if label is not None}
        if len(values) == 1 or any(label is None for label in labels):
            continue
        has_several = any(dataset.sizes.get(name, 1) > 1 for dataset in datasets)
        for index, dataset in enumerate(result):
            if dataset[name].size == 1 and find_ensemble_dim(dataset, time_dim) != name:
                single = dataset.squeeze(name) if name in dataset.dims else dataset
                names = {"member_name": single[name].item()} if has_several else {}
                result[index] = single.assign_attrs(names)
    return result


def hindcast_members(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None
) -> list[xr.Dataset]:
    """A dataset for each member, if the user has made the starts of forecasts the ensemble."""
    if ensemble_dim not in dataset.dims or find_lead_dim(dataset, "") != time_dim:
        return [dataset]
    member_dim = find_ensemble_dim(dataset, time_dim)
    if member_dim is None or not holds_dates(dataset[ensemble_dim]):
        return [dataset]
    return [dataset.isel({member_dim: index}) for index in range(dataset.sizes[member_dim])]


def with_all_axes(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """The first dataset, unless it lacks an axis of another, as a control run lacks the members."""
    widest = max(datasets, key=lambda dataset: len(dataset.dims))
    return widest if set(datasets[0].dims) < set(widest.dims) else datasets[0]


def _single_values(dataset: xr.Dataset) -> dict[str, str]:
    """As text in single precision, so that they compare."""
    of_column = (*levels_of(dataset), *_OF_ONE_COLUMN)
    return {
        str(name): str(single.values.astype("f4") if single.dtype.kind in "fiu" else single.values)
        for name, single in dataset.variables.items()
        if not single.ndim and name not in of_column
    }


def _member_coordinates(dataset: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.dims in ((), (name,))
        # Of a variable that is no coordinate, the name alone is too little.
        if is_member_label(str(name) if name in dataset.coords else "", variable.attrs)
    ]


def _repeat_a_field(datasets: Sequence[xr.Dataset], time_dim: str) -> bool:
    """Whether some hold the same variables on the same levels at the same times."""
    levels = shared_labels([levels_of(dataset) for dataset in datasets])
    keys = zip((frozenset(dataset.data_vars) for dataset in datasets), levels, strict=True)
    return any(are_simultaneous(alike, time_dim) for alike in grouped(datasets, keys).values())


def _spans(datasets: Sequence[xr.Dataset], time_dim: str) -> list[tuple[Any, Any]] | None:
    """The first and the last time of each. None unless all have stamps that can be compared."""
    spans = []
    kinds = set()
    for dataset in datasets:
        stamps = stamps_of(dataset, time_dim)
        if stamps is None or not len(stamps):
            return None
        spans.append((stamps.min(), stamps.max()))
        kinds.add(kind_of(stamps))
    return spans if len(kinds) == 1 else None
