"""Between snapshots and coefficients, given stored fields.

A basis is a stack of fields, such as modes or centroids, along the dimension `lead`.
"""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.pod.bad_values import DropoutError
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.kernels import project_block
from cnm_dask.pod.plan import BLOCK_BYTES, make_plan
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.schedulers import collection_scheduler, memory_per_task

_FLOAT_BYTES = 8


@dataclass(frozen=True)
class InnerProducts:
    """Of each snapshot's fluctuation about the mean, in the weighted inner product."""

    with_basis: np.ndarray  # (snapshot, basis field)
    squared_norms: np.ndarray
    has_gaps: bool  # whether missing values were filled in


def inner_products(
    snapshots: Snapshots,
    mean: xr.Dataset,
    metric: xr.Dataset | None,
    basis: xr.Dataset,
    lead: str,
    scratch: Location | None,
    interpolate: bool,
) -> InnerProducts:
    """It takes one pass over the snapshots, and one more to `interpolate` their gaps."""
    fields_per_task = basis.sizes[lead] + 2  # with the mean and the metric
    plan = make_plan(snapshots, memory_per_task(), extra_rows=fields_per_task)
    graph = Graph()
    shares_by_stretch: dict[int, list[TaskRef]] = {}
    with closing(Blocks(snapshots, plan, scratch)) as blocks:
        dropouts = mend(blocks, "interpolate") if interpolate else None
        for number, field in enumerate(snapshots.fields):
            weights = xr.Variable((), 1.0) if metric is None else metric[field.name].variable
            operands = [
                blocks.spatial_pieces(graph, number, variable)
                for variable in (mean[field.name].variable, weights, basis[field.name].variable)
            ]
            for block in blocks.of_field(graph, number):
                pieces = [operand[block.index] for operand in operands]
                share = graph.add("project", project_block, block.place, block.values, *pieces)
                shares_by_stretch.setdefault(block.index[0], []).append(share)
        sums = [graph.reduce("sum", _add, shares) for shares in shares_by_stretch.values()]
        try:
            table = np.concatenate(graph.run("Projection", sums))
        except DropoutError as error:
            if not interpolate:
                raise
            raise InputError(
                "A point that the model uses has no value in a whole trajectory of these "
                "snapshots, so there is nothing to fill its gap from. Give a longer stretch, or "
                "fill that point yourself."
            ) from error
    return InnerProducts(table[:, :-1], table[:, -1], bool(dropouts and dropouts.values))


def gram_matrix(basis: xr.Dataset, metric: xr.Dataset | None, lead: str) -> np.ndarray:
    """The inner products of the basis fields with each other. Masked points count as zero."""
    gram = np.zeros((basis.sizes[lead],) * 2)
    for name, stack in basis.items():
        fields = xr.DataArray(as_chunked(stack.variable, lead), dims=stack.dims).fillna(0)
        weighted = fields
        if metric is not None:
            weights = xr.DataArray(as_chunked(metric[name].variable), dims=metric[name].dims)
            weighted = fields * weights.fillna(0)
        space = [dim for dim in stack.dims if dim != lead]
        products = xr.dot(weighted, fields.rename({lead: f"other_{lead}"}), dim=space)
        gram += products.compute(scheduler=collection_scheduler()).values
    return gram


def superpose(amounts: xr.DataArray, basis: xr.DataArray, lead: str) -> xr.DataArray:
    """The lazy sum over `lead` of amounts times basis fields, in blocks of bounded size."""
    import dask.array as da

    fields = as_chunked(basis.variable, lead)
    amounts = amounts.transpose(..., lead)
    factors = amounts.variable.chunk({lead: -1}).data

    # Each row of a chunk of factors becomes one piece of a field in the result.
    piece_bytes = _FLOAT_BYTES * int(np.prod(fields.chunksize[1:]))
    most_rows = max(1, BLOCK_BYTES // piece_bytes)
    most_bytes = most_rows * _FLOAT_BYTES * amounts.sizes[lead]
    if factors.ndim > 1 and _FLOAT_BYTES * np.prod(factors.chunksize) > most_bytes:
        chunks = dict.fromkeys(range(factors.ndim - 1), "auto")
        factors = factors.rechunk(chunks, block_size_limit=most_bytes)

    outer_dims = amounts.dims[:-1]
    space_dims = tuple(dim for dim in basis.dims if dim != lead)
    outer_axes = [f"outer{axis}" for axis in range(len(outer_dims))]
    space_axes = [f"space{axis}" for axis in range(len(space_dims))]
    values = da.blockwise(
        _contract,
        (*outer_axes, *space_axes),
        factors,
        (*outer_axes, "lead"),
        fields,
        ("lead", *space_axes),
        concatenate=True,
        dtype=np.float64,
        meta=np.empty((0,) * (len(outer_axes) + len(space_axes))),
    )
    coords = {
        name: coordinate.variable
        for array in (amounts, basis)
        for name, coordinate in array.coords.items()
        if lead not in coordinate.dims
    }
    return xr.DataArray(values, coords, (*outer_dims, *space_dims), attrs=basis.attrs)


def as_chunked(variable: xr.Variable, lead: str | None = None) -> Any:
    """A Dask array in the chunks that the variable is stored in, but whole along `lead`."""
    stored_chunks = variable.chunksizes or variable.encoding.get("preferred_chunks")
    chunks = dict(stored_chunks or dict.fromkeys(variable.dims, "auto"))
    if lead:
        chunks[lead] = -1
    return variable.chunk(chunks).data


def _contract(factors: np.ndarray, fields: np.ndarray) -> np.ndarray:
    return np.tensordot(factors, fields, axes=1)


def _add(*parts: np.ndarray) -> np.ndarray:
    return np.sum(parts, axis=0)
