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

_ROUNDING = 1e-3  # of a step
# A year, a month or a day, by its number of digits. To stop there includes all of it.
_PERIODS = {4: "YS", 6: "MS", 8: "D"}


def stamps_of(part: xr.Dataset, time_dim: str) -> np.ndarray | None:
    name = stamp_variable(part, time_dim)
    return None if name is None else naive_values(part[name])


def stretches(datasets: Sequence[xr.Dataset], time_dim: str, mend: bool) -> list[Stretch]:
    """Join the sources that follow each other. Any other is a trajectory of its own."""
    if any(_trajectory_numbers(dataset, time_dim) is not None for dataset in datasets):
        parts = [part for dataset in datasets for part in _trajectories(dataset, time_dim)]
        return [[_mended(part, time_dim) if mend else part] for part in parts]
    parts = [_mended(dataset, time_dim) if mend else dataset for dataset in datasets]
    found = [stamps_of(part, time_dim) for part in parts]
    stamps = [times for times in found if times is not None and len(times)]
    if len(stamps) < len(parts) or len({kind_of(times) for times in stamps}) > 1:
        return [[part] for part in parts]
    order = sorted(range(len(parts)), key=lambda number: stamps[number][0])
    clock = Clock.for_stamps(stamps[0])
    elapsed = [clock.elapsed(times) for times in stamps]
    slack = _ROUNDING * min((np.diff(own).min() for own in elapsed if len(own) > 1), default=0)
    pauses = np.array([elapsed[b][0] - elapsed[a][-1] for a, b in pairwise(order)])
    if (pauses < -abs(slack)).any():
        if len({times[0] for times in stamps}) == len(stamps):
            log.warning(
                "The sources overlap in time, so each is a trajectory of its own, and the overlap "
                "counts twice. After a restart, cut it from the earlier file."
            )
        return [[part] for part in parts]
    # A solver's next file often begins with the last snapshot of the one before.
    for a, pause in zip(order, pauses, strict=False):
        if pause <= abs(slack):
            parts[a] = parts[a].isel({time_dim: slice(-1)})
    return [[parts[number] for number in order if parts[number].sizes[time_dim]]]


def kind_of(stamps: np.ndarray) -> object:
    return type(stamps[0]) if is_dated(stamps) else float


def counted(stretch: Stretch, time_dim: str, step: float) -> Stretch:
    """With stamps 0, step, 2 step, ... in place of their own, which become an attribute."""
    parts, done = [], 0
    for part in stretch:
        part = part.assign_attrs(own_stamps=(stamps_of(part, time_dim), done * step, step))
        while (name := stamp_variable(part, time_dim)) is not None:
            part = part.drop_vars(name)
        count = part.sizes[time_dim]
        parts.append(part.assign_coords({time_dim: (done + np.arange(count)) * step}))
        done += count
    return parts


def last_date(part: xr.Dataset, time_dim: str) -> Any:
    """Of the last snapshot, even if its stamp has given way to a count. None without dates."""
    stamps = stamps_of(part, time_dim)
    assert stamps is not None
    if "own_stamps" in part.attrs:
        own, first, step = part.attrs["own_stamps"]
        stamps = stamps if own is None else own[[round((stamps[-1] - first) / step)]]
    return stamps[-1] if is_dated(stamps) else None


def cropped(stretch: Stretch, time_dim: str, start: Any, stop: Any, stride: int) -> Stretch:
    """Every `stride`-th snapshot from time `start` to time `stop`, both included."""
    parts, done = [], 0
    for part in stretch:
        stamps = stamps_of(part, time_dim)
        assert stamps is not None
        inside = np.ones(len(stamps), dtype=bool)
        slack = 0 if is_dated(stamps) or len(stamps) < 2 else _ROUNDING * np.diff(stamps).min()
        if start is not None:
            inside &= stamps >= _as_stamp("start", start, stamps, -slack)
        if stop is not None:
            inside &= stamps <= _as_stamp("stop", stop, stamps, slack)
        kept = np.flatnonzero(inside)
        if len(wanted := kept[-done % stride :: stride]):
            parts.append(part.isel({time_dim: slice(wanted[0], wanted[-1] + 1, stride)}))
        done += len(kept)
    return parts


def _as_stamp(option: str, value: Any, stamps: np.ndarray, slack: float) -> Any:
    try:
        if not is_dated(stamps):
            return float(value) + slack
        if stamps.dtype.kind == "m":
            clock = Clock.for_stamps(stamps)
            return Clock(clock.unit, 0 * stamps[0]).stamps(np.array(float(value)))
        if isinstance(value, float):
            raise ValueError
        calendar = getattr(stamps[0], "calendar", "proleptic_gregorian")
        dates = partial(xr.date_range, str(value), calendar=calendar, use_cftime=True)
        date, digits = dates(periods=1)[0], sum(map(str.isdecimal, str(value)))
        if option == "stop" and digits in _PERIODS:
            date = dates(periods=2, freq=_PERIODS[digits])[1] - timedelta(microseconds=1)
        return date if stamps.dtype == object else np.datetime64(date.isoformat())
    except (ValueError, TypeError):
        form = "a date, as in 2001-03-15T12:00" if is_dated(stamps) else "a number"
        raise InputError(
            f"{option} must be {form}, not {value!r}. The record begins at {stamps[0]}."
        ) from None


def _trajectory_numbers(dataset: xr.Dataset, time_dim: str) -> np.ndarray | None:
    numbers = dataset.coords.get("trajectory")
    return numbers.values if numbers is not None and numbers.dims == (time_dim,) else None


def _trajectories(dataset: xr.Dataset, time_dim: str) -> list[xr.Dataset]:
    if (numbers := _trajectory_numbers(dataset, time_dim)) is None:
        return [dataset]
    cuts = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1), len(numbers)]
    return [dataset.isel({time_dim: slice(a, b)}) for a, b in pairwise(cuts)]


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
    first = int(np.argmax(steps <= 0)) + 1
    order = np.argsort(elapsed, kind="stable")
    if (np.diff(elapsed[order]) > slack).all():
        log.warning("Time runs backwards at snapshot %d, so the snapshots are sorted.", first)
        return part.isel({time_dim: order})
    # What a restart went back over belongs to a branch that was given up.
    soonest_later = np.minimum.accumulate(np.append(elapsed[1:], np.inf)[::-1])[::-1]
    kept = np.flatnonzero(elapsed < soonest_later - slack)
    if 2 * len(kept) <= len(stamps) or (kept[0] > 1 and elapsed[kept[0]] <= elapsed[0] + slack):
        raise InputError(
            f"Time does not increase at snapshot {first} (time {stamps[first]}), and too much is "
            "repeated for a solver's restart. Pass separate runs as separate sources, or set "
            "`dt=` to ignore the time stamps."
        )
    log.warning(
        "Time goes back at snapshot %d (time %s), as after a restart. %d earlier snapshot(s) were "
        "written again, and only the later ones are used.",
        *(first, stamps[first], len(stamps) - len(kept)),
    )
    return part.isel({time_dim: kept})
