"""From datasets to a checked `Snapshots`, without reading the snapshots."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data import order
from cnm_dask.data.choice import (
    choose_ensemble_dim,
    choose_variables,
    question_other_axes,
    require_variables,
)
from cnm_dask.data.formats.meshes import MESH
from cnm_dask.data.formats.source import Source
from cnm_dask.data.joining import joined
from cnm_dask.data.notices import each_once, logger
from cnm_dask.data.opened import read_directly
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.tidying import agree, tidied
from cnm_dask.data.time_axis import TimeDim, choose_time_dim
from cnm_dask.data.timeline import build_timeline
from cnm_dask.data.weights import weight_factors
from cnm_dask.errors import InputError, require_one_of, require_positive

log = logger(__name__)

# Results put these dimensions in front of a field's own.
_RESERVED = ("time", "mode", "cluster", "member")
# A name becomes that of a folder.
_UNFIT = re.compile(r'[/\\:*?"<>|]|^\.')


@dataclass(frozen=True)
class Excerpt:
    """What to take from the sources. None means: find it in the data."""

    variables: Sequence[str] | None = None
    time_dim: TimeDim = None
    ensemble_dim: str | None = None
    dt: float | None = None
    start: Any = None
    stop: Any = None
    stride: int = 1
    weights: Any = None
    literal: bool = False  # take the sources as they are, as the first release did

    @classmethod
    def of(cls, settings: object) -> "Excerpt":
        own = {name: value for name, value in vars(settings).items() if name in cls.__annotations__}
        if isinstance(own["variables"], str):
            own["variables"] = [own["variables"]]
        return cls(**own)


def prepare(sources: Sequence[Source], excerpt: Excerpt) -> Snapshots:
    return prepare_records([sources], excerpt)


@each_once()
def prepare_records(records: Sequence[Sequence[Source]], excerpt: Excerpt) -> Snapshots:
    """Sources of one record may continue each other in time. Those of different ones never do."""
    time_dim = _time_dim(records[0], excerpt.time_dim)
    if not excerpt.literal:
        records = [_assembled(sources, time_dim, excerpt) for sources in records]
    datasets = [source.dataset for sources in records for source in sources]
    first = datasets[0]
    ensemble_dim = choose_ensemble_dim(first, excerpt.ensemble_dim, time_dim)
    names, roles = choose_variables(datasets, excerpt.variables, time_dim, ensemble_dim)
    if excerpt.ensemble_dim is None and not excerpt.literal:
        question_other_axes(first, names, time_dim, ensemble_dim)
    if isinstance(excerpt.weights, Mapping):
        for name in excerpt.weights:
            require_one_of("variable", name, first.data_vars)
    prefixes = [f"record {number + 1}, " * (len(records) > 1) for number in range(len(records))]
    labelled = [
        _labelled(sources, names, time_dim, prefix)
        for sources, prefix in zip(records, prefixes, strict=True)
    ]
    is_stamped = _has_stamps([d for own in labelled for d in own], time_dim, excerpt.dt)
    kept = [_wanted(datasets, time_dim, excerpt, is_stamped) for datasets in labelled]
    stretches = [
        list(member)
        for own in kept
        for stretch in own
        for member in zip(
            *(_members(part, ensemble_dim, excerpt.literal) for part in stretch), strict=True
        )
    ]
    parts = [part for stretch in stretches for part in stretch]
    fields = tuple(_field(parts, name, time_dim, excerpt.weights) for name in names)
    step = excerpt.dt and excerpt.dt * excerpt.stride
    timeline = build_timeline(stretches, time_dim, step, is_stamped or step is not None)
    mesh = first[[MESH]].reset_coords(drop=True) if MESH in first else None
    lengths = [
        sum(p.sizes[time_dim] * p.sizes.get(ensemble_dim, 1) for stretch in own for p in stretch)
        for own in kept
    ]
    numbers = np.repeat(np.arange(len(records), dtype=np.int16), lengths)
    return Snapshots(fields, timeline, time_dim, ensemble_dim, mesh, numbers, roles)


def _time_dim(sources: Sequence[Source], wanted: TimeDim) -> str:
    """A file of cell areas may come first, and has none."""
    datasets = [source.dataset for source in sources]
    timed = (own for own in datasets if wanted in own.dims or find_time_dim(own))
    return choose_time_dim(next(timed, datasets[0]), wanted)


def _assembled(sources: Sequence[Source], time_dim: str, excerpt: Excerpt) -> list[Source]:
    datasets = tidied([source.dataset for source in sources], time_dim)
    sources = [replace(s, dataset=own) for s, own in zip(sources, datasets, strict=True)]
    return joined(sources, time_dim, excerpt.variables, use_stamps=excerpt.dt is None)


def _labelled(
    sources: Sequence[Source], names: list[str], time_dim: str, prefix: str
) -> list[xr.Dataset]:
    datasets = []
    for number, source in enumerate(sources, start=1):
        # The label stays with a dataset while it is cut up and put in order.
        label = prefix + (source.name or f"trajectory {number}")
        datasets.append(source.dataset.assign_attrs(label=label))
        try:
            require_variables(source.dataset, names, time_dim)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    return datasets


def _has_stamps(datasets: list[xr.Dataset], time_dim: str, dt: float | None) -> bool:
    """Whether the sources' own stamps are to be used."""
    if dt is not None:
        require_positive("dt", dt)
        return False
    found = [order.stamps_of(dataset, time_dim) for dataset in datasets]
    kinds = {None if stamps is None else order.kind_of(stamps) for stamps in found}
    if len(kinds) > 1:
        raise InputError(
            "The sources have different kinds of time stamps. Convert them to one kind, "
            "or set `dt=` to ignore them."
        )
    if kinds == {None}:
        log.info("The source has no time stamps, so time counts in steps. Set `dt=` to change it.")
    return kinds != {None}


