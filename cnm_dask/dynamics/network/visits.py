"""Sequences of labels, the visits in them, and the distinct windows of visits.

A visit is an unbroken stay in one cluster. There are K^L possible windows of L visits, but a record
holds few of them. Packing clusters into 64-bit keys and sorting those finds the distinct ones
exactly, in memory that follows the record's length.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.errors import InputError

# In an array of clusters, it marks padding or a gap.
NO_VISIT = -1
_KEY_BITS = 63  # of a signed 64-bit integer


@dataclass(frozen=True)
class Visits:
    """A path through the network, as `Network.walk` returns it.

    Parameters
    ----------
    cluster : numpy.ndarray
        The cluster of each visit. It is also an attribute.
    time : numpy.ndarray
        The time at which the state is at that cluster's centroid. It is also an attribute.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cnm.Network.from_labels([0, 1, 2] * 4).walk(3.0).cluster[:4].tolist()
    [0, 1, 2, 0]
    """

    cluster: np.ndarray
    time: np.ndarray

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        """Give the cluster of the visit that is nearest in time.

        Parameters
        ----------
        times : array of float
            Times from the start of the walk.

        Returns
        -------
        numpy.ndarray
            The clusters, in the shape of `times`.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.Network.from_labels([0, 1, 2] * 4).walk(3.0).cluster_at([0.4, 0.6, 2.2]).tolist()
        [0, 1, 2]
        """
        return self.cluster[np.searchsorted((self.time[1:] + self.time[:-1]) / 2, times)]


def as_arrays(values: Any) -> list[np.ndarray]:
    """One array for each trajectory, from an array, a list of them, or a model's `labels_`."""
    if "trajectory" in getattr(values, "coords", ()) and values.ndim == 1:
        return np.split(values.values, visit_starts(values["trajectory"].values)[1:])
    nested = hasattr(values, "__len__") and len(values) > 0 and np.ndim(values[0]) > 0
    return [np.asarray(entry) for entry in values] if nested else [np.asarray(values)]


def checked_labels(labels: np.ndarray) -> np.ndarray:
    if labels.ndim != 1 or not labels.size or labels.dtype.kind not in "iu":
        raise InputError("Labels must be a sequence of whole numbers, with one for each snapshot.")
    if labels.min() < 0 or labels.max() > np.iinfo(np.int32).max:
        raise InputError(
            f"Labels run from {labels.min()} to {labels.max()}. Number the clusters from 0."
        )
    return labels


def known_labels(start: Any, n_clusters: int) -> np.ndarray:
    """One cluster or several, checked to be among the model's."""
    labels = checked_labels(np.atleast_1d(start))
    if labels.max() >= n_clusters:
        raise InputError(f"There is no cluster {labels.max()}. Start from 0 to {n_clusters - 1}.")
    return labels


def label_sequences(labels: Any) -> list[np.ndarray]:
    """The checked labels of each trajectory."""
    return [checked_labels(sequence) for sequence in as_arrays(labels)]


def visit_starts(labels: np.ndarray) -> np.ndarray:
    """The index of the first snapshot of each run of equal labels."""
    is_start = np.ones(len(labels), dtype=bool)
    np.not_equal(labels[1:], labels[:-1], out=is_start[1:])
    return np.flatnonzero(is_start)


def rank_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lexicographic rank among the distinct ones, and the index of one row per rank.

    The entries must not be negative. As many columns as fit are packed into one integer behind
    the rank so far, so this takes only a few sorts of plain integers.
    """
    n_rows, n_columns = rows.shape
    base = max(2, int(rows.max()) + 1)
    rank = np.zeros(n_rows, dtype=np.int64)
    n_distinct = 1
    column = 0
    while column < n_columns:
        keys = rank
        room = (2**_KEY_BITS - 1) // n_distinct
        while column < n_columns and room >= base:
            keys *= base
            keys += rows[:, column]
            room //= base
            column += 1
        rank, examples = dense_ranks(keys)
        n_distinct = len(examples)
    return rank, examples


def rank_windows(visits: np.ndarray, length: int) -> np.ndarray:
    """A number for each window of `length` visits, in the windows' lexicographic order.

    A window's number is made of those of two shorter windows that cover it, as in a suffix
    array. The numbers are distinct for distinct windows, but not consecutive.
    """
    # The rest of an integer is left for `dense_ranks` to hold the position.
    free_bits = _KEY_BITS - len(visits).bit_length()
    keys = visits.astype(np.int64)
    covered = 1
    while covered < length:
        bits = max(1, int(keys.max()).bit_length())
        if 2 * bits > free_bits:
            keys = dense_ranks(keys)[0]
            bits = max(1, int(keys.max()).bit_length())
        added = min(length - covered, covered)
        longer = keys[:-added] << bits
        longer |= keys[added:]
        keys = longer
        covered += added
    return keys


def dense_ranks(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key's rank among the distinct ones, and the index of one key of each rank."""
    position_bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + position_bits <= _KEY_BITS:
        # Sorting integers is several times as fast as finding their order, so each key carries
        # its position in its lowest bits.
        ordered = keys << position_bits
        ordered |= np.arange(len(keys))
        ordered.sort()
        order = ordered & (2**position_bits - 1)
        ordered >>= position_bits
    else:
        order = np.argsort(keys)
        ordered = keys[order]
    first_of_rank = visit_starts(ordered)
    # The sorted keys have served, and their memory takes the running count of new ones.
    ordered.fill(0)
    ordered[first_of_rank[1:]] = 1
    rank = np.empty(len(keys), dtype=np.int64)
    rank[order] = ordered.cumsum(out=ordered)
    return rank, order[first_of_rank]
