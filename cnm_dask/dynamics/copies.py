"""Trajectories that only repeat another one, such as the similar members of a reanalysis.

Two trajectories with the energy E and the correlation r lie a mean square of 2 E (1 - r) apart.
A trajectory is a near copy if it is that close to another one which shows the same time.
"""

import numpy as np

from cnm_dask.data.splits import Chronology

# Ten members with this correlation know an energy only as well as 1.5 independent ones would,
# because their squares correlate by 0.64. Members that differ more are further evidence.
_COPY_CORRELATION = 0.8
# A trajectory that has more than the rest of its time to itself brings something new.
_LEAST_SHARED_TIME = 0.9
# These bound the work for each trajectory. The leading modes hold most of the energy.
_COMPARED_MODES = 16
_COMPARED_SNAPSHOTS = 1000
_COMPARED_ORIGINALS = 32


def near_copies(
    coefficients: np.ndarray,
    trajectory: np.ndarray,
    chronology: Chronology,
    correlation: float = _COPY_CORRELATION,
) -> np.ndarray:
    """A mask of the snapshots in near copies. The first of the longest counts as the original."""
    is_copy = np.zeros(len(trajectory), dtype=bool)
    if not chronology.has_alike_members:
        return is_copy
    leading = coefficients[:, :_COMPARED_MODES]
    tolerance = 2 * leading.var(axis=0).sum() * (1 - correlation)
    # Members that the chronology holds to be independent share no positions.
    position = chronology.position
    pieces = np.split(np.arange(len(trajectory)), np.flatnonzero(np.diff(trajectory)) + 1)
    starts = np.array([position[rows[0]] for rows in pieces])
    ends = np.array([position[rows[-1]] + chronology.duration[rows[-1]] for rows in pieces])
    lengths = ends - starts

    is_original = np.zeros(len(pieces), dtype=bool)
    for number in np.argsort(-lengths.round(), kind="stable"):
        rows = pieces[number]
        shared_time = np.minimum(ends, ends[number]) - np.maximum(starts, starts[number])
        covers_it = is_original & (shared_time >= _LEAST_SHARED_TIME * lengths[number])
        if any(
            _mean_square_gap(leading, chronology, rows, pieces[other]) <= tolerance
            for other in np.flatnonzero(covers_it)[:_COMPARED_ORIGINALS]
        ):
            is_copy[rows] = True
        else:
            is_original[number] = True
    return is_copy


def _mean_square_gap(
    coefficients: np.ndarray, chronology: Chronology, rows: np.ndarray, other_rows: np.ndarray
) -> float:
    """Between snapshots of one trajectory and those of another that stand for the same time."""
    rows = rows[:: 1 + len(rows) // _COMPARED_SNAPSHOTS]
    middles = chronology.position[rows] + chronology.duration[rows] / 2
    places = np.searchsorted(chronology.position[other_rows], middles) - 1
    gaps = coefficients[rows] - coefficients[other_rows[places.clip(min=0)]]
    return float((gaps**2).sum(axis=1).mean())
