"""The CNM estimator."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import Observed
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import known_labels
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.estimators import predicting, regimes, transforms
from cnm_dask.estimators.documentation import documented
from cnm_dask.estimators.forecasting import last_trajectory
from cnm_dask.estimators.pod import POD, NotFittedError
from cnm_dask.estimators.settings import ModelSettings, check_setting
from cnm_dask.plots import summary
from cnm_dask.runtime.paths import PathLike, locate_locally
from cnm_dask.store.run import Run
from cnm_dask.store.writing import portable

log = logging.getLogger(__name__)


@documented
@dataclass(eq=False, repr=False)
class CNM(ModelSettings, POD):
    r"""Cluster-based network model (CNM) of a record of snapshots.

    The snapshots are reduced to POD coefficients and grouped into K clusters. The model then flies
    from centroid to centroid, and draws each destination from those that followed the same L visits
    in the record. With `dynamics='local'` it keeps a continuous state instead, which is not the
    paper's method. A `CNM` also has every method and attribute of `POD`.

    Parameters
    ----------
    {settings}

    Notes
    -----
    k-means places the centroids :math:`c_k` so that the inner-cluster variance of the coefficients
    :math:`a(t)` is least:

    .. math:: J = \sum_{k=1}^{K} \sum_{a(t) \in C_k} \lVert a(t) - c_k \rVert^2 .

    `Network` gives the probability :math:`Q` and the time :math:`T` of each transition. A linear
    flight that leaves the centroid :math:`j` for :math:`k` at the time :math:`t_j` is

    .. math:: a(t) = (1 - \alpha) \, c_j + \alpha \, c_k, \qquad \alpha = (t - t_j) / T .

    By default a cubic spline passes through the same centroids at the same times.

    References
    ----------
    D. Fernex, B. R. Noack and R. Semaan, "Cluster-based network modeling: From snapshots to complex
    dynamical systems", Science Advances 7, eabf5006 (2021).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> model = cnm.CNM(n_clusters=10, order=2).fit(cnm.systems.lorenz(3000))
    >>> fields = model.reconstruct(model.simulate(duration=30.0, members=4))
    >>> dict(fields["z"].sizes)
    {'member': 4, 'time': 2001}
    """

    @documented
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
        """Compute the POD, cluster it, learn the dynamics and compare them with the record.

        Read `verdict_` afterwards. A warning is logged if the model only replays its record, or
        if the record does not return to its earlier states.

        Parameters
        ----------
        {data, y, store, overwrite, scratch, storage_options}

        Returns
        -------
        CNM
            This estimator, whose attributes that end in an underscore now hold the result.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> model = cnm.CNM(10).fit(cnm.systems.lorenz(1000), store="run.zarr")
        >>> dict(model.transition_probability_.sizes)
        {'to_cluster': 10, 'cluster': 10}
        """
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

    @documented
    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page with the verdict, the measures and the plots.

        Parameters
        ----------
        path : path
            The local file to write.
        {overwrite}

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.CNM(4).fit(cnm.systems.lorenz(1000)).report("report.html")
        """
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
        """Draw new paths of the POD coefficients. `reconstruct` turns them into fields.

        Parameters
        ----------
        duration : float or timedelta, optional
            The length of each path, in the record's time unit. Default: that of the record's
            longest trajectory.
        members : int, default 1
            The number of independent paths. A member's random stream does not depend on it.
        dt : float or timedelta, optional
            The time between the returned states. Default: the record's step.
        start : int, list of int or source, optional
            A cluster, several clusters in a row, or recent snapshots, with the last at time 0.
            By default a path opens as the record did.
        interpolation : {'spline', 'linear'}, optional
            The network's flight between centroids. Default: the model's.
        random_state : int, optional
            The seed of the paths. Default: the model's.

        Returns
        -------
        xarray.Dataset
            `coefficients(member, time, mode)`, which is lazy if it is large. The coordinate
            `label(member, time)` holds the cluster at each time. A network's paths also have the
            coordinates `visit_cluster(member, visit)` and `visit_time`, padded with -1 and NaN.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> model = cnm.CNM(10).fit(cnm.systems.lorenz(1000))
        >>> simulation = model.simulate(duration=5.0, members=2, dt=0.1, start=3)
        >>> simulation["coefficients"].shape, simulation["label"].values[:, 0].tolist()
        ((2, 51, 3), [3, 3])
        """
        run = self._fitted
        if interpolation is not None:
            check_setting("interpolation", interpolation)
            settings = run.settings | {"interpolation": interpolation}
            run = replace(run, attrs=run.attrs | {"settings": settings})
        seed = run.settings["random_state"] if random_state is None else random_state
        opening = None if start is None else self._observed(start)
        return run.simulator.simulate(duration, members, dt, opening, seed)

    def reconstruct(self, simulation: xr.Dataset) -> xr.Dataset:
        """Turn a simulation or a forecast into fields. The source is not needed.

        A network's fields are built from its visits and the centroid fields, so they do not follow
        changes that you make to the coefficients. Those of local dynamics do, as they are the mean
        plus the coefficients times the stored modes.

        Parameters
        ----------
        simulation : xarray.Dataset
            What `simulate` or `forecast` of this model returned, or a selection of its members
            and times.

        Returns
        -------
        xarray.Dataset
            Each variable as a lazy array, with `member` in front of the source's own dimensions.
            Only what you select from it is computed.

        Examples
        --------
        >>> import numpy as np, xarray as xr, cnm_dask as cnm
        >>> wave = np.sin(np.arange(32) / 5 - np.arange(200)[:, None] / 3)
        >>> model = cnm.CNM(8).fit(xr.Dataset({"u": (("time", "x"), wave)}))
        >>> dict(model.reconstruct(model.simulate(50))["u"].sizes)
        {'member': 1, 'time': 51, 'x': 32}
        """
        run = self._fitted
        return portable(run.in_source_layout(run.fields_of(simulation)))

    def predict(self, data: Any) -> xr.DataArray:
        """Assign each snapshot to the cluster whose centroid is nearest.

        To look ahead in time, use `forecast`.

        Parameters
        ----------
        data : source
            Snapshots of the fitted variables on the fitted grid, in any form that `fit` takes.

        Returns
        -------
        xarray.DataArray
            The number of each snapshot's cluster, along `time`.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
        >>> cnm.CNM(3).fit(corners).predict(np.array([[0.9, 0.8], [0.1, 0.0]])).values.tolist()
        [2, 0]
        """
        snapshots = transforms.new_snapshots(self._fitted, data)
        placement = transforms.place(self._fitted, self._modes, snapshots, self._scratch)
        times = placement.snapshots.timeline.coords()
        return xr.DataArray(placement.labels, times, "time", name="label")

    forecast = predicting.forecast
    skill = predicting.skill
    analyze = regimes.analyze
    composite = regimes.composite
    analysis_ = property(regimes.last_analysis)
    composites_ = property(regimes.composites)

    @property
    def labels_(self) -> xr.DataArray:
        """The cluster of each snapshot along `time`, numbered from 0 in order of first visit."""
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
        """The probability Q of a visit's successor over all histories, `(to_cluster, cluster)`."""
        return self._fitted.direct_transitions()["probability"]

    @property
    def transition_time_(self) -> xr.DataArray:
        """The mean time T of each transition as `(to_cluster, cluster)`, or NaN if unseen."""
        return self._fitted.direct_transitions()["transition_time"]

    @property
    def cluster_centers_(self) -> xr.DataArray:
        """The coefficients of the centroids, with the dimensions `(cluster, mode)`."""
        return self._fitted.clusters["centroid"]

    @property
    def inertia_(self) -> float:
        """The inner-cluster variance J, which sums the squared distances to the centroids."""
        return float(self._fitted.clusters["inertia"])

    @property
    def centroids_(self) -> xr.Dataset:
        """The mean of each variable over each cluster's snapshots, as `(cluster, ...)`."""
        return portable(self._fitted.centroids)

    @property
    def validation_(self) -> xr.Dataset:
        r"""The record's statistics beside those of eight simulations and of simpler models.

        Names that end in `_data` are the record's, and those in `_model` have the dimension
        `member`. There are such pairs for `autocorrelation` along `lag`, `spectrum` along
        `frequency`, `probability` along `cluster`, `density` along `value`, `energy` and `bursts`.
        `energy_share`, `spectrum_gap` and `autocorrelation_error` sum them up. The last is the
        members' median of :math:`\varepsilon`, where :math:`a'` is the state less its mean:

        .. math:: R(\tau) = \bigl\langle a'(t) \cdot a'(t + \tau) \bigr\rangle_t, \qquad
            \varepsilon = \frac{\sqrt{\langle (R_\mathrm{model} - R_\mathrm{data})^2
            \rangle_\tau}}{R_\mathrm{data}(0)} .
        """
        return self._fitted.measures

    @property
    def verdict_(self) -> list[str]:
        """What `validation_` says of the model, in sentences, with the worst fault first."""
        return summary.verdict_of(self._fitted)

    @property
    def network_(self) -> Network:
        """The table of transitions, as a `Network`."""
        return self._fitted.table

    @property
    def skill_(self) -> xr.Dataset:
        """The result of the last `skill`."""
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

    def _observed(self, start: Any) -> Observed:
        if _is_labels(start, self._fitted.source["fields"]):
            return Observed(known_labels(start, self.n_clusters_))
        placement = predicting.placed(self, start)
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
