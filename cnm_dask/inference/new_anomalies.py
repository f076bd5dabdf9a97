"""What new snapshots lose before they are projected: the stored cycle, or their own."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import (
    TERM,
    Anomalies,
    anomalies_of,
    for_months,
    less_stored_cycle,
)
from cnm_dask.data.calendars import YEAR_DAYS, calendar_of
from cnm_dask.data.cycle import Cycle
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.inference.basis import in_blocks
from cnm_dask.pod.projection import as_chunked
from cnm_dask.settings import cycle_names
from cnm_dask.store.run import Run

# The mean of fewer snapshots holds over a fifth of an anomaly, even if they are independent.
_LEAST_SNAPSHOTS = 25
# A period within this share of a year is taken for the year, which each calendar has.
_PERIOD_TOLERANCE = 1e-3


def less_model_cycle(run: Run, snapshots: Snapshots) -> Snapshots:
    """The snapshots less the stored cycle, which other calendars take by the time of year."""
    calendars = {calendar_of(snapshots.timeline.stamps), calendar_of(run.pod["time"].values)}
    if run.cycle and len(calendars - {None}) > 1:
        _require_calendar_periods(run)
    return less_stored_cycle(snapshots, run.cycle, run.clock)


def less_own_cycle(run: Run, snapshots: Snapshots, in_season: bool) -> Snapshots:
    """The snapshots less their own mean, and a cycle and trend of the kind that the record lost.

    Those are fitted to all snapshots, as the record's were, also if only the season is kept.
    """
    months = run.settings.get("months")
    if not run.cycle:
        season = for_months(snapshots, months, drop=True)
        _require_enough(season)
        return _less_offset(season if in_season else snapshots, _mean_offset(run, season))

    _require_enough(snapshots)
    has_dates = calendar_of(snapshots.timeline.stamps) is not None
    settings = SimpleNamespace(
        remove_cycle=_periods_for(run, snapshots),
        harmonics=run.settings["harmonics"],
        detrend=run.settings["detrend"],
        months=months if in_season and has_dates else None,
    )
    try:
        return anomalies_of(snapshots, settings)
    except InputError as error:
        cause = str(error).partition(". ")[0]
        raise InputError(
            f"These snapshots cannot give their own cycle. {cause}. Give a longer dataset with "
            "times like the record's, or leave out `own_cycle=True`."
        ) from None


def _require_calendar_periods(run: Run) -> None:
    """Dates of another calendar tell the time of the year and of the day, and no other phase."""
    day = run.clock.span(np.timedelta64(1, "D"))
    year = day * YEAR_DAYS[str(calendar_of(run.pod["time"].values))]
    for period in cycle_names(run.settings["remove_cycle"]):
        if isinstance(period, str):
            continue
        is_annual = abs(period / year - 1) < _PERIOD_TOLERANCE
        divides_day = np.isclose(day / period, round(day / period))
        if not (is_annual or divides_day):
            raise InputError(
                f"These dates follow another calendar than the record's, so their place in the "
                f"stored cycle of {period:g} {run.clock.unit} is unknown. Remove their own cycle "
                "with `own_cycle=True`."
            )


def _periods_for(run: Run, snapshots: Snapshots) -> list[str | float] | None:
    """The setting `remove_cycle`, with any numbers in the snapshots' unit of time."""
    clocks = (snapshots.timeline.clock, run.clock)
    periods = cycle_names(run.settings["remove_cycle"])
    factor = 1.0
    if all(clock.origin is not None for clock in clocks):
        new_day, day = (clock.span(np.timedelta64(1, "D")) for clock in clocks)
        factor = new_day / day
    elif periods and len({clock.unit for clock in clocks} - {""}) > 1:
        raise InputError(
            f"These snapshots count time in {clocks[0].unit}, and the record in {clocks[1].unit}. "
            "Give them stamps like the record's."
        )
    return [period if isinstance(period, str) else factor * period for period in periods] or None


def _require_enough(snapshots: Snapshots) -> None:
    if snapshots.count < _LEAST_SNAPSHOTS:
        raise InputError(
            f"{snapshots.count} snapshot(s) cannot give their own mean, which takes "
            f"{_LEAST_SNAPSHOTS} at least. Give more, or leave out `own_cycle=True`."
        )


def _mean_offset(run: Run, snapshots: Snapshots) -> xr.Dataset:
    """The snapshots' mean less the record's, lazily, as the amplitude of a constant term."""
    import dask.array as da

    offsets = {}
    for field in snapshots.fields:
        values = da.concatenate([in_blocks(part, field, snapshots) for part in field.parts])
        counts = (~np.isnan(values)).sum(axis=0)
        mean = da.nansum(values, axis=0, dtype=float) / da.maximum(counts, 1)
        offset = mean - as_chunked(run.mean[field.name].variable)
        offsets[field.name] = ((TERM, *field.dims), offset[None])
    return xr.Dataset(offsets)


def _less_offset(snapshots: Snapshots, offset: xr.Dataset) -> Anomalies:
    timeline = snapshots.timeline
    return Anomalies(
        **vars(snapshots),
        whole=timeline,
        kept=np.ones(snapshots.count, bool),
        cycle=Cycle(0.0, 0),
        times=timeline.elapsed,
        amplitudes=offset,
    )
