"""Between snapshots and coefficients, given stored fields."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.kernels import project_block
from cnm_dask.pod.plan import BLOCK_BYTES, make_plan
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.schedulers import memory_per_task


def inner_products(
    snapshots: Snapshots,
    mean: xr.Dataset,
    metric: xr.Dataset | None,
    basis: xr.Dataset,
    lead: str,
    scratch: Location | None,
    interpolate: bool,
) -> np.ndarray:
    """(snapshot - mean, basis field) in the weighted inner product, as (time, `lead`).

    A further column holds the squared norm of snapshot - mean.
    """
    plan = make_plan(snapshots, memory_per_task(), extra_rows=basis.sizes[lead] + 2)
    blocks, graph = Blocks(snapshots, plan, scratch), Graph()
    by_stretch: dict[int, list] = {}
    try:
        if interpolate:
            mend(blocks, "interpolate")
        for number, field in enumerate(snapshots.fields):
            weights = xr.Variable((), 1.0) if metric is None else metric[field.name].variable
            operands = [
                blocks.spatial_pieces(graph, number, variable)
                for variable in (mean[field.name].variable, weights, basis[field.name].variable)
            ]
            for block in blocks.of_field(graph, number):
                pieces = [operand[block.index] for operand in operands]
                share = graph.add("project", project_block, block.place, block.values, *pieces)
                by_stretch.setdefault(block.index[0], []).append(share)
        sums = [graph.reduce("sum", _add, shares) for shares in by_stretch.values()]
        return np.concatenate(graph.run("Projection", sums))
    finally:
        blocks.close()


def superpose(amounts: xr.DataArray, basis: xr.DataArray, lead: str) -> xr.DataArray:
    """The lazy sum over `lead` of amounts times basis fields, in blocks of bounded size."""
    import dask.array as da

    fields = as_chunked(basis.variable, lead)
    points = int(np.prod(fields.chunksize[1:]))
    amounts = amounts.transpose(..., lead)
    factors = amounts.variable.chunk({lead: -1}).data
    limit = max(1, BLOCK_BYTES // (8 * points)) * 8 * amounts.sizes[lead]
    if factors.ndim > 1 and 8 * np.prod(factors.chunksize) > limit:
        factors = factors.rechunk(
            dict.fromkeys(range(factors.ndim - 1), "auto"), block_size_limit=limit
        )
    outer, space = list(range(1, factors.ndim)), list(range(-fields.ndim + 1, 0))
    values = da.blockwise(
        _contract, (*outer, *space), factors, (*outer, 0), fields, (0, *space),
        concatenate=True, dtype=np.float64, meta=np.empty((0,) * (len(outer) + len(space))),
    )  # fmt: skip
    coords = {
        name: coordinate.variable
        for array in (amounts, basis)
        for name, coordinate in array.coords.items()
        if lead not in coordinate.dims
    }
    dims = (*amounts.dims[:-1], *(dim for dim in basis.dims if dim != lead))
    return xr.DataArray(values, coords, dims, attrs=basis.attrs)


def as_chunked(variable: xr.Variable, lead: str | None = None) -> Any:
    """A Dask array in the chunks that the variable is stored in, but whole along `lead`."""
    chunks = variable.chunksizes or variable.encoding.get("preferred_chunks")
    chunks = dict(chunks or dict.fromkeys(variable.dims, "auto"))
    return variable.chunk(chunks | ({lead: -1} if lead else {})).data


def _contract(factors: np.ndarray, fields: np.ndarray) -> np.ndarray:
    return np.tensordot(factors, fields, axes=1)


def _add(*parts: np.ndarray) -> np.ndarray:
    return np.sum(parts, axis=0)
