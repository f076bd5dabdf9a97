"""From what a controller is given at each step to the coefficients of the stored modes."""

import logging
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.dynamics.interface import Belief
from cnm_dask.errors import InputError
from cnm_dask.inference.estimate import learned_sensors, tracker_of
from cnm_dask.inference.feedback.fields import Grids, cycle_of
from cnm_dask.inference.feedback.reading import reading_values
from cnm_dask.inference.sensor_names import from_text
from cnm_dask.runtime.spooling import driver_memory
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# The modes may take this share of the memory, as they are held three times while they are read.
_MEMORY_SHARE = 0.25
# In a snapshot with gaps, the model's expectation has this weight at the missing points. It decides
# the patterns that lie almost wholly in the gaps, and hardly moves the others.
_EXPECTATION_WEIGHT = 0.01
# Readings may be further apart or closer than the model's steps by this share.
_STEP_TOLERANCE = 0.01
# A plant that has been calmed makes coarse sensors repeat. So one that repeats is reported only if
# it should read otherwise by this share of its learned spread.
_STUCK_GAP = 0.5


@dataclass(frozen=True)
class Sight:
    coefficients: np.ndarray
    covariance: np.ndarray | None = None  # of their errors, unless they are exact
    outside: float = 0.0  # the squared length of what lies outside the stored modes


class Sense(Protocol):
    error_covariance: np.ndarray | None  # the usual one

    def reset(self) -> None: ...

    def parsed(self, given: Any) -> np.ndarray:
        """As a vector, with NaN for what is missing. This alone raises, and changes nothing."""

    def __call__(self, values: np.ndarray, applied: np.ndarray, expected: Belief) -> Sight | None:
        """What these values show, if anything."""


class FieldSense:
    """Projects whole snapshots.

    A field is one vector of all variables, without the masked points. Each value is multiplied by
    the root of its weight, so that the record's inner product is the plain one.
    """

    error_covariance: np.ndarray | None = None

    def __init__(self, run: Run) -> None:
        size = 8 * run.stored_modes * sum(mean.size for mean in run.mean.values())
        if size > _MEMORY_SHARE * driver_memory():
            raise InputError(
                f"To project each snapshot, the controller would hold {format_bytes(size)} of "
                "modes, too much for this process. Let it take readings instead (`learn_sensors`, "
                "and then `sensors=`), or fit with a smaller `n_modes=`."
            )
        self._cycle = cycle_of(run)
        self._grids = Grids.of(run)
        means = [run.mean[name].variable for name in run.source["fields"]]
        metrics = [
            run.weights[name].variable if run.weights else 1.0 for name in run.source["fields"]
        ]
        pairs = zip(means, metrics, strict=True)
        weights = np.concatenate([np.ravel(mean.notnull() * metric) for mean, metric in pairs])
        self._is_used = weights > 0
        self._roots = np.sqrt(weights[self._is_used])

        def vectors(group: xr.Dataset, count: int) -> np.ndarray:
            return self._vectors([group[name].values for name in run.source["fields"]], count)

        self._modes = vectors(run.modes, run.stored_modes)
        # The terms of the cycle times these are the field without a fluctuation.
        self._levels = vectors(run.mean, 1)
        if run.cycle:
            cycle = vectors(run.cycle, len(self._cycle.terms))
            self._levels = np.vstack([self._levels + cycle[0], cycle[1:]])
        self.reset()

    def reset(self) -> None:
        self._has_warned = False

    def parsed(self, given: Any) -> np.ndarray:
        return self._vectors(self._grids.arrays(given, "The snapshot"), 1)[0]

    def __call__(self, values: np.ndarray, applied: np.ndarray, expected: Belief) -> Sight | None:
        fluctuation = values - self._cycle.at(np.array([expected.time]))[0] @ self._levels
        is_missing = ~np.isfinite(fluctuation)
        if not is_missing.any():
            coefficients = self._modes @ fluctuation
            return Sight(
                coefficients, None, fluctuation @ fluctuation - coefficients @ coefficients
            )
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "A snapshot has missing values. The model's expectation stands in for them."
            )
        if is_missing.all():
            return None
        surprise = np.where(is_missing, 0.0, fluctuation - expected.coefficients @ self._modes)
        in_gaps = self._modes[:, is_missing]
        hidden = in_gaps @ in_gaps.T
        inverse = np.linalg.inv(np.eye(len(hidden)) - (1 - _EXPECTATION_WEIGHT) * hidden)
        # So much of the expectation's error remains.
        remaining = (_EXPECTATION_WEIGHT * inverse @ hidden)[:, : len(expected.covariance)]
        coefficients = expected.coefficients + inverse @ (self._modes @ surprise)
        return Sight(coefficients, remaining @ expected.covariance @ remaining.T)

    def _vectors(self, arrays: list[np.ndarray], count: int) -> np.ndarray:
        """Of so many fields, from each variable's values in all of them."""
        table = np.hstack([array.reshape(count, -1) for array in arrays], dtype=float)
        table = table.compress(self._is_used, axis=1)
        table *= self._roots
        return table


class SensorSense:
    """Estimates the state from the readings so far."""

    error_covariance: np.ndarray | None

    def __init__(self, run: Run, name: str, seed: int) -> None:
        group = learned_sensors(run, name)
        if abs(group.attrs["step"] / run.time_step - 1) > _STEP_TOLERANCE:
            raise InputError(
                f"The sensors {name!r} were learned from readings {group.attrs['step']:.4g} apart, "
                f"and the controller takes one every {run.time_step:.4g}. Learn them from one "
                "reading for each snapshot."
            )
        self._sensors = from_text(group.attrs["sources"])
        self._tracker = tracker_of(run, name, seed)
        modes = run.stored_modes
        self._usual = self._tracker.model.covariance(smooth=False)[:modes, :modes]
        self.error_covariance = self._usual
        self.reset()

    def reset(self) -> None:
        self._tracker.reset()
        self._has_warned = np.zeros(len(self._sensors), bool)

    def parsed(self, given: Any) -> np.ndarray:
        return reading_values(given, self._sensors)

    def __call__(self, values: np.ndarray, applied: np.ndarray, expected: Belief) -> Sight | None:
        modes = len(self._usual)
        coefficients = self._tracker.update(values, applied, expected.time)[:modes]
        self._warn_of_faults(values)
        usual = self._usual.diagonal()
        excess = np.sqrt(self._tracker.variance[:modes] / np.where(usual > 0, usual, 1.0))
        return Sight(coefficients, self._usual * np.outer(excess, excess))

    def _warn_of_faults(self, values: np.ndarray) -> None:
        listener = self._tracker.listener
        faults = {
            "gave no reading": ~np.isfinite(values),
            "is stuck": listener.stuck_gap > _STUCK_GAP,
            "reads far from anything recorded": listener.screen.far > 0,
        }
        for fault, has_it in faults.items():
            for sensor in np.flatnonzero(has_it & ~self._has_warned):
                self._has_warned[sensor] = True
                log.warning(
                    "The sensor %s %s. Check it and the plant.", self._sensors[sensor].name, fault
                )
