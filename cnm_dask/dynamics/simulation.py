"""Paths as labelled datasets, and their fields."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import floor
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.interface import Dynamics, Observed, Path
from cnm_dask.dynamics.lazy import lazily
from cnm_dask.dynamics.monthly_stamps import months_after, months_per_step
from cnm_dask.errors import InputError, require_integer, require_positive, require_seed
from cnm_dask.pod.projection import as_chunked, superpose
from cnm_dask.runtime.spooling import driver_memory

log = logging.getLogger(__name__)

_LOADED_BYTES = 100_000_000
_MOST_STEPS, _MOST_MEMBERS, _MOST_MADE = 1e9, 100_000, 1e10
_BYTES_PER_STEP, _BYTES_PER_TASK = 48, 10_000  # of the time axis with its copies; of a chunk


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
        start: Observed | None = None,
        seed: int | None = 0,
    ) -> xr.Dataset:
        require_integer("members", members)
        elapsed, seed = self.times(duration, dt, members), drawn(seed)
        paths = [self.dynamics.sample(elapsed[-1], own, seed, start) for own in range(members)]
        return self.as_dataset(paths, elapsed, seed).assign_coords(self.time_coords(elapsed))

    def times(self, duration: Any, dt: Any, members: int) -> np.ndarray:
        """From 0 to `duration` inclusive. By default, as long as the longest trajectory."""
        duration, dt, step = self.clock.span(duration), self.clock.span(dt), self.pod.time_step
        if duration is None:
            duration = (np.bincount(self.pod["trajectory"].values).max() - 1) * step
        dt = step if dt is None else dt
        require_positive("duration", duration)
        require_positive("dt", dt)
        steps = duration / dt * (1 + 1e-12)
        if not 1 <= steps <= _MOST_STEPS:
            raise InputError(
                f"A duration of {duration:g} is {steps:.3g} steps of {dt:g}, and must be from 1 to "
                f"{_MOST_STEPS:.0e} steps. Give it in the record's time unit, or change `dt=`."
            )
        self._require_room(members, floor(steps) + 1, duration)
        return np.arange(floor(steps) + 1) * float(dt)

    def _require_room(self, members: int, steps: int, duration: float) -> None:
        """Refuse before the work what would fail during it, and say what a large request takes."""
        request, limit = f"{members:,} member(s) of {steps:,} steps", driver_memory()
        made = members * duration / self.pod.time_step
        if members > _MOST_MEMBERS or made > _MOST_MADE:
            raise InputError(
                f"{request} are past the limit of {_MOST_MEMBERS:,} members and {_MOST_MADE:.0e} "
                "of the model's own steps in all. Lower `members=` or the duration."
            )
        size = 8 * members * steps * self.dynamics.points.shape[1]
        held = _BYTES_PER_STEP * steps + _BYTES_PER_TASK * (members + size / 8e6)
        held += members * self.dynamics.held_bytes(duration)
        if held > limit:
            raise InputError(
                f"{request} need about {format_bytes(int(held))} of memory, and this process may "
                f"count on {format_bytes(limit)}. Lower `members=` or the duration."
            )
        if max(held, size) > 10 * _LOADED_BYTES:
            sizes = format_bytes(size), format_bytes(int(held))
            log.info("%s: %s of coefficients, made with about %s of memory.", request, *sizes)

    def time_coords(self, elapsed: np.ndarray, first_date: Any = None) -> dict[str, Any]:
        """The model's step is the record's mean one, but a monthly record gets whole months."""
        clock = self.clock if first_date is None else Clock(self.clock.unit, first_date)
        months = elapsed / self.pod.time_step * self._months
        if not self._months or np.abs(months - months.round()).max() > 0.25:
            return {"time": ("time", clock.stamps(elapsed), clock.attrs)}
        dates = months_after(clock.origin, months.round().astype(int), self.pod["time"].values)
        return {"time": ("time", dates), "lead": ("time", elapsed, lead_attrs(clock))}

    def as_dataset(self, paths: Sequence[Path], elapsed: np.ndarray, seed: int) -> xr.Dataset:
        import dask

        coefficients, labels = lazily(paths, self.dynamics.points, elapsed)
        if coefficients.nbytes <= _LOADED_BYTES:
            coefficients, labels = dask.compute(coefficients, labels, scheduler="synchronous")
        kept = self.dynamics.kept(paths)
        return xr.Dataset(
            {"coefficients": (("member", "time", "mode"), coefficients)},
            {
                "member": np.arange(len(paths)),
                "mode": np.arange(coefficients.shape[-1]),
                "label": (("member", "time"), labels),
                **kept.coords,
            },
            {"model_id": self.model_id, **kept.attrs, "random_state": seed},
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
        kept = [name for name in ("member", "time", "lead") if name in simulation.coords]
        weights = weights.assign_coords({name: simulation[name].variable for name in kept})
        return superposed(weights, stored, mean)

    @cached_property
    def _months(self) -> int:
        return months_per_step(self.pod["time"].values, self.pod["trajectory"].values)


def superposed(weights: xr.DataArray, stored: xr.Dataset, mean: xr.Dataset | None) -> xr.Dataset:
    """The last dimension of `weights` is the first of the stored fields."""
    fields = {name: superpose(weights, own, str(weights.dims[-1])) for name, own in stored.items()}
    for name, own in (mean or {}).items():
        fields[name].data = fields[name].data + as_chunked(own.variable)
    return xr.Dataset(fields)


def drawn(seed: int | None) -> int:
    """A fresh seed in place of None, so that any result says how to repeat it."""
    require_seed(seed)
    return int(np.random.default_rng().integers(2**63) if seed is None else seed)


def lead_attrs(clock: Clock) -> dict[str, str]:
    """Under the name `units`, xarray would decode leads in hours or days as durations."""
    return {"long_name": "lead time", "time_unit": clock.unit}
