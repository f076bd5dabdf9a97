"""Which cycle and trend a record loses, and which of its months are kept.

This only describes the anomalies. `pod.blocks.Blocks` forms them, as it hands out each block.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.calendars import DAY, YEAR_DAYS, calendar_of, calendar_parts, microseconds
from cnm_dask.data.clock import Clock
from cnm_dask.data.cycle import Cycle, combined
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.subset_reading import Indexers, picked
from cnm_dask.data.timeline import MIDDLES, Timeline
from cnm_dask.errors import InputError
from cnm_dask.settings import cycle_names

log = logging.getLogger(__name__)

TERM = "cycle_term"
# A coordinate with the record's time, on simulations whose stamps count from 0 instead.
CYCLE_TIME = "cycle_time"
# Two calendar years can be a day or two short of two mean ones, and months differ in length.
_SLACK = 1.005
# In spans of the record from its middle. Further off, a climate model's dates are taken for its own
# count of years, to which the record's trend does not apply.
_TREND_REACH = 1.5


@dataclass(frozen=True, kw_only=True)
class Anomalies(Snapshots):
    """Snapshots less a cycle. The timeline is that of the kept ones; the fields hold them all."""

    whole: Timeline  # of all that are read
    kept: np.ndarray  # a mask over those
    cycle: Cycle
    times: np.ndarray  # of all that are read, as the cycle counts time
    amplitudes: xr.Dataset | None = None  # None if they are to be fitted

    @property
    def nbytes(self) -> int:
        return as_read(self).nbytes

    @property
    def attrs(self) -> dict[str, Any]:
        """For the stored cycle. `spread` tells at which times the record has determined it."""
        solver = self.cycle.solver(self.times)
        attrs = self.cycle.attrs | {"spread": (solver @ solver.T).ravel().tolist()}
        if self.whole.stamp_kind == MIDDLES:
            # Readers of format 2 would take the cycle off new means at their ends.
            attrs["store_format"] = 3
        return attrs


def as_read(snapshots: Snapshots) -> Snapshots:
    """The record as the source holds it."""
    if not isinstance(snapshots, Anomalies):
        return snapshots
    plain = {field.name: getattr(snapshots, field.name) for field in fields(Snapshots)}
    record = np.zeros(len(snapshots.kept), snapshots.record.dtype)
    inputs = snapshots.inputs if snapshots.kept.all() else None
    return replace(Snapshots(**plain), timeline=snapshots.whole, record=record, inputs=inputs)


def removed_terms(snapshots: Snapshots) -> list[str]:
    return snapshots.cycle.terms if isinstance(snapshots, Anomalies) else []


def anomalies_of(snapshots: Snapshots, settings: Any) -> Snapshots:
    """Apply the settings `remove_cycle`, `harmonics`, `detrend` and `months`. Reads no values."""
    if settings.remove_cycle is None and not settings.detrend:
        if settings.months is None:
            return snapshots
        return only(snapshots, _month_mask(snapshots.timeline, settings.months))
    whole = snapshots.timeline
    kept = _month_mask(whole, settings.months)
    timeline = _seasons(whole, kept)
    # The run's clock starts at the first kept date.
    times = whole.elapsed + (timeline.elapsed[0] - whole.elapsed[kept.argmax()])
    cycle = Cycle(0.0, 0)
    if settings.remove_cycle is not None:
        cycle = _removed_cycle(whole, settings.remove_cycle, settings.harmonics)
    if settings.detrend:
        cycle = replace(cycle, trend_origin=float(times.mean()), trend_span=_span(whole))
    if len(times) <= len(cycle.terms):
        raise InputError(
            f"Fitting {len(cycle.terms)} terms to {len(times)} snapshots would leave no anomaly. "
            "Use a longer record, or fewer `harmonics=`."
        )
    plain = vars(snapshots.with_rows(kept, timeline))
    return Anomalies(**plain, whole=whole, kept=kept, cycle=cycle, times=times)


def less_stored_cycle(snapshots: Snapshots, stored: xr.Dataset, clock: Clock) -> Snapshots:
    """New snapshots as anomalies from the cycle that a fit has `stored`, if it has one."""
    if not stored:
        return snapshots
    whole = snapshots.timeline
    if whole.clock.unit and clock.unit and clock.origin is None and whole.clock.unit != clock.unit:
        raise InputError(
            f"These snapshots count time in {whole.clock.unit}, and the stored cycle in "
            f"{clock.unit}. Convert their stamps."
        )
    cycle, times = stored_cycle_at(stored, whole.stamps, clock)
    if clock.origin is None and times[0] == 0:
        log.warning(
            "These snapshots begin at time 0, and lose the stored cycle as it was then. If they "
            "were taken later, stamp them with the record's time, or pass all since it began."
        )
    if np.isinf(cycle.trend_span):
        log.warning(
            "These dates, from %s to %s, reach far beyond the record, so the stored trend is not "
            "removed from them. `own_cycle=True` removes their own trend.",
            whole.stamps.min(),
            whole.stamps.max(),
        )
    _warn_if_undetermined(stored, cycle.at(times))
    kept = np.ones(len(times), bool)
    return Anomalies(
        **vars(snapshots), whole=whole, kept=kept, cycle=cycle, times=times, amplitudes=stored
    )


def cycle_stamps(fields: xr.Dataset, time_name: str = "time") -> xr.Variable:
    """The stamps that say where in the cycle and trend these fields lie."""
    return fields[CYCLE_TIME if CYCLE_TIME in fields.coords else time_name].variable


def cycle_values(stored: xr.Dataset, stamps: np.ndarray, clock: Clock) -> np.ndarray:
    """What the stored amplitudes are multiplied by at these stamps, as (time, term)."""
    cycle, times = stored_cycle_at(stored, stamps, clock)
    values = cycle.at(times)
    _warn_if_undetermined(stored, values)
    return values


def stored_cycle_at(
    stored: xr.Dataset, stamps: np.ndarray, clock: Clock
) -> tuple[Cycle, np.ndarray]:
    """The cycle that applies to these stamps, and their times in it.

    A climate model shows by its calendar, or by years that need cftime where the record's did not.
    Where its years are far from the record's, the trend has an infinite span, and so is zero.
    """
    cycle = Cycle.of(stored)
    times = cycle_times_by_phase(stamps, clock)
    origin = np.array([clock.origin])
    if cycle.trend_span and calendar_of(stamps):
        needs_cftime = stamps.dtype == object and origin.dtype != object
        is_model = needs_cftime or calendar_of(stamps) != calendar_of(origin)
        if is_model and np.abs(times - cycle.trend_origin).max() > _TREND_REACH * cycle.trend_span:
            cycle = replace(cycle, trend_span=np.inf)
    return cycle, times


def cycle_times(stamps: np.ndarray, clock: Clock) -> np.ndarray:
    """Stamps on a run's clock. They must be of its kind, or the phase would be a guess."""
    origin = np.array([0.0 if clock.origin is None else clock.origin])
    given = kind_of_time(stamps)
    fitted = kind_of_time(origin)
    if given != fitted:
        raise InputError(
            f"The stored cycle follows {fitted}, but these times are {given}, so their place in it "
            "is unknown. Give them stamps like the record's, and leave out `dt=`."
        )
    if calendar_of(stamps) is None:
        return clock.elapsed(stamps)
    return (microseconds(stamps) - microseconds(origin)) / DAY * _day(clock)


