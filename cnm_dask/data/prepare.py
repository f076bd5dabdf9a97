"""From datasets to a checked `Snapshots`, without reading the snapshots.

The sources are tidied, and those that hold different variables are joined. Then they are cut to
any subset, the variables of the state are chosen, the sources are put in order of time and cropped,
and an ensemble is taken apart into its members. The parts that result give each variable's `Field`,
and the `Timeline`.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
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
from cnm_dask.data.coordinates import kind_of
from cnm_dask.data.formats.meshes import MESH
from cnm_dask.data.formats.source import Source
from cnm_dask.data.input_rows import RecordParts, input_roles, input_rows, split_by_conditions
from cnm_dask.data.joining import joined
from cnm_dask.data.members import by_run, with_all_axes
from cnm_dask.data.notices import each_once, logger
from cnm_dask.data.opened import read_directly
from cnm_dask.data.restamping import Stamping, restamped, stamped_alike
from cnm_dask.data.roles.columns import with_columns_apart
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.subset import FittedSubset, Subset
from cnm_dask.data.subset_grid import MESH_INDICES
from cnm_dask.data.tidying import agree, tidied
from cnm_dask.data.time_axis import TimeDim, choose_time_dim
from cnm_dask.data.timeline import build_timeline
from cnm_dask.data.weights import weight_factors
from cnm_dask.errors import InputError, require_one_of, require_positive

log = logger(__name__)

# Results put these dimensions in front of a field's own.
_RESERVED_NAMES = ("time", "mode", "cluster", "member")
# A name becomes that of a folder, which cannot hold these characters on every system.
_UNFIT_CHARACTERS = re.compile(r'[/\\:*?"<>|]|^\.')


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
    subset: Any = None
    fitted_subset: FittedSubset | None = None  # for new snapshots
    literal: bool = False  # take the sources as they are, as the first release did
    input_names: Sequence[str] = ()  # the variables to read as inputs, which are marked as such
    stamped_like: Stamping | None = None  # of a record with which these are to be compared

    @classmethod
    def of(cls, settings: object, input_names: Sequence[str] = ()) -> "Excerpt":
        """The part of an estimator's settings that says how to read."""
        values = {
            name: value for name, value in vars(settings).items() if name in cls.__annotations__
        }
        if isinstance(values["variables"], str):
            values["variables"] = [values["variables"]]
        return cls(**values, input_names=input_names)


def prepare(sources: Sequence[Source], excerpt: Excerpt) -> Snapshots:
    """The snapshots of one record."""
    return prepare_records([sources], excerpt)


