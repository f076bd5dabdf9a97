"""HDF5 files with a dataset for each step, under paths such as step_7/u, u/7 or u_7.

The paths that differ only in one number form a family, and each family becomes a variable.
"""

import re
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.formats.arrays import from_named_arrays, is_time_array
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.hdf5_files import base_name, file_of, open_hdf5, short_names
from cnm_dask.data.formats.lazy import LazyArray
from cnm_dask.data.formats.numbering import NUMBER, by_number, times_in_names
from cnm_dask.data.formats.series import stack
from cnm_dask.data.roles.role import STAMPS, Role, unread_of, with_unread
from cnm_dask.data.time_axis import FILES

# u1, u2 and u3 are components and not steps.
LEAST_STEPS = 4
# DOLFINx names a step by its time, with _ for the point, as in Function/u/1_0999999999999999.
_DOLFINX_STEP = re.compile(r"Function/.+/-?\d+(?:[_.]\d+)?(?:e[-+]?\d+)?")
# Others write 0_25 or 0p25 for 0.25. It captures what surrounds the last number, and its parts.
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(?:([_p])(\d+))?(\D*)")
# Times that are printed with few digits are evenly spaced to this share of a step.
_STEP_TOLERANCE = 0.05
# FEniCS may write its mesh again with every step.
_MESH_OF_STEP = re.compile(r"Mesh/#/mesh/(?:geometry|topology)")


@dataclass(frozen=True)
class _Step:
    """Where the variables of one step are stored."""

    path: Path
    # The file and the dataset, since a link may lead to another file.
    locations: dict[str, tuple[Path, str]]
    calibrate: bool

    def __str__(self) -> str:
        _, first_dataset = next(iter(self.locations.values()))
        return f"{self.path} ({first_dataset.lstrip('/')})"

    def arrays(self) -> dict[str, LazyArray]:
        with ExitStack() as open_files:
            paths = {path for path, _ in self.locations.values()}
            files = {path: open_files.enter_context(open_hdf5(path)) for path in paths}
            return {
                name: lazy_dataset(files[path][dataset], calibrate=self.calibrate)
                for name, (path, dataset) in self.locations.items()
            }

    def read(self) -> xr.Dataset:
        return from_named_arrays(self, self.arrays(), FILES)


def read_steps(path: Path, datasets: dict[str, Any], plain: bool) -> xr.Dataset | None:
    """The record, or None if the datasets are not laid out by step. `plain` is `read_hdf5`'s."""
    if not plain:
        new_names = _with_decimal_points(list(datasets))
        datasets = {new_names.get(name, name): dataset for name, dataset in datasets.items()}
    families = _families(list(datasets))
    series = _by_variable(families)
    variable_of = {member: name for name, members in series.items() for member in members}
    unread = {}
    for name, members in list(series.items()):
        if not plain and _MESH_OF_STEP.fullmatch(NUMBER.sub("#", members[0])):
            unread[name] = Role("position", "it is part of the mesh")
            del series[name]
    clock_series = _pop_clock(series, datasets)
    if not series:
        return None
    longest = max(series.values(), key=len)
    time_lists = _time_lists(datasets, series)
    lengths = {len(time_list) for time_list in time_lists} - {1}
    if len(longest) not in lengths and lengths & set(datasets[longest[0]].shape):
        return None  # numbered probes or runs, each of which spans all times
    n_steps = _count_whole_steps(series, longest)
    for name, members in list(series.items()):
        if len(members) < n_steps:
            unread[name] = Role("omitted", f"it has {len(members)} of the {len(longest)} steps")
            del series[name]

    times = _times(datasets, longest, clock_series, time_lists)
    if times is None:
        is_named_by_time = not plain and all(map(_DOLFINX_STEP.fullmatch, longest))
        times = [*map(float, map(base_name, longest))] if is_named_by_time else None
    if times is None:
        times = times_in_names(longest)
    locations = {name: (file_of(dataset), dataset.name) for name, dataset in datasets.items()}
    steps = [
        _Step(
            path, {name: locations[members[index]] for name, members in series.items()}, not plain
        )
        for index in range(n_steps)
    ]
    record = stack(steps, _Step.read, None if times is None else times[:n_steps])

    # Coordinates and weights are placed by their fit with the first step.
    unnumbered = [name for name in datasets if name not in variable_of]
    clocks = [name for name in unnumbered if datasets[name] in time_lists]
    static = short_names([name for name in unnumbered if name not in clocks])
    arrays = {short: lazy_dataset(datasets[name]) for name, short in static.items()}
    layout = from_named_arrays(path, steps[0].arrays() | arrays, FILES)
    unread |= dict.fromkeys(clocks + [variable_of[name] for name in clock_series[:1]], STAMPS)
    record = with_unread(_with_layout(record, layout), unread_of(layout) | unread)
    count = Count(len(longest), left_out={"the last lacks a variable": len(longest) - n_steps})
    listed = {name: variable_of.get(name) or static.get(name, name) for name in datasets}
    return with_inventory(record, listed, steps=count)


def is_list_of_times(path: str, dataset: Any) -> bool:
    return dataset.ndim == 1 and is_time_array(base_name(path))


