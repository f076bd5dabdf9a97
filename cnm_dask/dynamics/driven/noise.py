"""What the state and the inputs leave unexplained: recorded residuals, and their size.

Residuals are kept in the order of the record, so that a run can borrow several in a row.
Where their size clearly depends on the
state or the inputs, each residual is stored relative to the size in its region of the scores.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.dynamics.catalog import batches
from cnm_dask.dynamics.driven.clusters import SoftClusters, distance_exponents
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.record import DrivenRecord

# Residuals are taken from so many stretches, which lie all over the record.
_STRETCHES = 64
# So many residuals fix a region's size to a twentieth, and more regions than this cost time.
_RESIDUALS_PER_REGION = 200
_MOST_REGIONS = 32
# Regions are kept if their sizes make unseen residuals more likely by this much, in nats for each.
# Sizes that differ by a tenth gain about as much.
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Noise:
    residuals: np.ndarray  # (step, mode), each over the size of its region
    exponents: np.ndarray  # (score and 1, region): the region with the largest one holds a state
    size: np.ndarray  # sigma, as (region, mode)

    @classmethod
    def of(
        cls,
        record: DrivenRecord,
        design: Design,
        clusters: SoftClusters,
        matrix: np.ndarray,
        rows: np.ndarray,
    ) -> Self:
        """Of one size everywhere, from the steps that start at `rows`."""
        states = record.catalog.states
        residuals = states[rows + 1] - record.catalog.persistence * states[rows]
        expected = [
            clusters.regressors(record.histories(batch, design)) @ matrix
            for batch in batches(rows, len(matrix))
        ]
        residuals[:, : design.rank] = states[rows + 1, : design.rank] - np.concatenate(expected)
        residuals -= residuals.mean(axis=0)
        return cls(residuals, np.zeros((len(clusters.exponents), 1)), np.ones((1, states.shape[1])))

    def by_region(self, scores: np.ndarray, seed: int) -> Self:
        """With a size for each region, if that holds up. `scores` has a row for each residual."""
        count = min(_MOST_REGIONS, len(scores) // _RESIDUALS_PER_REGION)
        energies = (self.residuals**2).mean(axis=0)
        if count < 2 or scores.shape[1] == 1 or not energies.any():
            return self
        exponents = distance_exponents(scores[:, :-1], np.ones(scores.shape[1] - 1), count, seed)
        regions = (scores @ exponents).argmax(axis=1)
        squares = self.residuals**2 / energies.clip(min=np.finfo(float).tiny)

        # The likelihood of every other stretch, with the sizes of those between.
        is_odd = np.arange(len(squares)) * _STRETCHES // len(squares) % 2 == 1
        variances = np.where(
            is_odd[:, None],
            _variances(squares[~is_odd], regions[~is_odd], count)[regions],
            _variances(squares[is_odd], regions[is_odd], count)[regions],
        )
        gains = 0.5 * (1 - np.mean(squares / variances + np.log(variances), axis=0))
        if np.average(gains, weights=energies) < _LEAST_GAIN:
            return self
        size = np.sqrt(_variances(squares, regions, exponents.shape[1]))
        residuals = self.residuals / size[regions]
        return type(self)(residuals - residuals.mean(axis=0), exponents, size)


def in_stretches(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, in evenly spread runs."""
    if len(rows) <= most:
        return rows
    length = most // _STRETCHES
    starts = np.arange(_STRETCHES) * (len(rows) - length) // (_STRETCHES - 1)
    return rows[(starts[:, None] + np.arange(length)).ravel()]


def _variances(squares: np.ndarray, regions: np.ndarray, count: int) -> np.ndarray:
    """As (region, mode), as if each region also held one residual of the overall size, 1."""
    sums = np.ones((count, squares.shape[1]))
    np.add.at(sums, regions, squares)
    return sums / (np.bincount(regions, minlength=count)[:, None] + 1)
