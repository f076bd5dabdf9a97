"""Sources that hold different variables at the same times, as a file for each variable does."""

from collections.abc import Sequence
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

Kinds = dict[frozenset[str], list[Source]]


def joined(
    sources: Sequence[Source], time_dim: str, wanted: Sequence[str] | None, use_stamps: bool
) -> list[Source]:
    """Unchanged unless no two kinds of source share a variable of the state."""
    if len(sources) < 2 or not all(source.paths for source in sources):
        return list(sources)
    fixed = [source for source in sources if time_dim not in source.dataset.dims]
    kinds = _kinds([source for source in sources if time_dim in source.dataset.dims], time_dim)
    held = [*kinds, frozenset(str(name) for own in fixed for name in own.dataset.data_vars)]
    if len(kinds) + len(fixed) < 2 or any(a & b for a, b in combinations(held, 2)):
        return list(sources)
    used = {names: own for names, own in kinds.items() if names & set(wanted or names)} or kinds
    unused = dict.fromkeys(sorted(n for names in kinds.keys() - used for n in names), NOT_CHOSEN)
    rows = _paired(used, time_dim, use_stamps) or _matched(used, time_dim)
    merged = [_merged([*row, *fixed], time_dim) for row in rows]
    with_unread(merged[0].dataset, unused)
    return merged


def _kinds(sources: list[Source], time_dim: str) -> Kinds:
    kinds: Kinds = {}
    states: dict[frozenset, frozenset[str]] = {}
    for source in sources:
        if (held := frozenset(source.dataset.data_vars)) not in states:
            roles = variable_roles(source.dataset, time_dim)
            states[held] = frozenset(name for name, role in roles.items() if role.kind == "state")
        kinds.setdefault(states[held], []).append(source)
    return kinds


def _paired(kinds: Kinds, time_dim: str, use_stamps: bool) -> list[Sequence[Source]] | None:
    """File by file, if all variables are split alike. Ensemble members pair by name."""
    if len(kinds) == 1:
        return [[source] for own in kinds.values() for source in own]
    if len({len(own) for own in kinds.values()}) > 1:
        return None

    def in_order(sources: list[Source]) -> list[Source]:
        places = {path: i for i, path in enumerate(by_number({s.paths[0] for s in sources}))}
        return sorted(sources, key=lambda source: places[source.paths[0]])

    def are_alike(first: Source, other: Source) -> bool:
        ours, theirs = (stamps_of(own.dataset, time_dim) for own in (first, other))
        if not use_stamps or ours is None or theirs is None:
            return first.dataset.sizes[time_dim] == other.dataset.sizes[time_dim]
        return kind_of(ours) == kind_of(theirs) and np.array_equal(ours, theirs)

    rows: list[Sequence[Source]] = list(zip(*map(in_order, kinds.values()), strict=True))
    return rows if all(are_alike(row[0], other) for row in rows for other in row[1:]) else None


def _matched(kinds: Kinds, time_dim: str) -> list[Sequence[Source]]:
    """Time by time, in pieces that each lie within one file of every variable."""
    listed = " and ".join(",".join(sorted(names)) for names in kinds)
    refusal = InputError(
        f"The files of {listed} do not hold the same times. Choose those that do, as in "
        f"`variables={sorted(next(iter(kinds)))}`. If they are equally long and belong together, "
        "set `dt=` to ignore the time stamps."
    )
    found = [[stamps_of(s.dataset, time_dim) for s in own] for own in kinds.values()]
    stamps = [[times for times in own if times is not None and len(times)] for own in found]
    if list(map(len, stamps)) != list(map(len, found)):
        raise refusal
    if len({kind_of(times) for own in stamps for times in own}) > 1:
        raise refusal
    whole = [np.concatenate(own) for own in stamps]
    common = reduce(np.intersect1d, whole)
    if len(common) < 2 or any(len(np.unique(own)) < len(own) for own in whole):
        raise refusal
    if lost := len(reduce(np.union1d, whole)) - len(common):
        log.warning(
            "%d time(s) are not in the files of all of %s. The other %d, from %s to %s, are used.",
            *(lost, listed, len(common), common[0], common[-1]),
        )
    files, rows = [], []
    for own, times in zip(stamps, whole, strict=True):
        places = np.intersect1d(times, common, return_indices=True)[1]
        files.append(np.repeat(np.arange(len(own)), list(map(len, own)))[places])
        rows.append(np.concatenate([np.arange(len(part)) for part in own])[places])
    cuts = [0, *(np.flatnonzero(np.diff(files).any(axis=0)) + 1), len(common)]
    return [
        [
            _piece(sources[file[start]], time_dim, row[start:stop])
            for sources, file, row in zip(kinds.values(), files, rows, strict=True)
        ]
        for start, stop in pairwise(cuts)
    ]


def _piece(source: Source, time_dim: str, rows: np.ndarray) -> Source:
    key = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    return replace(source, dataset=source.dataset.isel({time_dim: key}))


def _merged(sources: Sequence[Source], time_dim: str) -> Source:
    datasets = [source.dataset for source in sources]
    name = " + ".join(dict.fromkeys(source.name for source in sources))
    return replace(sources[0], dataset=side_by_side(datasets, time_dim), name=name)


def side_by_side(datasets: Sequence[xr.Dataset], time_dim: str | None) -> xr.Dataset:
    """Nothing is aligned. An axis that differs, as on a staggered grid, gets a name of its own."""
    whole = datasets[0].copy()
    for other in datasets[1:]:
        if not (new := [str(name) for name in other.data_vars if name not in whole.variables]):
            continue
        unread, other = unread_of(other), other[new]
        shared = [name for name in other.coords if name in whole.variables]
        shared = [name for name in shared if time_dim not in other[name].dims]
        unlike = {n for n in shared if not agree(whole.variables[n], other.variables[n])}
        unlike |= {dim for dim, size in other.sizes.items() if whole.sizes.get(dim, size) != size}
        unlike |= {name for name in shared if unlike & set(other[name].dims)}
        # A height of 2 m for one variable and 10 m for another describes neither pair.
        scalars = [name for name in unlike if name in other.coords and not other[name].ndim]
        other = other.drop_vars(scalars).rename({n: f"{n}_{new[0]}" for n in unlike - {*scalars}})
        other = other.drop_vars([name for name in other.coords if name in whole.variables])
        whole = whole.drop_vars(scalars).assign_coords(other.coords)
        whole = with_unread(whole.assign({name: other.variables[name] for name in new}), unread)
    return whole
