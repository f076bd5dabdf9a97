"""Several files of one format: is each a snapshot, and if so, when was it taken?"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Share, audited
from cnm_dask.data.dates import as_numpy_dates
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats.attribute_times import times_in_attributes
from cnm_dask.data.formats.numbering import NUMBER, times_in_paths
from cnm_dask.data.formats.series import stack, units_of
from cnm_dask.data.formats.source import Source, naming, stated_numbers
from cnm_dask.data.intervals import Intervals, intervals_of, with_bounds
from cnm_dask.data.joining import side_by_side
from cnm_dask.data.levels import Levels, differing, levels_of, warn_of_changing_level
from cnm_dask.data.members import grouped, member_of, model_of, shared_labels
from cnm_dask.data.roles.clocks import scalar_clock, stamp_variable, with_written_dates
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.roles.role import EMPTY, NOT_IN_FIRST, Role, declare_role, unread_of, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

# A file with groups or samples gives several datasets.
Reader = Callable[[Any, TimeDim], xr.Dataset | list[xr.Dataset]]
# With more patterns than this, the names do not stand for variables, and opening a file for each
# pattern would be slow.
_MOST_FAMILIES = 64
# Every file of a model may carry its date and the two bounds of its time. A field is larger.
_MOST_VALUES_ABOUT_TIME = 2


class _Content(NamedTuple):
    """The variables of a file, and what its reader has left out."""

    names: frozenset[str]
    unread: dict[str, Role]
    interval: Intervals | None = None  # that its time bounds state


class _Labels(NamedTuple):
    """What tells apart the files of one time."""

    member: dict[str, Any]
    model: dict[str, Any]
    levels: Levels
    fields: frozenset


def datasets_in(read: Reader, path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    with naming(path):
        content = read(path, time_dim)
    return audited(path, content if isinstance(content, list) else [content])


def have_one_step_each(read: Reader, paths: list[Path]) -> bool:
    """Whether the first two files and the last each hold one step.

    Such files are far cheaper to handle as a series than as as many records.
    """
    sampled_paths = (*paths[:2], paths[-1])
    samples = [dataset for path in sampled_paths for dataset in datasets_in(read, path, None)]
    return all(
        dataset.sizes.get(dim, 1) == 1
        for dataset in samples
        for dim in (find_time_dim(dataset), *dataset.encoding.get("unlimited_dims", ()))
    )


def families_of(read: Reader, paths: list[Path]) -> list[list[Path]]:
    """Split files such as u_1, u_2, v_1 and v_2 into a series for each variable.

    All stay one series unless each pattern of names has fields that no other has.
    """
    families: dict[str, list[Path]] = {}
    for path in paths:
        families.setdefault(NUMBER.sub("#", path.name), []).append(path)
    if not 1 < len(families) <= _MOST_FAMILIES:
        return [paths]
    earlier_fields: set[Any] = set()
    for family in families.values():
        with _read_snapshot(read, family[0]) as first:
            fields = {
                name for name in first.data_vars if first[name].size > _MOST_VALUES_ABOUT_TIME
            }
        if not fields or fields & earlier_fields:
            return [paths]
        earlier_fields |= fields
    return list(families.values())


def open_series(
    read: Reader, paths: list[Path], stamp_of: Callable[[Path], Any] | None
) -> list[Source]:
    """The record of files that hold one snapshot each, or one for each of their levels and members.

    Tables have `stamp_of`, a cheaper way to a file's time than reading it.
    """
    contents: dict[Path, _Content] = {}
    labels: dict[Path, _Labels] = {}
    times: Any = _stated_times(paths, stamp_of or partial(_read_stamp, read, contents, labels))
    if times is None and not stamp_of and not reads_as_earlier():
        times = times_in_attributes(map(partial(_read_attributes, read, labels), paths))
    if times is None or stamp_of:
        return [_series(read, paths, times, contents, is_table=bool(stamp_of))]
    return [
        _series(read, [paths[index] for index in part], times[part], contents, is_table=False)
        for part in _parts([labels[path] for path in paths], np.asarray(times))
    ]


def _parts(labels: list[_Labels], times: np.ndarray) -> list[list[int]]:
    """The indices of the files of each member, and where times repeat, of each level and run."""

    def split_by(*keys: Sequence[Hashable]) -> list[list[int]]:
        return list(grouped(range(len(labels)), zip(*keys, strict=True)).values())

    def repeat_times(parts: list[list[int]]) -> bool:
        return any(len(np.unique(times[part])) < len(part) for part in parts)

    members = shared_labels([label.member for label in labels])
    if len(np.unique(times)) == len(times):
        if names := differing([label.levels for label in labels]):
            warn_of_changing_level(names[0])
        # A `number` that differs in every file counts the steps.
        return split_by(members) if len(set(members)) < len(labels) else [list(range(len(labels)))]

    levels = shared_labels([label.levels for label in labels])
    models = shared_labels([label.model for label in labels])
    parts = split_by(members, levels)
    if repeat_times(parts):
        parts = split_by(members, levels, models)
    # The first step of a forecast lacks some fields, so those decide only if nothing else does.
    if repeat_times(parts):
        by_fields = split_by(
            members, models, [(repr(label.levels), label.fields) for label in labels]
        )
        if not repeat_times(by_fields) and min(map(len, by_fields)) > 1:
            return by_fields
    return parts


def _labels_of(step: xr.Dataset) -> _Labels:
    return _Labels(member_of(step), model_of(step), levels_of(step), frozenset(step.data_vars))


def _series(
    read: Reader, paths: list[Path], times: Any, contents: dict[Path, _Content], is_table: bool
) -> Source:
    if times is None and len(paths) > 1:
        times = times_in_paths(paths)
    record = stack(paths, partial(_read_snapshot, read), times)
    intervals = [contents[path].interval if path in contents else None for path in paths]
    record = record if times is None else with_bounds(record, intervals)
    files = (*paths, *_linked_files(read, paths))
    # Without stamps not all files have been opened. Three are asked, since one may be blank.
    sampled_paths = dict.fromkeys(paths[index] for index in (0, len(paths) // 2, -1))
    samples = []
    for path in sampled_paths:
        if is_table or path not in contents:
            with _read_snapshot(read, path) as sample:
                contents[path] = _content_of(sample)
                samples.append(sample)
    if is_table:
        _declare_empty_columns(record, samples)
    _note_later_contents(record, [contents[path] for path in paths if path in contents])
    name = f"{paths[0].name} to {paths[-1].name}"
    read_each = partial(_number_in_each, read, paths)
    return Source(record, tuple(dict.fromkeys(files)), name, per_file=True, read_each=read_each)


def _content_of(dataset: xr.Dataset) -> _Content:
    return _Content(frozenset(map(str, dataset.data_vars)), unread_of(dataset))


def _note_later_contents(record: xr.Dataset, contents: list[_Content]) -> None:
    """Name what only later files hold, and what their reader has left out of them."""
    unread = dict(unread_of(record))
    shares: dict[Role, list[str]] = {}
    for content in contents[1:]:
        for name in sorted(content.names - record.variables.keys()):
            unread.setdefault(name, NOT_IN_FIRST)
        for name, role in content.unread.items():
            if isinstance(name, Share):
                shares.setdefault(role, []).append(name)
            elif name not in record.variables:
                unread.setdefault(name, role)
    for role, names in shares.items():
        more = f", and more in {len(names) - 1} other places" if len(names) > 1 else ""
        unread[Share(names[0] + more)] = role
    with_unread(record, unread)


def _number_in_each(read: Reader, paths: list[Path], name: str) -> list[Any]:
    numbers = []
    for path in paths:
        with _read_snapshot(read, path) as snapshot:
            stated = stated_numbers(snapshot).get(name, np.nan)
            numbers.append(snapshot[name].values if name in snapshot.variables else stated)
    return numbers


def _linked_files(read: Reader, paths: list[Path]) -> list[Path]:
    """The other files that these lead to. All are opened only if the first leads to any."""
    if "files" not in datasets_in(read, paths[0], FILES)[0].encoding:
        return []
    files = []
    for path in paths:
        for dataset in datasets_in(read, path, FILES):
            files += dataset.encoding.get("files", ())
    return files


def _stated_times(paths: list[Path], stamp_of: Callable[[Path], Any]) -> xr.Variable | None:
    """The times that the files state. None if they state none, or all the same one."""
    stamps: list[Any] = []
    for path in paths:
        with naming(path):
            stamp = stamp_of(path)
        if stamp is None and not stamps:
            return None
        if stamp is None:
            raise InputError(f"{path} has no time stamp, unlike {paths[0]}. Leave it out.")
        stamps.append(stamp)
        units = {units_of(stamps[0]), units_of(stamp)}
        if len(units) > 1:
            raise InputError(
                f"{path} and {paths[0]} give time in different units ({', '.join(sorted(units))}). "
                "Convert them to one."
            )
    arrays = [np.atleast_1d(getattr(stamp, "values", stamp)) for stamp in stamps]
    if len({array.dtype.kind for array in arrays}) > 1:
        arrays = [_as_numpy_dates_if_possible(array) for array in arrays]
    times = np.concatenate(arrays)
    if len(paths) > 1 and (times == times[0]).all():
        return None
    return xr.Variable("time", times, getattr(stamps[0], "attrs", None))


def _as_numpy_dates_if_possible(stamps: np.ndarray) -> np.ndarray:
    dates = as_numpy_dates(stamps) if stamps.dtype.kind in "MO" else None
    return stamps if dates is None else dates


def _declare_empty_columns(record: xr.Dataset, samples: list[xr.Dataset]) -> None:
    empty = [
        name
        for name in record.data_vars
        if all(name in sample and sample[name].isnull().all() for sample in samples)
    ]
    if len(empty) < len(record.data_vars):
        for name in empty:
            declare_role(record.variables[name], EMPTY)


def _read_step(read: Reader, path: Path) -> xr.Dataset:
    """The whole file as one dataset, with a time axis of length 1 if it states its time."""
    parts = datasets_in(read, path, FILES)
    first, *others = parts
    if any(set(first.data_vars) == set(other.data_vars) for other in others):
        raise InputError(f"{path} holds several records and not one snapshot. Give it on its own.")
    dataset = side_by_side(parts, find_time_dim(first)) if others else first.copy()
    time_dim = find_time_dim(dataset)
    if time_dim and dataset.sizes[time_dim] > 1:
        raise InputError(
            f"{path} holds {dataset.sizes[time_dim]} snapshots and not one. If each file is a "
            f"record, say so with `time_dim={time_dim!r}`."
        )
    clock = None if time_dim else scalar_clock(dataset)
    if clock:
        stamp = dataset.variables[clock].set_dims("time")
        dataset = dataset.drop_vars({clock, "time"}, errors="ignore").assign_coords(time=stamp)
        dataset.encoding["time_was_scalar"] = True
    dataset.set_close(partial(_close_all, parts))
    return dataset


def _close_all(datasets: list[xr.Dataset]) -> None:
    for dataset in datasets:
        dataset.close()


def _read_stamp(
    read: Reader, contents: dict[Path, _Content], labels: dict[Path, _Labels], path: Path
) -> xr.Variable | None:
    """The file's time. What else it holds is noted while it is open."""
    with _read_step(read, path) as step:
        contents[path] = _content_of(step)
        labels[path] = _labels_of(step)
        time_dim = find_time_dim(step)
        if not time_dim:
            return None
        # One number cannot tell whether it is a date. All of them together are looked at later.
        dated = with_written_dates(step, time_dim, guess=False)
        contents[path] = contents[path]._replace(interval=intervals_of(dated, time_dim))
        name = stamp_variable(dated, time_dim)
        return None if name is None else dated.variables[name][0].to_base_variable().load()


def _read_attributes(read: Reader, labels: dict[Path, _Labels], path: Path) -> dict[str, Any]:
    with _read_step(read, path) as step:
        labels[path] = _labels_of(step)
        return step.attrs


def _read_snapshot(read: Reader, path: Path) -> xr.Dataset:
    """The file's fields, without a time axis."""
    step = _read_step(read, path)
    time_dim = find_time_dim(step)
    if not time_dim:
        return step
    static = []
    if not step.encoding.get("time_was_scalar"):
        # What lacks the time axis that others have, such as cell areas, belongs to the grid.
        static = [name for name, field in step.data_vars.items() if time_dim not in field.dims]
    snapshot = step.set_coords(static).isel({time_dim: 0}, drop=True)
    snapshot.set_close(step.close)
    return snapshot
