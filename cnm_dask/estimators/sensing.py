"""The methods with which any fitted estimator gives the whole field from a few sensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from cnm_dask.docstrings import documented
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.fitting.fit import Fit
from cnm_dask.inference import placement
from cnm_dask.inference.estimate import EstimateRequest, estimate
from cnm_dask.inference.sensors import learn_sensors
from cnm_dask.store.estimated_fields import estimated_fields
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import require_free_name
from cnm_dask.store.writing import portable


class Sensing:
    """A base of `POD`, which provides the fit and its result."""

    _fit: Fit | None

    @property
    def _fitted(self) -> Run:
        raise NotImplementedError

    def _modes(self, count: int) -> xr.Dataset:
        raise NotImplementedError

    def place_sensors(
        self,
        count: int,
        noise: float | Mapping[str, float] | None = None,
        where: Any = None,
    ) -> xr.Dataset:
        """Choose the values of the field that tell most about all of it.

        Each place in turn explains most of the energy that those before it have left. The choice
        allows for the noise, and for what the stored modes leave out, so there may be more sensors
        than modes. It takes a few passes over the stored modes, and needs no source.

        Parameters
        ----------
        count : int
            The number of sensors.
        noise : float or dict, optional
            The standard deviation of a sensor's error in the units of its variable, or a dict
            with one for each variable. Default: 1 % of each variable's root-mean-square
            fluctuation.
        where : str, list of str, array, xarray object or dict, optional
            Where sensors may be. Give the names of variables, or a mask that is true at the
            allowed points, or a Dataset or dict with a mask for each allowed variable. A mask may
            also be the path of a file. Default: anywhere.

        Returns
        -------
        xarray.Dataset
            The coordinate `sensor` names the places in the order of their choice, as in `u[3,5]`,
            and further coordinates give their `variable` and their positions. `explained` is the
            share of the energy that one reading of the sensors up to each is expected to explain,
            and `noise` is what was assumed. `save` writes the last result.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> phase = np.arange(24) * np.pi / 12
        >>> wave = np.sin(phase - phase[:, None])  # (time, x)
        >>> cnm.POD().fit(wave).place_sensors(2)["explained"].values.round(2)
        array([0.5, 1. ])
        """
        run = self._fitted
        run.placement = placement.place_sensors(run, count, noise, where)
        return run.placement

    @documented
    def learn_sensors(
        self,
        readings: Any = None,
        name: str = "default",
        *,
        variables: str | Sequence[str] | None = None,
        dt: float | None = None,
        time_dim: str | int | None = None,
        ensemble_dim: str | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Learn how the field follows from the readings of some sensors.

        The base is a ridge regression on the latest readings. Kernels correct it, and an ensemble
        Kalman filter on local dynamics joins it, where that lowers the error on held-out parts of
        the record. The error to expect is logged, with a warning if the sensors tell next to
        nothing. The readings lose the same cycle and trend as the field did.

        Parameters
        ----------
        readings : source, optional
            Series that were taken during the record, in any form that `fit` takes. They need not be
            part of the field, may be in any units, and may have NaN. They are matched with the
            snapshots by time, or by row if there are no stamps, and may be sampled faster. Default:
            the record's own values at the places of the last `place_sensors`.
        name : str, default 'default'
            The name of this set of sensors. It replaces an earlier one of that name.
        variables : str or list of str, optional
            The variables or columns to take as sensors. Default: all.
        {sensors.dt, time_dim, ensemble_dim, storage_options}

        Returns
        -------
        xarray.Dataset
            What was learned, which `save` writes. The coordinate `sensor` names the sensors, and
            the attribute `method` says what was chosen. `error` is the held-out error of the whole
            field over its fluctuation, and `mode_error(mode)` that of each coefficient.
            `smooth_error` is the error with `smooth=True`, `regression_error` that of the plain
            regression, and `stored_modes_error` that of the stored modes alone. `held_out_truth`,
            `held_out_estimate` and `held_out_spread` show the regression on a held-out stretch, as
            `(held_out_time, leading_mode)`. `unseen_energy(mode)` is how much more the modes up to
            each leave out of new snapshots than of the record. The other variables are the
            estimator itself.

        Examples
        --------
        One reading cannot give the phase of a wave, but its history does.

        >>> import numpy as np, cnm_dask as cnm
        >>> wave = np.sin(np.arange(12) - 0.5 * np.arange(80)[:, None])
        >>> sensors = cnm.POD().fit(wave).learn_sensors(wave[:, 0])
        >>> float(sensors["error"]) < 0.01
        True
        """
        run = self._fitted
        require_free_name(run, "sensor", name, overwrite=True)
        choices = {"dt": dt, "time_dim": time_dim, "ensemble_dim": ensemble_dim}
        snapshots = self._fit.snapshots if self._fit else None
        run.sensors[name] = learn_sensors(
            run, readings, snapshots, storage_options, variables=variables, **choices
        )
        return run.sensors[name]

    @documented
    def estimate(
        self,
        readings: Any,
        name: str = "default",
        *,
        smooth: bool = False,
        inputs: Any = None,
        random_state: int | None = None,
        dt: float | None = None,
        start: Any = None,
        stop: Any = None,
        stride: int = 1,
        time_dim: str | int | None = None,
        ensemble_dim: str | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Estimate the state at each reading of the learned sensors, with its uncertainty.

        Missing readings widen the spread. So do the first ones, which have no past. A sensor that
        is stuck, or reads far outside what was learned, gets a warning with its name.

        A network's `forecast` keeps only the clusters that the estimate has passed. Even at lead 0
        it is as coarse as they are, and its spread can be too narrow. Fit with `dynamics="local"`
        to keep the estimate's precision and its uncertainty.

        Parameters
        ----------
        readings : source
            Readings at the learned step, with NaN for missing ones. Sensors are found by name, and
            the columns of a bare array are taken in the learned order. A variable with several
            values must have the learned shape and coordinates. Placed sensors can also be read from
            snapshots.
        name : str, default 'default'
            The set of sensors, as `learn_sensors` named it.
        smooth : bool, default False
            Whether later readings may be used too, which is usually more accurate. It warns if
            they did not lower the error in learning.
        inputs : array, number, dict or source, optional
            For a model with inputs, those that acted during the readings, if these do not hold
            them. They are matched by time, or have a row for each reading, or are constant.
        random_state : int, optional
            The seed of the ensemble filter and of the clusters' probabilities. Default: the
            model's, or 0 for a POD.
        {sensors.dt, start, stop, stride, time_dim, ensemble_dim, storage_options}

        Returns
        -------
        xarray.Dataset
            `ensemble_mean(time, mode)` is the estimate, of which `estimated_fields` and
            `inverse_transform` give the fields, and from which `forecast` goes on.
            `ensemble_spread(time)` is the root-mean-square error to expect in the whole field. Its
            square is the sum of those of `mode_spread(time, mode)`, plus the `unresolved_energy` of
            the further modes. `error_covariance(mode, other_mode)` is the held-out covariance of
            the errors when no reading is missing. A `CNM` adds `cluster_probability(time,
            cluster)`, and a model with inputs `inputs(time, input)`. `elapsed(time)` is time as a
            number in the record's unit. The modes are the stored ones. While the model has its
            source, further ones are added if they lower the error by 1 % or more.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> wave = np.sin(np.arange(12) - 0.5 * np.arange(120)[:, None])
        >>> pod = cnm.POD().fit(wave[:80])
        >>> sensors = pod.learn_sensors(wave[:80, 0])
        >>> fields = pod.inverse_transform(pod.estimate(wave[80:, 0])["ensemble_mean"])
        >>> np.allclose(fields["data"][-1], wave[-1], atol=0.01)
        True
        """
        run = self._fitted
        seed = drawn(run.settings.get("random_state", 0) if random_state is None else random_state)
        request = EstimateRequest(name, bool(smooth), seed, has_source=self._fit is not None)
        choices = {"dt": dt, "time_dim": time_dim, "ensemble_dim": ensemble_dim}
        choices |= {"start": start, "stop": stop, "stride": stride}
        return estimate(run, readings, request, inputs, storage_options, **choices)

    def estimated_fields(self, estimate: xr.Dataset) -> xr.Dataset:
        """Give the fields of an estimate, with their uncertainty at each point.

        Parameters
        ----------
        estimate : xarray.Dataset
            The result of `estimate`, or a selection of its times.

        Returns
        -------
        xarray.Dataset
            Each variable as a lazy array, beside `NAME_spread`, the root-mean-square error to
            expect of it. That includes what the stored modes leave out. `add_cycle` puts a cycle
            back, and leaves the spread as it is.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> wave = np.sin(np.arange(12) - 0.5 * np.arange(200)[:, None])
        >>> pod = cnm.POD().fit(wave)
        >>> sensors = pod.learn_sensors(wave[:, :2])
        >>> list(pod.estimated_fields(pod.estimate(wave[:50, :2])))
        ['data', 'data_spread']
        """
        return portable(estimated_fields(self._fitted, estimate, self._modes))
