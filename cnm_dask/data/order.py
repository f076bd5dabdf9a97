"""Putting the sources in order of time, and cutting out the snapshots that are wanted."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock, is_dated, naive_values
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.errors import InputError

log = logger(__name__)

# Datasets that continue each other in time.
Stretch = list[xr.Dataset]

# Stamps that differ by less than this share of a step count as equal. It must exceed the rounding
# of printed stamps, and stay below any real step.
_ROUNDING = 1e-3
# A year, a month or a day, by its number of digits. To stop there includes all of it.
_PERIODS = {4: "YS", 6: "MS", 8: "D"}
# The attribute that holds the source's stamps, the first count and the step, once time is counted.
_REPLACED_STAMPS = "replaced_stamps"


def stamps_of(part: xr.Dataset, time_dim: str) -> np.ndarray | None:
    name = stamp_variable(part, time_dim)
    return None if name is None else naive_values(part[name])


def known_stamps(part: xr.Dataset, time_dim: str) -> np.ndarray:
    """The stamps of a part that must have some, either the source's or those of `counted`."""
    stamps = stamps_of(part, time_dim)
    assert stamps is not None
    return stamps


def kind_of(stamps: np.ndarray) -> object:
    """Stamps can be compared only if this is the same for them."""
    return type(stamps[0]) if is_dated(stamps) else float


def stretches(datasets: Sequence[xr.Dataset], time_dim: str, mend: bool) -> list[Stretch]:
    """Join the sources that follow each other. Any other is a trajectory of its own.

    With `mend`, the snapshots within each source are first put in order.
    """
    is_numbered = any(_trajectory_numbers(dataset, time_dim) is not None for dataset in datasets)
    parts = [part for dataset in datasets for part in _trajectories(dataset, time_dim)]
    if mend:
        parts = [_mended(part, time_dim) for part in parts]
    stretch = None if is_numbered else _as_one_stretch(parts, time_dim)
    return [[part] for part in parts] if stretch is None else [stretch]


def _as_one_stretch(parts: Sequence[xr.Dataset], time_dim: str) -> Stretch | None:
    """The parts in order of time, or None unless their stamps show that they follow each other."""
    stamps = []
    for part in parts:
        times = stamps_of(part, time_dim)
        if times is None or not len(times):
            return None
        stamps.append(times)
    if len({kind_of(times) for times in stamps}) > 1:
        return None

    order = sorted(range(len(parts)), key=lambda number: stamps[number][0])
    clock = Clock.for_stamps(stamps[0])
    elapsed = [clock.elapsed(times) for times in stamps]
    shortest_step = min((np.diff(times).min() for times in elapsed if len(times) > 1), default=0)
    slack = abs(_ROUNDING * shortest_step)
    pauses = [elapsed[later][0] - elapsed[earlier][-1] for earlier, later in pairwise(order)]
    if any(pause < -slack for pause in pauses):
        # Sources that start at the same time are plainly separate runs, and need no warning.
        if len({times[0] for times in stamps}) == len(stamps):
            log.warning(
                "The sources overlap in time, so each is a trajectory of its own, and the overlap "
                "counts twice. After a restart, cut it from the earlier file."
            )
        return None

    stretch = [parts[number] for number in order]
    for place, pause in enumerate(pauses):
        # A solver's next file often begins with the last snapshot of the one before.
        if pause <= slack:
            stretch[place] = stretch[place].isel({time_dim: slice(-1)})
    return [part for part in stretch if part.sizes[time_dim]]


def counted(stretch: Stretch, time_dim: str, step: float) -> Stretch:
    """With stamps 0, step, 2 step, ... in place of their own, which become an attribute."""
    parts = []
    offset = 0
    for part in stretch:
        replaced = (stamps_of(part, time_dim), offset * step, step)
        part = part.assign_attrs({_REPLACED_STAMPS: replaced})
        while (name := stamp_variable(part, time_dim)) is not None:
            part = part.drop_vars(name)
        count = part.sizes[time_dim]
        parts.append(part.assign_coords({time_dim: (offset + np.arange(count)) * step}))
        offset += count
    return parts


def last_date(part: xr.Dataset, time_dim: str) -> Any:
    """The last snapshot's date, even if its stamp has given way to a count. None without dates."""
    stamps = known_stamps(part, time_dim)
    if _REPLACED_STAMPS in part.attrs:
        source_stamps, first_count, step = part.attrs[_REPLACED_STAMPS]
        if source_stamps is not None:
            # The part may have been cropped since it was counted.
            last_index = round((stamps[-1] - first_count) / step)
            stamps = source_stamps[[last_index]]
    return stamps[-1] if is_dated(stamps) else None


