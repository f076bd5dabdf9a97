"""Moving the stamps of means from the end of their intervals into them.

A mean of January that is stamped 1 February would count for the wrong month. It is stamped with the
middle of January instead, or with its start if it is to be compared with a record that is stamped
so. Instants, and means that are stamped anywhere else in their intervals, keep their stamps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.calendars import DAY, calendar_of, calendar_parts
from cnm_dask.data.clock import is_dated
from cnm_dask.data.formats.source import Source
from cnm_dask.data.intervals import (
    Intervals,
    as_numbers,
    instants_among,
    intervals_of,
    named_bounds,
    shifted,
    time_method,
)
from cnm_dask.data.notices import logger
from cnm_dask.data.order import stamps_of
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.data.timeline import INSTANTS, MIDDLES, STAMP_KIND

log = logger(__name__)

# The kind of a record's stamps if it was fitted without regard to bounds, and so may hold ends.
_UNHEEDED = "unheeded"
# The first number of `source["reading"]` at which bounds were heeded.
_FIRST_READING = 3
_SHORTEST_MONTH = 28 * DAY
# Lengths within this share of each other count as equal, as those of months must.
_ALIKE = 0.12
# A stamp lies on a grid of times within this share of its spacing.
_ON_GRID = 0.01


@dataclass(frozen=True)
class Stamping:
    """How a record is stamped, so that the means of another source can be stamped alike."""

    stamps: np.ndarray
    kind: str = ""  # as in a `Timeline`

    @classmethod
    def of_run(cls, source: dict[str, Any], stamps: np.ndarray) -> Self:
        """`source` is the run's attribute of that name."""
        if source.get("reading", 0) >= _FIRST_READING:
            return cls(stamps, source.get(STAMP_KIND, ""))
        if calendar_of(stamps):
            days = calendar_parts(stamps)[1] / DAY
            is_mid_month = (np.abs(days - 15) < 2).all()
            if is_mid_month:
                return cls(stamps)
        return cls(stamps, _UNHEEDED)

    def is_at_starts(self, intervals: Intervals) -> bool:
        """Whether the record's stamps lie where such intervals begin, and not within them."""
        if self.kind == MIDDLES or is_dated(self.stamps) != is_dated(intervals.stamps):
            return False
        length = intervals.lengths[-1]
        if calendar_of(self.stamps):
            if length >= _SHORTEST_MONTH:
                return bool((calendar_parts(self.stamps)[1] < DAY).all())
            length = min(length, DAY)
        spacings = (as_numbers(self.stamps[:1]) - as_numbers(intervals.stamps[-1:]))[0] / length
        return bool(abs(spacings - round(spacings)) < _ON_GRID)


def restamped(
    datasets: Sequence[xr.Dataset], names: Sequence[str], time_dim: str, like: Stamping | None
) -> list[xr.Dataset]:
    """The datasets of one record, whose variables of these names are to be read."""
    instants = instants_among(datasets[0], names, time_dim)
    means = [name for name in names if name not in instants]
    intervals = [intervals_of(dataset, time_dim) if means else None for dataset in datasets]
    if means and intervals[0] is None:
        _warn_of_lost_bounds(datasets[0], means, time_dim)
    has_ends = _has_ends(intervals)
    follows_instants = len(instants) > len(means)
    if has_ends and instants:
        log.warning(
            "The means %s and the instants %s share their time stamps, and all are timed as the "
            "%s are. Choose one kind with `variables=`.",
            ", ".join(means),
            ", ".join(instants),
            "instants" if follows_instants else "means",
        )
    if follows_instants:
        return [dataset.assign_attrs({STAMP_KIND: INSTANTS}) for dataset in datasets]
    if not has_ends:
        return list(datasets)
    if like and like.kind == _UNHEEDED:
        log.warning(
            "These means are stamped at the end of their intervals. They keep those stamps, as the "
            "model's record did in the release that fitted it. Fit it again to heed time bounds."
        )
        return list(datasets)
    return [
        _moved(dataset, covered, time_dim, like)
        for dataset, covered in zip(datasets, intervals, strict=True)
    ]


def restamped_inputs(
    datasets: Sequence[xr.Dataset], name: str, time_dim: str, like: Stamping
) -> list[xr.Dataset]:
    """A mean that is stamped at its end is what acted up to then, which is how inputs are read.

    So it is moved only if the record has the same step, and its snapshots may be such means too.
    """
    intervals = intervals_of(datasets[0], time_dim)
    steps = np.diff(as_numbers(like.stamps))
    if intervals is None or like.kind in (INSTANTS, _UNHEEDED):
        return list(datasets)
    length = intervals.lengths[-1]
    has_same_step = (np.abs(steps - length) < _ALIKE * length).any()
    if has_same_step and (like.kind == MIDDLES or _lasts_a_day(intervals)):
        return restamped(datasets, [name], time_dim, like)
    return list(datasets)


