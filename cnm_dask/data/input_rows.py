"""A row of inputs for each snapshot, from the record's own sources or from sources apart.

The row holds what acted up to its snapshot's time, and so the mean of all samples since the
snapshot before it. The rows are an array (time, input), whose coordinate `variable` says from which
variable each column comes. The coordinate `label` is empty where that variable has no labels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import prod

import numpy as np
import xarray as xr

from cnm_dask.data import order
from cnm_dask.data.formats.source import Source
from cnm_dask.data.input_labels import column_names, labels_of
from cnm_dask.data.input_series import InputSeries, Steps, acting_means
from cnm_dask.data.restamping import Stamping, restamped_inputs
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.data.roles.dimensions import find_ensemble_dim, find_time_dim
from cnm_dask.data.roles.role import BESIDE_INPUTS, CONDITION, INPUT, Role, unread_of
from cnm_dask.data.tidying import tidied
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError

# Each value adds a regressor for every step of memory, so a larger variable is most likely a slip.
_MOST_VALUES = 100


@dataclass(frozen=True)
class RecordParts:
    """The stretches of one record before and after they were cropped, and its sources of inputs."""

    whole: list[order.Stretch]
    cropped: list[order.Stretch]
    apart: list[Source]
    time_dim: str
    ensemble_dim: str | None

    def members(self) -> Iterator[tuple[np.ndarray, int]]:
        """For each member of each stretch: all its stamps, and how many snapshots are kept."""
        for whole, cropped in zip(self.whole, self.cropped, strict=True):
            stamps = np.concatenate([order.known_stamps(part, self.time_dim) for part in whole])
            kept = sum(part.sizes[self.time_dim] for part in cropped)
            yield from [(stamps, kept)] * whole[0].sizes.get(self.ensemble_dim, 1)


def input_rows(
    names: Sequence[str], records: Sequence[RecordParts], timeline: Timeline, stride: int
) -> xr.DataArray:
    """The variables of these names at the snapshots of `timeline`. NaN is kept."""
    arrays = [_rows_of(name, records, timeline, stride) for name in names]
    rows = xr.concat(arrays, "input")
    rows.attrs = {
        "sampling_step": min(array.attrs["sampling_step"] for array in arrays),
        "origins": {name: array.attrs["origin"] for name, array in zip(names, arrays, strict=True)},
    }
    return rows


def split_by_conditions(
    stretches: list[order.Stretch], names: Sequence[str], time_dim: str
) -> list[order.Stretch]:
    """Sources that follow each other in time are separate runs if their conditions differ."""

    def conditions(part: xr.Dataset) -> list[dict[str, float]]:
        held = [part[name] for name in names if name in part.variables]
        constant = [array for array in held if time_dim not in array.dims]
        return [
            dict(zip(labels_of(array.sizes, part.variables)[0], array.values.flat, strict=True))
            for array in constant
            if array.size <= _MOST_VALUES
        ]

    return [list(parts) for stretch in stretches for _, parts in groupby(stretch, conditions)]


def is_condition(values: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """For each column of `values(time, input)`, whether it is constant within each trajectory."""
    return ~np.diff(values, axis=0)[np.diff(trajectory) == 0].any(axis=0)


def input_roles(
    roles: dict[str, Role], rows: xr.DataArray, trajectory: np.ndarray, apart: Sequence[Source]
) -> dict[str, Role]:
    """`roles` with those of the inputs, and of what else their sources hold."""
    beside = [str(name) for source in apart for name in source.dataset.data_vars]
    unread = {name: role for source in apart for name, role in unread_of(source.dataset).items()}
    others = unread | dict.fromkeys(beside, BESIDE_INPUTS)
    roles = roles | {name: role for name, role in others.items() if name not in roles}
    variables = rows["variable"].values
    varying = variables[~is_condition(rows.values, trajectory)]
    return roles | {str(name): INPUT if name in varying else CONDITION for name in variables}


def require_known(rows: xr.DataArray, stamps: np.ndarray) -> None:
    """Refuse rows with NaN. `stamps` has the time of each."""
    is_missing = ~np.isfinite(rows.values)
    if is_missing.any():
        row, column = np.argwhere(is_missing)[0]
        origin = rows.attrs["origins"][rows["variable"].values[column]]
        raise InputError(
            f"The input {str(rows['input'].values[column])!r} is NaN, infinite or absent at "
            f"{is_missing[:, column].sum()} of {len(stamps)} snapshots, first at time "
            f"{stamps[row]}. It comes from {origin}. Fill it in, or leave those times out with "
            "`start=` and `stop=`."
        )


def series_in(
    sources: Sequence[Source], name: str, like: Stamping | None = None
) -> list[InputSeries]:
    """The variable in sources that hold only inputs, with an entry for each trajectory.

    `like` describes the stamps of the record that it drives.
    """
    datasets = [
        source.dataset.assign_attrs(label=source.name or "`inputs=`")
        for source in sources
        if name in source.dataset.variables
    ]
    if not datasets:
        return []
    time_dim = find_time_dim(datasets[0]) or "time"
    ensemble_dim = find_ensemble_dim(datasets[0][[name]], time_dim)
    if all(time_dim in dataset[name].dims for dataset in datasets):
        datasets = tidied(datasets, time_dim)
        datasets = restamped_inputs(datasets, name, time_dim, like) if like else datasets
        stretches = order.stretches(datasets, time_dim, mend=True)
    else:
        stretches = [[dataset] for dataset in datasets]
    return [series for parts in stretches for series in _read(parts, name, time_dim, ensemble_dim)]


def _rows_of(
    name: str, records: Sequence[RecordParts], timeline: Timeline, stride: int
) -> xr.DataArray:
    clock = timeline.clock
    times = clock.elapsed(timeline.stamps)
    blocks = []
    used: list[InputSeries] = []
    sampling_step = timeline.step / stride
    like = Stamping(timeline.stamps, timeline.stamp_kind)
    first_row = 0
    for record in records:
        members = zip(_for_each_member(name, record, like), record.members(), strict=True)
        for series, (stamps, kept) in members:
            if not kept:
                continue
            rows = slice(first_row, first_row + kept)
            first_row += kept
            steps = Steps.up_to(times[rows], timeline.trajectory[rows], timeline.step, clock)
            if series.is_constant:
                blocks.append(series.during(steps))
            elif _goes_by_row(series, len(stamps), timeline):
                blocks.append(_by_row(series.values, clock.elapsed(stamps), steps, stride))
            else:
                blocks.append(series.during(steps))
                sampling_step = np.fmin(sampling_step, series.step_on(clock))
            used.append(series)

    faulty = [series for series, block in zip(used, blocks, strict=True) if np.isnan(block).any()]
    pieces = [replace(series, values=block) for series, block in zip(used, blocks, strict=True)]
    whole = _joined(pieces)
    count = len(whole.columns)
    return xr.DataArray(
        whole.values,
        {
            "input": whole.columns,
            "variable": ("input", [name] * count),
            "label": ("input", whole.labels or [""] * count),
        },
        ("time", "input"),
        attrs={"sampling_step": float(sampling_step), "origin": (faulty or used)[0].describe()},
    )


def _for_each_member(name: str, record: RecordParts, like: Stamping) -> list[InputSeries]:
    """The variable for each entry of `record.members`. One series apart may serve them all."""
    apart = series_in([_with_members_of(record, source) for source in record.apart], name, like)
    if not apart:
        return [
            replace(series, stamps=None)
            for stretch in record.whole
            for series in _read(stretch, name, record.time_dim, record.ensemble_dim)
        ]
    lengths = [len(stamps) for stamps, _ in record.members()]
    if len(apart) == len(lengths):
        return apart
    series, *others = apart
    if others:
        raise InputError(
            f"The input {name!r} is given for {len(apart)} trajectories, and the snapshots are "
            f"{len(lengths)}. Give one series for all, or one for each, in the same order."
        )
    if series.stamps is None and not series.is_constant and len(series.values) == sum(lengths):
        pieces = np.split(series.values, np.cumsum(lengths)[:-1])
        return [replace(series, values=piece) for piece in pieces]
    return apart * len(lengths)


def _with_members_of(record: RecordParts, source: Source) -> Source:
    """A source of inputs whose members have the record's labels, with those in the same order."""
    dim = record.ensemble_dim
    wanted = record.whole[0][0].indexes.get(dim)
    held = source.dataset.indexes.get(dim)
    if wanted is None or held is None or not held.is_unique or set(held) != set(wanted):
        return source
    return replace(source, dataset=source.dataset.sel({dim: wanted}))


