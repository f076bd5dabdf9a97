"""The controller that a user holds."""

import logging
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.anomalies import cycle_times
from cnm_dask.data.clock import Clock
from cnm_dask.data.input_labels import in_column_order
from cnm_dask.dynamics.interface import Belief
from cnm_dask.errors import InputError
from cnm_dask.inference.feedback.extent import Extent
from cnm_dask.inference.feedback.fields import as_floats
from cnm_dask.inference.feedback.loop import Loop
from cnm_dask.inference.feedback.planner import Planner
from cnm_dask.inference.feedback.senses import Sense
from cnm_dask.inference.projecting import MOST_REMOTENESS

log = logging.getLogger(__name__)

# A state this remote is a fault, such as a mark for missing values, or an unseen run that blew up.
_ABSURD_REMOTENESS = 1e6


@dataclass(eq=False, repr=False)
class Controller:
    """Feedback on one plant. `CNM.controller` makes it, and describes its use."""

    expected: xr.Dataset
    law: pd.DataFrame
    _planner: Planner
    _sense: Sense
    _prior: Belief
    _extent: Extent
    _clock: Clock
    _time_dim: str

    def __post_init__(self) -> None:
        self.reset()

    @property
    def horizon(self) -> float:
        """How far it plans ahead, in the record's time unit."""
        return self._planner.steps * self._planner.step

    def reset(self) -> None:
        """Forget the plant's past, as before the first call."""
        self.remoteness = np.nan
        self._loop: Loop | None = None
        self._has_warned = False
        self._sense.reset()

    def __call__(self, snapshot: Any, *, applied: Any = None, time: Any = None) -> np.ndarray:
        """Give the inputs to apply until the next snapshot.

        Parameters
        ----------
        snapshot : array_like, xarray object or mapping
            The plant's present field, one of the record's steps after the last. With `sensors`, a
            value for each sensor, in the learned order or by name. NaN marks what is missing.
        applied : array_like, optional
            The inputs that really acted since the last call. Default: those that it returned.
        time : date or float, optional
            The present, which matters only if the fit removed a cycle or trend. Default: the
            snapshot's time coordinate, or else a step after the last call.

        Returns
        -------
        numpy.ndarray
            A value for each input, in the order of the columns of `law`.
        """
        with np.errstate(over="ignore"):
            values = self._sense.parsed(snapshot)
        time = self._time_of(snapshot, time)
        loop = self._loop or Loop(self._planner, self._prior)
        applied = self._applied(applied, loop.inputs)
        if time is not None:
            loop.belief = loop.belief.at(time - self._planner.step)
        loop.advance(applied)
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._extent.remoteness(loop.belief.coefficients) < _ABSURD_REMOTENESS:
                loop = Loop(self._planner, self._prior.at(loop.belief.time))
            self._observe(loop, values, applied)
        self._loop = loop
        return loop.decide()

    def __repr__(self) -> str:
        horizon = f"{self.horizon:.4g} {self._clock.unit}".rstrip()
        return (
            f"A controller to {self._planner.goal.text}, with a horizon of {horizon}.\n"
            f"On the model, {compared_costs(self.expected)}.\n"
            "That is the model's own opinion, and the plant may well do worse."
        )

    def _observe(self, loop: Loop, values: np.ndarray, applied: np.ndarray) -> None:
        sight = self._sense(values, applied, loop.belief)
        if sight is None:
            return
        self.remoteness = self._extent.remoteness(sight.coefficients, sight.outside)
        if self.remoteness < _ABSURD_REMOTENESS:
            loop.observe(sight.coefficients, sight.covariance)
        if not (self.remoteness <= MOST_REMOTENESS or self._has_warned):
            self._has_warned = True
            log.warning(
                "The plant has left the recorded states: it lies %.3g times as far from any "
                "centroid as the record ever did. The model may mislead the controller there. "
                "Record such states, and fit again.",
                self.remoteness,
            )

    def _applied(self, applied: Any, chosen: np.ndarray) -> np.ndarray:
        if applied is None:
            return chosen
        applied = in_column_order(applied, list(self.law.columns), "`applied=`")
        values = as_floats(applied, "`applied=`").ravel()
        if len(values) not in (1, len(chosen)):
            raise InputError(f"`applied=` needs a value for each of {', '.join(self.law.columns)}.")
        return np.where(np.isfinite(values), values, chosen)

    def _time_of(self, snapshot: Any, time: Any) -> float | None:
        """On the record's clock, if it matters and is given."""
        if len(self._planner.goal.cycle.terms) == 1:
            return None
        if time is None and self._time_dim in getattr(snapshot, "coords", ()):
            time = snapshot[self._time_dim].values
        if time is None and self._loop is None:
            raise InputError(
                "The fit removed a cycle or trend, so the controller must know when it begins. "
                "Give the first snapshot a time coordinate, or pass `time=`."
            )
        if time is None:
            return None
        stamp = pd.Timestamp(time).to_datetime64() if isinstance(time, str | datetime) else time
        if np.size(stamp) != 1 or pd.isna(np.ravel(stamp)[0]):
            raise InputError(f"The snapshot's time must be one stamp, not {time!r}.")
        return float(cycle_times(np.ravel(stamp), self._clock)[0])


def compared_costs(expected: xr.Dataset) -> str:
    """The change is named too, as it may be small beside the level of a signal."""
    cost = float(expected["cost"])
    uncontrolled = float(expected["uncontrolled_cost"])
    return (
        f"a step costs {cost:.4g} with control and {uncontrolled:.4g} without, a change of "
        f"{cost - uncontrolled:+.3g}"
    )
