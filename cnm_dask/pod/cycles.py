"""The arithmetic that turns a block into anomalies. NumPy only, and in float64.

The cycle is a least-squares fit at each point: amplitudes = solver @ values, and the anomalies are
values - design @ amplitudes. The design matrix is (time, term), and the solver its pseudoinverse.
Amplitudes are (term, points), and the first term is the constant.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.pod.bad_values import Place, explain_bad_values, require_same_mask
from cnm_dask.pod.kernels import as_table, combine_snapshots
from cnm_dask.pod.panels import CACHED_VALUES, panels
from cnm_dask.pod.removal import clear_pure_cycles


@dataclass(frozen=True)
class Share:
    """What a stretch of time adds to the amplitudes, taken about its own first snapshot."""

    place: Place
    first: np.ndarray  # that snapshot
    amplitudes: np.ndarray
    of_one: np.ndarray  # what a series of ones would add


def share_of(place: Place, block: np.ndarray, solver: np.ndarray) -> Share:
    """`solver` has only the columns for this block's times."""
    table = as_table(block)
    first = table[0].astype(np.float64)
    amplitudes = np.empty((len(solver), table.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        for columns, panel in panels(table, first, values=CACHED_VALUES):
            amplitudes[:, columns] = solver @ panel
    # One bad value spoils its point's amplitudes, and the point would then pass for masked.
    is_spoiled = ~np.isfinite(amplitudes).all(axis=0)
    if not np.isnan(table[:, is_spoiled]).all():
        explain_bad_values(place, table)
    return Share(place, first, amplitudes, solver.sum(axis=1))


def merge_shares(*shares: Share) -> Share:
    """Their sum, taken about the first snapshot of the first."""
    head = shares[0]
    amplitudes = head.amplitudes.copy()
    for share in shares[1:]:
        require_same_mask(head.place, np.isnan(head.first), share.place, np.isnan(share.first))
        amplitudes += share.amplitudes + np.outer(share.of_one, share.first - head.first)
    of_one = np.sum([share.of_one for share in shares], axis=0)
    return Share(head.place, head.first, amplitudes, of_one)


def amplitudes_of(total: Share) -> np.ndarray:
    """The amplitudes from the share of all times, with its origin back in the constant."""
    return np.vstack([total.amplitudes[:1] + total.first, total.amplitudes[1:]])


def split_slab(
    place: Place, slab: np.ndarray, solver: np.ndarray, design: np.ndarray, selected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `split_block`, for a block that spans all times and so can fit its own cycle."""
    return split_block(slab, amplitudes_of(share_of(place, slab, solver)), design, selected)


def split_block(
    block: np.ndarray, amplitudes: np.ndarray, design: np.ndarray, selected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The anomalies of the `selected` rows, and the amplitudes, shaped in space as the block."""
    table = as_table(block)
    amplitudes = as_table(amplitudes)
    anomalies = design[selected] @ amplitudes  # the cycle, until it is subtracted in place
    # Runs of selected rows are views, whereas `table[selected]` would be a copy.
    runs = np.flatnonzero(np.diff(selected, prepend=False, append=False)).reshape(-1, 2)
    done = 0
    with np.errstate(invalid="ignore", over="ignore"):
        for start, stop in runs:
            rows = anomalies[done : done + stop - start]
            np.subtract(table[start:stop], rows, out=rows)
            done += stop - start
        clear_pure_cycles(anomalies, np.abs(amplitudes).sum(axis=0))
    return anomalies.reshape(-1, *block.shape[1:]), amplitudes.reshape(-1, *block.shape[1:])


def combine_anomalies(
    slab: np.ndarray, solver: np.ndarray, design: np.ndarray, *matrices: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each matrix times the anomalies, stacked, and the amplitudes. No anomaly is formed.

    The matrices have a column for every time of the slab.
    """
    first = as_table(slab)[0]
    stack = combine_snapshots(slab, False, *matrices, solver, origin=first)
    rows, amplitudes = np.split(stack, [len(stack) - len(solver)])
    cycle_in_rows = np.vstack([matrix @ design for matrix in matrices])
    rows -= np.tensordot(cycle_in_rows, amplitudes, axes=1)
    amplitudes[0] += slab[0]
    return rows, amplitudes
