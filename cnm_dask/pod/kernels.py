"""The arithmetic on one block. NumPy only, and always in float64.

A block has time on its first axis. The first snapshot is subtracted before anything is multiplied:
that removes a large offset exactly, and makes a constant point exactly zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import xxhash

from cnm_dask.errors import InputError
from cnm_dask.runtime.buffers import recycled

# A panel is wide enough that adding up the products costs little beside forming them.
_PANEL_VALUES = 2_000_000
_LEAST_PANEL_POINTS = 1000
# A strip is still in the core's own cache when it is shifted.
_STRIP_VALUES = 40_000


class DropoutError(InputError):
    """NaN that moves."""


@dataclass(frozen=True)
class Place:
    """Where a block lies in the record, for error messages."""

    variable: str
    dims: tuple[str, ...]
    box: tuple[slice, ...]

    def point(self, column: int) -> str:
        space = self.box[1:]
        index = np.unravel_index(column, [s.stop - s.start for s in space]) if space else ()
        parts = [f"{dim}={s.start + i}" for dim, s, i in zip(self.dims, space, index, strict=True)]
        return f" (index {', '.join(parts)})" if parts else ""


@dataclass(frozen=True)
class Moments:
    """Count, mean, and the centred sums of products: a matrix, or only its diagonal."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray


def as_table(block: np.ndarray) -> np.ndarray:
    return block.reshape(len(block), -1)


def digest(place: Place, block: np.ndarray, weights: np.ndarray | None) -> int:
    """A hash of the block's content and position. Those of different blocks combine by XOR."""
    state = xxhash.xxh3_64(repr((place, block.dtype.str)).encode())
    state.update(np.ascontiguousarray(block).data)
    if weights is not None:
        state.update(weights.data)
    return state.intdigest()


def gram_of_slab(
    place: Place, slab: np.ndarray, weights: np.ndarray | None, unit_variance: bool
) -> tuple[np.ndarray, float, float]:
    """The weighted Gram matrix about the first snapshot, its trace about the mean, and the
    weight of the unmasked points.
    """
    table = as_table(slab)
    gram, product = np.zeros((len(table), len(table))), np.empty((len(table), len(table)))
    with np.errstate(invalid="ignore", over="ignore"):
        for panel in _weighted_panels(place, table, weights, unit_variance, centred=unit_variance):
            gram += np.matmul(panel, panel.T, out=product)
        trace = float(np.trace(gram) - gram.sum() / len(table))
    return gram, trace, _total_weight(place, table, weights, trace)


def gram_band(
    place: Place, slab: np.ndarray, weights: np.ndarray | None, unit_variance: bool, rows: slice
) -> tuple[np.ndarray, float, float]:
    """As `gram_of_slab`, but about the mean, and only `rows`, as far as the diagonal."""
    table, trace = as_table(slab), 0.0
    band = np.zeros((rows.stop - rows.start, rows.stop))
    with np.errstate(invalid="ignore", over="ignore"):
        for panel in _weighted_panels(place, table, weights, unit_variance, centred=True):
            band += panel[rows] @ panel[: rows.stop].T
            trace += float(np.vdot(panel, panel))
    return band, trace, _total_weight(place, table, weights, trace)


def gram_times(
    place: Place,
    slab: np.ndarray,
    weights: np.ndarray | None,
    unit_variance: bool,
    vectors: np.ndarray,
) -> tuple[np.ndarray, float, float]:
    """As `gram_of_slab`, but the Gram matrix about the mean times `vectors`, never the matrix."""
    table, product, trace = as_table(slab), np.zeros_like(vectors), 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        for panel in _weighted_panels(place, table, weights, unit_variance, centred=True):
            product += panel @ (panel.T @ vectors)
            trace += float(np.vdot(panel, panel))
    return product, trace, _total_weight(place, table, weights, trace)


def _weighted_panels(
    place: Place, table: np.ndarray, weights: np.ndarray | None, unit_variance: bool, centred: bool
) -> Iterator[np.ndarray]:
    masked = np.isnan(table[0])
    weights = checked_weights(place, weights, masked)
    for columns, panel in panels(table, table[0]):
        if (hidden := masked[columns]).any():
            if not np.isnan(table[:, columns][:, hidden]).all():
                explain_bad_values(place, table)
            panel[:, hidden] = 0.0
        if centred:
            panel -= panel.mean(axis=0)
        factor = None if weights is None else weights[columns]
        if unit_variance:
            inverse = reciprocal(np.einsum("ij,ij->j", panel, panel) / len(table))
            factor = inverse if factor is None else factor * inverse
        if factor is not None:
            panel *= np.sqrt(factor)
        yield panel


def _total_weight(
    place: Place, table: np.ndarray, weights: np.ndarray | None, trace: float
) -> float:
    """Any bad value has reached the trace, so looking at that spares a pass over the slab."""
    if not np.isfinite(trace):
        explain_bad_values(place, table)
    unmasked = ~np.isnan(table[0])
    return float(unmasked.sum() if weights is None else weights[unmasked].sum())


def moments_of(table: np.ndarray, full: bool) -> Moments:
    centred = table.astype(np.float64)
    first = centred[0].copy()
    centred -= first
    shift = centred.mean(axis=0)
    centred -= shift
    scatter = centred.T @ centred if full else np.einsum("ij,ij->j", centred, centred)
    return Moments(len(table), first + shift, scatter)


