"""Paths as labelled datasets, and their fields.

A path's time counts from 0. Its stamps are dates from the record's first one, or from the last of
the snapshots that it starts after. If the record has plain numbers, they count from 0 too. Two
further coordinates say what the stamps cannot, and follow a selection of times into the fields:
`lead` is the path's time, and `cycle_time` is the record's, which gives the phase of a cycle.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.anomalies import CYCLE_TIME
from cnm_dask.data.clock import Clock
from cnm_dask.data.input_series import Steps, acting_means
from cnm_dask.dynamics.interface import Dynamics, DynamicsWithInputs, Observed, Path
from cnm_dask.dynamics.lazy import lazily
from cnm_dask.dynamics.monthly_stamps import months_after, months_per_step
from cnm_dask.errors import (
    InputError,
    require_members,
    require_model_steps,
    require_positive,
    require_seed,
    require_steps,
)
from cnm_dask.pod.projection import as_chunked, superpose
from cnm_dask.runtime.spooling import driver_memory

log = logging.getLogger(__name__)

# Coefficients up to this size are computed at once, which is handier. Larger ones stay lazy.
_LOADED_BYTES = 100_000_000
# From this size on, the user is told what a request takes.
_NOTABLE_BYTES = 1_000_000_000
# For the estimate of memory: the time axis with its copies, and the tasks of one chunk.
_BYTES_PER_STEP = 48
_BYTES_PER_TASK = 10_000
_BYTES_PER_CHUNK = 8e6
_BYTES_PER_INPUT = 24  # at each step of each member: as given, stacked, and in the result
# Keeps the last step of a duration that is a whole number of steps, up to rounding.
_ROUNDING = 1e-12
# Times within this share of a month of whole months are stamped as those.
_MONTH_SLACK = 0.25
# Stamps that give a path's time back to this share of a step need no `lead` beside them.
_STAMP_ACCURACY = 1e-6


@dataclass(frozen=True)
class Start(Observed):
    """What a simulation goes on from."""

    date: Any = None  # of the last snapshot, if it has one


@dataclass(frozen=True)
class Simulator:
    """Dynamics, with the record's group `/pod` for its times and the model's id."""

    dynamics: Dynamics
    pod: xr.Dataset
    clock: Clock
    model_id: str

    def simulate(
        self,
        duration: Any = None,
        members: int = 1,
        dt: Any = None,
        start: Start | None = None,
        seed: int | None = 0,
        inputs: np.ndarray | None = None,
        first_stamp: Any = None,
    ) -> xr.Dataset:
        """`inputs` has a row for each of the model's steps. Without it, the recorded ones act.

        `first_stamp` is when a path without `start` begins, if not at the usual time.
        """
        elapsed = self.times(duration, dt, members)
        seed = drawn(seed)
        # All members share the stamps, and so the season.
        time = self._first_time if start is None or start.time is None else start.time
        date = None if start is None or self.clock.origin is None else start.date
        coords = self.time_coords(elapsed, date)
        if first_stamp is not None:
            time = float(self.clock.elapsed(np.array([first_stamp]))[0])
            coords = self._time_coords_from(elapsed, first_stamp)
        coords |= self._cycle_coords(xr.Variable("time", elapsed), time)
        dynamics = self.driven_by(inputs)
        paths = [
            dynamics.sample(elapsed[-1], member, seed, start, time=time)
            for member in range(members)
        ]
        simulation = self.as_dataset(paths, elapsed, seed).assign_coords(coords)
        if inputs is None and isinstance(dynamics, DynamicsWithInputs):
            steps = self.steps_in(elapsed[-1])
            inputs = np.stack([dynamics.inputs_of(member, steps) for member in range(members)])
        past = None if start is None else start.inputs
        return self.with_inputs(simulation, elapsed, inputs, past)

    def driven_by(self, inputs: np.ndarray | None) -> Dynamics:
        """The dynamics, under these inputs if there are any."""
        if inputs is None:
            return self.dynamics
        assert isinstance(self.dynamics, DynamicsWithInputs)
        return self.dynamics.with_inputs(inputs, warn=True)

    def steps_in(self, duration: float) -> int:
        """How many of the model's steps it takes to get so far."""
        return max(1, ceil(duration / self.pod.time_step - _STAMP_ACCURACY))

    def with_inputs(
        self,
        result: xr.Dataset,
        elapsed: np.ndarray,
        inputs: np.ndarray | None,
        past: np.ndarray | None,
    ) -> xr.Dataset:
        """The result with what acted up to each of its times, if the model has inputs.

        `inputs` is (step, input), or has `member` in front. `past` is what acted up to time 0.
        """
        if inputs is None:
            return result
        by_member = inputs if inputs.ndim == 3 else inputs[None]
        if (by_member == by_member[0]).all():
            by_member = by_member[:1]
        times = np.arange(1, by_member.shape[1] + 1) * self.pod.time_step
        steps = Steps(elapsed[:-1], elapsed[1:], self.clock, np.zeros(len(elapsed) - 1, bool))
        are_model_steps = np.array_equal(times, steps.ends)
        values = np.empty((len(by_member), len(elapsed), by_member.shape[2]))
        for member, rows in enumerate(by_member):
            values[member, 0] = rows[0] if past is None else past[-1]
            values[member, 1:] = (
                rows if are_model_steps else acting_means(times, rows, steps, self.pod.time_step)
            )
        names = self.dynamics.training.inputs["input"].values
        array = xr.DataArray(values, {"input": names}, ("member", "time", "input"))
        array.attrs["long_name"] = "what acted up to this time"
        return result.assign(inputs=array if len(values) > 1 else array[0])

    def times(self, duration: Any, dt: Any, members: int) -> np.ndarray:
        """From 0 to `duration` inclusive. By default, as long as the longest trajectory."""
        require_members(members)
        step = self.pod.time_step
        duration = self.clock.span(duration)
        if duration is None:
            duration = (np.bincount(self.pod["trajectory"].values).max() - 1) * step
        dt = step if dt is None else self.clock.span(dt)
        require_positive("dt", dt)
        require_steps("duration", duration, dt)
        steps = duration / dt * (1 + _ROUNDING)
        if steps < 1:
            raise InputError(
                f"A duration of {duration:g} is only {steps:.3g} steps of {dt:g}. Give it in the "
                "record's time unit, or change `dt=`."
            )
        self._require_room(members, floor(steps) + 1, duration)
        return np.arange(floor(steps) + 1) * float(dt)

    def _require_room(self, members: int, steps: int, duration: float) -> None:
        """Refuse before the work what would fail during it, and say what a large request takes."""
        request = f"{members:,} member(s) of {steps:,} steps"
        model_steps = members * duration / self.pod.time_step
        require_model_steps(f"A run of {request}", model_steps, "Lower `members=` or the duration.")
        size = 8 * members * steps * self.dynamics.points.shape[1]
        held = _BYTES_PER_STEP * steps + _BYTES_PER_TASK * (members + size / _BYTES_PER_CHUNK)
        held += members * self.dynamics.held_bytes(duration)
        held += _BYTES_PER_INPUT * model_steps * self.dynamics.training.inputs.sizes.get("input", 0)
        limit = driver_memory()
        if held > limit:
            raise InputError(
                f"{request} need about {format_bytes(int(held))} of memory, and this process may "
                f"count on {format_bytes(limit)}. Lower `members=` or the duration."
            )
        if max(held, size) > _NOTABLE_BYTES:
            log.info(
                "%s: %s of coefficients, made with about %s of memory.",
                request,
                format_bytes(size),
                format_bytes(int(held)),
            )

    def time_coords(self, elapsed: np.ndarray, first_date: Any = None) -> dict[str, Any]:
        """The stamps, from the record's first date by default, and `lead` if they do not tell it.

        The model's step is the record's mean one, but a monthly record gets whole months.
        """
        clock = self.clock if first_date is None else Clock(self.clock.unit, first_date)
        lead = {"lead": ("time", elapsed, lead_attrs(clock))}
        months = self._whole_months(elapsed)
        if months is not None:
            dates = months_after(clock.origin, months, self.pod["time"].values)
            return {"time": ("time", dates)} | lead
        stamps = clock.stamps(elapsed)
        coords = {"time": ("time", stamps, clock.attrs)}
        if first_date is not None:
            return coords | lead
        misread = np.abs(clock.elapsed(stamps) - elapsed).max()
        return coords | lead if misread > _STAMP_ACCURACY * elapsed[1] else coords

    def _time_coords_from(self, elapsed: np.ndarray, first_stamp: Any) -> dict[str, Any]:
        if self.clock.origin is not None:
            return self.time_coords(elapsed, first_stamp)
        return {
            "time": ("time", first_stamp + elapsed, self.clock.attrs),
            "lead": ("time", elapsed, lead_attrs(self.clock)),
        }

    def _whole_months(self, elapsed: np.ndarray) -> np.ndarray | None:
        """The months since the start, if the record's steps and these are whole months."""
        if not self._months:
            return None
        months = elapsed / self.pod.time_step * self._months
        whole = months.round().astype(int)
        is_whole = np.abs(months - whole).max() <= _MONTH_SLACK and np.diff(whole).all()
        return whole if is_whole else None

    def _cycle_coords(self, elapsed: xr.Variable, time: float) -> dict[str, Any]:
        """The record's time along a path that begins at `time`, if the stamps lose its phase."""
        settings = self.dynamics.training.settings
        has_cycle = settings.get("remove_cycle") is not None or settings.get("detrend")
        if not has_cycle or self.clock.origin is not None or time == self._first_time == 0:
            return {}
        attrs = {"long_name": "time in the record's cycle", "time_unit": self.clock.unit}
        return {CYCLE_TIME: (elapsed.dims, time + elapsed.values, attrs)}

    def as_dataset(self, paths: Sequence[Path], elapsed: np.ndarray, seed: int) -> xr.Dataset:
        """The paths at the times `elapsed`, as yet without stamps."""
        import dask

        coefficients, labels = lazily(paths, self.dynamics.points, elapsed)
        if coefficients.nbytes <= _LOADED_BYTES:
            coefficients, labels = dask.compute(coefficients, labels, scheduler="synchronous")
        for_fields = self.dynamics.kept(paths)
        return xr.Dataset(
            {"coefficients": (("member", "time", "mode"), coefficients)},
            {
                "member": np.arange(len(paths)),
                "mode": np.arange(coefficients.shape[-1]),
                "label": (("member", "time"), labels),
                **for_fields.coords,
            },
            {"model_id": self.model_id, **for_fields.attrs, "random_state": seed},
        )

    def fields(self, simulation: Any, stored: xr.Dataset, mean: xr.Dataset | None) -> xr.Dataset:
        """Lazy fields (member, time, ...): the path's weights times `stored`, plus any `mean`."""
        if not isinstance(simulation, xr.Dataset) or "time" not in simulation.coords:
            raise InputError(
                "reconstruct takes the Dataset that simulate or forecast returned, or a selection "
                "of its members and times. Reconstruct first and average afterwards, or use "
                "inverse_transform."
            )
        if simulation.attrs.get("model_id") != self.model_id:
            raise InputError("This simulation comes from another model. Reconstruct it with that.")
        if "lead" in simulation.coords:
            elapsed = np.atleast_1d(simulation["lead"].values)
        else:
            elapsed = self.clock.elapsed(np.atleast_1d(simulation["time"].values))
        if not elapsed.size:
            raise InputError("Select times within the simulated span, or simulate for longer.")
        weights = self.dynamics.weights_of(simulation, elapsed)
        carried = ("member", "time", "lead", CYCLE_TIME)
        coords = {name: simulation[name].variable for name in carried if name in simulation.coords}
        if "lead" not in coords and CYCLE_TIME not in coords:
            # The simulations in older stores have neither, and begin as the record did.
            coords |= self._cycle_coords(coords["time"], self._first_time)
        weights = weights.assign_coords(coords)
        fields = superposed(weights, stored, mean)
        kept = [name for name in ("input", "inputs") if name in simulation.variables]
        # As a coordinate, the inputs are left alone by whatever works on each field.
        return fields.assign_coords({name: simulation[name].variable for name in kept})

    @property
    def _first_time(self) -> float:
        """When the record begins, on its clock."""
        return float(self.pod["elapsed"][0])

    @cached_property
    def _months(self) -> int:
        return months_per_step(self.pod["time"].values, self.pod["trajectory"].values)


def superposed(weights: xr.DataArray, stored: xr.Dataset, mean: xr.Dataset | None) -> xr.Dataset:
    """The last dimension of `weights` is the first of the stored fields."""
    dim = str(weights.dims[-1])
    fields = {name: superpose(weights, stack, dim) for name, stack in stored.items()}
    for name, mean_field in (mean or {}).items():
        fields[name].data = fields[name].data + as_chunked(mean_field.variable)
    return xr.Dataset(fields)


def drawn(seed: int | None) -> int:
    """A fresh seed in place of None, so that any result says how to repeat it."""
    require_seed(seed)
    return int(np.random.default_rng().integers(2**63) if seed is None else seed)


def lead_attrs(clock: Clock) -> dict[str, str]:
    """Under the name `units`, xarray would decode leads in hours or days as durations."""
    return {"long_name": "lead time", "time_unit": clock.unit}
