"""Some columns of a block at a time, made ready to be multiplied.

An origin is subtracted before anything is multiplied or rounded. That removes a large offset
exactly, and makes a constant point exactly zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.pod.bad_values import Place, checked_weights, explain_bad_values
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


@dataclass(frozen=True)
class Slab:
    """All times at some points, as (time, point), with what makes up their inner product."""

    place: Place
    table: np.ndarray
    weights: np.ndarray | None
    unit_variance: bool  # whether each point is scaled to it

    def panels(self, origin: np.ndarray, dtype: Any, centred: bool = False) -> Iterator[np.ndarray]:
        """Weighted, and zero at masked points. With unit variance they are always centred."""
        table = self.table
        masked = np.isnan(table[0])
        weights = checked_weights(self.place, self.weights, masked)
        # A point of any size counts in full once it is scaled, so it must not underflow before.
        working_dtype = np.float64 if self.unit_variance else dtype
        for columns, panel in panels(table, origin, working_dtype):
            is_masked = masked[columns]
            if is_masked.any():
                is_always_nan = np.isnan(table[:, columns]).all(axis=0)
                if not is_always_nan[is_masked].all():
                    explain_bad_values(self.place, table)
                np.copyto(panel, 0.0, where=is_masked)
            if centred or self.unit_variance:
                panel -= panel.mean(axis=0, dtype=np.float64).astype(panel.dtype)
            factor = None if weights is None else weights[columns]
            if self.unit_variance:
                inverse = reciprocal(np.einsum("ij,ij->j", panel, panel) / len(table))
                factor = inverse if factor is None else factor * inverse
            if factor is not None:
                panel *= np.sqrt(factor).astype(panel.dtype)
            yield panel.astype(dtype, copy=False)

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
