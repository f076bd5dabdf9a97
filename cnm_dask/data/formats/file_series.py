"""Several files of one format: is each a snapshot, and if so, when was it taken?"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.dates import as_numpy_dates
from cnm_dask.data.formats.numbering import NUMBER, times_in_paths
from cnm_dask.data.formats.series import stack
from cnm_dask.data.formats.source import Source, naming
from cnm_dask.data.joining import side_by_side
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.clocks import scalar_clock, stamp_variable, with_written_dates
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.roles.role import EMPTY, Role, state_role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

log = logger(__name__)

# A file with groups or samples gives several datasets.
Reader = Callable[[Any, TimeDim], xr.Dataset | list[xr.Dataset]]
_MOST_FAMILIES = 64


def datasets_in(read: Reader, path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    with naming(path):
        found = read(path, time_dim)
    return found if isinstance(found, list) else [found]


def have_one_step_each(read: Reader, paths: list[Path]) -> bool:
    """Such files are far cheaper to handle as a series than as as many records."""
    ends = [own for path in (*paths[:2], paths[-1]) for own in datasets_in(read, path, None)]
    return all(
        end.sizes.get(dim, 1) == 1
        for end in ends
        for dim in (find_time_dim(end), *end.encoding.get("unlimited_dims", ()))
    )


def families_of(read: Reader, paths: list[Path]) -> list[list[Path]]:
    """Files such as u_1, u_2, v_1 and v_2 are a series for each variable."""
    families: dict[str, list[Path]] = {}
    for path in paths:
        families.setdefault(NUMBER.sub("#", path.name), []).append(path)
    if not 1 < len(families) <= _MOST_FAMILIES:
        return [paths]
    seen: set[Any] = set()
    for own in families.values():
        with _snapshot_in(read, own[0]) as first:
            # Every file of a model may carry its date and the bounds of its time.
            held = {name for name, field in first.data_vars.items() if field.size > 2}
        if not held or held & seen:
            return [paths]
        seen |= held
    return list(families.values())


def open_series(read: Reader, paths: list[Path], stamp_of: Callable[[Path], Any] | None) -> Source:
    """`stamp_of` is a cheaper way to a file's time than reading it, if the format has one."""
    times: Any = _stamps(paths, stamp_of or partial(_stamp_in, read))
    if times is None and len(paths) > 1:
        times = times_in_paths(paths)
    record = stack(paths, partial(_snapshot_in, read), times)
    files = list(paths)
    if "files" in datasets_in(read, paths[0], FILES)[0].encoding:
        opened = (own for path in paths for own in datasets_in(read, path, FILES))
        files += [file for own in opened for file in own.encoding.get("files", ())]
    if stamp_of:
        record = _without_empty_columns(record, read, paths)
    name = f"{paths[0].name} to {paths[-1].name}"
    return Source(record, tuple(dict.fromkeys(files)), name, per_file=True)


def _stamps(paths: list[Path], stamp_of: Callable[[Path], Any]) -> xr.Variable | None:
    stamps = []
    for path in paths:
        with naming(path):
            stamps.append(stamp_of(path))
        if stamps[0] is None:
            return None
        if stamps[-1] is None:
            raise InputError(f"{path} has no time stamp, unlike {paths[0]}. Leave it out.")
        if len(units := {_units(stamps[0]), _units(stamps[-1])}) > 1:
            raise InputError(
                f"{path} and {paths[0]} give time in different units ({', '.join(sorted(units))}). "
                "Convert them to one."
            )
    each = [np.atleast_1d(getattr(stamp, "values", stamp)) for stamp in stamps]
    if len({own.dtype.kind for own in each}) > 1:
        each = [own if (dates := _alike(own)) is None else dates for own in each]
    values = np.concatenate(each)
    if len(paths) > 1 and (values == values[0]).all():
        return None
    return xr.Variable("time", values, getattr(stamps[0], "attrs", None))


def _alike(stamps: np.ndarray) -> np.ndarray | None:
    return as_numpy_dates(stamps) if stamps.dtype.kind in "MO" else None


def _units(stamp: Any) -> str:
    return str(getattr(stamp, "attrs", {}).get("units", ""))


def _without_empty_columns(record: xr.Dataset, read: Reader, paths: list[Path]) -> xr.Dataset:
    """Judged by three files, since a single frame may be blank."""
    samples = [_snapshot_in(read, paths[place]) for place in (0, len(paths) // 2, -1)]
    empty = [
        name
        for name in record.data_vars
        if all(name in own and own[name].isnull().all() for own in samples)
    ]
    for name in empty if len(empty) < len(record.data_vars) else ():
        state_role(record.variables[name], EMPTY)
    if gained := sorted({str(n) for own in samples for n in own.data_vars if n not in record}):
        log.warning("Left out, because %s lacks it: %s.", paths[0], ", ".join(map(repr, gained)))
    return with_unread(record, dict.fromkeys(gained, Role("clutter", "the first file lacks it")))


def _whole(read: Reader, path: Path) -> xr.Dataset:
    """With a time axis of length 1, if it states its time."""
    first, *others = datasets_in(read, path, FILES)
    if any(set(first.data_vars) == set(other.data_vars) for other in others):
        raise InputError(f"{path} holds several records and not one snapshot. Give it on its own.")
    dataset = side_by_side([first, *others], find_time_dim(first)) if others else first.copy()
    dim = find_time_dim(dataset)
    if dim and dataset.sizes[dim] > 1:
        raise InputError(
            f"{path} holds {dataset.sizes[dim]} snapshots and not one. If each file is a record, "
            f"say so with `time_dim={dim!r}`."
        )
    if not dim and (scalar := scalar_clock(dataset)):
        stamp = dataset.variables[scalar].set_dims("time")
        dataset = dataset.drop_vars({scalar, "time"}, errors="ignore").assign_coords(time=stamp)
        dataset.encoding["time_was_scalar"] = True
    dataset.set_close(partial(_close, first, *others))
    return dataset


def _close(*datasets: xr.Dataset) -> None:
    for dataset in datasets:
        dataset.close()


def _stamp_in(read: Reader, path: Path) -> xr.Variable | None:
    with _whole(read, path) as dataset:
        if not (dim := find_time_dim(dataset)):
            return None
        # One number cannot tell whether it is a date. All of them together are looked at later.
        dated = with_written_dates(dataset, dim, guess=False)
        name = stamp_variable(dated, dim)
        return None if name is None else dated.variables[name][0].to_base_variable().load()


def _snapshot_in(read: Reader, path: Path) -> xr.Dataset:
    dataset = snapshot = _whole(read, path)
    if dim := find_time_dim(dataset):
        # What has no time axis here, such as cell areas, belongs to the grid.
        fixed = [name for name, variable in dataset.data_vars.items() if dim not in variable.dims]
        fixed = [] if dataset.encoding.get("time_was_scalar") else fixed
        snapshot = dataset.set_coords(fixed).isel({dim: 0}, drop=True)
        snapshot.set_close(dataset.close)
    return snapshot
