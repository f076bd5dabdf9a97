"""The features by which moments are compared: a delay embedding of the recent past.

One snapshot of a partly observed system does not say where it is going, and its recent past does.
The steps before the present one are averaged in blocks, which takes out noise. Those means and the
present state are projected onto their leading principal components:

    features = [x(t), mean of the last block, mean of the block before, ...] W
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, thinned

# Features are formed whenever an analog is drawn, so these three limit the cost of a step. Many
# modes leave room for fewer, longer blocks.
_MOST_MODES = 24
_MOST_BLOCKS = 16
_MOST_BLOCK_MEANS = 192
# In more dimensions than this, no record is long enough to hold close analogs.
_FEATURES = 16
# About forty snapshots for each averaged value, which fixes the principal components well.
_SAMPLED_SNAPSHOTS = 8_000
# Components with less than this share of the largest variance are rounding. Whitening stops there.
_LEAST_VARIANCE = 1e-8

# A context is compared at so many shifts and in so many modes. It is slow and smooth, so few do.
CONTEXT_SHIFTS = 40
_CONTEXT_MODES = 4
# The size of a context, where the leading feature has the size 1. The candidates are already close
# in their features, so the context must weigh more in order to decide among them. At 8,
# unrelated contexts outweigh any difference of features within a pool.
_CONTEXT_WEIGHT = 8


@dataclass(frozen=True)
class DelayEmbedding:
    block: int  # the steps in each mean
    projection: np.ndarray  # W, as (present state and then each block, mode, feature)

    @classmethod
    def of(cls, catalog: Catalog, window: int, rank: int, whitening: float) -> "DelayEmbedding":
        """Over up to `window` steps. A feature of variance v is scaled by v^(-whitening/2)."""
        modes = min(rank, _MOST_MODES)
        most_blocks = min(_MOST_BLOCKS, _MOST_BLOCK_MEANS // modes)
        block = max(1, ceil((window - 1) / most_blocks))
        parts = 1 + (window - 1) // block

        identity = cls(block, np.eye(parts * modes).reshape(parts, modes, -1))
        sample = identity._features_at(catalog, thinned(catalog.rows(window), _SAMPLED_SNAPSHOTS))
        variances, components = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        variances = variances[::-1][:_FEATURES]
        components = components[:, ::-1][:, :_FEATURES]

        # Features of order 1 can be compared in single precision, in any units.
        largest = variances[0] or 1.0
        relative = (variances / largest).clip(min=_LEAST_VARIANCE)
        scales = relative ** (-whitening / 2) / np.sqrt(largest)
        return cls(block, np.ascontiguousarray(components * scales).reshape(parts, modes, -1))

    def features(self, catalog: Catalog) -> np.ndarray:
        """As (snapshot, feature), with zeros where a snapshot has too short a past."""
        window = 1 + (len(self.projection) - 1) * self.block
        rows = catalog.rows(window)
        features = np.zeros((len(catalog.states), self.projection.shape[2]))
        features[rows] = self._features_at(catalog, rows)
        return features

    def _features_at(self, catalog: Catalog, rows: np.ndarray) -> np.ndarray:
        parts, modes, count = self.projection.shape
        states = catalog.states[:, :modes]
        # A block's sum is the difference of the running sums at its edges, which go back in time.
        running_sums = np.cumsum(np.vstack([np.zeros(modes), states]), axis=0)
        features = []
        for batch in batches(rows, parts * modes):
            at_edges = running_sums[batch[:, None] - self.block * np.arange(parts)]
            means = np.diff(at_edges, axis=1).reshape(len(batch), -1) / -self.block
            features.append(np.hstack([states[batch], means]) @ self.projection.reshape(-1, count))
        return np.concatenate(features)


def context_of(catalog: Catalog, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed leading modes, and the shifts within `steps` at which two analogs are compared.

    Changing only between analogs with like surroundings keeps a slow modulation, such as that of
    a heartbeat by breathing, which the window is too short to see.
    """
    from scipy.ndimage import uniform_filter1d

    if not steps:
        return np.zeros((0, 0), np.float32), np.zeros(0, np.int64)
    shifts = np.unique(np.linspace(-steps, steps, CONTEXT_SHIFTS).astype(np.int64))
    spacing = shifts[1] - shifts[0]
    smoothed = uniform_filter1d(catalog.states[:, :_CONTEXT_MODES], spacing, axis=0)
    scale = np.sqrt(smoothed.var(axis=0).sum() * len(shifts)) / _CONTEXT_WEIGHT
    return (smoothed / (scale or 1)).astype(np.float32), shifts
