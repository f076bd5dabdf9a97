"""How far a state lies from the recorded ones, as `remoteness` measures it for a forecast."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.clustering.kmeans import misfits
from cnm_dask.inference.basis import ROUNDING
from cnm_dask.inference.sensors import unresolved_energy
from cnm_dask.store.run import Run


@dataclass(frozen=True, eq=False)
class Extent:
    centroids: np.ndarray  # in the stored modes
    farthest: float  # the largest squared distance of a snapshot from its centroid

    @classmethod
    def of(cls, run: Run) -> Self:
        training = run.training
        farthest = misfits(training.record.states, training.centroids, training.labelled.states)
        cut_off = unresolved_energy(run, run.stored_modes) + ROUNDING * float(
            run.pod["total_energy"]
        )
        return cls(training.centroids[:, : run.stored_modes], float(farthest.max()) + cut_off)

    def remoteness(self, coefficients: np.ndarray, outside: float = 0.0) -> float:
        """`outside` is the squared length of what lies outside the stored modes."""
        nearest = ((self.centroids - coefficients) ** 2).sum(axis=1).min()
        return float(np.sqrt((nearest + max(outside, 0.0)) / self.farthest))
