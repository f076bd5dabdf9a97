"""The controller that a user holds."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.dynamics.interface import Belief
from cnm_dask.inference.feedback.extent import Extent
from cnm_dask.inference.feedback.loop import Loop
from cnm_dask.inference.feedback.planner import Planner
from cnm_dask.inference.feedback.senses import Sense
from cnm_dask.inference.feedback.stamps import Stamps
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
    _stamps: Stamps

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
        self._stamps.reset()

    def __call__(self, snapshot: Any, *, applied: Any = None, time: Any = None) -> np.ndarray:
        """Give the inputs to apply until the next snapshot.

        Parameters
        ----------
        snapshot : array_like, xarray object or mapping
            The plant's present field, one of the record's steps after the last. With `sensors`, a
            value for each sensor, in the learned order or by name. NaN marks what is missing.
        applied : array_like or mapping, optional
            The inputs that really acted since the last call: all, or some by name. Default: those
            that it returned.
        time : date or float, optional
            The present, which is needed if the fit removed a cycle or trend. Default: the
            snapshot's time coordinate, or else a step after the last call. There is a warning if
            successive times are not a step apart.

        Returns
        -------
        numpy.ndarray
            A value for each input, in the order of the columns of `law`.
        """
        with np.errstate(over="ignore"):
            values = self._sense.parsed(snapshot)
        loop = self._loop or Loop(self._planner, self._prior)
        applied = self._planner.actuators.applied(applied, loop.inputs)
        time = self._stamps.cycle_time(snapshot, time)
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
        step = self._stamps.text(self._planner.step)
        horizon = self._stamps.text(self.horizon)
        return (
            f"A controller to {self._planner.goal.text}, with a step of {step} and a horizon of "
            f"{horizon}.\n"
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


def compared_costs(expected: xr.Dataset) -> str:
    """The change is named too, as it may be small beside the level of a signal."""
    cost = float(expected["cost"])
    uncontrolled = float(expected["uncontrolled_cost"])
    return (
        f"a step costs {cost:.4g} with control and {uncontrolled:.4g} without, a change of "
        f"{cost - uncontrolled:+.3g}"
    )
