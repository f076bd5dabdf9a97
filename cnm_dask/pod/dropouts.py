"""Values that are missing at some times: how many there are, and mending them block by block."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np
from dask.task_spec import Task

from cnm_dask.errors import InputError
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)

_MENDED_VALUES = 500_000


@dataclass(frozen=True)
class _Stretch:
    """A block's gaps. An edge is (time, trajectory, value) for each point, NaN if it has none."""

    gaps: np.ndarray
    first: np.ndarray
    last: np.ndarray


@dataclass(frozen=True)
class Tally:
    values: int
    points: int
    of_values: int
    of_points: int

    def __str__(self) -> str:
        return (
            f"{self.values} values ({100 * self.values / self.of_values:.2g} %) are missing, at "
            f"{self.points} of {self.of_points} points ({100 * self.points / self.of_points:.2g} %)"
        )


def count_dropouts(blocks: Blocks) -> Tally:
    return _survey(blocks)[0]


def mend(blocks: Blocks, missing: str) -> Tally | None:
    """Have `blocks` give mended values from now on. It costs a pass."""
    if missing == "refuse":
        return None
    tally, stretches = _survey(blocks)
    if not tally.values:
        return tally
    if missing == "drop-points" and tally.points == tally.of_points:
        raise InputError(f"{tally}, so no point would be left. Use `missing='interpolate'`.")
    outcome = "Those points are left out" if missing == "drop-points" else "They are interpolated"
    log.warning("%s. %s.", tally, outcome)
    make: Callable[..., Task] = _dropping if missing == "drop-points" else _interpolating
    blocks.mending = partial(make, blocks, stretches)

    def likewise(others: Blocks) -> None:
        others.mending = partial(make, others, _survey(others)[1])

    blocks.mend_likewise = likewise
    return tally


def _survey(blocks: Blocks) -> tuple[Tally, dict[int, list[_Stretch]]]:
    """Where a block spans all times it can mend itself, and only its counts come back."""
    graph, snapshots, counts = Graph(), blocks.source, []
    pending: dict[int, list] = {}
    for number, plan in enumerate(blocks.plan.fields):
        for block in blocks.as_read(graph, number):
            if len(plan.blocks.edges[0]) == 2:
                counts.append(graph.add("dropouts", _count_block, block.values))
            else:
                found = graph.add("dropouts", _describe, block.values, *_clock(blocks, block))
                pending.setdefault(number, []).append(found)
    results = iter(graph.run("Dropouts", [*counts, *chain(*pending.values())]))
    totals = [next(results) for _ in counts]
    stretches = {number: [next(results) for _ in own] for number, own in pending.items()}
    totals += [_count(_all_gaps(own), snapshots.count) for own in stretches.values()]
    values, points, unmasked = np.sum(totals, axis=0).tolist()
    return Tally(values, points, max(1, unmasked) * snapshots.count, max(1, unmasked)), stretches


def _all_gaps(stretches: list[_Stretch]) -> np.ndarray:
    return reduce(np.add, (stretch.gaps for stretch in stretches))


def _clock(blocks: Blocks, block: Block) -> tuple[np.ndarray, np.ndarray]:
    timeline = blocks.source.timeline
    return timeline.elapsed[block.box[0]], timeline.trajectory[block.box[0]]


def _count(gaps: np.ndarray, snapshots: int) -> tuple[int, int, int]:
    moving = (gaps > 0) & (gaps < snapshots)
    return int(gaps[moving].sum()), int(moving.sum()), int((gaps < snapshots).sum())


def _count_block(block: np.ndarray) -> tuple[int, int, int]:
    return _count(np.isnan(as_table(block)).sum(axis=0), len(block))


def _describe(block: np.ndarray, times: np.ndarray, trajectory: np.ndarray) -> _Stretch:
    table = as_table(block)
    known, points = ~np.isnan(table), np.arange(table.shape[1])
    edges = [
        np.where(known.any(axis=0), [times[row], trajectory[row], table[row, points]], np.nan)
        for row in (known.argmax(axis=0), len(table) - 1 - known[::-1].argmax(axis=0))
    ]
    return _Stretch((~known).sum(axis=0), *edges)


def _dropping(_: Blocks, stretches: dict[int, list[_Stretch]], number: int, block: Block) -> Task:
    dropped = _all_gaps(stretches[number]) > 0 if number in stretches else None
    return Task(None, _drop, block.values, dropped)


def _drop(block: np.ndarray, dropped: np.ndarray | None) -> np.ndarray:
    table = as_table(block)
    dropped = np.isnan(table).any(axis=0) if dropped is None else dropped
    return np.where(dropped, np.nan, table).reshape(block.shape) if dropped.any() else block


def _interpolating(
    blocks: Blocks, stretches: dict[int, list[_Stretch]], number: int, block: Block
) -> Task:
    own, place = stretches.get(number, []), block.index[0]
    before = _nearest([stretch.last for stretch in reversed(own[:place])])
    after = _nearest([stretch.first for stretch in own[place + 1 :]])
    return Task(None, _interpolate, block.values, *_clock(blocks, block), before, after)


def _nearest(edges: list[np.ndarray]) -> np.ndarray | None:
    found = None
    for edge in edges:
        found = edge if found is None else np.where(np.isnan(found), edge, found)
    return found


def _interpolate(
    block: np.ndarray,
    times: np.ndarray,
    trajectory: np.ndarray,
    before: np.ndarray | None,
    after: np.ndarray | None,
) -> np.ndarray:
    """Linearly in time within a trajectory, at whose ends the nearest value is held."""
    table = as_table(block).copy()
    broken, step = np.flatnonzero(np.isnan(table).any(axis=0)), max(1, _MENDED_VALUES // len(table))
    for columns in (broken[start : start + step] for start in range(0, len(broken), step)):
        values = table[:, columns]
        inside = np.array(np.broadcast_arrays(times[:, None], trajectory[:, None], values))
        edges = [
            np.full((3, len(columns)), np.nan) if edge is None else edge[:, columns]
            for edge in (before, after)
        ]
        padded = np.concatenate([edges[0][:, None], inside, edges[1][:, None]], axis=1)
        known, rows = ~np.isnan(padded[2]), np.arange(len(table) + 2)[:, None]
        earlier = np.maximum.accumulate(np.where(known, rows, 0))
        later = np.minimum.accumulate(np.where(known, rows, len(table) + 1)[::-1])[::-1]
        (t0, _, v0), (t1, _, v1) = (
            np.where(side[1] == trajectory[:, None], side, np.nan)
            for index in (earlier, later)
            for side in [np.take_along_axis(padded, index[None, 1:-1], axis=1)]
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            between = v0 + (v1 - v0) * (times[:, None] - t0) / (t1 - t0)
        filled = np.where(np.isnan(between), np.fmax(v0, v1), between)
        table[:, columns] = np.where(np.isnan(values), filled, values)
    return table.reshape(block.shape)
