"""The arithmetic on one block, which has time on its first axis. NumPy only.

With `single`, the products are formed in float32. They are always added up in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xxhash

from cnm_dask.pod.bad_values import Place, explain_bad_values
from cnm_dask.pod.panels import CACHED_VALUES, Slab, near_mean, panels, reciprocal

# Where the largest sum of products lies outside this, float32 may have lost some of them.
_LEAST_IN_SINGLE = 1e-20
_MOST_IN_SINGLE = 1e30
# Rows that are added up in float32 at once. More would be quicker, but lose digits.
_SUMMED_ROWS = 4000
# The fewest rows that are combined at once. With fewer, adding up the products would cost more.
_STRETCH_ROWS = 512


class Products(NamedTuple):
    matrix: np.ndarray
    trace: float  # of the Gram matrix about the mean
    cycle_trace: float = 0.0  # what a cycle that was taken out would have added to it


@dataclass(frozen=True)
class Moments:
    """Count, mean, and the centred sums of products: a matrix, or only its diagonal."""

    count: int
    mean: np.ndarray
    scatter: np.ndarray


def as_table(block: np.ndarray) -> np.ndarray:
    """The block as (time, point)."""
    return block.reshape(len(block), -1)


def digest(place: Place, block: np.ndarray, weights: np.ndarray | None) -> int:
    """A hash of the block's content and position. Those of different blocks combine by XOR."""
    state = xxhash.xxh3_64(repr((place, block.dtype.str)).encode())
    state.update(np.ascontiguousarray(block).data)
    if weights is not None:
        state.update(weights.data)
    return state.intdigest()


def gram_of_slab(slab: Slab, single: bool) -> Products:
    """The weighted Gram matrix, about an origin that is not quite the mean."""
    count = slab.count

    def form(dtype: Any) -> Products:
        gram = np.zeros((count, count))
        product = np.empty((count, count), dtype)
        origin = slab.table[0] if dtype == np.float64 else near_mean(slab.table)
        for panel in slab.panels(origin, dtype):
            values = panel.weighted()
            gram += np.matmul(values, values.T, out=product)
        return Products(gram, float(np.trace(gram) - gram.sum() / count))

    return _checked(form, slab, single)


def gram_band(slab: Slab, single: bool, rows: slice) -> Products:
    """These rows of the Gram matrix about the mean, as far as the diagonal."""

    def form(dtype: Any) -> Products:
        band = np.zeros((rows.stop - rows.start, rows.stop))
        trace = 0.0
        for panel in slab.panels(near_mean(slab.table), dtype, centred=True):
            values = panel.weighted()
            strip = values[rows]
            band[:, : rows.start] += strip @ values[: rows.start].T
            band[:, rows] += strip @ strip.T
            trace += _sum_of_squares(values)
        return Products(band, trace)

    return _checked(form, slab, single)


def gram_times(
    slab: Slab, single: bool, vectors: np.ndarray, excluded: np.ndarray | None
) -> Products:
    """The Gram matrix about the mean, never formed, times vectors whose own mean is zero.

    The trace is found only if there are orthonormal series that are `excluded` from it, of which
    the constant must be one.
    """
    width = vectors.shape[1]
    series = vectors if excluded is None else np.hstack([vectors, excluded])

    def form(dtype: Any) -> Products:
        rows = np.ascontiguousarray(series.T, dtype)
        trace = 0.0
        cycle_trace = 0.0
        product = np.zeros(vectors.shape)
        for panel in slab.panels(near_mean(slab.table), dtype):
            values = panel.values if excluded is None else panel.weighted()
            mixed, in_excluded = np.split(rows @ values, [width])
            if excluded is not None:
                trace += _sum_of_squares(values) - _sum_of_squares(in_excluded)
                cycle_trace += panel.cycle_trace
            elif panel.weights is not None:
                mixed *= panel.weights  # which is far smaller than the panel
            # BLAS is quickest with the operands in this order, which differs with the type.
            product += values @ mixed.T if dtype == np.float32 else (mixed @ values.T).T
        product -= product.mean(axis=0)
        return Products(product, trace, cycle_trace)

    return _checked(form, slab, single)


