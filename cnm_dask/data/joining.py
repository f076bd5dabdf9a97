"""Sources that hold different variables at the same times, as a file for each variable does.

The sources are grouped by the variables that they hold. One source of each group, or a piece of
it, makes a row, and each row is merged into a source that holds all the variables.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, pairwise

import numpy as np
import xarray as xr

from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.source import Source
from cnm_dask.data.notices import logger
from cnm_dask.data.order import kind_of, stamps_of
from cnm_dask.data.roles.role import NOT_CHOSEN, unread_of, with_unread
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.tidying import agree
from cnm_dask.errors import InputError

log = logger(__name__)

# Sources, by the names of the state's variables that they hold.
_Groups = dict[frozenset[str], list[Source]]
# A source of each group, all at the same times.
_Row = Sequence[Source]


def joined(
    sources: Sequence[Source], time_dim: str, wanted: Sequence[str] | None, use_stamps: bool
) -> list[Source]:
    """Sources that each hold all the variables. Unchanged if two groups share a variable."""
    if len(sources) < 2 or not all(source.paths for source in sources):
        return list(sources)
    timeless = [source for source in sources if time_dim not in source.dataset.dims]
    groups = _grouped([source for source in sources if time_dim in source.dataset.dims], time_dim)
    constants = frozenset(str(name) for source in timeless for name in source.dataset.data_vars)
    share_variable = any(one & other for one, other in combinations([*groups, constants], 2))
    if len(groups) + len(timeless) < 2 or share_variable:
        return list(sources)

    used = {names: group for names, group in groups.items() if names & set(wanted or names)}
    used = used or groups  # a wanted name that no source has is refused later
    unused_names = sorted(name for names in groups.keys() - used for name in names)
    rows = _paired_by_file(used, time_dim, use_stamps) or _matched_by_time(used, time_dim)
    merged = [_merged([*row, *timeless], time_dim) for row in rows]
    with_unread(merged[0].dataset, dict.fromkeys(unused_names, NOT_CHOSEN))
    return merged


def _grouped(sources: list[Source], time_dim: str) -> _Groups:
    groups: _Groups = {}
    # Finding the roles reads samples, so it is done once for each set of variables.
    state_of: dict[frozenset, frozenset[str]] = {}
    for source in sources:
        variables = frozenset(source.dataset.data_vars)
        if variables not in state_of:
            roles = variable_roles(source.dataset, time_dim)
            state = [name for name, role in roles.items() if role.kind == "state"]
            state_of[variables] = frozenset(state)
        groups.setdefault(state_of[variables], []).append(source)
    return groups


def _paired_by_file(groups: _Groups, time_dim: str, use_stamps: bool) -> list[_Row] | None:
    """Rows of whole files, if all variables are split alike. Ensemble members pair by name."""
    if len(groups) == 1:
        return [[source] for group in groups.values() for source in group]
    if len({len(group) for group in groups.values()}) > 1:
        return None

    def sorted_by_name(sources: list[Source]) -> list[Source]:
        paths = by_number({source.paths[0] for source in sources})
        ranks = {path: rank for rank, path in enumerate(paths)}
        return sorted(sources, key=lambda source: ranks[source.paths[0]])

    def have_same_times(first: Source, other: Source) -> bool:
        stamps = stamps_of(first.dataset, time_dim)
        other_stamps = stamps_of(other.dataset, time_dim)
        if not use_stamps or stamps is None or other_stamps is None:
            return first.dataset.sizes[time_dim] == other.dataset.sizes[time_dim]
        return kind_of(stamps) == kind_of(other_stamps) and np.array_equal(stamps, other_stamps)

    rows: list[_Row] = list(zip(*map(sorted_by_name, groups.values()), strict=True))
    if all(have_same_times(row[0], other) for row in rows for other in row[1:]):
        return rows
    return None


def _matched_by_time(groups: _Groups, time_dim: str) -> list[_Row]:
    """Rows at the times that all groups have, cut wherever any group goes on to another file."""
    stamps = [_stamps_by_file(group, time_dim, groups) for group in groups.values()]
    common = _common_times(stamps, groups)

    # For each group and each common time, the file that holds it and its index in that file.
    file_numbers = []
    indices = []
    for by_file in stamps:
        lengths = [len(times) for times in by_file]
        _, places, _ = np.intersect1d(np.concatenate(by_file), common, return_indices=True)
        file_numbers.append(np.repeat(np.arange(len(lengths)), lengths)[places])
        indices.append(np.concatenate([np.arange(length) for length in lengths])[places])

    file_changes = np.flatnonzero(np.diff(file_numbers).any(axis=0)) + 1
    rows: list[_Row] = []
    for start, stop in pairwise([0, *file_changes, len(common)]):
        row = [
            _piece(group[numbers[start]], time_dim, in_file[start:stop])
            for group, numbers, in_file in zip(groups.values(), file_numbers, indices, strict=True)
        ]
        rows.append(row)
    return rows


def _stamps_by_file(group: list[Source], time_dim: str, groups: _Groups) -> list[np.ndarray]:
    by_file = []
    for source in group:
        times = stamps_of(source.dataset, time_dim)
        if times is None or not len(times):
            raise _mismatch_error(groups)
        by_file.append(times)
    return by_file


def _common_times(stamps: list[list[np.ndarray]], groups: _Groups) -> np.ndarray:
    """The times that all groups have. `stamps` holds those of each file of each group."""
    if len({kind_of(times) for by_file in stamps for times in by_file}) > 1:
        raise _mismatch_error(groups)
    by_group = [np.concatenate(by_file) for by_file in stamps]
    common = reduce(np.intersect1d, by_group)
    has_repeats = any(len(np.unique(times)) < len(times) for times in by_group)
    if len(common) < 2 or has_repeats:
        raise _mismatch_error(groups)
    lost = len(reduce(np.union1d, by_group)) - len(common)
    if lost:
        log.warning(
            "%d time(s) are not in the files of all of %s. The other %d, from %s to %s, are used.",
            lost,
            _listed(groups),
            len(common),
            common[0],
            common[-1],
        )
    return common


def _listed(groups: _Groups) -> str:
    return " and ".join(",".join(sorted(names)) for names in groups)


def _mismatch_error(groups: _Groups) -> InputError:
    return InputError(
        f"The files of {_listed(groups)} do not hold the same times. Choose those that do, as in "
        f"`variables={sorted(next(iter(groups)))}`. If they are equally long and belong together, "
        "set `dt=` to ignore the time stamps."
    )


def _piece(source: Source, time_dim: str, indices: np.ndarray) -> Source:
    is_contiguous = (np.diff(indices) == 1).all()
    key = slice(indices[0], indices[-1] + 1) if is_contiguous else indices
    return replace(source, dataset=source.dataset.isel({time_dim: key}))


def _merged(sources: Sequence[Source], time_dim: str) -> Source:
    datasets = [source.dataset for source in sources]
    name = " + ".join(dict.fromkeys(source.name for source in sources))
    return replace(sources[0], dataset=side_by_side(datasets, time_dim), name=name)


def side_by_side(datasets: Sequence[xr.Dataset], time_dim: str | None) -> xr.Dataset:
    """One dataset with the variables of all. Nothing is aligned.

    An axis that differs, as on a staggered grid, gets a name of its own.
    """
    merged = datasets[0].copy()
    for dataset in datasets[1:]:
        new_names = [str(name) for name in dataset.data_vars if name not in merged.variables]
        if not new_names:
            continue
        added = dataset[new_names]
        conflicts = _conflicts(merged, added, time_dim)
        # A height of 2 m for one variable and 10 m for another describes neither pair.
        scalars = {name for name in conflicts if name in added.coords and not added[name].ndim}
        renamed = {name: f"{name}_{new_names[0]}" for name in conflicts - scalars}
        added = added.drop_vars(scalars).rename(renamed)
        added = added.drop_vars([name for name in added.coords if name in merged.variables])
        merged = merged.drop_vars(scalars).assign_coords(added.coords)
        merged = merged.assign({name: added.variables[name] for name in new_names})
        merged = with_unread(merged, unread_of(dataset))
    return merged


def _conflicts(first: xr.Dataset, other: xr.Dataset, time_dim: str | None) -> set[Hashable]:
    """The names of the coordinates and dimensions that mean something else in each dataset."""
    shared = [
        name
        for name in other.coords
        if name in first.variables and time_dim not in other[name].dims
    ]
    conflicts = {name for name in shared if not agree(first.variables[name], other.variables[name])}
    conflicts |= {dim for dim, size in other.sizes.items() if first.sizes.get(dim, size) != size}
    conflicts |= {name for name in shared if conflicts & set(other[name].dims)}
    return conflicts
