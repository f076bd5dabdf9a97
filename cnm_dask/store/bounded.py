"""The group `/bounds`, and keeping lazy fields within it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import TERM, cycle_stamps, stored_cycle_at
from cnm_dask.data.clock import Clock
from cnm_dask.pod.bound_maps import Bounds, bounded_values
from cnm_dask.pod.projection import as_chunked, superpose

PARAMETER = "map_parameter"
PART = "cycle_part"
# An anomaly and its sum with the cycle are each rounded once. This leaves room to spare.
_ROUNDINGS = 4
# Keeps a time that lies on the border of two parts in the later one, in any unit of time.
_PHASE_ROUNDING = 1e-9


@dataclass(frozen=True)
class CycleParts:
    """The parts of a cycle that have a map each. A time belongs to the nearest centre."""

    period: float = 0.0
    centres: tuple[float, ...] = (0.0,)  # as phases from 0 to 1

    @classmethod
    def from_attrs(cls, attrs: dict[Any, Any]) -> Self:
        return cls(attrs["period"], tuple(attrs["centres"]))

    @property
    def attrs(self) -> dict[str, Any]:
        return {"period": self.period, "centres": list(self.centres)}

    def __len__(self) -> int:
        return len(self.centres)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The part of each time on the record's clock."""
        if len(self) == 1:
            return np.zeros(np.shape(times), np.intp)
        centres = np.array(self.centres)
        borders = (np.r_[centres[-1] - 1, centres] + np.r_[centres, centres[0] + 1]) / 2
        phases = (times / self.period + _PHASE_ROUNDING) % 1
        return (np.searchsorted(borders, phases) - 1) % len(self)


@dataclass(frozen=True)
class Ramp:
    """How much of its map a field gets at each lead: none at the start, and all in the end."""

    leads: list[float]
    strengths: list[float]

    @classmethod
    def from_attrs(cls, attrs: dict[Any, Any]) -> Self:
        return cls(attrs["ramp_leads"], attrs["ramp_strengths"])

    @property
    def attrs(self) -> dict[str, Any]:
        return {"ramp_leads": self.leads, "ramp_strengths": self.strengths}

    def at(self, leads: np.ndarray) -> np.ndarray:
        return np.interp(leads, self.leads, self.strengths)


def within_bounds(
    fields: xr.Dataset, stored: xr.Dataset, cycle: xr.Dataset, clock: Clock
) -> xr.Dataset:
    """Lazy sums of modes, with each variable that `/bounds` holds put through its maps.

    Bounds hold for the whole value, so any `cycle` is added for that, and then taken off again.
    """
    stamps = fields["time"].variable

    def along_time(values: np.ndarray, *more_dims: str) -> xr.Variable:
        values = values.reshape(stamps.shape + values.shape[1:])
        return xr.Variable((*stamps.dims, *more_dims), values)

    leads = np.ravel(fields["lead"]) if "lead" in fields.coords else clock.elapsed(np.ravel(stamps))
    times = leads
    if cycle:
        applied, times = stored_cycle_at(cycle, np.ravel(cycle_stamps(fields)), clock)
    parts = along_time(CycleParts.from_attrs(stored.attrs).at(times))
    fields = fields.copy()
    for name, maps in stored.items():
        strength = along_time(Ramp.from_attrs(maps.attrs).at(leads))
        field = fields[name].variable
        if cycle:
            terms = xr.DataArray(along_time(applied.at(times), TERM))
            removed = superpose(terms, cycle[name], TERM).variable
            mapped = _mapped(field + removed, maps, parts, strength) - removed
        else:
            mapped = _mapped(field, maps, parts, strength)
        fields[name] = fields[name].copy(deep=False, data=mapped.data)
    return fields


def _mapped(
    field: xr.Variable, maps: xr.DataArray, parts: xr.Variable, strength: xr.Variable
) -> xr.Variable:
    """`parts` and `strength` lie along the field's time."""
    import dask.array as da

    arguments = [field.data, field.dims, as_chunked(maps.variable), maps.dims]
    for variable in (parts, strength):
        chunks = tuple(field.chunksizes[dim] for dim in variable.dims)
        arguments += [da.from_array(variable.values, chunks), variable.dims]
    data = da.blockwise(
        _bounded_block,
        field.dims,
        *arguments,
        time_axes=[field.dims.index(dim) for dim in parts.dims],
        bounds=Bounds.from_attrs(maps.attrs),
        concatenate=True,
        meta=np.empty((0,) * field.ndim),
    )
    return field.copy(deep=False, data=data)


def _bounded_block(
    sums: np.ndarray,
    maps: np.ndarray,
    parts: np.ndarray,
    strength: np.ndarray,
    time_axes: list[int],
    bounds: Bounds,
) -> np.ndarray:
    outer = np.shape(sums)[: np.ndim(sums) - (maps.ndim - 2)]
    other_axes = [axis for axis in range(len(outer)) if axis not in time_axes]
    parts = np.broadcast_to(np.expand_dims(parts, other_axes), outer).ravel()
    strength = np.broadcast_to(np.expand_dims(strength, other_axes), outer).ravel()
    maps = maps.reshape(*maps.shape[:2], -1)
    table = np.reshape(sums, (len(parts), maps.shape[2]))
    return bounded_values(table, maps, parts, strength, bounds).reshape(np.shape(sums))


def onto_bounds(totals: xr.Dataset, anomalies: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    """Where anomaly plus cycle misses a bound by rounding alone, put it on that bound."""
    totals = totals.copy()
    for name in set(totals.data_vars) & set(stored.data_vars):
        bounds = Bounds.from_attrs(stored[name].attrs)
        values = totals[name].variable
        precision = _ROUNDINGS * float(np.finfo(np.result_type(values.dtype, np.float32)).eps)
        for bound in filter(np.isfinite, (bounds.lower, bounds.upper)):
            rounding = bounds.tolerance + precision * (abs(anomalies[name].variable) + abs(bound))
            values = values.where(~(abs(values - bound) <= rounding), bound)
        totals[name] = totals[name].copy(deep=False, data=values.astype(totals[name].dtype).data)
    return totals