def cycle_times_by_phase(stamps: np.ndarray, clock: Clock) -> np.ndarray:
    """As `cycle_times`, but dates may be of another calendar than the run's.

    Each then stands for the same day of the same month, at the same time of day. Where one calendar
    has 360 days, it stands for the day that is as far into the same year.
    """
    given = calendar_of(stamps)
    fitted = None if clock.origin is None else calendar_of(np.array([clock.origin]))
    if given is None or fitted is None or given == fitted:
        return cycle_times(stamps, clock)
    months, into_month = calendar_parts(stamps)
    calendar = getattr(clock.origin, "calendar", "proleptic_gregorian")
    if "360_day" in (given, fitted):
        januaries = months // 12 * 12
        source_calendar = getattr(stamps[0], "calendar", "proleptic_gregorian")
        source_start = _month_starts(januaries, source_calendar)
        source_length = _month_starts(januaries + 12, source_calendar) - source_start
        start = _month_starts(januaries, calendar)
        length = _month_starts(januaries + 12, calendar) - start
        day, time_of_day = np.divmod(microseconds(stamps) - source_start, DAY)
        moments = start + np.floor((day + 0.5) * length / source_length) * DAY + time_of_day
    else:
        moments = _month_starts(months, calendar) + into_month
    return (moments - microseconds(np.array([clock.origin]))) / DAY * _day(clock)