def stamped_alike(sources: Sequence[Source], time_dim: str, like: Stamping | None) -> list[Source]:
    """If only some sources are stamped at their ends, stamp them as the others, to be joined."""
    have_same_variables = len({frozenset(source.dataset.data_vars) for source in sources}) < 2
    if have_same_variables or (like and like.kind == _UNHEEDED):
        return list(sources)
    at_ends: dict[int, Intervals] = {}
    others = []
    for number, source in enumerate(sources):
        dataset = source.dataset
        stamps = stamps_of(dataset, time_dim)
        if stamps is None or not len(stamps) or _holds_instants(dataset, time_dim):
            continue
        intervals = intervals_of(dataset, time_dim)
        if intervals and _has_ends([intervals]):
            at_ends[number] = intervals
        else:
            others.append((stamps, intervals is not None))
    aligned = list(sources)
    for number, intervals in at_ends.items() if others else ():
        stamps, has_bounds = others[0]
        # Without bounds, daily values are taken for their day's, and faster ones for instants.
        if has_bounds or _lasts_a_day(intervals):
            dataset = _moved(sources[number].dataset, intervals, time_dim, Stamping(stamps))
            aligned[number] = replace(sources[number], dataset=dataset)
    return aligned


def _holds_instants(dataset: xr.Dataset, time_dim: str) -> bool:
    """Whether it has some, and no variable that is marked as a mean."""
    names = [str(name) for name in dataset.data_vars]
    methods = {time_method(dataset.variables[name], time_dim) for name in names}
    return methods <= {None, "point"} and bool(instants_among(dataset, names, time_dim))


def _lasts_a_day(intervals: Intervals) -> bool:
    return bool(calendar_of(intervals.stamps) and intervals.lengths[-1] > (1 - _ALIKE) * DAY)


def _has_ends(intervals: Sequence[Intervals | None]) -> bool:
    """Sums since the start of a forecast are told apart by their ends alone, and do not count."""
    starts = []
    ends = []
    for covered in filter(None, intervals):
        stamps = as_numbers(covered.stamps)
        starts += (stamps - covered.before)[covered.ends_at_stamp].tolist()
        ends += stamps[covered.ends_at_stamp].tolist()
    return bool(ends) and len(set(starts)) > (1 - _ALIKE) * len(set(ends))


def _moved(
    dataset: xr.Dataset, intervals: Intervals | None, time_dim: str, like: Stamping | None
) -> xr.Dataset:
    if intervals is None or not (has_length := intervals.lengths > 0).any():
        return dataset
    if not has_length[0] and has_length[1:].all():
        # CESM begins a file of means with the initial state.
        log.warning("A first snapshot covers no time while the others are means, and is left out.")
        dataset = dataset.isel({time_dim: slice(1, None)})
        intervals = Intervals(intervals.stamps[1:], intervals.before[1:], intervals.after[1:])

    lengths = _regular_lengths(intervals)
    to_start = like is not None and like.is_at_starts(intervals)
    log.info(
        "The source holds means that are stamped at the end of their time bounds. Each is stamped "
        "with the %s of its interval instead.",
        "start" if to_start else "middle",
    )
    stamps = shifted(intervals.stamps, intervals.after - (lengths if to_start else lengths / 2))
    name = stamp_variable(dataset, time_dim)
    time = dataset.variables[name]
    # Bounds that were not decoded are understood by the stamps' unit.
    encoding = {key: value for key, value in time.encoding.items() if key != "dtype"}
    dataset = dataset.assign_coords({name: xr.Variable(time_dim, stamps, time.attrs, encoding)})
    return dataset.assign_attrs({STAMP_KIND: "" if to_start else MIDDLES})


def _regular_lengths(intervals: Intervals) -> np.ndarray:
    """A model's first interval is often a time step too long or short, which must not show."""
    lengths = intervals.lengths.copy()
    are_even = len(lengths) > 2 and lengths[1] == lengths[2] < _SHORTEST_MONTH
    if are_even and abs(lengths[0] - lengths[1]) < lengths[1] / 2:
        lengths[0] = lengths[1]
    if calendar_of(intervals.stamps):
        lengths = np.where(lengths > _SHORTEST_MONTH - DAY, np.round(lengths / DAY) * DAY, lengths)
    return lengths


def _warn_of_lost_bounds(dataset: xr.Dataset, means: Sequence[str], time_dim: str) -> None:
    """A DataArray cannot hold its bounds. It matters if its stamps may be ends of days or more."""
    name = stamp_variable(dataset, time_dim)
    bounds = None if name is None else named_bounds(dataset[name])
    stamps = stamps_of(dataset, time_dim)
    if bounds is None or bounds in dataset.variables or stamps is None or not calendar_of(stamps):
        return
    is_marked = any(time_method(dataset.variables[mean], time_dim) for mean in means)
    into_month = calendar_parts(stamps)[1]
    is_monthly = (np.diff(as_numbers(stamps)) >= _SHORTEST_MONTH).all()
    if is_marked and not (into_month if is_monthly else into_month % DAY).any():
        log.warning(
            "The time bounds %r are absent, so each mean counts for the day or month of its stamp. "
            "If it is stamped at its end, pass the file, or a Dataset that holds the bounds.",
            bounds,
        )
