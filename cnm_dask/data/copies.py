"""Trajectories that only repeat another one, such as the similar members of a reanalysis.

Two trajectories with the energy E and the correlation r lie a mean square of 2 E (1 - r) apart.
A trajectory is a near copy if it is that close to another one which shows the same time.
"""

import numpy as np

# Ten members with this correlation know an energy only as well as 1.5 independent ones would,
# because their squares correlate by 0.64. Members that differ more are further evidence.
COPY_CORRELATION = 0.8
# A trajectory that has more than the rest of its time to itself brings something new.
_LEAST_SHARED_TIME = 0.9
# These bound the work for each trajectory. The leading modes hold most of the energy.
_COMPARED_MODES = 16
_COMPARED_SNAPSHOTS = 1000
_COMPARED_ORIGINALS = 32


def near_originals(
    coefficients: np.ndarray,
    pieces: list[np.ndarray],
    start: np.ndarray,
    duration: np.ndarray,
    correlation: float = COPY_CORRELATION,
) -> np.ndarray:
    """For each trajectory, the number of the one that it nearly copies, or else its own.

    `pieces` are the rows of each trajectory. Each snapshot stands for the time from its `start`,
    for its `duration`. Of near copies, the first of the longest counts as the original.
    """
    leading = coefficients[:, :_COMPARED_MODES]
    tolerance = 2 * leading.var(axis=0).sum() * (1 - correlation)
    starts = np.array([start[rows[0]] for rows in pieces])
    ends = np.array([start[rows[-1]] + duration[rows[-1]] for rows in pieces])
    lengths = ends - starts
    means = np.array([leading[rows].mean(axis=0) for rows in pieces])

    def mean_square_gap(rows: np.ndarray, other_rows: np.ndarray) -> float:
        """Between snapshots of two trajectories that stand for the same time."""
        rows = rows[:: 1 + len(rows) // _COMPARED_SNAPSHOTS]
        middles = start[rows] + duration[rows] / 2
        places = np.searchsorted(start[other_rows], middles) - 1
        gaps = leading[rows] - leading[other_rows[places.clip(min=0)]]
        return float((gaps**2).sum(axis=1).mean())

    originals = np.arange(len(pieces))
    is_original = np.zeros(len(pieces), dtype=bool)
    for number in np.argsort(-lengths.round(), kind="stable"):
        shared_time = np.minimum(ends, ends[number]) - np.maximum(starts, starts[number])
        covers_it = is_original & (shared_time >= _LEAST_SHARED_TIME * lengths[number])
        candidates = np.flatnonzero(covers_it)
        # Those with the nearest mean state are the likeliest originals.
        distances = np.linalg.norm(means[candidates] - means[number], axis=1)
        for other in candidates[np.argsort(distances, kind="stable")[:_COMPARED_ORIGINALS]]:
            if mean_square_gap(pieces[number], pieces[other]) <= tolerance:
                originals[number] = other
                break
        else:
            is_original[number] = True
    return originals
