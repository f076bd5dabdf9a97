"""The sources of several variables or levels, set side by side where they hold the same times."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.source import Source
from cnm_dask.data.notices import logger
from cnm_dask.data.order import kind_of, stamps_of
from cnm_dask.errors import InputError

log = logger(__name__)

# Sources, by the names of the state's variables that they hold, or by their level.
Groups = dict[frozenset[str], list[Source]]
# A source of each group, all at the same times.
Row = Sequence[Source]


def rows_at_same_times(groups: Groups, time_dim: str, use_stamps: bool, advice: str) -> list[Row]:
    """`advice` is for the case that the groups do not hold the same times."""
    rows = _paired_by_file(groups, time_dim, use_stamps) or _matched_by_time(groups, time_dim)
    if rows:
        return rows
    if _paired_by_file(groups, time_dim, use_stamps=False):
        advice += " If they belong together step by step, set `dt=` to ignore the time stamps."
    raise InputError(f"The files of {_listed(groups)} do not hold the same times. {advice}")


def _paired_by_file(groups: Groups, time_dim: str, use_stamps: bool) -> list[Row] | None:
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

    rows: list[Row] = list(zip(*map(sorted_by_name, groups.values()), strict=True))
    if all(have_same_times(row[0], other) for row in rows for other in row[1:]):
        return rows
    return None


def _matched_by_time(groups: Groups, time_dim: str) -> list[Row] | None:
    """Rows at the times that all groups have, cut wherever any group goes on to another file."""
    stamps = []
    for group in groups.values():
        stated = (stamps_of(source.dataset, time_dim) for source in group)
        stamps.append([times for times in stated if times is not None and len(times)])
        if len(stamps[-1]) < len(group):
            return None
    common = _common_times(stamps, groups)
    if common is None:
        return None

    # For each group and each common time, the file that holds it and its index in that file.
    file_numbers = []
    indices = []
    for by_file in stamps:
        lengths = [len(times) for times in by_file]
        _, places, _ = np.intersect1d(np.concatenate(by_file), common, return_indices=True)
        file_numbers.append(np.repeat(np.arange(len(lengths)), lengths)[places])
        indices.append(np.concatenate([np.arange(length) for length in lengths])[places])

    file_changes = np.flatnonzero(np.diff(file_numbers).any(axis=0)) + 1
    rows: list[Row] = []
    for start, stop in pairwise([0, *file_changes, len(common)]):
        row = [
            _piece(group[numbers[start]], time_dim, in_file[start:stop])
            for group, numbers, in_file in zip(groups.values(), file_numbers, indices, strict=True)
        ]
        rows.append(row)
    return rows


def _common_times(stamps: list[list[np.ndarray]], groups: Groups) -> np.ndarray | None:
    """The times that all groups have. `stamps` holds those of each file of each group."""
    if len({kind_of(times) for by_file in stamps for times in by_file}) > 1:
        return None
    by_group = [np.concatenate(by_file) for by_file in stamps]
    common = reduce(np.intersect1d, by_group)
    if len(common) < 2:
        return None
    for names, times in zip(groups, by_group, strict=True):
        if len(np.unique(times)) < len(times):
            raise InputError(
                f"The files of {','.join(sorted(names))} hold some times twice, so they cannot be "
                f"matched with the others among {_listed(groups)}. Leave out what is repeated. If "
                "they are of several runs, `convert` the files of each, and give the results."
            )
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


def _listed(groups: Groups) -> str:
    return " and ".join(",".join(sorted(names)) for names in groups)


def _piece(source: Source, time_dim: str, indices: np.ndarray) -> Source:
    is_contiguous = (np.diff(indices) == 1).all()
    key = slice(indices[0], indices[-1] + 1) if is_contiguous else indices
    return replace(source, dataset=source.dataset.isel({time_dim: key}))
