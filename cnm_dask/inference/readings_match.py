"""Which reading was taken with each snapshot of the record."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.data.anomalies import cycle_times
from cnm_dask.data.calendars import calendar_of, microseconds
from cnm_dask.data.partners import find_partners
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError
from cnm_dask.inference.composite import timeline_of
from cnm_dask.inference.readings import Readings
from cnm_dask.inference.sensor_names import listed
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Readings that are this many times as fast as the snapshots need not share their clock's ticks:
# the nearest one serves. Slower ones must agree within a hundredth of a step, as composites do.
_FAST = 1.9
_NEAREST = 0.51
_SAME = 0.01
_SECONDS = {"days": 86_400, "hours": 3600, "seconds": 1}


@dataclass(frozen=True, eq=False)
class Match:
    readings: Readings  # with the record's stamps, if they had none
    rows: np.ndarray  # of the readings, for each snapshot; -1 for none
    times: np.ndarray  # of each reading, on the record's clock
    step: float  # of the readings, likewise
    matched_by: str
    is_on_record_clock: bool = True  # whether stamps like these give the record's time


def match_readings(run: Run, readings: Readings) -> Match:
    record = timeline_of(run)
    source = readings.timeline
    count = len(record.stamps)
    has_own_stamps = record.is_stamped and not run.settings["dt"]
    lacks_stamps = not source.is_stamped or not (has_own_stamps or source.is_counted)
    if lacks_stamps and len(source.stamps) == count:
        readings = _in_record_order(record, readings)
        if not source.is_stamped:
            readings = replace(readings, timeline=record)
        times = readings.timeline.elapsed
        is_same = np.allclose(times - times[0], record.elapsed - record.elapsed[0], 1e-3, 0)
        return Match(readings, np.arange(count), record.elapsed, record.step, "row", is_same)
    if not has_own_stamps and not source.is_counted:
        source = _counted_like_record(run, record, source)
        readings = replace(readings, timeline=source)
    if not source.is_stamped and record.is_stamped:
        raise _rows_differ(source, count)

    is_dated = source.clock.origin is not None and record.clock.origin is not None
    step = readings.step
    if is_dated:
        step *= _SECONDS[source.clock.unit] / _SECONDS[record.clock.unit]
    try:
        partners = find_partners(
            record, source, 0, _NEAREST if _FAST * step < record.step else _SAME
        )
    except InputError as error:
        message = str(error).replace("The source", "The source of the readings")
        raise InputError(message.replace("the source, `lag=` and", "their stamps, and")) from None

    times = on_record_clock(run, source)
    rows = _nearest_rows(partners.record_slots, partners.source_slots, record.elapsed, times)
    _require_readings_for_each(record, rows)
    if unmatched := np.count_nonzero(rows < 0):
        log.warning(
            "%d of the record's %d snapshots have no reading, and are left out.", unmatched, count
        )
    return Match(readings, rows, times, step, partners.matched_by)


def _in_record_order(record: Timeline, readings: Readings) -> Readings:
    """Readings with a row for each snapshot, with their members in the order of the record's."""
    source = readings.timeline
    lengths = np.bincount(source.trajectory)
    record_lengths = np.bincount(record.trajectory)
    if record.member is None or source.member is None or _are_matched_in_order(record, source):
        if len(lengths) == len(record_lengths) and (lengths != record_lengths).any():
            raise InputError(
                f"The readings' trajectories have {listed([*map(str, lengths)])} rows, and the "
                f"record's {listed([*map(str, record_lengths)])}. Give them in the record's order."
            )
        return readings

    labels = source.member.astype(str)
    record_labels = record.member.astype(str)
    rows = np.empty(len(labels), int)
    rows[record_labels.argsort(kind="stable")] = labels.argsort(kind="stable")
    if (labels[rows] != record_labels).any():
        raise InputError(
            f"The readings have the members {listed(np.unique(labels).tolist())}, and the record "
            f"{listed(np.unique(record_labels).tolist())}. Give each member's readings under its "
            "label, with a row for each of its snapshots."
        )
    timeline = replace(
        source,
        stamps=source.stamps[rows],
        elapsed=source.elapsed[rows],
        trajectory=np.cumsum(np.append(False, np.diff(source.trajectory[rows]) != 0)),
        member=source.member[rows],
    )
    inputs = {name: series[rows] for name, series in readings.inputs.items()}
    return replace(readings, values=readings.values[rows], inputs=inputs, timeline=timeline)


