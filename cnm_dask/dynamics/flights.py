"""Paths from centroid to centroid, and what all dynamics of that kind share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.lazy import lazily
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.errors import InputError

# A knot's pull on a cubic spline at least halves with each knot in between,
# so beyond this many it is below rounding.
_SPLINE_REACH = 56
_BYTES_PER_VISIT = 50  # in the walk, in the simulation and in its graph


@dataclass(frozen=True)
class Flight:
    """Between visits the state follows a "spline", a "linear" path, or stays at the "nearest"."""

    visits: Visits
    interpolation: str

    def near(self, first: float, last: float, share: Any = None) -> "Flight":
        start, stop = np.searchsorted(self.visits.time, [first, last])
        window = slice(max(0, start - _SPLINE_REACH), stop + _SPLINE_REACH)
        return replace(self, visits=Visits(self.visits.cluster[window], self.visits.time[window]))

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        return self.visits.cluster_at(times)

    def through(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.interpolation == "nearest":
            return values[self.cluster_at(times)]
        visits = self.near(times.min(), times.max()).visits
        knots, at = values[visits.cluster], visits.time
        if self.interpolation == "spline":
            from scipy.interpolate import CubicSpline

            return CubicSpline(at, knots, bc_type="natural")(times)
        leg = (np.searchsorted(at, times, side="right") - 1).clip(0, len(knots) - 2)
        alpha = ((times - at[leg]) / (at[leg + 1] - at[leg]))[:, None]
        return (1 - alpha) * knots[leg] + alpha * knots[leg + 1]


@dataclass(frozen=True)
class CentroidDynamics:
    """A simulation keeps its visits, and its fields are rebuilt from those."""

    is_continuous: ClassVar[bool] = False
    training: Training

    @property
    def points(self) -> np.ndarray:
        return self.training.centroids

    def describe(self) -> str:
        return ""

    def held_bytes(self, duration: float) -> float:
        record = self.training.labelled
        changes = np.count_nonzero(np.diff(record.states)) / len(record.states)
        return _BYTES_PER_VISIT * changes * duration / record.step

    def at_fields(self, fluctuation: np.ndarray) -> np.ndarray:
        labels = self.training.labelled.states
        return np.bincount(labels, fluctuation) / np.bincount(labels)

    def kept(self, paths: Sequence[Flight]) -> xr.Dataset:
        shape = len(paths), max(len(path.visits.time) for path in paths)
        clusters, times = np.full(shape, -1, np.int32), np.full(shape, np.nan)
        for member, visits in enumerate(path.visits for path in paths):
            clusters[member, : len(visits.time)] = visits.cluster
            times[member, : len(visits.time)] = visits.time
        dims = ("member", "visit")
        coords = {"visit_cluster": (dims, clusters), "visit_time": (dims, times)}
        return xr.Dataset(coords=coords, attrs={"interpolation": paths[0].interpolation})

    def weights_of(self, simulation: xr.Dataset, elapsed: np.ndarray) -> xr.DataArray:
        names = ("visit_cluster", "visit_time")
        if not set(names) <= set(simulation.coords):
            raise InputError(
                "This simulation has lost its visits. Reconstruct first and average afterwards, "
                "or use inverse_transform."
            )
        both: Any = (np.atleast_2d(simulation[n].transpose(..., "visit").values) for n in names)
        walks = [Visits(c[c >= 0], t[c >= 0]) for c, t in zip(*both, strict=True)]
        last = min(walk.time[-1] for walk in walks) + 1e-3 * self.training.pod.attrs["time_step"]
        if elapsed.min() < 0 or elapsed.max() > last:
            raise InputError("Select times within the simulated span, or simulate for longer.")
        paths = [Flight(walk, simulation.attrs["interpolation"]) for walk in walks]
        weights, _ = lazily(paths, np.eye(len(self.points)), elapsed)
        amounts = xr.DataArray(weights, dims=("member", "time", "cluster"))
        return amounts.squeeze([dim for dim in ("member", "time") if dim not in simulation.dims])
