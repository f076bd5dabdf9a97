"""The CNM estimator."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import for_months
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.interface import Observed
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import known_labels
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.estimators import regimes, transforms
from cnm_dask.estimators.forecasting import Outlook, forecast, last_trajectory
from cnm_dask.estimators.pod import POD, NotFittedError
from cnm_dask.estimators.scoring import score_forecasts
from cnm_dask.estimators.settings import ModelSettings, check_setting, documented
from cnm_dask.plots import summary
from cnm_dask.runtime.paths import PathLike, locate_locally
from cnm_dask.store.run import Run
from cnm_dask.store.writing import portable

log = logging.getLogger(__name__)


@documented
@dataclass(eq=False, repr=False)
class CNM(ModelSettings, POD):
    """Cluster-based network model (Fernex, Noack and Semaan, Sci. Adv. 7, eabf5006, 2021).

    The snapshots' POD coefficients are clustered. The model flies from centroid to centroid, and
    draws each destination from those that followed the same `order` past visits in the record.
    With `dynamics='local'` it keeps a continuous state instead, which is not the paper's method.
    It takes every setting of `POD`, and has its methods and attributes.
    """

    def fit(
        self,
        data: Any,
        y: None = None,
        *,
        store: PathLike | None = None,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Self:
        """Fit and validate; see `POD.fit`. Logs a warning if the model should not be trusted."""
        super().fit(
            data,
            y,
            store=store,
            overwrite=overwrite,
            scratch=scratch,
            storage_options=storage_options,
        )
        self._warn()
        return self

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the verdict, the measures and the plots."""
        from cnm_dask.plots.report import write_report

        write_report(self._fitted, self._store, locate_locally(path, "A report"), overwrite)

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
        """Simulate `coefficients(member, time, mode)`, with each time's cluster as `label`.

        `duration` and `dt` are in the record's time unit, and default to the record's own.
        `start` is a cluster, several in a row, or recent snapshots, with the last at time 0. By
        default the path opens with the record's first visits. `interpolation` and `random_state`
        default to the model's. A member's random stream does not depend on the number of members.
        """
        run = self._fitted
        if interpolation is not None:
            check_setting("interpolation", interpolation)
            settings = run.settings | {"interpolation": interpolation}
            run = replace(run, attrs=run.attrs | {"settings": settings})
        opening = None if start is None else self._observed(start)
        return run.simulator.simulate(duration, members, dt, opening, self._seed(random_state))

    def reconstruct(self, simulation: xr.Dataset) -> xr.Dataset:
        """The lazy fields of a simulation or forecast, or of a selection of its members and times.

        They need no source. A network's are built from its visits and the centroid fields, and do
        not follow changes made to the coefficients. Local ones are the mean plus the coefficients
        times the stored modes.
        """
        run = self._fitted
        return portable(run.in_source_layout(run.fields_of(simulation)))

    def predict(self, data: Any) -> xr.DataArray:
        """The cluster of each snapshot: that of the nearest centroid."""
        snapshots = transforms.new_snapshots(self._fitted, data)
        placement = transforms.place(self._fitted, self._modes, snapshots, self._scratch)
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
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
    ) -> xr.Dataset:
        """An ensemble that goes on from `recent`, any source of snapshots on the fitted grid.

        It is laid out like a simulation, so `reconstruct` gives its fields. It also holds
        `ensemble_mean`, `ensemble_spread`, `cluster_probability`, and the probability that
        `component` is above `threshold` (`exceedance`) or has been (`exceedance_so_far`). Those two
        default to the model's bursts. `dt` is the time between the recent snapshots, in place of
        their stamps; default: the model's `dt`. `start`, `stop` and `stride` pick among them.
        """
        outlook = self._outlook(horizon, members, component, threshold, random_state)
        return forecast(
            self._fitted, self._place(recent, dt=dt, start=start, stop=stop, stride=stride), outlook
        )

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
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
    ) -> xr.Dataset:
        """Score so many `forecasts`, spread over a record that the model has not seen.

        `error(predictor, lead)` is that of the ensemble mean, beside persistence, climatology, the
        Markov chain, a linear regression and analogs. `spread_over_error` should be near 1. `crps`
        scores the component, and `brier_score` the event. The result becomes `skill_`. See
        `forecast` for the other arguments.
        """
        outlook = self._outlook(horizon, members, component, threshold, random_state)
        placement = self._place(held_out, True, dt=dt, start=start, stop=stop, stride=stride)
        run = self._fitted
        run.skill = score_forecasts(run, placement, self._modes, outlook, forecasts)
        return run.skill

    analyze = regimes.analyze
    composite = regimes.composite
    analysis_ = property(regimes.last_analysis)
    composites_ = property(regimes.composites)

    @property
    def labels_(self) -> xr.DataArray:
        """The cluster of each snapshot of the record, numbered in order of first visit."""
        return self._fitted.clusters["label"]

    @property
    def n_clusters_(self) -> int:
        """The number K of clusters, also if it was "auto" or a clusterer's choice."""
        return self._fitted.clusters.sizes["cluster"]

    @property
    def order_(self) -> int:
        """The order L of the table, also if it was "auto"."""
        return self._fitted.network.sizes["lag"]

    @property
    def transition_probability_(self) -> xr.DataArray:
        """Q(to_cluster, cluster): where a visit leads next, over all histories."""
        return self._fitted.direct_transitions()["probability"]

    @property
    def transition_time_(self) -> xr.DataArray:
        """T(to_cluster, cluster): that transition's mean time, or NaN if it never occurred."""
        return self._fitted.direct_transitions()["transition_time"]

    @property
    def cluster_centers_(self) -> xr.DataArray:
        """The centroids' coefficients, (cluster, mode)."""
        return self._fitted.clusters["centroid"]

    @property
    def inertia_(self) -> float:
        """The inner-cluster variance J: the sum of squared distances to the centroids."""
        return float(self._fitted.clusters["inertia"])

    @property
    def centroids_(self) -> xr.Dataset:
        """The centroid fields: each is the mean of its cluster's snapshots."""
        return portable(self._fitted.centroids)

    @property
    def validation_(self) -> xr.Dataset:
        """The record's statistics beside those of the model and its baselines."""
        return self._fitted.measures

    @property
    def verdict_(self) -> list[str]:
        """What those measures mean, in sentences, with the worst fault first."""
        return summary.verdict_of(self._fitted)

    @property
    def network_(self) -> Network:
        """The lookup table."""
        return self._fitted.table

    @property
    def skill_(self) -> xr.Dataset:
        """The scores against lead time, after `skill`."""
        if not self._fitted.skill:
            raise NotFittedError("No forecasts have been scored. Call skill first.")
        return self._fitted.skill

    @staticmethod
    def _require_kind(run: Run) -> None:
        run.require_model()

    def _warn(self) -> None:
        for check in self._fitted.checks:
            if check.voids_the_rest and not check.is_good:
                log.warning("%s", check.complaint)

    def _place(self, data: Any, in_season: bool = False, **times: Any) -> transforms.Placement:
        run = self._fitted
        if not isinstance(data, Snapshots):
            data = transforms.new_snapshots(run, data, **times)
        data = for_months(data, run.settings.get("months"), drop=in_season)
        if run.simulator.dynamics.basis == "modes":
            return transforms.place_in_modes(run, data, self._scratch)
        return transforms.place(run, self._modes, data, self._scratch)

    def _outlook(
        self, horizon: Any, members: int, component: Any, threshold: Any, seed: int | None
    ) -> Outlook:
        span = self._fitted.clock.span(horizon)
        return Outlook(span, members, component, threshold, drawn(self._seed(seed)))

    def _seed(self, given: int | None) -> int | None:
        return self._fitted.settings["random_state"] if given is None else given

    def _observed(self, start: Any) -> Observed:
        if _is_labels(start, self._fitted.source["fields"]):
            return Observed(known_labels(start, self.n_clusters_))
        placement = self._place(start)
        timeline = placement.snapshots.timeline
        record = Trajectories(
            placement.labels, timeline.elapsed, timeline.trajectory, timeline.step
        )
        return replace(last_trajectory(record, placement), elapsed=None)


def _is_labels(start: Any, fields: dict[str, Any]) -> bool:
    """Whole numbers in a row are clusters, unless the record's own snapshots look like that."""
    if isinstance(start, list | tuple | range):
        return all(np.ndim(entry) == 0 and _is_labels(entry, {}) for entry in start)
    if getattr(start, "name", None) in ("label", "visit_cluster"):
        return True
    if not hasattr(start, "dtype"):
        return isinstance(start, int)
    if start.dtype.kind not in "iu" or start.ndim > 1:
        return False
    whole = [own["shape"] for own in fields.values() if np.dtype(own["dtype"]).kind in "iu"]
    if start.ndim and (list(start.shape) in whole or [] in whole):
        log.warning("`start=` is taken for snapshots. To start from clusters, pass a list.")
        return False
    return True
