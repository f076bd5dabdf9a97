"""Paths from centroid to centroid, and what all dynamics of that kind share.

A path passes the centroid c_i at the time t_i. In between it is a weighted sum of centroids: on a
linear flight, (1 - a) c_i + a c_(i+1) with a = (t - t_i) / (t_(i+1) - t_i). The weights do not
depend on the centroids, so the same path gives coefficients, single signals and whole fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.lazy import lazily
from cnm_dask.dynamics.network.visits import NO_VISIT, Visits
from cnm_dask.errors import InputError

# A knot's pull on a cubic spline at least halves with each knot in between,
# so beyond this many it is below rounding.
_SPLINE_REACH = 56
_BYTES_PER_VISIT = 50  # in the walk, in the simulation and in its graph
# Times may lie this share of a step past a path's end, because stamps are rounded.
_END_SLACK = 1e-3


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
        # A short forecast in an older store may have a single visit.
        if self.interpolation == "nearest" or len(self.visits.time) == 1:
            return values[self.cluster_at(times)]
        visits = self.near(times.min(), times.max()).visits
        knots = values[visits.cluster]
        if self.interpolation == "spline":
            from scipy.interpolate import CubicSpline

            return CubicSpline(visits.time, knots, bc_type="natural")(times)
        leg = (np.searchsorted(visits.time, times, side="right") - 1).clip(0, len(knots) - 2)
        departure = visits.time[leg]
        arrival = visits.time[leg + 1]
        progress = ((times - departure) / (arrival - departure))[:, None]
        return (1 - progress) * knots[leg] + progress * knots[leg + 1]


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
        visits_per_step = np.count_nonzero(np.diff(record.states)) / len(record.states)
        return _BYTES_PER_VISIT * visits_per_step * duration / record.step

    def at_fields(self, fluctuation: np.ndarray) -> np.ndarray:
        labels = self.training.labelled.states
        return np.bincount(labels, fluctuation) / np.bincount(labels)

    def kept(self, paths: Sequence[Flight]) -> xr.Dataset:
        shape = len(paths), max(len(path.visits.time) for path in paths)
        clusters = np.full(shape, NO_VISIT, np.int32)
        times = np.full(shape, np.nan)
        for member, visits in enumerate(path.visits for path in paths):
            clusters[member, : len(visits.time)] = visits.cluster
            times[member, : len(visits.time)] = visits.time
        dims = ("member", "visit")
        coords = {"visit_cluster": (dims, clusters), "visit_time": (dims, times)}
        return xr.Dataset(coords=coords, attrs={"interpolation": paths[0].interpolation})

    def weights_of(self, simulation: xr.Dataset, elapsed: np.ndarray) -> xr.DataArray:
        walks = _stored_walks(simulation)
        slack = _END_SLACK * self.training.pod.attrs["time_step"]
        last = min(walk.time[-1] for walk in walks) + slack
        if elapsed.min() < 0 or elapsed.max() > last:
            raise InputError("Select times within the simulated span, or simulate for longer.")
        paths = [Flight(walk, simulation.attrs["interpolation"]) for walk in walks]
        weights, _ = lazily(paths, np.eye(len(self.points)), elapsed)
        amounts = xr.DataArray(weights, dims=("member", "time", "cluster"))
        return amounts.squeeze([dim for dim in ("member", "time") if dim not in simulation.dims])


def _stored_walks(simulation: xr.Dataset) -> list[Visits]:
    """Each member's visits, from the coordinates that `CentroidDynamics.kept` gave."""
    if not {"visit_cluster", "visit_time"} <= set(simulation.coords):
        raise InputError(
            "This simulation has lost its visits. Reconstruct first and average afterwards, "
            "or use inverse_transform."
        )
    all_clusters = np.atleast_2d(simulation["visit_cluster"].transpose(..., "visit").values)
    all_times = np.atleast_2d(simulation["visit_time"].transpose(..., "visit").values)
    walks = []
    for clusters, times in zip(all_clusters, all_times, strict=True):
        is_visit = clusters > NO_VISIT
        walks.append(Visits(clusters[is_visit], times[is_visit]))
    return walks