def _goes_by_row(series: InputSeries, count: int, timeline: Timeline) -> bool:
    """Whether its rows are those of the `count` snapshots. Otherwise it is matched by time."""
    is_as_long = len(series.values) == count
    if series.stamps is not None and timeline.is_stamped:
        return is_as_long and timeline.is_counted
    if not is_as_long:
        raise InputError(
            f"The input {series.name!r} has {len(series.values)} rows in {series.label}, for "
            f"{count} snapshots. Give a row for each snapshot, or time stamps to both."
        )
    return True


def _by_row(values: np.ndarray, times: np.ndarray, steps: Steps, stride: int) -> np.ndarray:
    """From a row for each snapshot of the source, which were taken at `times`."""
    if stride == 1:
        return values[times.searchsorted(steps.ends)]
    return acting_means(times, values, steps, steps.length / stride)


def _joined(pieces: Sequence[InputSeries]) -> InputSeries:
    """Their rows one after the other, with the columns of the first piece that has labels."""
    first = next((piece for piece in pieces if piece.labels), pieces[0])
    for other in pieces:
        if len(first.columns) != len(other.columns):
            raise InputError(
                f"The input {first.name!r} has {len(first.columns)} value(s) in {first.label}, and "
                f"{len(other.columns)} in {other.label}. All trajectories need the same inputs."
            )
    values = [piece.as_columns(first.columns).values for piece in pieces]
    return replace(first, values=np.concatenate(values))


