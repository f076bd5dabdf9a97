"""Some columns of a block at a time, made ready to be multiplied.

An origin is subtracted before anything is multiplied or rounded. That removes a large offset
exactly, and makes a constant point exactly zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cnm_dask.pod.bad_values import Place, checked_weights, explain_bad_values
from cnm_dask.pod.removal import Removal, clear_pure_cycles
from cnm_dask.runtime.buffers import recycled

# A panel is wide enough that adding up the products costs little beside forming them.
_PANEL_VALUES = 2_000_000
_LEAST_PANEL_POINTS = 1000
# Float32 products are quicker but are still added up in float64, so they need wider panels.
_WIDER_IN_SINGLE = 6
# Where few products are formed of each value, a panel should stay in the core's own cache.
CACHED_VALUES = _PANEL_VALUES // 12
# A strip is still in that cache when it is shifted.
_STRIP_VALUES = 40_000
# More snapshots give an origin nearer to the mean, and cost more to read.
_TYPICAL_ROWS = 16
# A cycle of so many times the anomalies' size leaves them four of float32's seven digits.
_LARGEST_CYCLE_IN_SINGLE = 1000


class Panel(NamedTuple):
    """Some of a slab's points, as (time, point). The values are zero at masked points."""

    values: np.ndarray
    weights: np.ndarray | None  # of each point in the inner product, scaling included
    cycle_trace: float  # the weighted sum of the squares of the cycle that was taken out

    def weighted(self) -> np.ndarray:
        """The values times the root of their weights, in place. Take it once only."""
        values = self.values
        if self.weights is not None:
            values *= np.sqrt(self.weights).astype(values.dtype)
        return values


@dataclass(frozen=True)
class Slab:
    """All times at some points, as (time, point), with what makes up their inner product."""

    place: Place
    table: np.ndarray
    weights: np.ndarray | None
    unit_variance: bool  # whether each point is scaled to it
    removal: Removal | None = None  # of a cycle that the table still holds

    @property
    def count(self) -> int:
        """The rows of each panel."""
        return len(self.removal.rows if self.removal else self.table)

    def panels(self, origin: np.ndarray, dtype: Any, centred: bool = False) -> Iterator[Panel]:
        """With unit variance they are always centred."""
        masked = np.isnan(self.table[0])
        weights = checked_weights(self.place, self.weights, masked)
        # A point of any size counts in full once it is scaled, so it must not underflow before.
        working_dtype = np.float64 if self.unit_variance else dtype
        for columns, values in panels(self.table, origin, working_dtype):
            self._clear_masked(values, columns)
            factor = None if weights is None else weights[columns]
            cycle_trace = 0.0
            if self.removal:
                values, squares = self._anomalies(self.removal, values, columns, origin)
                cycle_trace = float(squares.sum() if factor is None else squares @ factor)
            if centred or self.unit_variance:
                values -= values.mean(axis=0, dtype=np.float64).astype(values.dtype)
            if self.unit_variance:
                inverse = reciprocal(np.einsum("ij,ij->j", values, values) / len(values))
                factor = inverse if factor is None else factor * inverse
                values = Panel(values, factor, cycle_trace).weighted()
                factor = None
            yield Panel(values.astype(dtype, copy=False), factor, cycle_trace)

    def _clear_masked(self, values: np.ndarray, columns: slice) -> None:
        is_masked = np.isnan(self.table[0, columns])
        if is_masked.any():
            is_always_nan = np.isnan(self.table[:, columns]).all(axis=0)
            if not is_always_nan[is_masked].all():
                explain_bad_values(self.place, self.table)
            np.copyto(values, 0.0, where=is_masked)

    def _anomalies(
        self, removal: Removal, values: np.ndarray, columns: slice, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Removal.take_from`, but in float64 wherever float32 would lose the anomalies."""
        anomalies, squares = removal.take_from(values)
        cycle_sizes = np.sqrt(squares / len(values))
        if values.dtype == np.float64:
            clear_pure_cycles(anomalies, np.abs(origin[columns]) + cycle_sizes)
            return anomalies, squares
        sample = anomalies[:: max(1, len(anomalies) // _TYPICAL_ROWS)].astype(np.float64)
        anomaly_size = np.linalg.norm(sample) / np.sqrt(len(sample))
        if np.linalg.norm(cycle_sizes) > _LARGEST_CYCLE_IN_SINGLE * anomaly_size:
            part = replace(self, table=self.table[:, columns])
            for within, exact in panels(part.table, origin[columns]):
                part._clear_masked(exact, within)
                anomalies[:, within], _ = part._anomalies(removal, exact, within, origin[columns])
        return anomalies, squares

    @property
    def total_weight(self) -> float:
        unmasked = ~np.isnan(self.table[0])
        return float(unmasked.sum() if self.weights is None else self.weights[unmasked].sum())


def panels(
    table: np.ndarray,
    origin: np.ndarray | None = None,
    dtype: Any = np.float64,
    values: int = _PANEL_VALUES,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Copies of some columns at a time, less `origin`, with about `values` in each.

    All share one buffer, so a panel holds only until the next is taken.
    """
    least_width = _LEAST_PANEL_POINTS * values // _PANEL_VALUES
    width = max(values // len(table), least_width)
    if dtype == np.float32:
        width *= _WIDER_IN_SINGLE
    width = min(width, table.shape[1])
    buffer = recycled((len(table) * width,), dtype)
    strip = max(1, _STRIP_VALUES // width)
    for start in range(0, table.shape[1], width):
        columns = slice(start, start + width)
        source = table[:, columns]
        panel = buffer[: source.size].reshape(source.shape)
        if origin is None:
            np.copyto(panel, source)
        elif dtype == np.float32:
            np.subtract(source, origin[columns], out=panel)
        else:
            shift = origin[columns].astype(np.float64)
            for row in range(0, len(table), strip):
                rows = panel[row : row + strip]
                np.copyto(rows, source[row : row + strip])
                rows -= shift
        yield columns, panel


def near_mean(table: np.ndarray) -> np.ndarray:
    """The mean of a few snapshots across the record: an origin that costs no pass."""
    step = max(1, len(table) // _TYPICAL_ROWS)
    sample = table[step // 2 :: step].astype(np.result_type(table, np.float32), copy=False)
    return sample[0] + (sample - sample[0]).mean(axis=0)


def reciprocal(variance: np.ndarray) -> np.ndarray:
    """1 / variance, and 0 where nothing varies."""
    return np.divide(1.0, variance, out=np.zeros_like(variance), where=variance > 0)
