"""The CNM estimator."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import xarray as xr

from cnm_dask import summary
from cnm_dask.data.anomalies import for_months
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.docstrings import documented
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.errors import require_integer
from cnm_dask.estimators.pod import POD
from cnm_dask.estimators.tabular import NotFittedError
from cnm_dask.fitting.results import held_in_memory
from cnm_dask.inference import assigning, projecting, regimes
from cnm_dask.inference.bounded_events import with_bounded_event
from cnm_dask.inference.bounded_starts import warn_if_out_of_bounds
from cnm_dask.inference.composite import Compositing
from cnm_dask.inference.estimate_forecast import forecast_from_estimate
from cnm_dask.inference.feedback.building import ControlRequest, build_controller
from cnm_dask.inference.feedback.controller import Controller
from cnm_dask.inference.forecast import ForecastRequest, forecast_ensemble
from cnm_dask.inference.given_inputs import GivenInputs
from cnm_dask.inference.hindcasts import score_forecasts
from cnm_dask.inference.new_snapshots import new_snapshots
from cnm_dask.inference.past_inputs import with_past_inputs
from cnm_dask.inference.starts import SimulationRequest, simulate_from
from cnm_dask.runtime.paths import PathLike, locate, locate_locally
from cnm_dask.settings import ModelSettings, check_setting
from cnm_dask.store.estimated_fields import is_estimate
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import require_free_name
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
        if the record does not return to its earlier states. With `dynamics='local'`, `data` may
        also be a dict with a source for each value of a condition, as in `{26: a, 30: b}`. That
        value is then an input, which `inputs` may name.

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

    def fit_predict(self, data: Any, y: None = None, **options: Any) -> xr.DataArray:
        """Fit a record, and give the cluster of each fitted snapshot.

        Parameters
        ----------
        data : source
            The record, in any form that `fit` takes.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        **options
            Further arguments of `fit`, such as `store`.

        Returns
        -------
        xarray.DataArray
            A copy of `labels_`.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> corners = np.tile([[0.0, 0], [1, 0], [1, 1]], (20, 1))
        >>> cnm.CNM(3).fit_predict(corners).values[:4].tolist()
        [0, 1, 2, 0]
        """
        return self.fit(data, y, **options).labels_.copy()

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

    @documented
    def simulate(
        self,
        duration: float | None = None,
        *,
        members: int = 1,
        dt: float | None = None,
        start: Any = None,
        interpolation: str | None = None,
        random_state: int | None = None,
        inputs: Any = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Draw new paths of the POD coefficients. `reconstruct` turns them into fields.

        Parameters
        ----------
        duration : float or timedelta, optional
            The length of each path, in the record's time unit. Default: that of the record's
            longest trajectory, or as far as the given `inputs` reach.
        members : int, default 1
            The number of independent paths. A member's random stream does not depend on it.
        dt : float or timedelta, optional
            The time between the returned states. Default: the record's step.
        start : int, list of int or source, optional
            A cluster, several clusters in a row, or recent snapshots, the last of which is the
            path's first state. The path carries on their dates. By default it opens as the record
            did.
        interpolation : {'spline', 'linear'}, optional
            The network's flight between centroids. Default: the model's.
        random_state : int, optional
            The seed of the paths. Default: the model's.
        inputs : array, number, dict or source, optional
            What drives a model with inputs, in any form that `forecast` takes. Without snapshots as
            `start`, the path begins when a series with times does. By default the recorded inputs
            are repeated, or the conditions of the snapshots in `start` are held.
        {storage_options}

        Returns
        -------
        xarray.Dataset
            `coefficients(member, time, mode)`, which is lazy if it is large. The coordinate
            `label(member, time)` holds the cluster at each time. A network's paths also have the
            coordinates `visit_cluster(member, visit)` and `visit_time`, padded with -1 and NaN.
            Numeric stamps count from 0. If a cycle or trend was removed, `cycle_time(time)` then
            holds the record's time where that differs. A model with inputs adds
            `inputs(time, input)`, with `member` in front if they differ.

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
        given = GivenInputs.of(run, inputs, storage_options)
        project = partial(self._projected_start, given=given, storage_options=storage_options)
        request = SimulationRequest(duration, members, dt, start, seed)
        return simulate_from(request, given, project)

    def reconstruct(self, simulation: xr.Dataset) -> xr.Dataset:
        """Turn a simulation or a forecast into fields. The source is not needed.

        A network's fields are built from its visits and the centroid fields, so they do not follow
        changes that you make to the coefficients. Those of local dynamics do, as they are the mean
        plus the coefficients times the stored modes. A variable that the record shows to be
        bounded, such as rain, is then mapped into its range, unless `bounds='none'`.

        Parameters
        ----------
        simulation : xarray.Dataset
            What `simulate` or `forecast` of this model returned, or a selection of its members
            and times.

        Returns
        -------
        xarray.Dataset
            Each variable as a lazy array, with `member` in front of the source's own dimensions.
            Only what you select from it is computed. Any `inputs` become a coordinate.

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

    @documented
    def predict(self, data: Any, *, own_cycle: bool = False) -> xr.DataArray:
        """Assign each snapshot to the cluster whose centroid is nearest.

        If fewer modes are stored than the POD has, distances are those from the centroid fields.
        To look ahead in time, use `forecast`.

        Parameters
        ----------
        {new.data, own_cycle}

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
        snapshots = new_snapshots(self._fitted, data, own_cycle=own_cycle)
        projection = projecting.project(self._fitted, self._modes, snapshots, self._scratch)
        times = projection.snapshots.timeline.coords()
        return xr.DataArray(projection.labels, times, "time", name="label")

    @documented
    def forecast(
        self,
        recent: Any,
        horizon: float,
        *,
        members: int = 100,
        inputs: Any = None,
        dt: float | None = None,
        component: str | None = None,
        threshold: float | None = None,
        random_state: int | None = None,
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
        subset: Any = None,
        time_dim: str | int | None = None,
        own_cycle: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Forecast an ensemble of paths that go on from recent snapshots.

        A network goes on from the clusters of these snapshots, and local dynamics from the observed
        state itself. A warning is logged if the snapshots are unlike any in the record, or lie
        outside the bounds of a variable.

        Parameters
        ----------
        recent : source
            One trajectory, in any form that `predict` takes. Its last snapshot is
            the present. Sample it as the record was sampled, and give as much of the past as the
            model looks back, which for a network is `order` visits. For a model with inputs, it
            holds those that acted until the present, or is a list with their source. It may also
            be the result of `estimate`, which gives no `remoteness`. Local dynamics start with its
            precision and its uncertainty. A network keeps only the clusters that it has passed.
        horizon : float or timedelta
            How far to look ahead, in the record's time unit.
        members : int, default 100
            The number of paths.
        inputs : array, number, dict or source, optional
            The inputs to come, which a model with inputs needs. An array has a row for each step,
            the first of which acts from the present on. A number is held. A series or a file with
            times is matched by them, and also gives past inputs that `recent` lacks. A dict has any
            of these for each name. A condition that is left out keeps its value in `recent`.
        {forecast.dt, forecast.component, forecast.threshold, forecast.random_state}
        {start, stop, stride, new.subset, time_dim, own_cycle, storage_options}

        Returns
        -------
        xarray.Dataset
            It is laid out like a simulation, with `coefficients(member, time, mode)`, so
            `reconstruct` gives its fields. The coordinate `lead(time)` counts from the present. It
            also holds `ensemble_mean(time, mode)`, `ensemble_spread(time)` and
            `cluster_probability(time, cluster)`. `exceedance(time)` is the probability of the event
            at each time, and `exceedance_so_far(time)` that it has occurred by then. `remoteness`
            is the snapshots' distance from their centroids over the largest one in the record. Its
            times carry on those of `recent`, so `add_cycle` has the right phase. A model with
            inputs adds `inputs(time, input)`.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> record = cnm.systems.lorenz(2000)
        >>> model = cnm.CNM(10, stop=25).fit(record)
        >>> ahead = model.forecast(record, 0.3, start=25, members=20, component="z", threshold=30)
        >>> ahead["coefficients"].shape, ahead["exceedance"].dims
        ((20, 21, 3), ('time',))
        """
        run = self._fitted
        request = _forecast_request(run, horizon, members, component, threshold, random_state)
        times = {"dt": dt, "start": start, "stop": stop, "stride": stride, "time_dim": time_dim}
        times["subset"] = subset
        given = GivenInputs.of(run, inputs, storage_options)
        if is_estimate(recent):
            return with_bounded_event(run, forecast_from_estimate(run, recent, request, given))
        projection = self._projected_start(
            recent, given, storage_options=storage_options, own_cycle=own_cycle, **times
        )
        return with_bounded_event(run, forecast_ensemble(run, projection, request, given))

    @documented
    def skill(
        self,
        held_out: Any,
        horizon: float,
        *,
        members: int = 20,
        forecasts: int = 300,
        inputs: Any = None,
        dt: float | None = None,
        component: str | None = None,
        threshold: float | None = None,
        random_state: int | None = None,
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
        subset: Any = None,
        time_dim: str | int | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        r"""Score forecasts on a record that the model has not seen, beside five simpler predictors.

        Those are persistence, climatology, the Markov chain, a linear autoregression and analogs.
        The last two see only the stored modes, so fit with enough `n_modes` for a fair comparison.

        Parameters
        ----------
        held_out : source
            A record on the fitted grid, in any form that `fit` takes.
        horizon : float or timedelta
            How far each forecast looks ahead, in the record's time unit.
        members : int, default 20
            The number of paths in each forecast.
        forecasts : int, default 300
            The most forecasts to score. They start at evenly spread times.
        inputs : array, number, dict or source, optional
            For a model with inputs, those that drove `held_out`, if it does not hold them. They
            are matched by time, or have a row for each snapshot, or are constant.
        {forecast.dt, forecast.component, forecast.threshold, forecast.random_state}
        {start, stop, stride, new.subset, time_dim, storage_options}

        Returns
        -------
        xarray.Dataset
            Four scores with the dimensions `(predictor, lead)`. `error` is that of the ensemble
            mean. `spread_over_error` is near 1 if a forecast knows how unsure it is. `crps` is the
            continuous ranked probability score of the component, and `brier_score` that of the
            event; lower is better. `event_share` says how common the event is.
            `error_difference(rival, lead)` is the model's error less each rival's, and
            `mean_error_difference(rival)` its mean over the leads after 0. Each has a 95 %
            block-bootstrap interval, as `NAME_interval(..., bound)`, and so have the differences
            of `crps` and `brier_score`. An interval below zero is a win, one above it a loss, and
            any other a tie. The result becomes `skill_`.

        Notes
        -----
        Let :math:`\bar u` be the ensemble mean, :math:`u` the true field and :math:`E` the energy
        of the fitted record's fluctuation. Let :math:`p` be the forecast probability of the event,
        and :math:`o` be 1 if it occurred and otherwise 0. With averages over the forecasts, at each
        lead

        .. math:: \mathrm{error} = \sqrt{\langle \lVert \bar u - u \rVert^2 \rangle / E}, \qquad
            \mathrm{Brier\ score} = \langle (p - o)^2 \rangle .

        Gaps are filled from the past alone, and filled values are not scored. Uneven steps count by
        their duration.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> record = cnm.systems.lorenz(3000)
        >>> model = cnm.CNM(20, stop=30).fit(record)
        >>> error = model.skill(record, 0.15, start=30.1, forecasts=20)["error"].isel(lead=-1)
        >>> bool(error.sel(predictor="model") < error.sel(predictor="persistence"))
        True
        """
        require_integer("forecasts", forecasts)
        run = self._fitted
        request = _forecast_request(run, horizon, members, component, threshold, random_state)
        times = {"dt": dt, "start": start, "stop": stop, "stride": stride, "time_dim": time_dim}
        times["subset"] = subset
        given = GivenInputs.of(run, inputs, storage_options)
        projection = self._projected(
            held_out, in_season=True, given=given, storage_options=storage_options, **times
        )
        run.skill = score_forecasts(run, projection, self._modes, request, forecasts)
        return run.skill

    def controller(
        self,
        target: Any = None,
        *,
        component: str | None = None,
        penalty: Any = 0.0,
        bounds: Any = None,
        sensors: str | None = None,
        horizon: Any = None,
        random_state: int | None = None,
    ) -> Controller:
        """Design feedback on a model with inputs.

        At each snapshot, the controller plans the inputs that cost least on the model, and gives
        the first of them. A step costs the squared distance from `target`, in the record's inner
        product, plus `penalty` times the squared inputs.

        Parameters
        ----------
        target : array_like, xarray object, mapping or float, optional
            The field to reach, as one snapshot or as one value for all points. Default: the
            record's mean, with any cycle. With `component`, the value at which to hold that.
        component : str, optional
            A signal that takes the field's place in the cost, such as 'drag', 'u[3,5]' or
            'mode[0]'. Without a `target` it is lowered, and the cost has the signal itself in place
            of a squared distance.
        penalty : float, sequence or mapping, default 0
            The cost of a squared input: one for all, one for each, or some by name.
        bounds : pair, sequence of pairs or mapping, optional
            The least and the largest input: a pair for all, one for each, or some by name. A name
            with one number holds that input there, which a condition needs. Default: the recorded
            range.
        sensors : str, optional
            The name under which `learn_sensors` has learned some. The controller then takes their
            readings in place of snapshots.
        horizon : float or timedelta, optional
            How far to plan ahead, in the record's time unit. Default: what does best on the model.
        random_state : int, optional
            The seed of the runs on the model. Default: the model's.

        Returns
        -------
        callable
            `controller(snapshot)` gives an array of the inputs to apply until the next snapshot,
            and remembers the past until `controller.reset()`. It can be pickled. `expected` holds
            the mean `cost` of a step in closed loop on the model, beside the `uncontrolled_cost`.
            `law` is a table of the mean input that it chooses in each cluster. `remoteness` is that
            of the last snapshot, as in a forecast, and `horizon` the one in use.

        Examples
        --------
        >>> import numpy as np, xarray as xr, cnm_dask as cnm
        >>> push = np.random.default_rng(0).uniform(-1, 1, 200)
        >>> level = np.convolve(push, 0.5 ** np.arange(60))[:200]  # it halves in each step
        >>> record = xr.Dataset({"level": ("time", level), "push": ("time", push)})
        >>> model = cnm.CNM(3, dynamics="local", inputs="push").fit(record)
        >>> controller = model.controller(target=1, horizon=2)
        >>> controller(0.6).round(2)
        array([0.7])
        """
        run = self._fitted
        seed = drawn(run.settings["random_state"] if random_state is None else random_state)
        horizon = run.clock.span(horizon)
        request = ControlRequest(target, component, penalty, bounds, sensors, horizon, seed)
        return build_controller(run, request)

    def analyze(
        self,
        target: int | Sequence[int] | None = None,
        *,
        component: str | None = None,
        threshold: float | None = None,
        lead: float | None = None,
        groups: int | None = None,
        random_state: int | None = None,
    ) -> xr.Dataset:
        r"""Find how long the clusters last, what leads to a target, and whether they are real.

        Times and probabilities are those of the Markov chain that the record's labels define in
        time, whatever the model's `order` and `dynamics`. Uneven steps count by their duration. The
        clusters count as real if they explain more variance than those of each of 99 surrogates,
        which are Gaussian noise with the record's spectra and cross-spectra.

        Parameters
        ----------
        target : int or sequence of int, optional
            The clusters to reach.
        component : str, optional
            In place of `target`, a signal such as "z", "u[3,5]" or "mode[0]". Default: the model's.
        threshold : float, optional
            The target is then `component` above this. Default: the model's, for its component.
        lead : float or timedelta, optional
            The time within which to reach the target. Default: the mean residence time, but at most
            half a trajectory.
        groups : int, optional
            The number of long-lived groups of clusters that PCCA+ forms. By default it follows from
            a gap in the chain's time scales.
        random_state : int, optional
            The seed of the bootstrap and of the noise. Default: the model's.

        Returns
        -------
        xarray.Dataset
            `share`, `residence_time` and `radius` lie along `cluster`. `transition_probability`,
            `step_probability` and `passage_time` have the dimensions `(to_cluster, cluster)`. Each
            has a 90 % interval from a block bootstrap, as `NAME_interval(..., bound)`.
            `group_label(cluster)` gives the groups. A target adds `hitting_probability(cluster)`
            and the likeliest `route(cluster, leg)`. `explained_variance`, `p_value` and
            `is_clustered` are the test against noise, and `reproducibility` says how well the
            clusters of the record's two halves agree. The result becomes `analysis_`.

        Notes
        -----
        With the probability :math:`P_{kj}` of a step from cluster :math:`j` to :math:`k`, the
        residence time :math:`\tau_j` and the passage times :math:`m_{kj}` for :math:`j \ne k` obey

        .. math:: \tau_j = \frac{\Delta t}{1 - P_{jj}}, \qquad
            m_{kj} = \Delta t + \sum_{i \ne k} m_{ki} \, P_{ij} .

        References
        ----------
        S. Roeblitz and M. Weber, "Fuzzy spectral clustering by PCCA+: application to Markov state
        models and data classification", Advances in Data Analysis and Classification 7, 147 (2013).

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
        >>> analysis = cnm.CNM(3).fit(corners).analyze(target=2)
        >>> analysis["route"].sel(cluster=0).values
        array([0, 1])
        """
        run = self._fitted
        run.analysis = regimes.analyze(
            run, target, component, threshold, lead, groups, random_state
        )
        return run.analysis

    @documented
    def composite(
        self,
        data: Any,
        *,
        name: str = "default",
        lag: float = 0,
        variables: str | Sequence[str] | None = None,
        time_dim: str | int | None = None,
        ensemble_dim: str | None = None,
        dt: float | None = None,
        subset: Any = None,
        storage_options: dict[str, Any] | None = None,
        scratch: PathLike | None = None,
    ) -> xr.Dataset:
        r"""Average other variables over each cluster's snapshots, in one pass over them.

        Snapshots are matched by time. If either record is daily or monthly, they are matched by
        calendar day or month, and a snapshot's partner is the mean of the source's values in it.
        Missing values are skipped point by point.

        Parameters
        ----------
        data : source
            The other record, on any grid and in any form that `fit` takes. One without times needs
            a value for each of the model's snapshots.
        name : str, default 'default'
            Its key in `composites_`, and its group in a store after the next `save`.
        lag : float or timedelta, default 0
            Take `data` this long after each snapshot, or before it if this is negative.
        {variables, time_dim, ensemble_dim, dt, composite.subset, storage_options}
        scratch : path or URL, optional
            A folder that all workers share, to which `data` is copied unless its chunks span all
            times. Default: that of the fit, or else Dask's temporary directory.

        Returns
        -------
        xarray.Dataset
            For each variable, its mean `NAME(cluster, ...)` with `NAME_count`,
            `NAME_standard_error` and `NAME_effective_blocks`, the number of blocks on which that
            error rests. The attribute `unmatched` counts the snapshots without a partner.

        Notes
        -----
        Neighbouring snapshots are alike, so the standard error :math:`\sigma` takes blocks of time
        as independent, each with all members. Of several splits into blocks, the largest error
        holds. For a cluster with the mean :math:`m` and the time :math:`n`, of which the block
        :math:`b` holds :math:`n_b` with the integral :math:`s_b`,

        .. math:: \sigma^2 = \frac{\sum_b (s_b - n_b \, m)^2}{n^2 - \sum_b n_b^2} .

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
        >>> cnm.CNM(3).fit(corners).composite(corners.sum(axis=1))["data"].values
        array([0., 1., 2.])
        """
        run = self._fitted
        require_free_name(run, "composite", name, overwrite=True)
        reading = {"time_dim": time_dim, "ensemble_dim": ensemble_dim, "dt": dt, "subset": subset}
        job = Compositing(run, data, lag, storage_options, variables, **reading)
        folder = self._scratch if scratch is None else locate(scratch, storage_options)
        with job.lazily(folder) as composite:
            run.composites |= held_in_memory({name: composite})
        return portable(run.composites[name])

    @documented
    def assign(
        self,
        data: Any,
        *,
        name: str = "default",
        own_cycle: bool = False,
        variables: str | Sequence[str] | None = None,
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
        subset: Any = None,
        time_dim: str | int | None = None,
        ensemble_dim: str | None = None,
        dt: float | None = None,
        storage_options: dict[str, Any] | None = None,
        scratch: PathLike | None = None,
    ) -> xr.Dataset:
        """Label another dataset by the model's clusters, and compare it with the record.

        This is how a climate model is judged against a reanalysis. Only the model's months are
        kept. A warning is logged if a bias of the mean decides the labels, or if the dataset is so
        unlike the record that they say little.

        Parameters
        ----------
        {new.data}
        name : str, default 'default'
            Its key in `assigned_`, and its group in a store after the next `save`.
        {own_cycle}
        variables : str or sequence of str, optional
            The dataset's name for each of the model's variables. Default: the model's names, or
            the dataset's only variable.
        {start, stop, stride, new.subset, time_dim, ensemble_dim, forecast.dt, storage_options}
        scratch : path or URL, optional
            A folder that all workers share, to which `data` is copied if its chunks do not suit
            the projection. Default: that of the fit, or else Dask's temporary directory.

        Returns
        -------
        xarray.Dataset
            `coefficients(time, mode)` and `label(time)` are those of `transform` and `predict`.
            `share` and `residence_time` lie along `cluster` as in `analyze`, each with a 90 %
            interval `NAME_interval`. `explained_variance` is the modes' share of the dataset's mean
            square about the record's mean, and `distance` is that from the nearest centroids.
            `record_NAME` is the record's value of each of these. `amplitude` is the dataset's
            fluctuation, and `bias` the part of its mean that can change a label. Like `distance`,
            they are root mean squares over that of the record's fluctuation. `relabelled_share` of
            the labels would change without the bias.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
        >>> slower = np.repeat(corners, 2, axis=0)
        >>> assigned = cnm.CNM(3).fit(corners).assign(slower)
        >>> assigned["residence_time"].values[:2], assigned["record_residence_time"].values[:2]
        (array([8., 8.]), array([4., 4.]))
        """
        run = self._fitted
        require_free_name(run, "assigned dataset", name, overwrite=True, taken=run.assigned)
        if not isinstance(data, Snapshots):
            data = new_snapshots(
                run,
                data,
                storage_options,
                own_cycle=own_cycle,
                in_season=True,
                variables=variables,
                start=start,
                stop=stop,
                stride=stride,
                subset=subset,
                time_dim=time_dim,
                ensemble_dim=ensemble_dim,
                dt=dt,
            )
        n_modes = run.stored_modes if self._fit is None else self.energy_.size
        folder = self._scratch if scratch is None else locate(scratch, storage_options)
        run.assigned[name] = assigning.assign(run, data, self._modes, n_modes, own_cycle, folder)
        return run.assigned[name]

    def __sklearn_tags__(self) -> Any:
        return replace(super().__sklearn_tags__(), estimator_type="clusterer")

    @property
    def assigned_(self) -> dict[str, xr.Dataset]:
        """The results of `assign`, by name."""
        return dict(self._fitted.assigned)

    @property
    def analysis_(self) -> xr.Dataset:
        """The result of the last `analyze`."""
        if not self._fitted.analysis:
            raise NotFittedError("The model has not been analysed. Call analyze first.")
        return self._fitted.analysis

    @property
    def composites_(self) -> dict[str, xr.Dataset]:
        """The results of `composite`, by name."""
        return {name: portable(group) for name, group in self._fitted.composites.items()}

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
        """The order L of the table, also if it was "auto".

        With local or Markov dynamics it is at most what the record's visits allow.
        """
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
        """Log the faults that must not wait for someone to read the verdict."""
        for check in self._fitted.checks:
            if check.is_logged and not check.is_good:
                log.warning("%s", check.complaint)

    def _projected_start(
        self, recent: Any, given: GivenInputs | None = None, **reading: Any
    ) -> projecting.Projection:
        """The snapshots that a path goes on from, under the `given` inputs."""
        projection = self._projected(recent, given=given, **reading)
        warn_if_out_of_bounds(self._fitted, projection.snapshots)
        return projection

    def _projected(
        self, data: Any, in_season: bool = False, given: GivenInputs | None = None, **reading: Any
    ) -> projecting.Projection:
        """New snapshots among the fields that the model's paths are made of.

        With `in_season` they are a record to score on, and `given` has its inputs. Otherwise it
        has the inputs to come.
        """
        run = self._fitted
        if not isinstance(data, Snapshots):
            data = new_snapshots(run, data, with_inputs=True, **reading)
        data = for_months(data, run.settings.get("months"), drop=in_season)
        data = with_past_inputs(data, given or GivenInputs(run, {}), are_to_come=not in_season)
        if run.dynamics_type.is_continuous:
            return projecting.project_on_stored_modes(run, data, self._scratch)
        return projecting.project(run, self._modes, data, self._scratch)


def _forecast_request(
    run: Run, horizon: Any, members: int, component: Any, threshold: Any, seed: int | None
) -> ForecastRequest:
    seed = drawn(run.settings["random_state"] if seed is None else seed)
    request = ForecastRequest(run.clock.span(horizon), members, component, threshold, seed)
    request.require_within_limits(run)
    return request
