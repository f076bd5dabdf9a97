"""The methods of `CNM` that forecast from new snapshots, and score such forecasts."""

from typing import Any

import xarray as xr

from cnm_dask.data.anomalies import for_months
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.estimators import forecasting, transforms
from cnm_dask.estimators.documentation import documented
from cnm_dask.estimators.pod import POD
from cnm_dask.estimators.scoring import score_forecasts
from cnm_dask.store.run import Run


@documented
def forecast(
    self: POD,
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
    time_dim: str | int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Forecast an ensemble of paths that go on from recent snapshots.

    A network goes on from the clusters of these snapshots, and local dynamics from the observed
    state itself. A warning is logged if the snapshots are unlike any in the record.

    Parameters
    ----------
    recent : source
        One trajectory on the fitted grid, in any form that `fit` takes. Its last snapshot is the
        present. Sample it as the record was sampled, and give as much of the past as the model
        looks back, which for a network is `order` visits.
    horizon : float or timedelta
        How far to look ahead, in the record's time unit.
    members : int, default 100
        The number of paths.
    {forecast.dt, forecast.component, forecast.threshold, forecast.random_state}
    {start, stop, stride, time_dim, storage_options}

    Returns
    -------
    xarray.Dataset
        It is laid out like a simulation, with `coefficients(member, time, mode)`, so `reconstruct`
        gives its fields. The coordinate `lead(time)` counts from the present. It also holds
        `ensemble_mean(time, mode)`, `ensemble_spread(time)` and
        `cluster_probability(time, cluster)`. `exceedance(time)` is the probability of the event at
        each time, and `exceedance_so_far(time)` that it has occurred by then. `remoteness` is the
        snapshots' distance from their centroids over the largest one in the record.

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
    outlook = _outlook(run, horizon, members, component, threshold, random_state)
    times = {"dt": dt, "start": start, "stop": stop, "stride": stride, "time_dim": time_dim}
    placement = placed(self, recent, storage_options=storage_options, **times)
    return forecasting.forecast(run, placement, outlook)


@documented
def skill(
    self: POD,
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
    time_dim: str | int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    r"""Score forecasts on a record that the model has not seen, beside five simpler predictors.

    Those are persistence, climatology, the Markov chain, a linear autoregression and analogs. The
    last two see only the stored modes, so fit with enough `n_modes` for a fair comparison.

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
    {forecast.dt, forecast.component, forecast.threshold, forecast.random_state}
    {start, stop, stride, time_dim, storage_options}

    Returns
    -------
    xarray.Dataset
        Four scores with the dimensions `(predictor, lead)`. `error` is that of the ensemble mean.
        `spread_over_error` is near 1 if a forecast knows how unsure it is. `crps` is the continuous
        ranked probability score of the component, and `brier_score` that of the event; lower is
        better. `event_share` says how common the event is. The result becomes `skill_`.

    Notes
    -----
    Let :math:`\bar u` be the ensemble mean, :math:`u` the true field and :math:`E` the energy of
    the fitted record's fluctuation. Let :math:`p` be the forecast probability of the event, and
    :math:`o` be 1 if it occurred and otherwise 0. With averages over the forecasts, at each lead

    .. math:: \mathrm{error} = \sqrt{\langle \lVert \bar u - u \rVert^2 \rangle / E}, \qquad
        \mathrm{Brier\ score} = \langle (p - o)^2 \rangle .

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> record = cnm.systems.lorenz(3000)
    >>> model = cnm.CNM(20, stop=30).fit(record)
    >>> error = model.skill(record, 0.15, start=30.1, forecasts=20)["error"].isel(lead=-1)
    >>> bool(error.sel(predictor="model") < error.sel(predictor="persistence"))
    True
    """
    run = self._fitted
    outlook = _outlook(run, horizon, members, component, threshold, random_state)
    times = {"dt": dt, "start": start, "stop": stop, "stride": stride, "time_dim": time_dim}
    placement = placed(self, held_out, True, storage_options=storage_options, **times)
    run.skill = score_forecasts(run, placement, self._modes, outlook, forecasts)
    return run.skill


def placed(model: POD, data: Any, in_season: bool = False, **reading: Any) -> transforms.Placement:
    """New snapshots among the fields that the model's paths are made of."""
    run = model._fitted
    if not isinstance(data, Snapshots):
        data = transforms.new_snapshots(run, data, **reading)
    data = for_months(data, run.settings.get("months"), drop=in_season)
    if run.simulator.dynamics.basis == "modes":
        return transforms.place_in_modes(run, data, model._scratch)
    return transforms.place(run, model._modes, data, model._scratch)


def _outlook(
    run: Run, horizon: Any, members: int, component: Any, threshold: Any, seed: int | None
) -> forecasting.Outlook:
    seed = drawn(run.settings["random_state"] if seed is None else seed)
    return forecasting.Outlook(run.clock.span(horizon), members, component, threshold, seed)
