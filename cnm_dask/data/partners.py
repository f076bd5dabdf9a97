"""Which snapshots of another record belong to each snapshot of a run."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.data.anomalies import kind_of_time
from cnm_dask.data.calendars import DAY, calendar_of, calendar_parts
from cnm_dask.data.clock import Clock
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError

_RESOLUTIONS = ("time", "day", "month", "year")
_MONTH_DAYS = 30.44
_NEAR = 0.01  # of a step


@dataclass(frozen=True)
class Partners:
    """Snapshots in one slot belong together. Those in slot -1 have no partner."""

    ours: np.ndarray
    theirs: np.ndarray
    matched_by: str


def find_partners(ours: Timeline, theirs: Timeline, lag: float) -> Partners:
    """Pair our times plus `lag` with theirs. The coarser of two dated records sets the slots."""
    if calendar_of(ours.stamps) and calendar_of(theirs.stamps):
        by = max(map(_resolution, (ours, theirs)), key=_RESOLUTIONS.index)
        own, other = _date_keys(ours, by, lag), _date_keys(theirs, by, 0.0)
        steps = (t.step / t.clock.span(np.timedelta64(1, "D")) * DAY for t in (ours, theirs))
        tolerance = _NEAR * min(steps) if by == "time" else 0.0
    else:
        by, own, other = "time", *_numbers(ours, theirs)
        own = own + lag
        rounding = max(_rounding(timeline.stamps) for timeline in (ours, theirs))
        step = min(ours.step, np.median(np.abs(np.diff(other))) if len(other) > 1 else np.inf)
        tolerance = min(_NEAR * step + rounding, 0.49 * step)
    keys, their_slots = np.unique(other, return_inverse=True)
    above = keys.searchsorted(own).clip(max=len(keys) - 1)
    below = (above - 1).clip(min=0)
    nearest = np.where(np.abs(keys[below] - own) < np.abs(keys[above] - own), below, above)
    our_runs, their_runs = _realisations(ours, theirs)
    our_slots = np.where(
        np.abs(keys[nearest] - own) <= tolerance, our_runs * len(keys) + nearest, -1
    )
    their_slots = their_runs * len(keys) + their_slots
    if not len(common := np.intersect1d(our_slots, their_slots)):
        shifted = f", at a lag of {lag:g}" if lag else ""
        raise InputError(
            f"The source has no time in common with the model{shifted}. It runs from "
            f"{_span(theirs)}, and the model's record from {_span(ours)}. Check the source, `lag=` "
            "and `dt=`."
        )
    found = (
        np.where(np.isin(s, common), common.searchsorted(s), -1) for s in (our_slots, their_slots)
    )
    return Partners(next(found), next(found), by)


def _span(timeline: Timeline) -> str:
    return f"{timeline.stamps.min()} to {timeline.stamps.max()}"


def _rounding(stamps: np.ndarray) -> float:
    return float(np.spacing(np.abs(stamps).max())) if stamps.dtype.kind == "f" else 0.0


def _resolution(timeline: Timeline) -> str:
    days = timeline.step / timeline.clock.span(np.timedelta64(1, "D"))
    if days >= 28:
        months = np.diff(calendar_parts(timeline.stamps)[0])[np.diff(timeline.trajectory) == 0]
        if len(months) and (months == months[0]).all():
            return "year" if months[0] == 12 else "month"
    return "day" if days > 1 - _NEAR else "time"


def _date_keys(timeline: Timeline, by: str, lag: float) -> np.ndarray:
    """Whole numbers that agree between calendars where the dates read the same."""
    stamps, clock, whole_months = timeline.stamps, timeline.clock, 0
    if lag and _resolution(timeline) in ("month", "year"):
        months_ahead = lag / clock.span(np.timedelta64(1, "D")) / _MONTH_DAYS
        whole_months = round(months_ahead)
        if not whole_months or abs(months_ahead - whole_months) > 0.2 + 0.02 * abs(whole_months):
            raise InputError(
                f"The record is monthly or coarser, and a lag of {lag:g} {clock.unit} is no whole "
                f"number of months. Give `lag=` in {clock.unit}, about 30 for each month."
            )
    elif lag:
        stamps = clock.stamps(clock.elapsed(stamps) + lag)
    months, into = calendar_parts(stamps)
    months = months + whole_months
    moments = months * 31 * DAY + into
    return {"year": months // 12, "month": months, "day": moments // DAY, "time": moments}[by]


def _numbers(ours: Timeline, theirs: Timeline) -> tuple[np.ndarray, np.ndarray]:
    if not theirs.is_stamped and len(theirs.stamps) == len(ours.stamps):
        return ours.elapsed, ours.elapsed
    kinds = [kind_of_time(timeline.stamps) for timeline in (ours, theirs)]
    if kinds[0] != kinds[1] or (ours.is_stamped and not theirs.is_stamped):
        raise InputError(
            f"The source has no time in common with the model: its times are "
            f"{kinds[1] if theirs.is_stamped else 'not given'}, and the model's are {kinds[0]}. "
            f"Stamp it like the record, or give one value for each of the {len(ours.stamps)} "
            "snapshots."
        )
    if ours.clock.origin is not None:
        clock = Clock(ours.clock.unit, ours.clock.origin)
        return clock.elapsed(ours.stamps), clock.elapsed(theirs.stamps)
    if ours.clock.unit and theirs.clock.unit and ours.clock.unit != theirs.clock.unit:
        raise InputError(
            f"The source counts time in {theirs.clock.unit}, and the model in {ours.clock.unit}. "
            "Convert its stamps."
        )
    return ours.stamps.astype(float), theirs.stamps.astype(float)


def _realisations(ours: Timeline, theirs: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """Where times repeat, as in an ensemble, each repetition is matched with its own."""
    own, other = (np.cumsum(np.r_[False, np.diff(t.elapsed) <= 0]) for t in (ours, theirs))
    if not theirs.is_stamped and len(own) == len(other):
        return own, own
    if ours.member is not None and theirs.member is not None:
        names = np.concatenate([ours.member.astype(str), theirs.member.astype(str)])
        numbers = np.unique(names, return_inverse=True)[1]
        return numbers[: len(own)], numbers[len(own) :]
    if len(np.unique(theirs.elapsed)) == len(other):
        return 0 * own, 0 * other
    if own[-1] != other[-1]:
        raise InputError(
            f"The source goes through its times {other[-1] + 1} times, and the model's record "
            f"{own[-1] + 1} time(s). Give one record for all, or one for each, in the same order."
        )
    return own, other
