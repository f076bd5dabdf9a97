"""Proper orthogonal decomposition of records that do not fit in memory."""

import logging
from functools import reduce
from operator import xor

from cnm_dask.pod import kernels
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.covariance import decompose_by_covariance
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.gram import decompose_by_gram
from cnm_dask.pod.krylov import decompose_by_krylov
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)


def decompose(
    blocks: Blocks, scale: str, rank: int | None, checkpoints: Checkpoints
) -> Decomposition:
    if found := Decomposition.load(checkpoints, [field.name for field in blocks.snapshots.fields]):
        log.info("POD: taken over from the interrupted run")
        return found
    log.info("POD: %s", blocks.plan.describe())
    if blocks.plan.route == "covariance":
        found = decompose_by_covariance(blocks, scale, rank)
    else:
        route = decompose_by_gram if blocks.plan.route == "gram" else decompose_by_krylov
        found = route(blocks, scale, rank, checkpoints)
    found.save(checkpoints)
    return found


def content_digest(blocks: Blocks) -> int:
    """The digest that `decompose` would find, at the cost of reading alone."""
    graph = Graph()
    digests = [
        graph.add("digest", kernels.digest, block.place, block.values, block.weights)
        for number in range(len(blocks.snapshots.fields))
        for block in blocks.of_field(graph, number)
    ]
    return reduce(xor, graph.run("Comparing the source", digests))
