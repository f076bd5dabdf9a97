"""The CNM estimator."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask import simulation as simulations
from cnm_dask.base.paths import PathLike, locate_locally
from cnm_dask.forecasting.forecast import Outlook, forecast
from cnm_dask.forecasting.skill import forecast_skill
from cnm_dask.model.pod import POD, NotFittedError
from cnm_dask.network import Network
from cnm_dask.run import Run
from cnm_dask.snapshots import Snapshots
from cnm_dask.validation.verdict import cautions
from cnm_dask.workflows import transforms
from cnm_dask.workflows.settings import ModelSettings

log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class CNM(ModelSettings, POD):
    """Cluster-based network model (Fernex, Noack and Semaan, Sci. Adv. 7, eabf5006, 2021).

    The snapshots' POD coefficients are clustered. The model flies from centroid to centroid, and
    draws each destination from those that followed the same `order` past visits in the record.
    It takes every setting of `POD`, and has its methods and attributes.

    Parameters
    ----------
    n_clusters : the number K of centroids, or "auto"
    order : the number L of past visits on which the next one depends, or "auto"
    random_state : the seed of the clustering and of simulations; None draws a fresh one
    clusterer : an object with `fit_predict` or `fit`, to use in place of k-means and `n_clusters`
    interpolation : "spline" or "linear" flights between centroids
    min_count : use the longest history seen this often; 1 is the paper's model
    max_lag : the autocorrelation is scored up to this lag; default: about ten periods
    component : the signal whose density and bursts are compared: "z", "u[3,5]" or "mode[0]"
    threshold : a burst crosses this upwards; default: the mean plus three standard deviations
    """

    def fit(
        self,
        data: Any,
        *,
        store: PathLike | None = None,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Self:
        """Fit and validate; see `POD.fit`. Logs a warning if the model should not be trusted."""
        super().fit(
            data, store=store, overwrite=overwrite, scratch=scratch, storage_options=storage_options
        )
        self._warn()
        return self

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the verdict, the measures and the plots."""
        from cnm_dask.report import write_report

        write_report(self, locate_locally(path, "A report"), overwrite)

    def simulate(
        self,
        duration: float | None = None,
        *,
        members: int = 1,
        dt: float | None = None,
        start: Any = None,
        interpolation: str | None = None,
        random_state: int | None = None,
    ) -> xr.Dataset:
        """Simulate `coefficients(member, time, mode)`, with the visits as coordinates.

        `duration` and `dt` are in the record's time unit, and default to the record's own.
        `start` is a cluster, a list of clusters, or recent snapshots, with the last at time 0. By
        default the path opens with the record's first visits. `interpolation` and `random_state`
        default to the model's. A member's random stream does not depend on the number of members.
        """
        if start is not None and not _is_labels(start):
            recent = self.predict(start)
            start = recent.values[recent["trajectory"].values == recent["trajectory"].values[-1]]
        return simulations.simulate(
            self._fitted,
            duration,
            members=members,
            dt=dt,
            start=start,
            interpolation=interpolation or self.interpolation,
            seed=self.random_state if random_state is None else random_state,
        )

    def reconstruct(self, simulation: xr.Dataset) -> xr.Dataset:
        """The lazy fields of a simulation or forecast, or of a selection of its members and times.

        They are built from the visits and the centroid fields, so they need neither the source
        nor the modes, and do not follow changes made to the simulation's coefficients.
        """
        run = self._fitted
        return run.in_source_layout(simulations.reconstruct(run, simulation))

    def predict(self, data: Any) -> xr.DataArray:
        """The cluster of each snapshot: that of the nearest centroid."""
        placement = self._place(data)
        times = placement.snapshots.timeline.coords()
        return xr.DataArray(placement.labels, times, "time", name="label")

    def forecast(
        self,
        recent: Any,
        horizon: float,
        *,
        members: int = 100,
        dt: float | None = None,
        component: str | None = None,
        threshold: float | None = None,
        random_state: int | None = None,
    ) -> xr.Dataset:
        """An ensemble that goes on from `recent`, any source of snapshots on the fitted grid.

        It is laid out like a simulation, so `reconstruct` gives its fields. It also holds
        `ensemble_mean`, `ensemble_spread`, `cluster_probability`, and the probability that
        `component` is above `threshold` (`exceedance`) or has been (`exceedance_so_far`). Those two
        default to the model's bursts. `dt` is the time between the recent snapshots, in place of
        their stamps; default: the model's `dt`.
        """
        outlook = self._outlook(horizon, members, component, threshold, random_state)
        return forecast(self._fitted, self._place(recent, dt), outlook)

    def skill(
        self,
        held_out: Any,
        horizon: float,
        *,
        members: int = 20,
        forecasts: int = 300,
        dt: float | None = None,
        component: str | None = None,
        threshold: float | None = None,
        random_state: int | None = None,
    ) -> xr.Dataset:
        """Score so many `forecasts`, spread over a record that the model has not seen.

        `error(predictor, lead)` is that of the ensemble mean, of persistence, of climatology and of
        the Markov model, and `brier_score` that of the event. The result becomes `skill_`.
        """
        outlook = self._outlook(horizon, members, component, threshold, random_state)
        run, placement = self._fitted, self._place(held_out, dt)
        run.groups["skill"] = forecast_skill(run, placement, self._modes, outlook, forecasts)
        return run.groups["skill"]

    @property
    def labels_(self) -> xr.DataArray:
        """The cluster of each snapshot of the record, numbered in order of first visit."""
        return self._fitted.groups["clusters"]["label"]

    @property
    def cluster_centers_(self) -> xr.DataArray:
        """The centroids' coefficients, (cluster, mode)."""
        return self._fitted.groups["clusters"]["centroid"]

    @property
    def inertia_(self) -> float:
        """The inner-cluster variance J: the sum of squared distances to the centroids."""
        return float(self._fitted.groups["clusters"]["inertia"])

    @property
    def centroids_(self) -> xr.Dataset:
        """The centroid fields: each is the mean of its cluster's snapshots."""
        return self._fitted.groups["centroids"]

    @property
    def validation_(self) -> xr.Dataset:
        """The record's statistics beside those of the model and its baselines."""
        return self._fitted.groups["validation"]

    @property
    def network_(self) -> Network:
        """The lookup table."""
        return self._fitted.network

    @property
    def skill_(self) -> xr.Dataset:
        """The scores against lead time, after `skill`."""
        if "skill" not in self._fitted.groups:
            raise NotFittedError("No forecasts have been scored. Call skill first.")
        return self._fitted.groups["skill"]

    @staticmethod
    def _require_kind(run: Run) -> None:
        run.require_model()

    def _warn(self) -> None:
        for sentence in cautions(self.validation_, self.network_.order):
            log.warning("%s", sentence)

    def _place(self, data: Any, dt: float | None = None) -> transforms.Placement:
        run = self._fitted
        if not isinstance(data, Snapshots):
            data = transforms.new_snapshots(run, data, dt=dt)
        return transforms.place(run, self._modes, data, self._scratch)

    def _outlook(
        self, horizon: Any, members: int, component: Any, threshold: Any, seed: int | None
    ) -> Outlook:
        span, seed = self._fitted.clock.span(horizon), self.random_state if seed is None else seed
        return Outlook(span, members, component, threshold, self.interpolation, seed)


def _is_labels(start: Any) -> bool:
    if isinstance(start, xr.DataArray):
        return start.name == "label"
    entries = start if isinstance(start, list | tuple) else [start]
    return all(isinstance(entry, int | np.integer) for entry in entries)
