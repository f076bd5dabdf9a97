"""The arithmetic that turns a block into anomalies. NumPy only, and in float64.

Amplitudes are (term, points), and the first term is the constant.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.pod.bad_values import Place, explain_bad_values, moving_nan_error
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.panels import CACHED_VALUES, panels

# What is left of a pure cycle, over its amplitudes. `scale='point'` would blow it up.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Share:
    """What a stretch of time adds to the amplitudes, taken about its own first snapshot."""

    place: Place
    first: np.ndarray
    amplitudes: np.ndarray
    of_one: np.ndarray  # what a series of ones would add


def share_of(place: Place, block: np.ndarray, solver: np.ndarray) -> Share:
    table = as_table(block)
    first, amplitudes = table[0].astype(np.float64), np.empty((len(solver), table.shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):
        for columns, panel in panels(table, first, values=CACHED_VALUES):
            amplitudes[:, columns] = solver @ panel
    # One bad value spoils its point's amplitudes, and the point would then pass for masked.
    if not np.isnan(table[:, ~np.isfinite(amplitudes).all(axis=0)]).all():
        explain_bad_values(place, table)
    return Share(place, first, amplitudes, solver.sum(axis=1))


def merge_shares(*shares: Share) -> Share:
    head, amplitudes = shares[0], shares[0].amplitudes.copy()
    for share in shares[1:]:
        if (moved := np.isnan(head.first) != np.isnan(share.first)).any():
            column = int(moved.argmax())
            place = (head if np.isnan(head.first[column]) else share).place
            raise moving_nan_error(place, place.box[0].start, column)
        amplitudes += share.amplitudes + np.outer(share.of_one, share.first - head.first)
    return Share(head.place, head.first, amplitudes, np.sum([s.of_one for s in shares], axis=0))


def amplitudes_of(total: Share) -> np.ndarray:
    return np.vstack([total.amplitudes[:1] + total.first, total.amplitudes[1:]])


def split_slab(
    place: Place, slab: np.ndarray, solver: np.ndarray, design: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `split_block`, for a block that spans all times and so can fit its own cycle."""
    return split_block(slab, amplitudes_of(share_of(place, slab, solver)), design, kept)


def split_block(
    block: np.ndarray, amplitudes: np.ndarray, design: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The anomalies of the `kept` rows, and the amplitudes, both shaped in space as the block."""
    table, amplitudes = as_table(block), as_table(amplitudes)
    anomalies = design[kept] @ amplitudes
    edges, done = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2), 0
    with np.errstate(invalid="ignore", over="ignore"):
        for start, stop in edges:
            rows = anomalies[done : done + stop - start]
            np.subtract(table[start:stop], rows, out=rows)
            done += stop - start
        noise = _ROUNDING * np.abs(amplitudes).sum(axis=0)
        anomalies[:, np.einsum("ij,ij->j", anomalies, anomalies) < done * noise**2] = 0.0
    return anomalies.reshape(-1, *block.shape[1:]), amplitudes.reshape(-1, *block.shape[1:])