def _are_matched_in_order(record: Timeline, source: Timeline) -> bool:
    """Whether the members of one are only counted, and the other has other labels."""
    labels = [list(dict.fromkeys(np.asarray(each.member).astype(str))) for each in (record, source)]
    counted = [str(number) for number in range(len(labels[0]))]
    return counted in labels and set(labels[0]) != set(labels[1])


def _require_readings_for_each(record: Timeline, rows: np.ndarray) -> None:
    """Trajectories that pass the same times are different flows, and cannot share a reading."""
    passes = np.cumsum(np.append(False, np.diff(record.elapsed) <= 0))
    pairs = np.unique(np.c_[rows, passes][rows >= 0], axis=0)
    if len(pairs) > len(np.unique(pairs[:, 0])):
        raise InputError(
            f"The record goes through its times {passes[-1] + 1} times, as an ensemble does, and "
            "the readings once. Give readings for each trajectory, or label them with their member."
        )


def _counted_like_record(run: Run, record: Timeline, source: Timeline) -> Timeline:
    """The readings' times, where the record's only count its source's rows from 0."""
    if source.is_stamped:
        if not record.is_stamped or source.clock.origin is not None or source.elapsed[0] != 0:
            raise InputError(
                "The readings have no time in common with the record, whose time counts from 0 and "
                f"cannot be compared with their stamps. Give one row for each of its "
                f"{len(record.stamps)} snapshots, or their step as `dt=` if they begin with it."
            )
        return source
    # Only a fit that took a part of its source explains that the rows differ.
    is_excerpt = run.settings["stride"] > 1 or {run.settings["start"], run.settings["stop"]} != {
        None
    }
    step = run.settings["dt"] or 1.0
    if not is_excerpt and len(source.stamps) > len(record.stamps):
        raise _rows_differ(source, len(record.stamps))
    times = source.elapsed * step
    return replace(source, stamps=times, elapsed=times, step=step, is_stamped=record.is_stamped)


def _rows_differ(source: Timeline, count: int) -> InputError:
    return InputError(
        f"The readings have {len(source.stamps)} rows and no time stamps, and the record has "
        f"{count} snapshots. Give a row for each snapshot, or stamp the readings like the record. "
        "If they begin with it at time 0, as faster probes may, give their step as `dt=`."
    )


def on_record_clock(run: Run, source: Timeline) -> np.ndarray:
    """The times of a source whose stamps are of the record's kind."""
    calendars = {calendar_of(source.stamps), calendar_of(run.pod["time"].values)}
    if len(calendars) == 1 or run.cycle:
        return (
            cycle_times(source.stamps, run.clock)
            if run.clock.origin is not None
            else source.elapsed
        )
    # Dates of two calendars are matched by how they read, so this need only keep their order.
    since_first = microseconds(source.stamps) - microseconds(source.stamps[:1])
    return since_first / 1e6 / _SECONDS[run.clock.unit]


def _nearest_rows(
    record_slots: np.ndarray, source_slots: np.ndarray, wanted: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Of the readings in a snapshot's slot, such as the hours of its day, the nearest in time."""
    order = np.argsort(source_slots, kind="stable")
    first = source_slots[order].searchsorted(record_slots, "left")
    stop = source_slots[order].searchsorted(record_slots, "right")
    rows = np.where(record_slots >= 0, order[first.clip(max=len(order) - 1)], -1)
    for snapshot in np.flatnonzero((record_slots >= 0) & (stop - first > 1)):
        candidates = order[first[snapshot] : stop[snapshot]]
        rows[snapshot] = candidates[np.abs(times[candidates] - wanted[snapshot]).argmin()]
    return rows
