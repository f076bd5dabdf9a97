"""Proper orthogonal decomposition of records that do not fit in memory."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import xor

import xxhash

from cnm_dask.data.anomalies import Anomalies
from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.covariance import decompose_by_covariance
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.eigen import SINGLE_ACCURACY
from cnm_dask.pod.gram import decompose_by_gram
from cnm_dask.pod.krylov import TooSlowError, decompose_by_krylov
from cnm_dask.pod.plan import cut_fields
from cnm_dask.pod.timing import in_words
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import memory_per_task

log = logging.getLogger(__name__)


def decompose(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    """The POD by the route that the blocks are planned for, unless a checkpoint holds it."""
    names = [field.name for field in blocks.snapshots.fields]
    decomposition = Decomposition.load(checkpoints, names)
    if decomposition:
        log.info("POD: taken over from the interrupted run")
        return decomposition
    log.info("POD: %s; %s", blocks.plan.describe(), in_words(blocks.plan.seconds))
    # In a handler, the traceback would keep the iteration's vectors alive during the fallback.
    with suppress(TooSlowError):
        decomposition = _by_route(blocks, scale, rank, checkpoints)
    decomposition = decomposition or _by_fallback(blocks, scale, rank, checkpoints)
    if blocks.plan.single:
        log.info(
            "POD: single precision gives each energy to %.0e of the largest. Weaker modes are "
            "dropped, and %d are kept.",
            SINGLE_ACCURACY,
            decomposition.coefficients.shape[1],
        )
    decomposition.save(checkpoints)
    return decomposition


def _by_route(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    if blocks.plan.route == "covariance":
        return decompose_by_covariance(blocks, scale, rank)
    route = decompose_by_gram if blocks.plan.route == "gram" else decompose_by_krylov
    decomposition = route(blocks, scale, rank, checkpoints)
    return replace(decomposition, digest=decomposition.digest ^ _cycle_digest(blocks))


def _by_fallback(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    """By the exact route, after the iteration has given up."""
    plan = blocks.plan.fallback
    assert plan
    log.info(
        "POD: the energies fall too slowly to iterate. Going on %s; %s",
        plan.describe().removeprefix("exact, "),
        in_words(plan.seconds),
    )
    with blocks.replanned(plan) as replanned:
        decomposition = _by_route(replanned, scale, rank, checkpoints)
    sees_other_values = blocks.removal and plan.route == "covariance"
    if plan.fields == blocks.plan.fields and not sees_other_values:
        return decomposition
    # A digest depends on the blocks, and a later fit compares those of the first plan.
    return replace(decomposition, digest=content_digest(blocks))


def content_digest(blocks: Blocks) -> int:
    """The digest that `decompose` would find, at the cost of reading alone."""
    if blocks.removal:
        return _digest(blocks, blocks.as_read) ^ _cycle_digest(blocks)
    return _digest(blocks, blocks.of_field)


def has_digest(blocks: Blocks, digest: int) -> bool:
    """Whether a stored digest is that of these blocks' values."""
    if content_digest(blocks) == digest:
        return True
    if not blocks.removal:
        return False
    # Stores of format 2 may have the digest of the anomalies, in the smaller blocks that they take.
    fields = cut_fields(blocks.snapshots, memory_per_task(), blocks.plan.route)
    with blocks.replanned(replace(blocks.plan, fields=fields)) as smaller:
        return _digest(smaller, smaller.of_field) == digest


def _cycle_digest(blocks: Blocks) -> int:
    """Of what decides the anomalies beside the values: the cycle's terms, and the times."""
    anomalies = blocks.snapshots
    if not (blocks.removal and isinstance(anomalies, Anomalies)):
        return 0
    parts = [repr(anomalies.cycle).encode(), anomalies.times.tobytes(), anomalies.kept.tobytes()]
    return xxhash.xxh3_64_intdigest(b"".join(parts))


def _digest(blocks: Blocks, of_field: Callable[[Graph, int], Iterator[Block]]) -> int:
    graph = Graph()
    digests = [
        graph.add("digest", kernels.digest, block.place, block.values, block.weights)
        for number in range(len(blocks.snapshots.fields))
        for block in of_field(graph, number)
    ]
    return reduce(xor, graph.run("Comparing the source", digests))
