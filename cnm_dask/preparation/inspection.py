"""How a source is read, without fitting anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.sources import open_sources
from cnm_dask.docstrings import documented
from cnm_dask.settings import DataSettings

_MOST_LISTED = 8  # trajectories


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
    storage_options: dict[str, Any] | None = None,
) -> "Reading":
    """Show how a fit would read a source. Only headers, stamps and a few samples are read.

    Parameters
    ----------
    {data, variables, time_dim, ensemble_dim, dt, start, stop, stride, storage_options}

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
    settings = DataSettings(variables=variables, time_dim=time_dim, ensemble_dim=ensemble_dim)
    settings.dt, settings.start, settings.stop, settings.stride = dt, start, stop, stride
    settings._check()
    sources = open_sources(data, time_dim, storage_options)
    return Reading(prepare(sources, Excerpt.of(settings)))


@dataclass(frozen=True, repr=False)
class Reading:
    _found: Snapshots

    @property
    def variables(self) -> list[str]:
        return [field.source_name for field in self._found.fields]

    @property
    def roles(self) -> pd.DataFrame:
        roles = self._found.roles
        return pd.DataFrame(list(map(tuple, roles.values())), list(roles), ["role", "reason"])

    @property
    def snapshots(self) -> int:
        return self._found.count

    @property
    def values_per_snapshot(self) -> int:
        return self._found.size

    @property
    def trajectories(self) -> int:
        return int(self._found.timeline.trajectory[-1]) + 1

    @property
    def time_step(self) -> float:
        return self._found.timeline.step

    def rows(self) -> list[tuple[str, str]]:
        """Headings, each with its text."""
        roles = sorted(self._found.roles.items(), key=lambda item: item[1].kind != "state")
        width = min(24, max(len(name) for name, _ in roles))
        size = format_bytes(self._found.nbytes)
        return [
            *(
                ("" if row else "Roles", f"{name:<{width}}  {role.kind:<8}  {role.reason}")
                for row, (name, role) in enumerate(roles)
            ),
            *(("" if row else "Grid", text) for row, text in enumerate(self._grids())),
            ("Time", self._time()),
            ("Trajectories", self._trajectories()),
            ("Size", f"{self.snapshots} snapshots of {self.values_per_snapshot} values, {size}"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{heading:<12} {text}" for heading, text in self.rows())

    def _grids(self) -> list[str]:
        grids: dict[str, list[str]] = {}
        for field in self._found.fields:
            axes = " x ".join(_axis(field, dim) for dim in field.dims)
            grids.setdefault(axes or "one value", []).append(field.source_name)
        return [f"{', '.join(names)}: {axes}" for axes, names in grids.items()]

    def _time(self) -> str:
        timeline = self._found.timeline
        if not timeline.is_stamped:
            return "There are no stamps, so time counts in steps. Set `dt=` to change that."
        steps = np.diff(timeline.elapsed)[np.diff(timeline.trajectory) == 0]
        is_uneven = len(steps) and np.ptp(steps) > 1e-6 * steps.max()
        span = f"{steps.min():.6g} to {steps.max():.6g}" if is_uneven else f"{timeline.step:.6g}"
        first, last = (_stamp(timeline.stamps[place]) for place in (0, -1))
        return f"from {first} to {last}, in steps of {span} {timeline.clock.unit}".rstrip()

    def _trajectories(self) -> str:
        lengths = np.bincount(self._found.timeline.trajectory)
        if np.ptp(lengths) and len(lengths) <= _MOST_LISTED:
            return f"{len(lengths)}, of {', '.join(map(str, lengths))} snapshots"
        span = f"{lengths.min()} to {lengths.max()}" if np.ptp(lengths) else lengths[0]
        return f"{len(lengths)}, of {span} snapshots"


def _axis(field: Field, dim: str) -> str:
    text, ticks = f"{field.parts[0].sizes[dim]} {dim}", field.coords.get(dim)
    if ticks is None or ticks.dtype.kind not in "fiu":
        return text
    ends = f"{ticks.values[0]:.6g} to {ticks.values[-1]:.6g} {ticks.attrs.get('units', '')}"
    return f"{text} ({ends.rstrip()})"


def _stamp(stamp: Any) -> str:
    if isinstance(stamp, np.datetime64):
        return np.datetime_as_string(stamp, "auto")
    if isinstance(stamp, np.timedelta64):
        return str(pd.Timedelta(stamp))
    return f"{stamp:.10g}" if isinstance(stamp, np.number) else str(stamp)