def cropped(stretch: Stretch, time_dim: str, start: Any, stop: Any, stride: int) -> Stretch:
    """Every `stride`-th snapshot from time `start` to time `stop`, both included."""
    parts = []
    count_so_far = 0  # the stride runs on from part to part
    for part in stretch:
        stamps = known_stamps(part, time_dim)
        slack = 0 if is_dated(stamps) or len(stamps) < 2 else _ROUNDING * np.diff(stamps).min()
        is_inside = np.ones(len(stamps), dtype=bool)
        if start is not None:
            is_inside &= stamps >= _as_stamp("start", start, stamps, -slack)
        if stop is not None:
            is_inside &= stamps <= _as_stamp("stop", stop, stamps, slack)
        inside = np.flatnonzero(is_inside)
        wanted = inside[-count_so_far % stride :: stride]
        if len(wanted):
            parts.append(part.isel({time_dim: slice(wanted[0], wanted[-1] + 1, stride)}))
        count_so_far += len(inside)
    return parts


def _as_stamp(option: str, value: Any, stamps: np.ndarray, slack: float) -> Any:
    """The value of the option "start" or "stop", in a form that compares with the stamps."""
    try:
        if not is_dated(stamps):
            return float(value) + slack
        if stamps.dtype.kind == "m":
            from_zero = Clock(Clock.for_stamps(stamps).unit, 0 * stamps[0])
            return from_zero.stamps(np.array(float(value)))
        return _as_date(value, stamps, is_stop=option == "stop")
    except (ValueError, TypeError):
        form = "a date, as in 2001-03-15T12:00" if is_dated(stamps) else "a number"
        raise InputError(
            f"{option} must be {form}, not {value!r}. The record begins at {stamps[0]}."
        ) from None


def _as_date(value: Any, stamps: np.ndarray, is_stop: bool) -> Any:
    """A date of the stamps' kind. A stop at a year, month or day is the last moment of it."""
    if isinstance(value, float):
        raise ValueError
    text = str(value)
    calendar = getattr(stamps[0], "calendar", "proleptic_gregorian")
    dates_from_value = partial(xr.date_range, text, calendar=calendar, use_cftime=True)
    date = dates_from_value(periods=1)[0]
    digits = sum(map(str.isdecimal, text))
    if is_stop and digits in _PERIODS:
        next_period = dates_from_value(periods=2, freq=_PERIODS[digits])[1]
        date = next_period - timedelta(microseconds=1)
    return date if stamps.dtype == object else np.datetime64(date.isoformat())


def _trajectory_numbers(dataset: xr.Dataset, time_dim: str) -> np.ndarray | None:
    numbers = dataset.coords.get("trajectory")
    return numbers.values if numbers is not None and numbers.dims == (time_dim,) else None


def _trajectories(dataset: xr.Dataset, time_dim: str) -> list[xr.Dataset]:
    """The dataset, cut wherever its coordinate `trajectory` changes."""
    numbers = _trajectory_numbers(dataset, time_dim)
    if numbers is None:
        return [dataset]
    changes = np.flatnonzero(numbers[1:] != numbers[:-1]) + 1
    edges = [0, *changes, len(numbers)]
    return [dataset.isel({time_dim: slice(start, stop)}) for start, stop in pairwise(edges)]


def _mended(part: xr.Dataset, time_dim: str) -> xr.Dataset:
    """Sort unsorted snapshots, and drop those that a restarted solver wrote again."""
    stamps = stamps_of(part, time_dim)
    if stamps is None or len(stamps) < 2:
        return part
    elapsed = Clock.for_stamps(stamps).elapsed(stamps)
    steps = np.diff(elapsed)
    if not np.isfinite(elapsed).all() or (steps > 0).all():
        return part

    slack = _ROUNDING * np.median(np.abs(steps))
    first_fault = int(np.argmax(steps <= 0)) + 1
    order = np.argsort(elapsed, kind="stable")
    if (np.diff(elapsed[order]) > slack).all():
        log.warning("Time runs backwards at snapshot %d, so the snapshots are sorted.", first_fault)
        return part.isel({time_dim: order})

    # What a restart went back over belongs to a branch that was given up. So a snapshot is final
    # only if all that were written after it have later times.
    earliest_to_come = np.minimum.accumulate(np.append(elapsed[1:], np.inf)[::-1])[::-1]
    final = np.flatnonzero(elapsed < earliest_to_come - slack)
    loses_half = 2 * len(final) <= len(stamps)
    if loses_half or _starts_over(elapsed, final[0], slack):
        raise InputError(
            f"Time does not increase at snapshot {first_fault} (time {stamps[first_fault]}), and "
            "too much is repeated for a solver's restart. Pass separate runs as separate sources, "
            "and give rows of one time a column that tells them apart. Only if each is later than "
            "the one before, set `dt=` to ignore the time stamps."
        )
    log.warning(
        "Time goes back at snapshot %d (time %s), as after a restart. %d earlier snapshot(s) were "
        "written again, and only the later ones are used.",
        first_fault,
        stamps[first_fault],
        len(stamps) - len(final),
    )
    return part.isel({time_dim: final})


def _starts_over(elapsed: np.ndarray, index: int, slack: float) -> bool:
    """Whether this snapshot is back at the start after several others, as a separate run is."""
    return index > 1 and elapsed[index] <= elapsed[0] + slack
