"""How a source is read, without fitting anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from cnm_dask.data.input_sources import open_records
from cnm_dask.data.prepare import Excerpt, prepare_records
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.docstrings import documented
from cnm_dask.settings import DataSettings

# The lengths of more trajectories would not fit on a line, so only their range is given.
_MOST_LISTED = 8
# One long name must not push all the reasons off the screen.
_WIDEST_NAME_COLUMN = 24
# Steps that differ by less than this share print alike with six digits.
_STEP_TOLERANCE = 1e-6
_FIRST_KINDS = {"state": 0, "input": 1}


@documented
def inspect(
    data: Any,
    *,
    variables: str | Sequence[str] | None = None,
    time_dim: str | int | None = None,
    ensemble_dim: str | None = None,
    dt: float | None = None,
    start: Any = None,
    stop: Any = None,
    stride: int = 1,
    subset: Any = None,
    inputs: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> "Reading":
    """Show how a fit would read a source. Only headers, stamps, inputs and a few samples are read.

    Parameters
    ----------
    {data, variables, time_dim, ensemble_dim, dt, start, stop, stride, subset, inputs}
    {storage_options}

    Returns
    -------
    Reading
        It prints as a table. Its `variables` are the names of the state. Its `roles` are a
        DataFrame with the `role` and the `reason` of each variable, column and dimension. It also
        has the numbers `snapshots`, `values_per_snapshot`, `trajectories` and `time_step`.

    Examples
    --------
    >>> import pandas as pd, cnm_dask as cnm
    >>> table = pd.DataFrame({"time": [0, 0.5, 1], "step": [0, 50, 100], "lift": [0.3, 0.1, 0.2]})
    >>> reading = cnm.inspect(table)
    >>> reading.variables, reading.roles.role["step"], reading.time_step
    (['lift'], 'counter', 0.5)
    """
    settings = DataSettings(
        variables=variables,
        time_dim=time_dim,
        ensemble_dim=ensemble_dim,
        dt=dt,
        start=start,
        stop=stop,
        stride=stride,
        subset=subset,
        inputs=inputs,
    )
    settings._check()
    records, input_names = open_records(data, settings, storage_options)
    return Reading(prepare_records(records, Excerpt.of(settings, input_names)))


@dataclass(frozen=True, repr=False)
class Reading:
    """How a source is read. `inspect` describes its attributes."""

    _record: Snapshots

    @property
    def variables(self) -> list[str]:
        return [field.source_name for field in self._record.fields]

    @property
    def roles(self) -> pd.DataFrame:
        roles = self._record.roles
        return pd.DataFrame(list(map(tuple, roles.values())), list(roles), ["role", "reason"])

    @property
    def snapshots(self) -> int:
        return self._record.count

    @property
    def values_per_snapshot(self) -> int:
        return self._record.size

    @property
    def trajectories(self) -> int:
        return int(self._record.timeline.trajectory[-1]) + 1

    @property
    def time_step(self) -> float:
        return self._record.timeline.step

    def rows(self) -> list[tuple[str, str]]:
        """Headings, each with its text."""
        size = format_bytes(self._record.nbytes)
        return [
            *_under_heading("Roles", self._role_lines()),
            *_under_heading("Grid", self._grid_lines()),
            *_under_heading("Inputs", self._input_lines()),
            ("Time", self._time()),
            ("Trajectories", self._trajectories()),
            ("Size", f"{self.snapshots} snapshots of {self.values_per_snapshot} values, {size}"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{heading:<12} {text}" for heading, text in self.rows())

    def _role_lines(self) -> list[str]:
        """A line for each name, with those of the state first and its inputs next."""
        roles = self._record.roles
        names = sorted(
            roles, key=lambda name: _FIRST_KINDS.get(roles[name].kind, len(_FIRST_KINDS))
        )
        width = min(_WIDEST_NAME_COLUMN, max(map(len, names)))
        return [f"{name:<{width}}  {roles[name].kind:<8}  {roles[name].reason}" for name in names]

    def _grid_lines(self) -> list[str]:
        """A line for each grid, with the variables that lie on it."""
        grids: dict[str, list[str]] = {}
        for field in self._record.fields:
            axes = " x ".join(_axis(field, dim) for dim in field.dims)
            grids.setdefault(axes or "one value", []).append(field.source_name)
        return [f"{', '.join(names)}: {axes}" for axes, names in grids.items()]

    def _input_lines(self) -> list[str]:
        """A line for each input, with its range."""
        if self._record.inputs is None:
            return []
        lines = []
        for name, values in self._record.inputs.to_pandas().items():
            missing = f", and no value at {values.isna().sum()} snapshots" if values.hasnans else ""
            lines.append(f"{name}: {values.min():.6g} to {values.max():.6g}{missing}")
        return lines

    def _time(self) -> str:
        timeline = self._record.timeline
        if not timeline.is_stamped:
            return "There are no stamps, so time counts in steps. Set `dt=` to change that."
        steps = np.diff(timeline.elapsed)[np.diff(timeline.trajectory) == 0]
        is_uneven = len(steps) and np.ptp(steps) > _STEP_TOLERANCE * steps.max()
        span = f"{steps.min():.6g} to {steps.max():.6g}" if is_uneven else f"{timeline.step:.6g}"
        first = _stamp(timeline.stamps[0])
        last = _stamp(timeline.stamps[-1])
        return f"from {first} to {last}, in steps of {span} {timeline.clock.unit}".rstrip()

    def _trajectories(self) -> str:
        lengths = np.bincount(self._record.timeline.trajectory)
        if np.ptp(lengths) and len(lengths) <= _MOST_LISTED:
            return f"{len(lengths)}, of {', '.join(map(str, lengths))} snapshots"
        span = f"{lengths.min()} to {lengths.max()}" if np.ptp(lengths) else lengths[0]
        return f"{len(lengths)}, of {span} snapshots"


def _under_heading(heading: str, lines: list[str]) -> list[tuple[str, str]]:
    return [(heading if number == 0 else "", line) for number, line in enumerate(lines)]


def _axis(field: Field, dim: str) -> str:
    text = f"{field.parts[0].sizes[dim]} {dim}"
    ticks = field.coords.get(dim)
    if ticks is None or ticks.ndim != 1 or ticks.dtype.kind not in "fiu":
        return text
    ends = f"{ticks.values[0]:.6g} to {ticks.values[-1]:.6g} {ticks.attrs.get('units', '')}"
    return f"{text} ({ends.rstrip()})"


def _stamp(stamp: Any) -> str:
    if isinstance(stamp, np.datetime64):
        return np.datetime_as_string(stamp, "auto")
    if isinstance(stamp, np.timedelta64):
        return str(pd.Timedelta(stamp))
    return f"{stamp:.10g}" if isinstance(stamp, np.number) else str(stamp)
