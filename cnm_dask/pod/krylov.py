"""The leading modes without the Gram matrix G = X W X^T: each pass forms X W (X^T V).

`lanczos` chooses the blocks of vectors V. Passes in float32 find the modes' subspace. Passes in
float64, usually one, then give the energies and measure how far the modes are from the exact ones.

A cycle costs next to nothing, because vectors that are orthogonal to its terms do not see it.
"""

import logging
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import xxhash

from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import ROUNDING, SINGLE_ACCURACY, fix_signs, require_variance, significant
from cnm_dask.pod.gram import GramSum, add_sums, combine_fields, surveyed
from cnm_dask.pod.lanczos import Ritz, iterate, random_block, steps_left
from cnm_dask.pod.panels import Slab
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)

# Misfits, over a mode's own energy. The energy's relative error is about their square.
_CONVERGED = 4e-5
_CONVERGED_IN_SINGLE = 1e-3
# The products of the last pass in float32 are this much better than its vectors, or more.
_LAST_GAIN = 4
# Misfits, over the largest energy, that each precision's rounding leaves in any case.
_SINGLE_ROUNDING = 1e-8
_DOUBLE_ROUNDING = 10 * ROUNDING
# A cycle with up to so many times the anomalies' energy adds too little rounding to matter. With
# three times as much, a steep spectrum took one more pass.
_HARMLESS_CYCLE = 30_000
# With smaller blocks of vectors, BLAS's threads mostly wait, and take the cores from the tasks.
_THREADED_VALUES = 1_000_000


class TooSlowError(Exception):
    """The exact route would be done sooner."""


