"""What scoring knows of a held-out record, and of the event that it watches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.dynamics.interface import Dynamics
from cnm_dask.dynamics.trajectories import Trajectories


@dataclass(frozen=True)
class Event:
    """A component above a threshold, with the component's value in each stored field."""

    component: str
    threshold: float
    mean: float
    at_modes: np.ndarray
    at_centroids: np.ndarray

    def in_fields(self, dynamics: Dynamics) -> tuple[float, np.ndarray]:
        """The component is the first of these, plus a path through the second."""
        return (self.mean, self.at_modes) if dynamics.is_continuous else (0.0, self.at_centroids)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"component": self.component, "threshold": self.threshold}


@dataclass(frozen=True)
class Basis:
    """Stored fields of which forecasts are sums: the modes, or the centroids less the mean."""

    products: np.ndarray  # with the held-out fluctuations, as (snapshot, field)
    gram: np.ndarray | None  # with each other; None for the modes, which are orthonormal
    # Where values are missing: what the filled ones add to the squared errors of forecasts. It
    # takes the fields' weights as (origin, target, field), and the targets' rows.
    squared_errors_at_gaps: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def squared_norms(self, weights: np.ndarray) -> np.ndarray:
        """Of sums of the fields, whose weights lie along the last axis."""
        if self.gram is None:
            return (weights**2).sum(axis=-1)
        rows = weights.reshape(-1, weights.shape[-1])
        return ((rows @ self.gram) * rows).sum(axis=1).reshape(weights.shape[:-1])


@dataclass(frozen=True)
class HeldOut:
    """Arrays with a row for each snapshot. Fluctuations are about the model's mean.

    Gaps are filled from the past alone, so that a forecast may start from any row.
    """

    labelled: Trajectories
    times: np.ndarray | None  # on the record's clock, if they are known
    modes: Basis
    model_fields: Basis  # those of which the model's paths are made
    squared_norms: np.ndarray
    coverage: np.ndarray  # the share of the energy at points that have a value; 1 without gaps
    signal: np.ndarray  # the event's component, as it was known at the time
    true_signal: np.ndarray  # NaN where gaps hide it
    # The squared distances of origins from their targets, at the points that the targets have.
    squared_changes: Callable[[np.ndarray, np.ndarray], np.ndarray]
    inputs: np.ndarray | None = None  # (snapshot, input), for a model with inputs