def _wanted(
    datasets: list[xr.Dataset], time_dim: str, excerpt: Excerpt, is_stamped: bool
) -> list[order.Stretch]:
    whole = order.stretches(datasets, time_dim, mend=is_stamped)
    if not is_stamped:
        whole = [order.counted(own, time_dim, float(excerpt.dt or 1)) for own in whole]
    window = (excerpt.start, excerpt.stop, excerpt.stride)
    if window == (None, None, 1):
        return whole
    if kept := [own for stretch in whole if (own := order.cropped(stretch, time_dim, *window))]:
        return kept
    first, last = (order.stamps_of(part, time_dim) for part in (whole[0][0], whole[-1][-1]))
    assert first is not None and last is not None
    raise InputError(
        f"No snapshot lies between start and stop. The record runs from time {first[0]} to "
        f"{last[-1]}."
    )


def _members(dataset: xr.Dataset, ensemble_dim: str | None, literal: bool) -> list[xr.Dataset]:
    if ensemble_dim not in dataset.dims:
        # A converted ensemble has its members' names along time.
        is_named = {"member", "trajectory"} <= set(dataset.coords)
        return [
            dataset.assign_attrs(member_name=dataset["member"].values.flat[0])
            if is_named
            else dataset
        ]
    names: Any = dataset[ensemble_dim].values
    names = names if names.dtype.kind in "fiuM" else list(map(str, names))
    # Among arrays without dimension names, one of another shape has axes of its own.
    own = [] if literal else [f"{name}_{ensemble_dim}" for name in dataset.data_vars]
    axes = [ensemble_dim, *(dim for dim in own if dataset.sizes.get(dim) == len(names))]
    return [
        dataset.isel(dict.fromkeys(axes, number), drop=True).assign_attrs(member_name=name)
        for number, name in enumerate(names)
    ]


def _field(parts: Sequence[xr.Dataset], name: str, time_dim: str, weights: Any) -> Field:
    first, *others = (_one_snapshot(part[name], time_dim) for part in parts)
    for part, other in zip(parts[1:], others, strict=True):
        require_same_grid(first, other, _between(part, parts[0]))
    factors = weight_factors(parts[0], first, weights)
    spec = weights[name] if isinstance(weights, Mapping) else weights
    if isinstance(spec, str) and spec in parts[0].variables:
        for part in parts[1:]:
            if spec in part.variables and not agree(parts[0][spec].variable, part[spec].variable):
                raise InputError(
                    f"The weights {spec!r} differ between {_between(part, parts[0])}. "
                    "All trajectories need the same: pass one array of weights."
                )
    for coordinate in parts[0][name].coords.values():
        if time_dim in coordinate.dims and coordinate.ndim > 1:
            log.warning(
                "The coordinate %r has a time axis, and is left out. Snapshots are compared point "
                "by point, as if the grid stood still.",
                coordinate.name,
            )

    taken = {name, *first.dims, *first.coords} - {time_dim}
    renamed = {word: f"source_{word}" for word in _RESERVED if word in taken}
    renamed |= {str(w): _UNFIT.sub("_", str(w)) for w in taken if _UNFIT.search(str(w))}
    for old, new in renamed.items():
        if new in parts[0].variables:
            raise InputError(
                f"{old!r} must become {new!r} in the results, which is taken. Rename it."
            )
        log.info("A run store cannot use the name %r, so it is %r in the results.", old, new)

    def rename(variable: xr.Variable) -> xr.Variable:
        variable = variable.to_base_variable()
        variable.dims = tuple(renamed.get(str(dim), dim) for dim in variable.dims)
        return variable

    return Field(
        name=renamed.get(name, name),
        source_name=name,
        dims=tuple(renamed.get(str(dim), str(dim)) for dim in first.dims),
        parts=tuple(
            rename(own) for part in parts for own in read_directly(part[name].variable, time_dim)
        ),
        coords={renamed.get(str(k), str(k)): rename(c.variable) for k, c in first.coords.items()},
        weights=tuple(rename(factor) for factor in factors),
    )


def _between(*parts: xr.Dataset) -> str:
    return " and ".join(part.attrs["label"] for part in parts)


def _one_snapshot(variable: xr.DataArray, time_dim: str) -> xr.DataArray:
    moving = [name for name, coordinate in variable.coords.items() if time_dim in coordinate.dims]
    snapshot = variable.drop_vars(moving).isel({time_dim: 0})
    stacked = [dim for dim in snapshot.dims if snapshot.get_index(dim).nlevels > 1]
    return snapshot.reset_index(stacked)


def require_same_grid(first: xr.DataArray, other: xr.DataArray, between: str) -> None:
    if dict(first.sizes) != dict(other.sizes):
        raise InputError(
            f"The grid of {first.name!r} differs between {between}: {dict(other.sizes)} against "
            f"{dict(first.sizes)}. Interpolate them onto one grid."
        )
    ours, theirs = first.attrs.get("units"), other.attrs.get("units")
    if ours and theirs and ours != theirs:
        raise InputError(
            f"The units of {first.name!r} differ between {between}: {theirs} against {ours}. "
            "Convert them to one."
        )
    for name in sorted(first.coords.keys() & other.coords.keys(), key=str):
        if first[name].ndim and not agree(first[name].variable, other[name].variable):
            raise InputError(
                f"The {name!r} coordinate of {first.name!r} differs between {between}. "
                "Sort or interpolate them onto one grid."
            )
