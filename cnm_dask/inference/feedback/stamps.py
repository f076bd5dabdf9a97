"""The times at which a controller is called."""

import logging
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from cnm_dask.data.anomalies import cycle_times
from cnm_dask.errors import InputError
from cnm_dask.inference.feedback.fields import cycle_of
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Successive stamps may miss the model's step by this share, as months do.
_STEP_TOLERANCE = 0.1


class Stamps:
    """It remembers the last one, to warn once if the next is not a step later."""

    def __init__(self, run: Run) -> None:
        self._clock = run.clock
        self._step = run.time_step
        self._time_dim = run.source["time_dim"]
        self._has_cycle = len(cycle_of(run).terms) > 1
        # Otherwise the record's time is a count, of which a snapshot's coordinate knows nothing.
        self._is_stamped = run.source["is_stamped"] and not run.settings["dt"]
        self.reset()

    def reset(self) -> None:
        self._has_begun = False
        self._has_warned = False
        self._last = np.nan

    def text(self, duration: float) -> str:
        return f"{duration:.4g} {self._clock.unit}".rstrip()

    def cycle_time(self, snapshot: Any, time: Any) -> float | None:
        """That of the next call on the record's clock, if it is given and there is a cycle."""
        is_telling = self._is_stamped or self._has_cycle
        if time is None and is_telling and self._time_dim in getattr(snapshot, "coords", ()):
            time = snapshot[self._time_dim].values
        if time is None and self._has_cycle and not self._has_begun:
            raise InputError(
                "The fit removed a cycle or trend, so the controller must know when it begins. "
                "Give the first snapshot a time coordinate, or pass `time=`."
            )
        elapsed = np.nan if time is None else self._elapsed(time)
        interval = elapsed - self._last
        if abs(interval / self._step - 1) > _STEP_TOLERANCE and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Two successive snapshots are stamped %s apart, but the controller takes them to "
                "be the model's step of %s apart, and may do harm. Call it once for each step, "
                "with NaN for a lost snapshot, or `reset()` it for a new run.",
                self.text(interval),
                self.text(self._step),
            )
        self._has_begun = True
        self._last = elapsed
        return elapsed if self._has_cycle and time is not None else None

    def _elapsed(self, time: Any) -> float:
        """Without a cycle, a stamp that cannot be read does no harm, and gives NaN."""
        try:
            is_date = isinstance(time, str | datetime)
            stamp = np.ravel(pd.Timestamp(time).to_datetime64() if is_date else time)
            if stamp.size != 1 or pd.isna(stamp[0]):
                raise InputError(f"The snapshot's time must be one stamp, not {time!r}.")
            return float(cycle_times(stamp, self._clock)[0])
        except (InputError, TypeError, ValueError):
            if self._has_cycle:
                raise
            return np.nan