def _checked(form: Callable[[Any], Products], slab: Slab, single: bool) -> Products:
    """Form the products in float32 if that is asked for and holds them, and else in float64.

    Any bad value has reached the products, so looking at those spares a pass over the slab.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in (np.float32, np.float64) if single else (np.float64,):
            products = form(dtype)
            largest = np.max([products.matrix.max(), -products.matrix.min(), products.trace])
            if _LEAST_IN_SINGLE < largest < _MOST_IN_SINGLE:
                break
    if not np.isfinite(largest):
        explain_bad_values(slab.place, slab.table)
    return products


def _sum_of_squares(panel: np.ndarray) -> float:
    return float(np.vecdot(panel, panel).sum(dtype=np.float64))


def moments_of(table: np.ndarray, full: bool, single: bool = False) -> Moments:
    """With `full` the scatter is the whole matrix, and otherwise its diagonal."""
    centred = table.astype(np.float64)
    first = centred[0].copy()
    centred -= first
    shift = centred.mean(axis=0)
    centred -= shift
    if full and not single:
        return Moments(len(table), first + shift, centred.T @ centred)
    scatter = np.einsum("ij,ij->j", centred, centred)
    if full:
        # Columns of unit length cannot overflow in float32.
        sizes = np.sqrt(scatter)
        scaled = np.multiply(centred, reciprocal(sizes), out=np.empty(centred.shape, np.float32))
        scatter = np.outer(sizes, sizes)
        parts = (scaled[row : row + _SUMMED_ROWS] for row in range(0, len(scaled), _SUMMED_ROWS))
        scatter *= sum((part.T @ part).astype(np.float64) for part in parts)
    return Moments(len(table), first + shift, scatter)


def merge_moments(*parts: Moments) -> Moments:
    """The pairwise update of Chan, Golub and LeVeque, which subtracts no large numbers."""
    count = parts[0].count
    mean = parts[0].mean
    scatter = parts[0].scatter.copy()
    for part in parts[1:]:
        gap = part.mean - mean
        total = count + part.count
        spread = np.outer(gap, gap) if scatter.ndim == 2 else gap**2
        scatter += part.scatter
        scatter += spread * (count * part.count / total)
        mean = mean + gap * (part.count / total)
        count = total
    return Moments(count, mean, scatter)


def variance_moments(block: np.ndarray) -> Moments:
    """The moments of each point by itself."""
    parts = [moments_of(panel, full=False) for _, panel in panels(as_table(block))]
    mean = np.concatenate([part.mean for part in parts])
    scatter = np.concatenate([part.scatter for part in parts])
    return Moments(len(block), mean, scatter)


def combine_snapshots(
    block: np.ndarray, single: bool, *matrices: Any, origin: np.ndarray | None = None
) -> np.ndarray:
    """Each matrix (dense or sparse, a column per snapshot) times the block, stacked.

    With an `origin`, it is the block less that, and always in float64.
    """
    table = as_table(block)
    # One product is quicker than several. And as a copy, its rounding does not depend on how the
    # matrices have travelled to this worker.
    stacked: list[Any] = []
    for is_dense, group in groupby(matrices, lambda matrix: isinstance(matrix, np.ndarray)):
        alike = list(group)
        stacked += [np.ascontiguousarray(np.vstack(alike))] if is_dense else alike
    matrices = tuple(stacked)
    edges = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
    result = np.zeros((edges[-1], table.shape[1]))
    parts = np.split(result, edges[1:-1])
    if single and origin is None and table.dtype == np.float32:
        _combine_in_single(table, matrices, parts)
    else:
        _combine_in_double(table, matrices, parts, origin)
    return result.reshape(-1, *block.shape[1:])


def _combine_in_double(
    table: np.ndarray, matrices: tuple[Any, ...], parts: list[Any], origin: np.ndarray | None
) -> None:
    """Add each matrix times the table to its part of the result."""
    # Panels of a tall block would be too narrow to copy quickly, so it goes in stretches.
    height = max(_STRETCH_ROWS, CACHED_VALUES // table.shape[1])
    for start in range(0, len(table), height):
        rows = slice(start, start + height)
        factors = [matrix[:, rows] for matrix in matrices]
        for columns, panel in panels(table[rows], origin, values=CACHED_VALUES):
            for factor, part in zip(factors, parts, strict=True):
                part[:, columns] += factor @ panel


def _combine_in_single(table: np.ndarray, matrices: tuple[Any, ...], parts: list[Any]) -> None:
    """The same about an origin near the mean, whose share is added afterwards in float64."""
    origin = near_mean(table)
    ones = np.ones(len(table))
    # A mode's row is as small as the data is large, which float32 might not hold.
    sizes = [(abs(matrix) @ ones)[:, None] for matrix in matrices]
    scaled = [
        (matrix * reciprocal(size)).astype(np.float32)
        for matrix, size in zip(matrices, sizes, strict=True)
    ]
    for columns, panel in panels(table, origin, np.float32):
        for matrix, size, part in zip(scaled, sizes, parts, strict=True):
            np.multiply(matrix @ panel, size, out=part[:, columns])
    for matrix, part in zip(matrices, parts, strict=True):
        for row, total in zip(part, matrix @ ones, strict=True):
            row += total * origin


def project_block(
    place: Place, block: np.ndarray, mean: np.ndarray, metric: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """This block's share of the inner products of the fluctuation with each field of `basis`.

    A last column holds those of the fluctuation with itself.
    """
    table = as_table(block)
    basis = as_table(basis)
    metric = np.broadcast_to(metric, mean.shape).ravel()
    mean = mean.ravel()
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