@each_once()
def prepare_records(records: Sequence[Sequence[Source]], excerpt: Excerpt) -> Snapshots:
    """The snapshots of several records, one after the other.

    Sources of one record may continue each other in time. Those of different ones never do.
    """
    apart = [[source for source in sources if source.only_inputs] for sources in records]
    records = [[source for source in sources if not source.only_inputs] for sources in records]
    if not all(records):
        raise InputError("The sources hold only inputs. Add one with the snapshots of the state.")
    time_dim = _time_dim(records[0], excerpt.time_dim)
    if not excerpt.literal:
        records = [_assembled(sources, time_dim, excerpt) for sources in records]
    uncut = with_all_axes([source.dataset for source in records[0]])
    ensemble_dim = choose_ensemble_dim(uncut, _wanted_ensemble(uncut, time_dim, excerpt), time_dim)
    subset = Subset(
        excerpt.subset, excerpt.fitted_subset, excerpt.variables, time_dim, ensemble_dim
    )
    records = [subset.of(sources) for sources in records]
    apart = [[subset.of_inputs(source, uncut) for source in sources] for sources in apart]
    datasets = [source.dataset for sources in records for source in sources]
    first = datasets[0]
    names, roles = choose_variables(datasets, excerpt.variables, time_dim, ensemble_dim)
    if excerpt.ensemble_dim is None and not excerpt.literal:
        question_other_axes(first, names, time_dim, ensemble_dim)
    if isinstance(excerpt.weights, Mapping):
        for name in excerpt.weights:
            require_one_of("variable", name, first.data_vars)

    labelled = []
    for number, sources in enumerate(records, start=1):
        prefix = f"record {number}, " if len(records) > 1 else ""
        labelled.append(_labelled(sources, names, time_dim, prefix))
    is_stamped = _uses_stamps(list(chain(*labelled)), time_dim, excerpt.dt)
    stretches: list[order.Stretch] = []
    record_lengths = []
    record_parts = []
    for record, sources in zip(labelled, apart, strict=True):
        if is_stamped:
            record = restamped(record, names, time_dim, excerpt.stamped_like)
        whole = _ordered_stretches(record, time_dim, excerpt, is_stamped)
        cropped = _cropped_stretches(whole, time_dim, excerpt)
        record_parts.append(RecordParts(whole, cropped, sources, time_dim, ensemble_dim))
        wanted = [stretch for stretch in cropped if stretch]
        record_lengths.append(_count_snapshots(wanted, time_dim, ensemble_dim))
        for stretch in wanted:
            stretches += _by_member(stretch, ensemble_dim, excerpt.literal)

    parts = list(chain(*stretches))
    weights = subset.weights(excerpt.weights, uncut, names)
    fields = tuple(_field(parts, name, time_dim, weights) for name in names)
    if excerpt.fitted_subset is None:
        fields = tuple(_without_varying_positions(field, parts) for field in fields)
    step = None if excerpt.dt is None else excerpt.dt * excerpt.stride
    timeline = build_timeline(stretches, time_dim, step, is_stamped or step is not None)
    of_mesh = [name for name in (MESH, *MESH_INDICES.values()) if name in first]
    mesh = first[of_mesh].reset_coords(drop=True) if MESH in first else None
    record_numbers = np.repeat(np.arange(len(records), dtype=np.int16), record_lengths)
    inputs = None
    if excerpt.input_names:
        inputs = input_rows(excerpt.input_names, record_parts, timeline, excerpt.stride)
        roles = input_roles(roles, inputs, timeline.trajectory, apart[0])
    return Snapshots(
        fields,
        timeline,
        time_dim,
        ensemble_dim,
        mesh,
        record_numbers,
        roles,
        inputs,
        str(subset),
        _constants(first, time_dim, ensemble_dim),
    )


def _constants(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None
) -> dict[str, xr.Variable]:
    return {
        str(name): array.variable
        for name, array in dataset.data_vars.items()
        if not {time_dim, "time", ensemble_dim} & set(array.dims)
        and array.dtype.kind in "fiu"
        and "/" not in str(name)
    }


def _wanted_ensemble(dataset: xr.Dataset, time_dim: str, excerpt: Excerpt) -> str | None:
    """An axis of the state along which a condition lies has a trajectory for each of its values."""
    if excerpt.ensemble_dim is not None:
        return excerpt.ensemble_dim
    others = dataset.data_vars.keys() - set(excerpt.input_names)
    axes = {dim for name in others for dim in dataset.variables[name].dims} - {time_dim}
    for name in excerpt.input_names:
        dims = dataset.variables[name].dims if name in dataset.variables else ()
        if len(dims) == 1 and dims[0] in axes:
            return str(dims[0])
    return None


def _time_dim(sources: Sequence[Source], wanted: TimeDim) -> str:
    """The time dimension of the first source with one. A file of cell areas may come before it."""
    for source in sources:
        if wanted in source.dataset.dims or find_time_dim(source.dataset):
            return choose_time_dim(source.dataset, wanted)
    return choose_time_dim(sources[0].dataset, wanted)


def _assembled(sources: Sequence[Source], time_dim: str, excerpt: Excerpt) -> list[Source]:
    """The sources tidied, and joined if they hold different variables."""
    datasets = with_columns_apart([source.dataset for source in sources], excerpt.variables or ())
    datasets = tidied(datasets, time_dim)
    sources = [
        replace(source, dataset=dataset) for source, dataset in zip(sources, datasets, strict=True)
    ]
    use_stamps = excerpt.dt is None
    if use_stamps:
        sources = stamped_alike(sources, time_dim, excerpt.stamped_like)
    return joined(sources, time_dim, excerpt.variables, use_stamps, excerpt.ensemble_dim)


def _labelled(
    sources: Sequence[Source], names: list[str], time_dim: str, prefix: str
) -> list[xr.Dataset]:
    """The datasets, checked for the variables, with a label that names each in messages."""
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