def _read(
    stretch: order.Stretch, name: str, time_dim: str, ensemble_dim: str | None
) -> list[InputSeries]:
    """The variable along parts that follow each other in time, for each member."""
    first = stretch[0]
    label = first.attrs["label"]
    pieces = [_members(part, name, time_dim, ensemble_dim) for part in stretch]
    members = [replace(_joined(member), label=label) for member in zip(*pieces, strict=True)]
    if len(stretch) == 1 and time_dim not in first[name].dims:
        return [replace(member, values=member.values[0]) for member in members]

    stamps = None
    unit = ""
    if stamps_name := stamp_variable(first, time_dim):
        stamps = np.concatenate([order.known_stamps(part, time_dim) for part in stretch])
        unit = str(first[stamps_name].attrs.get("units", "")).split(" since ")[0]
        if not (stamps[1:] > stamps[:-1]).all():
            raise InputError(f"Time does not increase throughout {label}. Mend its stamps.")
    return [replace(member, stamps=stamps, unit=unit) for member in members]


def _members(
    part: xr.Dataset, name: str, time_dim: str, ensemble_dim: str | None
) -> list[InputSeries]:
    """A row for each time of each member, also where the variable lacks those dimensions."""
    label = part.attrs["label"]
    if name not in part.variables:
        raise InputError(f"{label} lacks the input {name!r}. Every trajectory needs it.")
    variable = part.variables[name].to_base_variable()
    if variable.dtype.kind not in "fiub" or not variable.size:
        raise InputError(f"The input {name!r} in {label} holds no real numbers. Convert it.")
    # Among arrays without dimension names, one of another shape has axes of its own.
    member_dim = f"{name}_{ensemble_dim}"
    if member_dim not in variable.dims:
        member_dim = ensemble_dim or ""
    leading = {member_dim: part.sizes.get(ensemble_dim, 1), time_dim: part.sizes.get(time_dim, 1)}
    others = {dim: size for dim, size in variable.sizes.items() if dim not in leading}
    if prod(others.values()) > _MOST_VALUES:
        raise InputError(
            f"The input {name!r} has {prod(others.values()):,} values at each time, {others}, and "
            f"the limit is {_MOST_VALUES}. Reduce it to a few numbers, such as its mean over a "
            "region or its leading POD coefficients."
        )
    labels, is_labelled = labels_of(others, part.variables)
    columns = column_names(name, labels, is_labelled)
    values = variable.compute().set_dims(leading | others).values.astype(np.float64)
    return [
        InputSeries(name, label, columns, member, labels=labels if is_labelled else None)
        for member in values.reshape(len(values), -1, len(columns))
    ]