def _month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """In microseconds since 1970, for months that count from January of the year 0."""
    import cftime

    distinct, index = np.unique(months, return_inverse=True)
    starts = [
        cftime.datetime(month // 12, month % 12 + 1, 1, calendar=calendar)
        for month in distinct.tolist()
    ]
    return microseconds(np.array(starts))[index]


def kind_of_time(stamps: np.ndarray) -> str:
    """In words, for messages. Stamps of the same kind can be compared."""
    if calendar := calendar_of(stamps):
        return f"dates of the {calendar} calendar"
    return "durations" if stamps.dtype.kind == "m" else "plain numbers"


def for_months(snapshots: Snapshots, months: int | Sequence[int] | None, drop: bool) -> Snapshots:
    """New snapshots for a model of these months. Any others are dropped, or else warned of."""
    if months is None or calendar_of(snapshots.timeline.stamps) is None:
        return snapshots
    if not drop:
        if outside := np.count_nonzero(~_lie_in(snapshots.timeline, months)):
            log.warning("%d snapshot(s) lie in months that the model was not fitted to.", outside)
        return snapshots
    kept = _month_mask(snapshots.timeline, months)
    if not isinstance(snapshots, Anomalies):
        return only(snapshots, kept)
    whole = only(as_read(snapshots), kept)
    return replace(
        snapshots,
        **vars(whole),
        whole=whole.timeline,
        kept=np.ones(np.count_nonzero(kept), bool),
        times=snapshots.times[kept],
    )


def only(snapshots: Snapshots, kept: np.ndarray) -> Snapshots:
    """The snapshots in a mask. The others are never read."""
    cut = tuple(_cut(field, snapshots.time_dim, kept) for field in snapshots.fields)
    timeline = _seasons(snapshots.timeline, kept)
    return replace(snapshots.with_rows(kept, timeline), fields=cut)


def _removed_cycle(timeline: Timeline, remove_cycle: Any, harmonics: int) -> Cycle:
    """The cycle for the settings of these names, without a trend."""
    names = cycle_names(remove_cycle)
    cycles = []
    for which in names:
        others = [name for name in names if name != which]
        cure = f"use `remove_cycle={others!r}`" if others else "leave out `remove_cycle=`"
        cycle = single_cycle(timeline, which, harmonics, cure)
        if cycle.harmonics < harmonics:
            of_which = f" of the cycle {which!r}" if others else ""
            log.info("The record's step resolves only %d harmonic(s)%s.", cycle.harmonics, of_which)
        cycles.append(cycle)
    return combined(cycles, timeline.step, _span(timeline), len(np.unique(timeline.elapsed)))


def single_cycle(
    timeline: Timeline, which: str | float, harmonics: int, cure: str = "leave it out"
) -> Cycle:
    """With as many of the harmonics as the step resolves. Raises if the record cannot show it."""
    if isinstance(which, str):
        calendar = _require_dates(
            timeline, f"`remove_cycle={which!r}`", "Give the period as a number"
        )
        period = _day(timeline.clock) * (YEAR_DAYS[calendar] if which == "year" else 1)
    else:
        period = float(which)
    unit = f" {timeline.clock.unit}".rstrip()
    span = _span(timeline)
    if 2 * period > _SLACK * span:
        raise InputError(
            f"A cycle of {period:.6g}{unit} is longer than half the record, which spans "
            f"{span:.6g}{unit}, so it cannot be told from the anomalies. Use a longer record, or "
            f"{cure}."
        )
    resolved = resolved_harmonics(period, timeline.step)
    if not resolved:
        raise InputError(
            f"Snapshots that are {timeline.step:.6g}{unit} apart cannot show a cycle of "
            f"{period:.6g}{unit}. Give a longer period, or {cure}."
        )
    return Cycle(period, int(min(harmonics, resolved)))


def resolved_harmonics(period: float, step: float) -> int:
    """How many harmonics have two snapshots or more in each of their periods."""
    return int(_SLACK * period / (2 * step))


def _span(timeline: Timeline) -> float:
    return float(np.ptp(timeline.elapsed)) + timeline.step


def _day(clock: Clock) -> float:
    return clock.span(np.timedelta64(1, "D"))


def _require_dates(timeline: Timeline, setting: str, cure: str) -> str:
    """The name of the record's calendar."""
    calendar = calendar_of(timeline.stamps)
    if calendar is None:
        raise InputError(
            f"{setting} needs dates, but this record's times are {kind_of_time(timeline.stamps)}. "
            f"{cure}, or use a source with dates and no `dt=`."
        )
    return calendar


def _warn_if_undetermined(stored: xr.Dataset, design: np.ndarray) -> None:
    spread = np.reshape(stored.attrs["spread"], (design.shape[1], -1))
    # At the fitted times this leverage is at most 1.
    if ((design @ spread) * design).sum(axis=1).max() > 1:
        log.warning(
            "Some of these times lie in a part of the cycle, or so far along the trend, that the "
            "record did not cover. The stored cycle is less certain there than an anomaly is large."
        )


def _month_mask(timeline: Timeline, months: int | Sequence[int] | None) -> np.ndarray:
    if months is None:
        return np.ones(len(timeline.stamps), bool)
    _require_dates(timeline, "`months=`", "Leave it out")
    kept = _lie_in(timeline, months)
    if not kept.any():
        raise InputError(
            f"No snapshot from {timeline.stamps[0]} to {timeline.stamps[-1]} lies in "
            f"`months={np.atleast_1d(months).tolist()}`. Choose other months or another record."
        )
    return kept


def _lie_in(timeline: Timeline, months: int | Sequence[int]) -> np.ndarray:
    return np.isin(calendar_parts(timeline.stamps)[0] % 12 + 1, months)


def _seasons(timeline: Timeline, kept: np.ndarray) -> Timeline:
    """Each unbroken stretch of the kept snapshots is a trajectory."""
    if kept.all():
        return timeline
    rows = np.flatnonzero(kept)
    goes_on = (np.diff(rows) == 1) & (np.diff(timeline.trajectory[rows]) == 0)
    stamps = timeline.stamps[rows]
    elapsed = timeline.elapsed[rows]
    clock = timeline.clock
    if clock.origin is not None:
        elapsed = elapsed - elapsed[0]
        clock = Clock(clock.unit, stamps[0])
    return replace(
        timeline,
        stamps=stamps,
        elapsed=elapsed,
        trajectory=np.cumsum(np.r_[False, ~goes_on], dtype=np.int32),
        step=float(np.diff(elapsed)[goes_on].mean()) if goes_on.any() else timeline.step,
        clock=clock,
        last_date=None if clock.origin is None else stamps[-1],
        member=None if timeline.member is None else timeline.member[rows],
    )


def _cut(field: Field, time_dim: str, kept: np.ndarray) -> Field:
    """The field with only the snapshots in a mask, as slices of its parts where that pays."""
    parts = []
    starts = accumulate((part.sizes[time_dim] for part in field.parts), initial=0)
    for part, start in zip(field.parts, starts, strict=False):
        wanted = kept[start : start + part.sizes[time_dim]]
        stretches = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        chunk = part.encoding.get("preferred_chunks", {}).get(time_dim, 1)
        # Slices within one chunk would each decode it.
        if len(stretches) > 1 and len(stretches) * chunk > 2 * len(wanted):
            rows: Indexers = {time_dim: np.flatnonzero(wanted)}
            is_netcdf = "chunksizes" in part.encoding  # which would read a list row by row
            parts.append(picked(part, rows, time_dim) if is_netcdf else part.isel(rows))
        else:
            parts += [part.isel({time_dim: slice(*ends)}) for ends in stretches.tolist()]
    return replace(field, parts=tuple(parts))
