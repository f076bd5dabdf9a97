"""The leading modes of a record whose Gram matrix is too large to form, by block Krylov iteration.

Each pass over the slabs multiplies the Gram matrix by a block of vectors. The modes are the Ritz
vectors of all blocks so far (Musco and Musco, NeurIPS 2015).
"""

import logging

import numpy as np

from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import fix_signs, leading_pairs
from cnm_dask.pod.gram import GramSum, add_sums, combine_fields
from cnm_dask.pod.plan import KRYLOV_PASSES, krylov_width
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)

_CONVERGED = 1e-6
_DOUBTFUL = 1e-3


def decompose_by_krylov(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    assert rank is not None
    count = blocks.snapshots.count
    # The start is fixed, so that the POD does not depend on the model's seed.
    block = np.random.default_rng(0).standard_normal((count, krylov_width(rank)))
    basis, images = np.full((count, 1), count**-0.5), np.zeros((count, 1))
    for number in range(1, KRYLOV_PASSES + 1):
        block = _new_directions(block, basis)
        total, variances = combine_fields(
            blocks, _pass(blocks, scale, block, number, checkpoints), scale
        )
        basis, images = np.hstack([basis, block]), np.hstack([images, total.matrix])
        values, mixtures = leading_pairs(basis.T @ images, rank)
        vectors = basis @ mixtures
        misfit = np.linalg.norm(images @ mixtures - vectors * values, axis=0)
        residual = float(misfit.max() / values[0])
        if residual < _CONVERGED or basis.shape[1] == count:
            break
        block = total.matrix
    log.log(
        logging.WARNING if residual > _DOUBTFUL else logging.INFO,
        "POD: %d passes captured %.2f %% of the energy, with a residual of %.1e of the largest",
        *(number, 100 * values.sum() / total.trace, residual),
    )
    coefficients = vectors * np.sqrt(values)
    fix_signs(coefficients)
    return Decomposition(coefficients, total.trace / count, variances, total.digest, residual)


def _new_directions(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal, and orthogonal to `basis` even where `block` has nothing new to offer."""
    return np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :].copy()


def _pass(
    blocks: Blocks, scale: str, vectors: np.ndarray, number: int, checkpoints: Checkpoints
) -> list[GramSum]:
    names = [f"krylov-{number}-{field}" for field in range(len(blocks.snapshots.fields))]
    kept = [part for name in names if (part := GramSum.load(checkpoints, name))]
    if len(kept) == len(names):
        return kept
    graph, sums = Graph(), []
    shared = graph.share("vectors", vectors)
    for field, name in enumerate(names):
        slabs = [
            graph.add("krylov", _of_slab, b.place, b.values, b.weights, scale == "point", shared)
            for b in blocks.of_field(graph, field)
        ]
        total = graph.reduce("sum", add_sums, slabs)
        sums.append(graph.add("keep", GramSum.save, total, checkpoints, name))
    return graph.run(f"Krylov pass {number}", sums)


def _of_slab(
    place: kernels.Place,
    slab: np.ndarray,
    weights: np.ndarray | None,
    unit_variance: bool,
    vectors: np.ndarray,
) -> GramSum:
    slab = np.ascontiguousarray(slab)
    product = kernels.gram_times(place, slab, weights, unit_variance, vectors)
    return GramSum(*product, kernels.digest(place, slab, weights))
