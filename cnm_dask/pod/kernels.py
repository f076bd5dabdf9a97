"""The arithmetic on one block, which has time on its first axis. NumPy only.

With `single`, the products are formed in float32. They are always added up in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from cnm_dask.pod.bad_values import Place, explain_bad_values
from cnm_dask.pod.panels import CACHED_VALUES, Slab, near_mean, panels, reciprocal

# Where the largest sum of products lies outside this, float32 may have lost some of them.
_SINGLE_RANGE = (1e-20, 1e30)
_SUMMED_ROWS = 4000  # in float32
_STRETCH_ROWS = 512

# A matrix, and the trace of the Gram matrix about the mean.
_Products = tuple[np.ndarray, float]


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


def gram_of_slab(slab: Slab, single: bool) -> _Products:
    """The weighted Gram matrix, about an origin that is not quite the mean."""
    count = len(slab.table)

    def formed(dtype: Any) -> _Products:
        gram, product = np.zeros((count, count)), np.empty((count, count), dtype)
        origin = slab.table[0] if dtype == np.float64 else near_mean(slab.table)
        for panel in slab.panels(origin, dtype):
            gram += np.matmul(panel, panel.T, out=product)
        return gram, float(np.trace(gram) - gram.sum() / count)

    return _checked(formed, slab, single)


def gram_band(slab: Slab, single: bool, rows: slice) -> _Products:
    """These rows of the Gram matrix about the mean, as far as the diagonal."""

    def formed(dtype: Any) -> _Products:
        band, trace = np.zeros((rows.stop - rows.start, rows.stop)), 0.0
        for panel in slab.panels(near_mean(slab.table), dtype, centred=True):
            own = panel[rows]
            band[:, : rows.start] += own @ panel[: rows.start].T
            band[:, rows] += own @ own.T
            trace += _sum_of_squares(panel)
        return band, trace

    return _checked(formed, slab, single)


def gram_times(slab: Slab, single: bool, vectors: np.ndarray, with_trace: bool) -> _Products:
    """The Gram matrix about the mean, never formed, times vectors whose own mean is zero."""
    count = len(slab.table)

    def formed(dtype: Any) -> _Products:
        rows, trace = np.ascontiguousarray(vectors.T, dtype), 0.0
        product = np.zeros(vectors.shape)
        for panel in slab.panels(near_mean(slab.table), dtype):
            mixed = rows @ panel
            # BLAS is quickest with the operands in this order, which differs with the type.
            product += panel @ mixed.T if dtype == np.float32 else (mixed @ panel.T).T
            if with_trace:
                sums = np.ones(count, dtype) @ panel
                trace += _sum_of_squares(panel) - _sum_of_squares(sums[None]) / count
        return product - product.mean(axis=0), trace

    return _checked(formed, slab, single)


def _checked(formed: Callable[[Any], _Products], slab: Slab, single: bool) -> _Products:
    """Any bad value has reached the products, so looking at those spares a pass over the slab."""
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in (np.float32, np.float64) if single else (np.float64,):
            matrix, trace = formed(dtype)
            largest = np.max([matrix.max(), -matrix.min(), trace])
            if _SINGLE_RANGE[0] < largest < _SINGLE_RANGE[1]:
                break
    if not np.isfinite(largest):
        explain_bad_values(slab.place, slab.table)
    return matrix, trace


def _sum_of_squares(panel: np.ndarray) -> float:
    return float(np.vecdot(panel, panel).sum(dtype=np.float64))


def moments_of(table: np.ndarray, full: bool, single: bool = False) -> Moments:
    centred = table.astype(np.float64)
    first = centred[0].copy()
    centred -= first
    shift = centred.mean(axis=0)
    centred -= shift
    if full and not single:
        return Moments(len(table), first + shift, centred.T @ centred)
    scatter = np.einsum("ij,ij->j", centred, centred)
    if full:
        sizes = np.sqrt(scatter)
        scaled = np.multiply(centred, reciprocal(sizes), out=np.empty(centred.shape, np.float32))
        scatter = np.outer(sizes, sizes)
        parts = (scaled[row : row + _SUMMED_ROWS] for row in range(0, len(scaled), _SUMMED_ROWS))
        scatter *= sum((part.T @ part).astype(np.float64) for part in parts)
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


def combine_snapshots(block: np.ndarray, single: bool, *matrices: Any) -> np.ndarray:
    """Each matrix (dense or sparse, a column per snapshot) times the block, stacked."""
    table = as_table(block)
    # How a matrix has travelled to this worker must not change the rounding.
    matrices = tuple(m.copy() if isinstance(m, np.ndarray) else m for m in matrices)
    edges = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
    result = np.zeros((edges[-1], table.shape[1]))
    parts = np.split(result, edges[1:-1])
    if single and table.dtype == np.float32:
        _combine_in_single(table, matrices, parts)
    else:
        # Panels of a tall block would be too narrow to copy quickly, so it goes in stretches.
        height = max(_STRETCH_ROWS, CACHED_VALUES // table.shape[1])
        for rows in (slice(start, start + height) for start in range(0, len(table), height)):
            own = [matrix[:, rows] for matrix in matrices]
            for columns, panel in panels(table[rows], values=CACHED_VALUES):
                for matrix, part in zip(own, parts, strict=True):
                    part[:, columns] += matrix @ panel
    return result.reshape(-1, *block.shape[1:])


def _combine_in_single(table: np.ndarray, matrices: tuple[Any, ...], parts: list[Any]) -> None:
    origin, ones = near_mean(table), np.ones(len(table))
    # A mode's row is as small as the data is large, which float32 might not hold.
    sizes = [(abs(matrix) @ ones)[:, None] for matrix in matrices]
    scaled = [(m * reciprocal(s)).astype(np.float32) for m, s in zip(matrices, sizes, strict=True)]
    for columns, panel in panels(table, origin, np.float32):
        for matrix, size, part in zip(scaled, sizes, parts, strict=True):
            np.multiply(matrix @ panel, size, out=part[:, columns])
    for matrix, part in zip(matrices, parts, strict=True):
        for row, total in zip(part, matrix @ ones, strict=True):
            row += total * origin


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
