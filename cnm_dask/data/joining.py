"""Sources that hold different parts of the state at the same times, as a file for each level does.

The sources of each run are grouped by the variables that they hold, and those by their levels. One
source of each group, or a piece of it, makes a row. The rows of levels are stacked first, and then
each row of variables is merged into a source that holds the whole state.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import xarray as xr

from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats.source import Source
from cnm_dask.data.levels import (
    complement_each_other,
    differing,
    levels_of,
    stacked,
    warn_of_changing_level,
)
from cnm_dask.data.members import (
    are_simultaneous,
    grouped,
    hindcast_members,
    model_of,
    parameters_of,
    place_of,
    runs_of,
    shared_labels,
    with_like_members,
)
from cnm_dask.data.notices import logger
from cnm_dask.data.order import kind_of, stamps_of
from cnm_dask.data.roles.role import NOT_CHOSEN, unread_of, with_unread
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.same_times import Groups, Row, rows_at_same_times
from cnm_dask.data.subset_names import FIRST_NAME
from cnm_dask.data.tidying import agree
from cnm_dask.errors import InputError

log = logger(__name__)

# Fields of one name that differ in one of these attributes are different variables.
_KINDS_OF_FIELD = ("GRIB_typeOfLevel", "GRIB_stepType", "GRIB_parameter")


def joined(
    sources: Sequence[Source],
    time_dim: str,
    wanted: Sequence[str] | None,
    use_stamps: bool,
    ensemble_dim: str | None = None,
) -> list[Source]:
    """Sources that each hold the whole state. Those that are not parts of one stay as they are."""
    if len(sources) > 1:
        datasets = with_like_members(_datasets(sources), time_dim)
        sources = [
            replace(source, dataset=dataset)
            for source, dataset in zip(sources, datasets, strict=True)
        ]
        if all(source.paths for source in sources):
            sources = _joined_files(sources, time_dim, wanted, use_stamps)
        elif names := differing([levels_of(dataset) for dataset in datasets]):
            log.warning(
                "The sources differ in %r, but count as snapshots of one field. For a state with "
                "all levels, pass xarray.concat(sources, %r).",
                names[0],
                names[0],
            )
    if reads_as_earlier():
        return list(sources)
    return [
        replace(source, dataset=member)
        for source in sources
        for member in hindcast_members(source.dataset, time_dim, ensemble_dim)
    ]


def _joined_files(
    sources: list[Source], time_dim: str, wanted: Sequence[str] | None, use_stamps: bool
) -> list[Source]:
    timed, timeless = _timed_and_timeless(sources, time_dim)
    if not timed:
        return sources
    runs = [[timed[index] for index in run] for run in runs_of(_datasets(timed), time_dim)]
    states = _States(time_dim, wanted)
    if reads_as_earlier() or not _are_separate_runs(runs, states):
        runs = [timed]

    results = []
    for run in runs:
        groups = _with_levels_stacked(run, states, use_stamps)
        results += _with_variables_merged(groups, timeless, time_dim, wanted, use_stamps)
    is_unchanged = {id(source) for source in results} == {id(source) for source in sources}
    return sources if is_unchanged else results


class _States:
    """The names of the state in a source. That reads samples, so it is done once for each set."""

    def __init__(self, time_dim: str, wanted: Sequence[str] | None) -> None:
        self.time_dim = time_dim
        self.wanted = set(wanted or ())
        self._known: dict[frozenset, frozenset[str]] = {}

    def of(self, source: Source) -> frozenset[str]:
        variables = frozenset(source.dataset.data_vars)
        if variables not in self._known:
            roles = variable_roles(source.dataset, self.time_dim)
            state = [name for name, role in roles.items() if role.kind == "state"]
            self._known[variables] = frozenset({*state, *self.wanted.intersection(variables)})
        return self._known[variables]

    def groups(self, sources: Sequence[Source]) -> Groups:
        return grouped(sources, map(self.of, sources))


def _are_separate_runs(runs: list[list[Source]], states: _States) -> bool:
    """Labels of members that come with different variables only tell where each is from."""
    names_by_run = [{name for source in run for name in source.dataset.data_vars} for run in runs]
    state = frozenset().union(*map(states.of, chain(*runs)))
    if state.intersection(*names_by_run):
        return True
    needed = states.wanted or state
    lacking = [needed - names for names in names_by_run]
    # Beside a whole run, pairing the rest by their names would mix members.
    if not all(lacking):
        for run, names in zip(runs, lacking, strict=True):
            if names and names != needed:
                raise InputError(
                    f"The member or model of {run[0].name} has no file of "
                    f"{', '.join(sorted(names))}. Leave out its files, or choose with `variables=`."
                )
    return False


def _datasets(sources: Sequence[Source]) -> list[xr.Dataset]:
    return [source.dataset for source in sources]


def _timed_and_timeless(sources: list[Source], time_dim: str) -> tuple[list[Source], list[Source]]:
    """A file with a single step of what others have along time gets an axis for that step."""
    along_time = {
        name
        for dataset in _datasets(sources)
        for name in dataset.data_vars
        if time_dim in dataset.variables[name].dims
    }
    timed = []
    timeless = []
    for source in sources:
        dataset = source.dataset
        fields = [name for name in dataset.data_vars if name in along_time]
        if time_dim in dataset.dims:
            timed.append(source)
        elif fields and time_dim in dataset.coords:
            step = dataset[fields].expand_dims(time_dim)
            timed.append(replace(source, dataset=dataset.drop_vars(time_dim).assign(step)))
        else:
            timeless.append(source)
    return timed, timeless


def _with_levels_stacked(sources: list[Source], states: _States, use_stamps: bool) -> Groups:
    """The sources by their variables, after those on different levels have become one."""
    groups = states.groups(_with_kinds_named(sources, states))
    if (
        _shared_names(groups)
        and differing([levels_of(source.dataset) for source in sources])
        and not _share_only_helpers(groups, states.time_dim, None)
    ):
        # Not all variables have all levels, so each is stacked on its own.
        singles = [
            replace(source, dataset=source.dataset.drop_vars(names - {name}))
            for names, group in groups.items()
            for source in group
            for name in sorted(names)
        ]
        groups = states.groups(singles)
    return {
        names: _stacked_sources(group, names, states.time_dim, use_stamps)
        if names & (states.wanted or names)
        else group
        for names, group in groups.items()
    }


def _with_kinds_named(sources: list[Source], states: _States) -> list[Source]:
    """Tell apart what GRIB calls by one name, such as t at the surface and t at 500 hPa."""
    sources = list(sources)
    for key in _KINDS_OF_FIELD:
        holders: dict[str, list[int]] = {}
        for index, source in enumerate(sources):
            for name in states.of(source):
                if key in source.dataset.variables[name].attrs:
                    holders.setdefault(name, []).append(index)
        for name, indices in holders.items():
            datasets = [sources[index].dataset for index in indices]
            kinds = [str(dataset.variables[name].attrs[key]) for dataset in datasets]
            if len(set(kinds)) == 1:
                continue
            # A file that holds two kinds shows that one does not merely take over from the other.
            are_both_held = any(f"{name}_{kind}" in holders for kind in kinds)
            if not are_both_held and not are_simultaneous(datasets, states.time_dim):
                continue
            for index, dataset, kind in zip(indices, datasets, kinds, strict=True):
                if kind != min(kinds):
                    renamed = dataset.rename_vars({name: f"{name}_{kind}"})
                    sources[index] = replace(sources[index], dataset=renamed)
    return sources


def _stacked_sources(
    sources: list[Source], state: frozenset[str], time_dim: str, use_stamps: bool
) -> list[Source]:
    """Sources of the same variables, each with all the levels that any of them has."""
    levels = [levels_of(source.dataset) for source in sources] if len(sources) > 1 else [{}]
    names = sorted(differing(levels), key=lambda name: name not in sources[0].dataset.dims)
    if not names or reads_as_earlier():
        return sources
    dim = names[0]
    if len(cases := _cases(sources, dim, time_dim)) > 1:
        return [
            source
            for case in cases
            for source in _stacked_sources(case, state, time_dim, use_stamps)
        ]
    by_level = grouped(sources, (level[dim] for level in levels))
    if not complement_each_other(by_level):
        return sources  # their grids are compared later
    if not are_simultaneous(_datasets(sources), time_dim):
        warn_of_changing_level(dim)
        return sources

    variables = ",".join(sorted(state))
    groups = {
        frozenset([f"{variables} at {dim} {values[0]:g}"]): group
        for values, group in by_level.items()
    }
    advice = "Leave out the files of a level that lacks them."
    results = []
    for row in rows_at_same_times(groups, time_dim, use_stamps, advice):
        _require_one_grid(row, dim, names, state, time_dim)
        dataset = stacked(_datasets(row), names, state, time_dim)
        for source in row[1:]:
            with_unread(dataset, unread_of(source.dataset))
        results.append(replace(row[0], dataset=dataset, name=_name_of(row)))
    log.info(
        "The files of %s differ in %r, so they are the levels of one state. To make each a "
        "trajectory instead, say `ensemble_dim=%r`.",
        variables,
        dim,
        dim,
    )
    return results


def _cases(sources: list[Source], dim: str, time_dim: str) -> list[list[Source]]:
    """The sources of each station, model or value of a parameter. Each has levels of its own."""
    datasets = _datasets(sources)
    if not are_simultaneous(datasets, time_dim):
        return [sources]
    origins = [model_of(dataset) | place_of(dataset) for dataset in datasets]
    if len(cases := grouped(sources, shared_labels(origins))) > 1:
        return list(cases.values())

    parameters = [parameters_of(dataset) for dataset in datasets]
    cases = grouped(sources, shared_labels(parameters))
    columns = {frozenset(levels_of(part.dataset)[dim] for part in case) for case in cases.values()}
    if len(columns) > 1:
        log.warning(
            "The files differ in %r, but also in %r, so they are separate runs. If they are the "
            "levels of one state, pass xarray.concat(datasets, %r).",
            dim,
            differing(parameters)[0],
            dim,
        )
    return list(cases.values())


def _require_one_grid(
    row: Row, dim: str, level_names: list[str], state: frozenset[str], time_dim: str
) -> None:
    def layer_of(source: Source) -> xr.Dataset:
        layer = source.dataset[sorted(state)].isel({dim: 0}, missing_dims="ignore")
        return layer.drop_vars([name for name in layer.coords if not layer[name].ndim])

    first = layer_of(row[0])
    for source in row[1:]:
        layer = layer_of(source)
        faults = _conflicts(first, layer, time_dim) | (set(first.dims) ^ set(layer.dims))
        for name in (*state, *level_names):
            units = {other.dataset[name].attrs.get("units") for other in (row[0], source)}
            if len(units - {None}) > 1:
                faults.add(f"the unit of {name}")
        if faults:
            raise InputError(
                f"{row[0].name} and {source.name} hold different levels, but also differ in "
                f"{', '.join(sorted(map(str, faults)))}. Bring them onto one grid and to one unit."
            )


def _with_variables_merged(
    groups: Groups,
    timeless: list[Source],
    time_dim: str,
    wanted: Sequence[str] | None,
    use_stamps: bool,
) -> list[Source]:
    constants = {name for source in timeless for name in source.dataset.data_vars}
    if (
        len(groups) + len(timeless) < 2
        or any(names & constants for names in groups)
        or not _share_only_helpers(groups, time_dim, wanted)
    ):
        return [*chain(*groups.values()), *timeless]

    used = {names: group for names, group in groups.items() if names & set(wanted or names)}
    used = used or groups  # a wanted name that no source has is refused later
    unused_names = sorted(name for names in groups.keys() - used for name in names)
    choice = sorted(next(iter(used)) & set(wanted) if wanted else next(iter(used)))
    rows = rows_at_same_times(
        used, time_dim, use_stamps, f"Choose those that do, as in `variables={choice}`."
    )
    merged = [_merged([*row, *timeless], time_dim) for row in rows]
    with_unread(merged[0].dataset, dict.fromkeys(unused_names, NOT_CHOSEN))
    return merged


def _shared_names(groups: Groups) -> set[str]:
    return {name for name, count in Counter(chain(*groups)).items() if count > 1}


def _share_only_helpers(groups: Groups, time_dim: str, wanted: Sequence[str] | None) -> bool:
    """Whether what several groups hold is one and the same, as the surface pressure is in CMIP.

    Otherwise they are separate runs or periods, of which some have further variables.
    """
    shared = _shared_names(groups)
    if wanted and not shared & set(wanted) and all(names & set(wanted) for names in groups):
        return True
    for name in shared:
        holders = [_datasets(group) for names, group in groups.items() if name in names]
        first = holders[0][0]
        for others in holders[1:]:
            if not any(_agree_in_time(name, first, other, time_dim) for other in others):
                return False
    return True


def _agree_in_time(name: str, first: xr.Dataset, other: xr.Dataset, time_dim: str) -> bool:
    """Whether a variable is the same in both, in the middle and at the end of their common time."""
    stamps = stamps_of(first, time_dim)
    other_stamps = stamps_of(other, time_dim)
    if stamps is None or other_stamps is None or not len(stamps) * len(other_stamps):
        return False
    if kind_of(stamps) != kind_of(other_stamps):
        return False
    common, places, other_places = np.intersect1d(stamps, other_stamps, return_indices=True)
    # Files that follow each other may share one snapshot, or a few after a restart.
    if 2 * len(common) <= min(len(stamps), len(other_stamps)) or len(common) < 2:
        return False
    return all(
        agree(
            first.variables[name][{time_dim: places[index]}],
            other.variables[name][{time_dim: other_places[index]}],
        )
        for index in (len(common) // 2, -1)
    )


def _name_of(sources: Sequence[Source]) -> str:
    return " + ".join(dict.fromkeys(source.name for source in sources))


def _merged(sources: Sequence[Source], time_dim: str) -> Source:
    dataset = side_by_side(_datasets(sources), time_dim)
    return replace(sources[0], dataset=dataset, name=_name_of(sources))


def side_by_side(datasets: Sequence[xr.Dataset], time_dim: str | None) -> xr.Dataset:
    """One dataset with the variables of all. Nothing is aligned.

    An axis that differs, as on a staggered grid, gets a name of its own.
    """
    merged = datasets[0].copy()
    disputed: set[Hashable] = set()
    for dataset in datasets[1:]:
        new_names = [str(name) for name in dataset.data_vars if name not in merged.variables]
        if not new_names:
            continue
        added = dataset[new_names]
        conflicts = _conflicts(merged, added, time_dim)
        # A height of 2 m for one variable and 10 m for another describes neither pair.
        scalars = {name for name in conflicts if name in added.coords and not added[name].ndim}
        renamed = {name: f"{name}_{new_names[0]}" for name in conflicts - scalars}
        disputed |= scalars
        added = added.rename(renamed)
        for name, new_name in renamed.items():
            if new_name in added.coords:
                added[new_name].attrs = added[new_name].attrs | {FIRST_NAME: name}
        added = added.drop_vars([name for name in added.coords if name in merged.variables])
        merged = merged.assign_coords(added.coords)
        merged = merged.assign({name: added.variables[name] for name in new_names})
        merged = with_unread(merged, unread_of(dataset))
    return merged.drop_vars([name for name in disputed if not merged[name].ndim])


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