def time_attribute(*nodes: Any) -> float | None:
    """The first number that these groups or datasets have as an attribute named as time."""
    for node in nodes:
        for key, value in node.attrs.items():
            if is_time_array(key):
                stamp = np.asarray(value)
                if stamp.size == 1 and stamp.dtype.kind in "fiu":
                    return stamp.item()
    return None


def _with_decimal_points(paths: list[str]) -> dict[str, str]:
    """New paths for those that spell a time with another sign in place of the point."""
    new_paths = {}
    alike = defaultdict(list)
    for path in paths:
        if _DOLFINX_STEP.fullmatch(path):
            group, _, time = path.rpartition("/")
            new_paths[path] = f"{group}/{time.replace('_', '.')}"
        elif match := _LAST_NUMBER.fullmatch(path):
            alike[match[1], match[5]].append(match)
    for matches in alike.values():
        if len(matches) >= LEAST_STEPS and _spell_times(matches):
            new_paths |= {
                match[0]: match.expand(r"\1\2.\4\5") for match in matches if match[3] is not None
            }
    return new_paths


def _spell_times(matches: list[re.Match[str]]) -> bool:
    """Whether they are evenly spaced as decimals, and are not two counters, as in u_1_7."""
    steps = np.diff(sorted(float(f"{match[2]}.{match[4] or 0}") for match in matches))
    if not steps[0] or not np.allclose(steps, np.median(steps), _STEP_TOLERANCE, atol=0):
        return False
    forms = {(match[3], len(match[4] or "")) for match in matches}
    (sign, n_digits), *other_forms = forms
    if other_forms or sign == "p":
        return True
    # In Re100_02 and Re100_04, one number is part of the name and the other counts.
    do_both_vary = all(len({match[part] for match in matches}) > 1 for part in (2, 4))
    return do_both_vary and not np.isclose(steps[0], 10.0**-n_digits, atol=0)


def _families(paths: list[str]) -> dict[str, list[str]]:
    """The paths that differ only in one number, in order, by their pattern with # for it."""
    candidates = defaultdict(list)
    for path in paths:
        for number in NUMBER.finditer(path):
            candidates[f"{path[: number.start()]}#{path[number.end() :]}"].append(path)
    # A path with several numbers goes to the largest family that it fits.
    families = {}
    taken: set[str] = set()
    for pattern, members in sorted(candidates.items(), key=lambda item: -len(item[1])):
        if len(members) >= LEAST_STEPS and taken.isdisjoint(members):
            families[pattern] = by_number(members)
            taken.update(members)
    return families


def _by_variable(families: dict[str, list[str]]) -> dict[str, list[str]]:
    stems = {pattern: _stem(pattern) for pattern in families}
    short = short_names(list(stems.values()))
    return {short[stems[pattern]]: members for pattern, members in families.items()}


def _stem(pattern: str) -> str:
    """u for step_#/u, for u/# and for u_#."""
    *groups, last = pattern.split("/")
    unnumbered_groups = [group for group in groups if "#" not in group]
    stem = "/".join([*unnumbered_groups, last.replace("#", "")])
    return re.sub(r"^[\W_]+|[\W_]+$", "", stem) or "data"


def _pop_clock(series: dict[str, list[str]], datasets: dict[str, Any]) -> list[str]:
    """Remove from `series` the one that gives each step its time. Empty if there is none."""
    for name, members in series.items():
        if is_time_array(name) and datasets[members[0]].size == 1:
            return series.pop(name)
    return []


def _time_lists(datasets: dict[str, Any], series: dict[str, list[str]]) -> list[Any]:
    """The vectors that are named as time, and that belong to no step."""
    in_steps = {name for members in series.values() for name in members}
    return [
        dataset
        for name, dataset in datasets.items()
        if is_list_of_times(name, dataset) and dataset.name.removeprefix("/") not in in_steps
    ]


def _count_whole_steps(series: dict[str, list[str]], longest: list[str]) -> int:
    """All steps, but for a last one in which the writer was stopped between two variables."""
    all_but_last = _step_numbers(longest)[:-1]
    is_stopped = any(_step_numbers(members) == all_but_last for members in series.values())
    return len(longest) - is_stopped


def _step_numbers(members: list[str]) -> list[str]:
    """The number in which the paths of a family differ."""
    columns = zip(*map(NUMBER.findall, members), strict=True)
    return list(max(columns, key=lambda column: len(set(column))))


def _times(
    datasets: dict[str, Any], steps: list[str], clock_series: list[str], time_lists: list[Any]
) -> Any:
    """The times from a dataset in each step, from one list, or from attributes. Else None."""
    if len(clock_series) == len(steps):
        return [datasets[name][()].item() for name in clock_series]
    for time_list in time_lists:
        if len(time_list) == len(steps):
            return time_list[()]
    stamps = [time_attribute(datasets[name], datasets[name].parent) for name in steps]
    return stamps if None not in stamps and len(set(stamps)) > 1 else None


def _with_layout(record: xr.Dataset, layout: xr.Dataset) -> xr.Dataset:
    """Give the record the dimension names, coordinates and static variables of one snapshot."""
    renamed = {
        old: new
        for name, field in record.data_vars.items()
        if name in layout
        for old, new in zip(field.dims[1:], layout[name].dims, strict=True)
        if old != new
    }
    merged = record.rename(renamed).merge(layout.drop_vars(list(record), errors="ignore"))
    merged.encoding = record.encoding
    return merged
