"""Snapshot POD from the M x M Gram matrix, summed over slabs that span all times.

With the centred snapshots X as rows and the weights W, G = X W X^T is a sum over points. Its
eigenpairs give the coefficients v sqrt(value). A large G is formed in bands of rows, a pass each.
"""

import logging
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import prod
from operator import xor

import numpy as np

from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import fix_signs, solve_eigenproblem
from cnm_dask.pod.panels import Slab
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import FAN_IN, Graph
from cnm_dask.runtime.progress import reported_stage

log = logging.getLogger(__name__)

# A part is kept on disk once it sums up this many times its own size in data.
_VALUES_PER_KEPT_VALUE = 100


@dataclass(frozen=True)
class GramSum:
    """What some slabs add to the Gram matrix, or to its product with a block of vectors."""

    matrix: np.ndarray
    trace: float  # of the Gram matrix about the mean
    weight: float  # the sum over the unmasked points
    digest: int
    cycle_trace: float = 0.0  # what a cycle that was taken out would have added to the trace

    def save(self, checkpoints: Checkpoints, name: str) -> "GramSum":
        checkpoints.save(name, **vars(self))
        return self

    @classmethod
    def load(cls, checkpoints: Checkpoints, name: str) -> "GramSum | None":
        saved = checkpoints.load(name)
        if saved is None:
            return None
        return cls(
            matrix=saved["matrix"],
            trace=float(saved["trace"]),
            weight=float(saved["weight"]),
            digest=int(saved["digest"]),
            cycle_trace=float(saved.get("cycle_trace", np.inf)),
        )


def gram_sums(
    blocks: Blocks, scale: str, checkpoints: Checkpoints, rows: slice | None = None
) -> list[GramSum]:
    """One sum for each field, so that fields can be scaled afterwards with no second pass.

    With `rows`, it is that band of the matrix. Parts of each sum are saved as they finish.
    """
    graph = Graph()
    sums = []
    resumed = 0
    for number, field_plan in enumerate(blocks.plan.fields):
        slabs = blocks.slabs(graph, number, unit_variance=scale == "point")
        size = _slabs_per_part(field_plan.blocks.largest)
        parts = []
        for start in range(0, len(slabs), size):
            name = f"gram-{number}-{start}-{rows.stop if rows else 'all'}"
            if checkpoints.has(name):
                parts.append(graph.add("resume", GramSum.load, checkpoints, name))
                resumed += 1
                continue
            leaves = [
                graph.add("gram", _of_slab, slab, blocks.plan.single, rows)
                for slab in slabs[start : start + size]
            ]
            total = graph.reduce("sum", add_sums, leaves)
            parts.append(graph.add("keep", GramSum.save, total, checkpoints, name))
        sums.append(graph.reduce("sum", add_sums, parts))
    if resumed:
        log.info("Gram matrix: resuming with %d finished parts", resumed)
    return graph.run("Gram matrix" if rows is None else f"Gram rows to {rows.stop}", sums)


def _slabs_per_part(slab_shape: tuple[int, ...]) -> int:
    """A part is a whole branch of the tree of sums, so saving it changes no rounding."""
    count, *space = slab_shape
    slabs = 1
    while slabs * prod(space) < _VALUES_PER_KEPT_VALUE * count:
        slabs *= FAN_IN
    return slabs


def decompose_by_gram(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    count = blocks.snapshots.count
    if blocks.plan.band_count <= 1:
        total, variances = combine_fields(blocks, gram_sums(blocks, scale, checkpoints), scale)
        gram = total.matrix
        # The slabs were taken about another origin, so this centres the snapshots.
        gram -= gram.mean(axis=0)
        gram -= gram.mean(axis=1, keepdims=True)
    else:
        gram = np.zeros((count, count))
        for start, stop in pairwise(blocks.plan.bands):
            sums = gram_sums(blocks, scale, checkpoints, slice(start, stop))
            total, variances = combine_fields(blocks, sums, scale)
            gram[start:stop, :stop] = total.matrix
            gram[:start, start:stop] = total.matrix[:, :start].T
    rank = min(rank or count, count - 1)  # the mean has taken one dimension
    with reported_stage("Eigenproblem"):
        values, vectors = solve_eigenproblem(gram, rank, blocks.plan.single)
    coefficients = vectors * np.sqrt(values)
    fix_signs(coefficients)
    return Decomposition(coefficients, float(np.trace(gram)) / count, variances, total.digest)


def combine_fields(
    blocks: Blocks, sums: list[GramSum], scale: str
) -> tuple[GramSum, dict[str, float]]:
    """The scaled sum over the fields, and each field's variance."""
    scaled = []
    variances = {}
    for field, part in zip(blocks.snapshots.fields, sums, strict=True):
        variance = part.trace / blocks.snapshots.count / part.weight if part.weight else 0.0
        if scale == "variable" and variance:
            part = GramSum(part.matrix / variance, part.trace / variance, part.weight, part.digest)
        scaled.append(part)
        variances[field.name] = variance
    return add_sums(*scaled), variances


def add_sums(*parts: GramSum) -> GramSum:
    matrix = parts[0].matrix.copy()
    for part in parts[1:]:
        matrix += part.matrix
    return GramSum(
        matrix,
        trace=sum(part.trace for part in parts),
        weight=sum(part.weight for part in parts),
        digest=reduce(xor, (part.digest for part in parts)),
        cycle_trace=sum(part.cycle_trace for part in parts),
    )


def surveyed(slab: Slab, products: kernels.Products) -> GramSum:
    """A slab's products, together with its weight and its digest."""
    digest = kernels.digest(slab.place, slab.table, slab.weights)
    return GramSum(products.matrix, products.trace, slab.total_weight, digest, products.cycle_trace)


def _of_slab(slab: Slab, single: bool, rows: slice | None) -> GramSum:
    if rows is None:
        return surveyed(slab, kernels.gram_of_slab(slab, single))
    return surveyed(slab, kernels.gram_band(slab, single, rows))