def _uses_stamps(datasets: list[xr.Dataset], time_dim: str, dt: float | None) -> bool:
    """Whether the sources' own stamps are to be used."""
    if dt is not None:
        require_positive("dt", dt)
        return False
    stamps = [order.stamps_of(dataset, time_dim) for dataset in datasets]
    kinds = {None if times is None else order.kind_of(times) for times in stamps}
    if len(kinds) > 1:
        raise InputError(
            "The sources have different kinds of time stamps. Convert them to one kind, "
            "or set `dt=` to ignore them."
        )
    if kinds == {None}:
        log.info("The source has no time stamps, so time counts in steps. Set `dt=` to change it.")
    return kinds != {None}


def _ordered_stretches(
    datasets: list[xr.Dataset], time_dim: str, excerpt: Excerpt, is_stamped: bool
) -> list[order.Stretch]:
    """One record in order of time."""
    runs = [datasets] if excerpt.literal else by_run(datasets, time_dim)
    stretches = list(chain(*(order.stretches(run, time_dim, mend=is_stamped) for run in runs)))
    stretches = split_by_conditions(stretches, excerpt.input_names, time_dim)
    if is_stamped:
        return stretches
    return [order.counted(stretch, time_dim, float(excerpt.dt or 1)) for stretch in stretches]


def _cropped_stretches(
    stretches: list[order.Stretch], time_dim: str, excerpt: Excerpt
) -> list[order.Stretch]:
    """Each cut to the excerpt's start, stop and stride, which may leave some empty."""
    window = (excerpt.start, excerpt.stop, excerpt.stride)
    if window == (None, None, 1):
        return stretches
    cropped = [order.cropped(stretch, time_dim, *window) for stretch in stretches]
    if not any(cropped):
        first = order.known_stamps(stretches[0][0], time_dim)[0]
        last = order.known_stamps(stretches[-1][-1], time_dim)[-1]
        raise InputError(
            f"No snapshot lies between start and stop. The record runs from time {first} to {last}."
        )
    return cropped


def _count_snapshots(
    stretches: list[order.Stretch], time_dim: str, ensemble_dim: str | None
) -> int:
    return sum(part.sizes[time_dim] * part.sizes.get(ensemble_dim, 1) for part in chain(*stretches))


def _by_member(
    stretch: order.Stretch, ensemble_dim: str | None, literal: bool
) -> list[order.Stretch]:
    """A stretch for each member of the ensemble."""
    members_of_parts = [_members(part, ensemble_dim, literal) for part in stretch]
    return [list(parts) for parts in zip(*members_of_parts, strict=True)]


def _members(dataset: xr.Dataset, ensemble_dim: str | None, literal: bool) -> list[xr.Dataset]:
    """A dataset for each member, whose name is its attribute `member_name`."""
    if ensemble_dim not in dataset.dims:
        # A converted ensemble has its members' names along time.
        if {"member", "trajectory"} <= set(dataset.coords):
            return [dataset.assign_attrs(member_name=dataset["member"].values.flat[0])]
        return [dataset]
    names: Any = dataset[ensemble_dim].values
    if names.dtype.kind not in "fiuM":
        names = list(map(str, names))
    member_dims = [ensemble_dim]
    if not literal:
        # Among arrays without dimension names, one of another shape has axes of its own.
        candidates = [f"{name}_{ensemble_dim}" for name in dataset.data_vars]
        member_dims += [dim for dim in candidates if dataset.sizes.get(dim) == len(names)]
    return [
        dataset.isel(dict.fromkeys(member_dims, number), drop=True).assign_attrs(member_name=name)
        for number, name in enumerate(names)
    ]


def _field(parts: Sequence[xr.Dataset], name: str, time_dim: str, weights: Any) -> Field:
    """One variable of all parts, which must agree in its grid and its weights."""
    first = parts[0]
    snapshot = _one_snapshot(first[name], time_dim)
    for part in parts[1:]:
        require_same_grid(snapshot, _one_snapshot(part[name], time_dim), _between(part, first))
    factors = weight_factors(first, snapshot, weights)
    _require_same_weights(parts, weights[name] if isinstance(weights, Mapping) else weights)
    _warn_of_moving_grid(first[name], time_dim)

    renamed = _storable_names({name, *snapshot.dims, *snapshot.coords} - {time_dim}, first)

    def new_name(old: Hashable) -> str:
        return renamed.get(str(old), str(old))

    def with_new_dims(variable: xr.Variable) -> xr.Variable:
        variable = variable.to_base_variable()
        variable.dims = tuple(renamed.get(str(dim), dim) for dim in variable.dims)
        return variable

    pieces = [piece for part in parts for piece in read_directly(part[name].variable, time_dim)]
    return Field(
        name=new_name(name),
        source_name=name,
        dims=tuple(map(new_name, snapshot.dims)),
        parts=tuple(map(with_new_dims, pieces)),
        coords={
            new_name(key): with_new_dims(coordinate.variable)
            for key, coordinate in snapshot.coords.items()
        },
        weights=tuple(map(with_new_dims, factors)),
    )


