"""The whole history of a few points of each variable, which is small enough for the driver."""

import numpy as np

from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.runtime.graph import Graph

# So many points miss a region of 1 % of the grid in fewer than one draw in a hundred.
_MOST_POINTS = 512
# A long record gets fewer, so that all probes together take about 32 MB.
_MOST_VALUES = 4_000_000


def read_probes(blocks: Blocks) -> list[np.ndarray]:
    """For each variable, its values (time, point) with their cycle, however it is cut up."""
    source = blocks.source
    wanted = int(np.clip(_MOST_VALUES // (source.count * len(source.fields)), 1, _MOST_POINTS))
    graph = Graph()
    probes = []
    places = []
    picks = []
    for number, field in enumerate(source.fields):
        count = min(wanted, field.size)
        chosen = np.sort(np.random.default_rng(0).choice(field.size, count, replace=False))
        indices = np.reshape(np.unravel_index(chosen, field.shape or 1), (-1, count))
        probes.append(np.empty((source.count, count)))
        for block in blocks.as_read(graph, number):
            box = block.box[1:] or (slice(0, 1),)
            first = np.array([[span.start] for span in box])
            shape = np.array([[span.stop - span.start] for span in box])
            is_inside = ((indices >= first) & (indices < first + shape)).all(axis=0)
            if is_inside.any():
                within = tuple(indices[:, is_inside] - first)
                columns = np.ravel_multi_index(within, tuple(shape.ravel()))
                picks.append(graph.add("probe", _pick, block.values, columns))
                places.append((number, block.box[0], is_inside))
    for (number, rows, is_inside), values in zip(places, graph.run("Range", picks), strict=True):
        probes[number][rows, is_inside] = values
    return probes


def _pick(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return as_table(block)[:, columns]
