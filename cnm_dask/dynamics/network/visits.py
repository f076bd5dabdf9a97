"""Sequences of cluster visits, and windows over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.errors import InputError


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
    if labels.min() < 0 or labels.max() >= 2**31:
        raise InputError(
            f"Labels run from {labels.min()} to {labels.max()}. Number the clusters from 0."
        )
    return labels


def known_labels(start: Any, count: int) -> np.ndarray:
    labels = checked_labels(np.atleast_1d(start))
    if labels.max() >= count:
        raise InputError(f"There is no cluster {labels.max()}. Start from 0 to {count - 1}.")
    return labels


def label_sequences(labels: Any) -> list[np.ndarray]:
    return [checked_labels(sequence) for sequence in as_arrays(labels)]


def visit_starts(labels: np.ndarray) -> np.ndarray:
    """The index of the first snapshot of each run of equal labels."""
    is_start = np.ones(len(labels), dtype=bool)
    np.not_equal(labels[1:], labels[:-1], out=is_start[1:])
    return np.flatnonzero(is_start)


def rank_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of non-negative integers: each row's rank among the distinct ones, in
    lexicographic order, and the index of one row of each rank.

    As many columns as fit are packed into one integer behind the rank so far, so this is exact
    and takes a few sorts of plain integers, however many different rows there could be.
    """
    base = max(2, int(rows.max()) + 1)
    rank, distinct, done = np.zeros(len(rows), dtype=np.int64), 1, 0
    while done < rows.shape[1]:
        key, room = rank, (2**63 - 1) // distinct
        while done < rows.shape[1] and room >= base:
            key *= base
            key += rows[:, done]
            room, done = room // base, done + 1
        rank, examples = dense_ranks(key)
        distinct = len(examples)
    return rank, examples


def rank_windows(visits: np.ndarray, length: int) -> np.ndarray:
    """A number for each window of `length` visits, in the windows' lexicographic order.

    A window's number is made of those of two shorter windows that cover it, as in a suffix
    array. The numbers are distinct for distinct windows, but not consecutive.
    """
    room = 63 - len(visits).bit_length()  # the rest of an integer holds the position
    keys, covered = visits.astype(np.int64), 1
    while covered < length:
        bits = max(1, int(keys.max()).bit_length())
        if 2 * bits > room:
            keys = dense_ranks(keys)[0]
            bits = max(1, int(keys.max()).bit_length())
        added = min(length - covered, covered)
        longer = keys[:-added] << bits
        longer |= keys[added:]
        keys, covered = longer, covered + added
    return keys


def dense_ranks(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key's rank among the distinct ones, and the index of one key of each rank."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits <= 63:
        # Sorting integers is several times as fast as finding their order.
        ordered = keys << bits
        ordered |= np.arange(len(keys))
        ordered.sort()
        order = ordered & (2**bits - 1)
        ordered >>= bits
    else:
        order = np.argsort(keys)
        ordered = keys[order]
    starts, rank = visit_starts(ordered), np.empty(len(keys), dtype=np.int64)
    ordered.fill(0)
    ordered[starts[1:]] = 1
    rank[order] = ordered.cumsum(out=ordered)
    return rank, order[starts]