def decompose_by_krylov(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    assert rank is not None
    single = blocks.plan.single
    passes = _Passes(blocks, scale, rank, checkpoints)
    ritz = passes.converge(
        start=random_block(blocks.snapshots.count, rank),
        single=True,
        tolerance=_CONVERGED_IN_SINGLE if single else _LAST_GAIN * _CONVERGED,
    )
    if not single:
        # The spare vectors join only if a second pass is needed, so that the first is narrow.
        ritz = passes.converge(
            start=ritz.images[:, :rank],
            single=False,
            tolerance=_CONVERGED,
            joining=ritz.vectors[:, rank:],
        )
    values, vectors = significant(ritz.values[:rank], ritz.vectors, single)
    misfits = ritz.misfits[: len(values)]
    log.info("POD: %d passes captured %.2f %% of the energy", passes.count, 100 * values.sum())
    if not passes.converged:
        log.warning(
            "The energies fall too slowly for the iteration to converge, and the exact POD does "
            "not fit this machine. Each is within %.1e of an exact one, relative to itself. A "
            "lower `rank=` may converge, and `stride=` makes the exact POD smaller.",
            (misfits / values).max(),
        )
    total = passes.total
    coefficients = vectors * np.sqrt(values * total.trace)
    fix_signs(coefficients)
    residual = max(float(misfits.max() / values[0]), SINGLE_ACCURACY if single else ROUNDING)
    energy = total.trace / len(coefficients)
    return Decomposition(coefficients, energy, passes.variances, total.digest, residual)


class _Passes:
    """Products with the Gram matrix over its trace, each by a pass over the record.

    The first pass in each precision is also a survey: it finds each field's trace, weight and
    digest, which the later ones take over.
    """

    total: GramSum  # of the latest pass, over all fields
    variances: dict[str, float]

    def __init__(self, blocks: Blocks, scale: str, rank: int, checkpoints: Checkpoints) -> None:
        self._blocks = blocks
        self._scale = scale
        self._rank = rank
        self._checkpoints = checkpoints
        # Coefficients have no mean, and no cycle either unless months are picked from it.
        count = blocks.snapshots.count
        removal = blocks.removal
        self._excludes_cycle = removal is not None and len(removal.axes) == count
        self._constant = np.full((count, 1), count**-0.5)
        self._excluded = removal.axes if removal and self._excludes_cycle else self._constant
        self._single = True
        self._surveys: list[GramSum] = []
        self._keeps_cycle = [False] * len(blocks.plan.fields)  # until the first pass knows better
        self.count = 0
        self.converged = True

    def converge(
        self, start: np.ndarray, single: bool, tolerance: float, joining: np.ndarray | None = None
    ) -> Ritz:
        """Iterate until the pairs converge, the passes are spent, or the exact route is quicker."""
        self._single = single
        self._surveys = []
        plan = self._blocks.plan
        floor = _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING
        # What did not converge in float32 will not in float64, which then only measures it.
        most_passes = plan.most_passes if self.converged else 1
        excesses = []
        with one_blas_thread() if start.size < _THREADED_VALUES else nullcontext():
            for ritz in iterate(self._multiply, start, self._excluded, joining):
                excesses.append(ritz.excess(self._rank, tolerance, floor))
                self.converged = excesses[-1] <= 1
                is_spent = len(excesses) >= most_passes
                if self.converged or (is_spent and not plan.fallback):
                    break
                seconds_left = steps_left(excesses) * plan.step_seconds
                if plan.fallback and (is_spent or seconds_left > plan.fallback.step_seconds):
                    raise TooSlowError
        return ritz

    def _multiply(self, vectors: np.ndarray) -> np.ndarray:
        self.count += 1
        products = self._field_products(vectors)
        self._surveys = self._surveys or products
        if self.count == 1:
            self._keeps_cycle = [self._may_keep_cycle(survey) for survey in products]
        sums = [
            replace(survey, matrix=product.matrix)
            for survey, product in zip(self._surveys, products, strict=True)
        ]
        self.total, self.variances = combine_fields(self._blocks, sums, self._scale)
        require_variance(self.total.trace)
        return self.total.matrix / self.total.trace

    def _field_products(self, vectors: np.ndarray) -> list[GramSum]:
        """Each field's Gram matrix times the vectors, from an interrupted run if it has them."""
        blocks = self._blocks
        # Another machine's rounding gives other vectors, for which the saved products do not hold.
        vectors_hash = xxhash.xxh3_64_hexdigest(vectors.tobytes())
        names = [f"krylov-{vectors_hash}-{number}" for number in range(len(blocks.plan.fields))]
        saved = [GramSum.load(self._checkpoints, name) for name in names]
        if all(saved):
            return list(filter(None, saved))
        graph = Graph()
        shared_vectors = graph.share("vectors", vectors)
        sums = []
        for number, name in enumerate(names):
            keeps_cycle = self._keeps_cycle[number]
            excluded = None
            if not self._surveys:
                series = self._excluded if keeps_cycle else self._constant
                excluded = graph.share("excluded", series)
            slabs = blocks.slabs(graph, number, self._scale == "point", keeps_cycle)
            products = [
                graph.add("krylov", _of_slab, slab, self._single, shared_vectors, excluded)
                for slab in slabs
            ]
            total = graph.reduce("sum", add_sums, products)
            sums.append(graph.add("keep", GramSum.save, total, self._checkpoints, name))
        return graph.run(f"Krylov pass {self.count}", sums)

    def _may_keep_cycle(self, survey: GramSum) -> bool:
        """Whether a field's products with the vectors are as good if its cycle is left in."""
        is_harmless = survey.cycle_trace <= _HARMLESS_CYCLE * survey.trace
        return self._excludes_cycle and self._scale != "point" and is_harmless


def _of_slab(slab: Slab, single: bool, vectors: np.ndarray, excluded: np.ndarray | None) -> GramSum:
    """With the series that are `excluded` from the trace, it is a survey."""
    products = kernels.gram_times(slab, single, vectors, excluded)
    if excluded is not None:
        return surveyed(slab, products)
    return GramSum(products.matrix, trace=0.0, weight=0.0, digest=0)
