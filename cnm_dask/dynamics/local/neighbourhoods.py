"""Which moments of the record are alike: clusters of the recent past, finer than the network's."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, spread
from cnm_dask.runtime.schedulers import side_by_side

_MOST_BLOCKS, _MOST_MODES, _MOST_VALUES = 16, 24, 192
_FEATURES = 16
_SAMPLE = 8_000
_CONTEXT_PLACES, _CONTEXT_MODES, _CONTEXT_WEIGHT = 40, 4, 8


@dataclass(frozen=True)
class Outline:
    """Reduces a window of states to a few features.

    The window is averaged in blocks of `block` steps. These and the present state are projected
    onto their leading directions.
    """

    block: int
    projection: np.ndarray  # (present state and then each block, mode, feature)

    @classmethod
    def of(cls, library: Catalog, window: int, rank: int, whitening: float) -> "Outline":
        modes = min(rank, _MOST_MODES)
        block = max(1, ceil((window - 1) / min(_MOST_BLOCKS, _MOST_VALUES // modes)))
        blocks = (window - 1) // block
        size = (1 + blocks) * modes
        plain = cls(block, np.eye(size).reshape(-1, modes, size))
        sample = plain.features(library, spread(library.rows(window), _SAMPLE)).astype(float)
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        values, vectors = values[::-1][:_FEATURES], vectors[:, ::-1][:, :_FEATURES]
        largest = values[0] or 1.0  # features of order 1 can be single precision
        weights = (values / largest).clip(min=1e-8) ** (-whitening / 2) / np.sqrt(largest)
        return cls(block, np.ascontiguousarray(vectors * weights).reshape(1 + blocks, modes, -1))

    @property
    def window(self) -> int:
        return 1 + (len(self.projection) - 1) * self.block

    def of_all(self, library: Catalog) -> np.ndarray:
        """The features of each snapshot, or zeros if it has too short a past."""
        features = np.zeros((len(library.states), self.projection.shape[2]))
        rows = library.rows(self.window)
        features[rows] = self.features(library, rows)
        return features

    def features(self, library: Catalog, rows: np.ndarray) -> np.ndarray:
        parts, modes, size = self.projection.shape
        states = library.states[:, :modes]
        running, found = np.cumsum(np.vstack([np.zeros(modes), states]), axis=0), []
        for batch in batches(rows, parts * modes):
            edges = running[batch[:, None] - self.block * np.arange(parts)]
            means = np.diff(edges, axis=1).reshape(len(batch), -1) / -self.block
            found.append(np.hstack([states[batch], means]) @ self.projection.reshape(-1, size))
        return np.concatenate(found)


@dataclass(frozen=True)
class Neighbourhoods:
    """A cluster's pool holds the snapshots to which it is the nearest or the second nearest."""

    centres: np.ndarray
    nearest: np.ndarray  # (snapshot, 2); -1 where a snapshot lacks the past or the next step

    @classmethod
    def of(
        cls, features: np.ndarray, rows: np.ndarray, total: int, count: int, seed: int
    ) -> "Neighbourhoods":
        centres = _centres(features, count, seed)
        found = _two_nearest(features, centres)
        used, found = np.unique(found, return_inverse=True)
        nearest = np.full((total, 2), -1, np.int32)
        nearest[rows] = found.reshape(-1, 2)
        return cls(centres[used], nearest)

    def pools(self) -> list[np.ndarray]:
        labels = self.nearest[:, : min(2, len(self.centres))]
        order = np.argsort(labels.ravel(), kind="stable")
        cuts = np.searchsorted(labels.ravel()[order], np.arange(len(self.centres)))
        return np.split(order // labels.shape[1], cuts)[1:]


def context_of(library: Catalog, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed leading modes, and the shifts within `steps` at which two moments are compared.

    Changing only between moments with like surroundings keeps a slow modulation, such as that of
    a heartbeat by breathing, which the window is too short to see.
    """
    from scipy.ndimage import uniform_filter1d

    if not steps:
        return np.zeros((0, 0), np.float32), np.zeros(0, np.int64)
    shifts = np.unique(np.linspace(-steps, steps, _CONTEXT_PLACES).astype(np.int64))
    smoothed = uniform_filter1d(library.states[:, :_CONTEXT_MODES], shifts[1] - shifts[0], axis=0)
    size = np.sqrt(smoothed.var(axis=0).sum() * len(shifts)) / _CONTEXT_WEIGHT
    return (smoothed / (size or 1)).astype(np.float32), shifts


def _centres(features: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A rough k-means does, as the clusters only have to be small."""
    from scipy.cluster.vq import vq

    if count == 1:
        return features.mean(axis=0, keepdims=True)
    rng = np.random.default_rng(seed)
    sample = features[rng.permutation(len(features))[: 12 * count + 1000]]
    # As in k-means++, but in a few rounds of many centres: rare states get clusters of their own.
    start, gaps = sample[:1], ((sample - sample[0]) ** 2).sum(axis=1)
    while (left := min(count - len(start), int(np.count_nonzero(gaps)))) > 0:
        added = rng.choice(sample, min(left, 1 + len(start) // 4), False, gaps / gaps.sum())
        start, gaps = np.vstack([start, added]), np.minimum(gaps, vq(sample, added)[1] ** 2)
    for _ in range(3):
        labels = vq(sample, start)[0]
        sizes = np.bincount(labels)
        start = np.array([np.bincount(labels, column) for column in sample.T]).T
        start = start[sizes > 0] / sizes[sizes > 0, None]
    return start


def _two_nearest(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    doubled, sizes = (-2 * centres.T).astype(np.float32), (centres.astype(np.float32) ** 2).sum(1)

    def of_half(half: np.ndarray) -> np.ndarray:
        found = []
        for part in np.array_split(half, 1 + len(half) * len(centres) // 200_000):
            scores = part.astype(np.float32) @ doubled
            scores += sizes
            first = scores.argmin(axis=1)
            scores[np.arange(len(part)), first] = np.inf
            found.append(np.column_stack([first, scores.argmin(axis=1)]))
        return np.concatenate(found)

    return np.concatenate(side_by_side(of_half, np.array_split(features, 2)))
