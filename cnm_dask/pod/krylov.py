"""The leading modes without the Gram matrix: each pass multiplies it by a block of vectors.

Passes in float32 find the modes' subspace. Passes in float64, usually one, then give the energies
and measure how far the modes are from the exact ones.
"""

import logging
from dataclasses import replace

import numpy as np
import xxhash

from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import ROUNDING, SINGLE_ACCURACY, fix_signs, require_variance, significant
from cnm_dask.pod.gram import GramSum, add_sums, combine_fields, slab_of, surveyed
from cnm_dask.pod.lanczos import Ritz, iterate, random_block, steps_left
from cnm_dask.pod.panels import Slab
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)

# Misfits, over a mode's own energy. The energy's relative error is about their square.
_CONVERGED, _CONVERGED_IN_SINGLE = 4e-5, 1e-3
# The products of the last pass in float32 are this much better than its vectors, or more.
_LAST_GAIN = 4
_SINGLE_ROUNDING = 1e-8


class TooSlowError(Exception):
    """The exact route would be done sooner."""


def decompose_by_krylov(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    assert rank is not None
    plan, passes = blocks.plan, _Passes(blocks, scale, rank, checkpoints)
    start = random_block(blocks.snapshots.count, rank)
    tolerance = _CONVERGED_IN_SINGLE if plan.single else _LAST_GAIN * _CONVERGED
    ritz = passes.converge(True, start, None, tolerance, _SINGLE_ROUNDING)
    if not plan.single:
        found, further = ritz.images[:, :rank], ritz.vectors[:, rank:]
        ritz = passes.converge(False, found, further, _CONVERGED, 10 * ROUNDING)
    values, vectors = significant(ritz.values[:rank], ritz.vectors, plan.single)
    misfits, total = ritz.misfits[: len(values)], passes.total
    log.info("POD: %d passes captured %.2f %% of the energy", passes.count, 100 * values.sum())
    if not passes.converged:
        log.warning(
            "The energies fall too slowly for the iteration to converge, and the exact POD does "
            "not fit this machine. Each is within %.1e of an exact one, relative to itself. A "
            "lower `rank=` may converge, and `stride=` makes the exact POD smaller.",
            (misfits / values).max(),
        )
    coefficients = vectors * np.sqrt(values * total.trace)
    fix_signs(coefficients)
    residual = max(float(misfits.max() / values[0]), SINGLE_ACCURACY if plan.single else ROUNDING)
    energy = total.trace / len(coefficients)
    return Decomposition(coefficients, energy, passes.variances, total.digest, residual)


class _Passes:
    """The first pass in each precision also finds the variances, the trace and the digest."""

    def __init__(self, blocks: Blocks, scale: str, rank: int, checkpoints: Checkpoints) -> None:
        self._blocks, self._scale, self._rank, self._checkpoints = blocks, scale, rank, checkpoints
        self._surveys: list[GramSum] = []
        self.count, self.converged = 0, True

    def converge(
        self, single: bool, start: np.ndarray, joining: np.ndarray | None, *tolerances: float
    ) -> Ritz:
        """The pairs of the Gram matrix over its trace."""
        self._single, self._surveys = single, []
        constant, excesses = np.full((len(start), 1), len(start) ** -0.5), []
        plan = self._blocks.plan
        # What did not converge in float32 will not in float64, which then only measures it.
        most = plan.most_passes if self.converged else 1
        for ritz in iterate(self._multiply, start, constant, joining):
            excesses.append(ritz.excess(self._rank, *tolerances))
            self.converged, is_spent = excesses[-1] <= 1, len(excesses) >= most
            if self.converged or (is_spent and not plan.fallback):
                break
            left = steps_left(excesses) * plan.step_seconds
            if plan.fallback and (is_spent or left > plan.fallback.step_seconds):
                raise TooSlowError
        return ritz

    def _multiply(self, vectors: np.ndarray) -> np.ndarray:
        self.count += 1
        sums = self._sums(vectors)
        self._surveys = self._surveys or sums
        sums = [replace(s, matrix=own.matrix) for s, own in zip(self._surveys, sums, strict=True)]
        self.total, self.variances = combine_fields(self._blocks, sums, self._scale)
        require_variance(self.total.trace)
        return self.total.matrix / self.total.trace

    def _sums(self, vectors: np.ndarray) -> list[GramSum]:
        blocks, checkpoints = self._blocks, self._checkpoints
        # Another machine's rounding gives other vectors, for which the kept products do not hold.
        own = xxhash.xxh3_64_hexdigest(vectors.tobytes())
        names = [f"krylov-{own}-{field}" for field in range(len(blocks.snapshots.fields))]
        kept = [part for name in names if (part := GramSum.load(checkpoints, name))]
        if len(kept) == len(names):
            return kept
        graph, sums = Graph(), []
        shared = graph.share("vectors", vectors)
        options = (self._single, shared, not self._surveys)
        for field, name in enumerate(names):
            slabs = [
                graph.add("krylov", _of_slab, slab_of(block, self._scale), *options)
                for block in blocks.of_field(graph, field)
            ]
            total = graph.reduce("sum", add_sums, slabs)
            sums.append(graph.add("keep", GramSum.save, total, checkpoints, name))
        return graph.run(f"Krylov pass {self.count}", sums)


def _of_slab(slab: Slab, single: bool, vectors: np.ndarray, is_first: bool) -> GramSum:
    product, trace = kernels.gram_times(slab, single, vectors, is_first)
    return surveyed(slab, product, trace) if is_first else GramSum(product, 0.0, 0.0, 0)