def merge_moments(*parts: Moments) -> Moments:
    """The pairwise update of Chan, Golub and LeVeque, which subtracts no large numbers."""
    count, mean, scatter = parts[0].count, parts[0].mean, parts[0].scatter.copy()
    for part in parts[1:]:
        gap, total = part.mean - mean, count + part.count
        spread = np.outer(gap, gap) if scatter.ndim == 2 else gap**2
        scatter += part.scatter
        scatter += spread * (count * part.count / total)
        count, mean = total, mean + gap * (part.count / total)
    return Moments(count, mean, scatter)


def variance_moments(block: np.ndarray) -> Moments:
    parts = [moments_of(panel, full=False) for _, panel in panels(as_table(block))]
    means, scatters = [part.mean for part in parts], [part.scatter for part in parts]
    return Moments(len(block), np.concatenate(means), np.concatenate(scatters))


def combine_snapshots(block: np.ndarray, *matrices: Any) -> np.ndarray:
    """Each matrix (dense or sparse, a column per snapshot) times the block, stacked."""
    table = as_table(block)
    edges = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
    result = np.empty((edges[-1], table.shape[1]))
    # Few products are formed of each value, so a panel should stay in the core's own cache.
    for columns, panel in panels(table, values=_PANEL_VALUES // 12):
        for matrix, start, stop in zip(matrices, edges, edges[1:], strict=False):
            result[start:stop, columns] = matrix @ panel
    return result.reshape(-1, *block.shape[1:])


def project_block(
    place: Place, block: np.ndarray, mean: np.ndarray, metric: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """This block's share of the inner products of the fluctuation with each field of `basis`,
    and in a last column with itself.
    """
    table, basis = as_table(block), as_table(basis)
    metric, mean = np.broadcast_to(metric, mean.shape).ravel(), mean.ravel()
    products = np.zeros((len(table), len(basis) + 1))
    with np.errstate(invalid="ignore"):
        for columns, panel in panels(table, mean):
            hidden = np.isnan(mean[columns])
            panel[:, hidden] = 0.0
            weighted = panel * np.where(hidden, 0.0, metric[columns])
            products[:, :-1] += weighted @ np.where(hidden, 0.0, basis[:, columns]).T
            products[:, -1] += np.einsum("ij,ij->i", weighted, panel)
    if not np.isfinite(products).all():
        explain_bad_values(place, np.where(np.isnan(mean), 0, table), fixed_mask_allowed=False)
    return products


def reciprocal(variance: np.ndarray) -> np.ndarray:
    """1 / variance, and 0 where nothing varies."""
    return np.divide(1.0, variance, out=np.zeros_like(variance), where=variance > 0)


def checked_weights(place: Place, weights: np.ndarray | None, masked: np.ndarray) -> Any:
    """The weights with 0 at masked points, which are the only ones that may lack a weight."""
    if weights is None:
        return None
    weights = np.where(masked, 0.0, weights)
    if (missing := np.isnan(weights)).any():
        raise InputError(
            f"A weight of {place.variable!r} is NaN where there is data"
            f"{place.point(int(missing.argmax()))}. Fill it, with 0 if the point should not count."
        )
    return weights


def explain_bad_values(
    place: Place, table: np.ndarray, fixed_mask_allowed: bool = True
) -> NoReturn:
    moving = np.isnan(table)
    if fixed_mask_allowed:
        moving &= ~moving.all(axis=0)
    for bad, explain in ((np.isinf(table), infinity_error), (moving, moving_nan_error)):
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise explain(place, place.box[0].start + int(row), int(column))
    raise InputError(
        f"Variable {place.variable!r} holds values too large to square, up to "
        f"{np.nanmax(np.abs(table)):.3g}. If they mark missing data, replace them by NaN."
    )


def infinity_error(place: Place, snapshot: int, column: int) -> InputError:
    return InputError(
        f"Variable {place.variable!r} is infinite in snapshot {snapshot}{place.point(column)}. "
        "Drop that snapshot or repair the value."
    )


def moving_nan_error(place: Place, snapshot: int, column: int) -> InputError:
    return DropoutError(
        f"Variable {place.variable!r} is NaN in snapshot {snapshot}{place.point(column)}, at a "
        "point that has values at other times. Use `missing='drop-points'` to leave such points "
        "out, or `missing='interpolate'` to fill the gaps within each trajectory, "
        "or cut off bad snapshots with `start=` and `stop=`."
    )


def panels(
    table: np.ndarray, origin: np.ndarray | None = None, values: int = _PANEL_VALUES
) -> Iterator[tuple[slice, np.ndarray]]:
    """Float64 copies of some columns at a time, less `origin`, all in one buffer."""
    width = min(
        table.shape[1], max(values // len(table), _LEAST_PANEL_POINTS * values // _PANEL_VALUES)
    )
    buffer, strip = recycled((len(table) * width,)), max(1, _STRIP_VALUES // width)
    for start in range(0, table.shape[1], width):
        columns = slice(start, start + width)
        source = table[:, columns]
        panel = buffer[: source.size].reshape(source.shape)
        if origin is None:
            np.copyto(panel, source)
        else:
            shift = origin[columns].astype(np.float64)
            for row in range(0, len(table), strip):
                rows = panel[row : row + strip]
                np.copyto(rows, source[row : row + strip])
                rows -= shift
        yield columns, panel