def _without_varying_positions(field: Field, parts: Sequence[xr.Dataset]) -> Field:
    """Cases at several depths, say, make a record that does not lie at the first one's."""
    first = parts[0]
    varying = {
        name
        for name, coordinate in field.coords.items()
        if not coordinate.ndim and name in first.coords and kind_of(first[name])
        if not all(agree(coordinate, part.variables.get(name, coordinate)) for part in parts)
    }
    coords = {name: values for name, values in field.coords.items() if name not in varying}
    return replace(field, coords=coords)


def _require_same_weights(parts: Sequence[xr.Dataset], spec: Any) -> None:
    """If the weights are a variable of the sources, it must be the same in all that have it."""
    first = parts[0]
    if not isinstance(spec, str) or spec not in first.variables:
        return
    for part in parts[1:]:
        if spec in part.variables and not agree(first[spec].variable, part[spec].variable):
            raise InputError(
                f"The weights {spec!r} differ between {_between(part, first)}. "
                "All trajectories need the same: pass one array of weights."
            )


def _warn_of_moving_grid(variable: xr.DataArray, time_dim: str) -> None:
    for coordinate in variable.coords.values():
        if time_dim in coordinate.dims and coordinate.ndim > 1:
            log.warning(
                "The coordinate %r has a time axis, and is left out. Snapshots are compared point "
                "by point, as if the grid stood still.",
                coordinate.name,
            )


def _storable_names(names: set[Hashable], dataset: xr.Dataset) -> dict[str, str]:
    """A new name for each of these that a run store cannot use."""
    renamed = {name: f"source_{name}" for name in _RESERVED_NAMES if name in names}
    for name in map(str, names):
        if _UNFIT_CHARACTERS.search(name):
            renamed[name] = _UNFIT_CHARACTERS.sub("_", name)
    for old, new in renamed.items():
        if new in dataset.variables:
            raise InputError(
                f"{old!r} must become {new!r} in the results, which is taken. Rename it."
            )
        log.info("A run store cannot use the name %r, so it is %r in the results.", old, new)
    return renamed


def _between(*parts: xr.Dataset) -> str:
    return " and ".join(part.attrs["label"] for part in parts)


def _one_snapshot(variable: xr.DataArray, time_dim: str) -> xr.DataArray:
    """The first snapshot, without what depends on time, and with a stacked index undone."""
    moving = [name for name, coordinate in variable.coords.items() if time_dim in coordinate.dims]
    snapshot = variable.drop_vars(moving).isel({time_dim: 0})
    stacked = [dim for dim in snapshot.dims if snapshot.get_index(dim).nlevels > 1]
    return snapshot.reset_index(stacked)


def require_same_grid(first: xr.DataArray, other: xr.DataArray, between: str) -> None:
    """Two snapshots must agree in shape, units and coordinates. `between` names their sources."""
    if dict(first.sizes) != dict(other.sizes):
        raise InputError(
            f"The grid of {first.name!r} differs between {between}: {dict(other.sizes)} against "
            f"{dict(first.sizes)}. Interpolate them onto one grid."
        )
    units = first.attrs.get("units")
    other_units = other.attrs.get("units")
    if units and other_units and units != other_units:
        raise InputError(
            f"The units of {first.name!r} differ between {between}: {other_units} against "
            f"{units}. Convert them to one."
        )
    for name in sorted(first.coords.keys() & other.coords.keys(), key=str):
        if first[name].ndim and not agree(first[name].variable, other[name].variable):
            raise InputError(
                f"The {name!r} coordinate of {first.name!r} differs between {between}. "
                "Sort or interpolate them onto one grid."
            )
