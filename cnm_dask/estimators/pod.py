"""The POD estimator, and what all estimators share."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from math import prod
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask import summary
from cnm_dask.data.sources import is_path
from cnm_dask.docstrings import documented
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.estimators import tabular
from cnm_dask.estimators.sensing import Sensing
from cnm_dask.estimators.tabular import NotFittedError
from cnm_dask.fitting.fit import Fit
from cnm_dask.inference import basis, projecting, reconstruction
from cnm_dask.runtime.paths import Location, PathLike, locate
from cnm_dask.settings import PodSettings, recorded
from cnm_dask.store.cycles import with_cycle
from cnm_dask.store.estimated_fields import is_estimate
from cnm_dask.store.exporting import export
from cnm_dask.store.output import require_apart, workspace
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import (
    existing_run,
    exists_error,
    is_from_store,
    publish_run,
    read_run,
    require_unchanged,
)
from cnm_dask.store.writing import portable
from cnm_dask.validation.selection import Sweep, sweep

log = logging.getLogger(__name__)


@documented
@dataclass(eq=False, repr=False)
class POD(PodSettings, Sensing):
    r"""Proper orthogonal decomposition (POD) of a record that need not fit into memory.

    The POD writes each snapshot as the time mean plus a sum of spatial modes, ordered by their
    energy. The work runs on the active Dask client, or on threads if there is none.

    Parameters
    ----------
    {settings}

    Notes
    -----
    With the mean :math:`\bar u`, the modes :math:`\phi_i` and the coefficients :math:`a_i`,

    .. math:: u(x, t) = \bar u(x) + \sum_i a_i(t) \, \phi_i(x), \qquad
        \sum_x w(x) \, \phi_i(x) \, \phi_j(x) = \delta_{ij},

    where :math:`w` holds the `weights` and any `scale`. Without `rank` the sum is complete, so the
    distance between two rows of coefficients is the weighted distance between their snapshots.

    References
    ----------
    L. Sirovich, "Turbulence and the dynamics of coherent structures. Part I: Coherent structures",
    Quarterly of Applied Mathematics 45, 561 (1987).

    Examples
    --------
    A travelling wave has two modes of equal energy.

    >>> import numpy as np, cnm_dask as cnm
    >>> phase = np.arange(24) * np.pi / 12
    >>> wave = np.sin(phase - phase[:, None])  # (time, x)
    >>> cnm.POD().fit(wave).explained_variance_ratio_.values.round(6)
    array([0.5, 0.5])
    """

    def __post_init__(self) -> None:
        self._run: Run | None = None
        self._store: Location | None = None
        self._fit: Fit | None = None

    # Defaults of the class, which also serve estimators that earlier releases have pickled.
    _columns = None  # of a fitted DataFrame
    _sklearn_output_config = {"transform": "default"}  # noqa: RUF012 (`clone` copies it by this name)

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
        """Compute the mean, the modes and the coefficients of a record.

        Parameters
        ----------
        {data, y, store, overwrite, scratch, storage_options}

        Returns
        -------
        POD
            This estimator, whose attributes that end in an underscore now hold the result.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> pod = cnm.POD(rank=2).fit(cnm.systems.lorenz(500))
        >>> dict(pod.coefficients_.sizes)
        {'time': 500, 'mode': 2}
        """
        if is_path(y):
            raise InputError(f"Pass the store by name, as in `store={str(y)!r}`.")
        fit = Fit(data, copy.copy(self), store, overwrite, scratch, storage_options)
        self._adopt(fit.run(), fit.store, fit)
        self._columns = tabular.columns_of(data)
        return self

    def fit_transform(self, data: Any, y: None = None, **options: Any) -> Any:
        """Fit a record, and give its coefficients as `transform` does.

        This takes no further pass over the record, unless the settings choose some of its times.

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
            The coefficients, with the dimensions `(time, mode)`, or what `set_output` has chosen.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.POD(rank=2).fit_transform(cnm.systems.lorenz(100)).shape
        (100, 2)
        """
        self.fit(data, y, **options)
        if self._fit is None:  # a prediction, which is no record that could be projected
            return self._as_output(self.coefficients_, data)
        time_choices = (self.dt, self.start, self.stop, self.months)
        if self.stride != 1 or any(choice is not None for choice in time_choices):
            return self.transform(data)
        fitted = self.coefficients_
        coords = self._fit.snapshots.timeline.coords() | {"mode": fitted["mode"].variable}
        # A copy, since the next step of a pipeline may work in place.
        coefficients = xr.DataArray(np.array(fitted), coords, fitted.dims, fitted.name)
        return self._as_output(coefficients, data)

    @classmethod
    @documented
    def load(cls, store: PathLike, *, storage_options: dict[str, Any] | None = None) -> Self:
        """Open a run store. Its fields are read only when they are used, and no source is needed.

        Parameters
        ----------
        store : path or URL
            A store that `fit`, `save` or a command has written.
        {storage_options}

        Returns
        -------
        POD, CNM or CNMc
            A fitted estimator of the class on which this was called, with the stored settings.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> pod = cnm.POD(rank=2).fit(cnm.systems.lorenz(500), store="pod.zarr")
        >>> cnm.POD.load("pod.zarr")
        POD(rank=2)
        """
        path = locate(store, storage_options)
        run = read_run(path)
        cls._require_kind(run)
        known = {field.name for field in fields(cls)}
        settings = {name: value for name, value in run.settings.items() if name in known}
        estimator = cls(**settings)
        estimator._adopt(run, path)
        return estimator

    @documented
    def save(
        self,
        store: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write everything that has been learned to a run store.

        The results of `select`, `skill`, `analyze`, `composite`, `assign`, `place_sensors` and
        `learn_sensors` are written too. If the store already holds this same model, it keeps its
        simulations, forecasts and estimates.

        Parameters
        ----------
        store : path or URL
            The run store to write.
        {overwrite, storage_options}

        Examples
        --------
        >>> import xarray as xr, cnm_dask as cnm
        >>> cnm.POD().fit(cnm.systems.lorenz(500)).save("pod.zarr")
        >>> xr.open_zarr("pod.zarr", group="pod")["coefficients"].shape
        (500, 3)
        """
        run = self._fitted
        path = locate(store, storage_options)
        with workspace(path) as work:
            earlier = existing_run(path)
            if earlier and not overwrite:
                raise exists_error(path)
            if earlier and earlier.attrs["model_id"] == run.attrs["model_id"]:
                run = _with_stored_additions(run, earlier)
            saved = publish_run(work, run)
        if path == self._store:
            self._run = saved

    @documented
    def export(
        self,
        fields: xr.Dataset,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write fields as a Zarr store, or as a series of VTK files for ParaView.

        Parameters
        ----------
        fields : xarray.Dataset
            The fields to write, such as `modes_`, `centroids_` or the result of `reconstruct`. An
            estimate is written as its `estimated_fields`.
        path : path or URL
            A name that ends in .pvd gives a local VTK series. That needs a source with a mesh,
            and takes one member of an ensemble. Any other name gives a Zarr store.
        {overwrite, storage_options}

        Examples
        --------
        >>> import xarray as xr, cnm_dask as cnm
        >>> pod = cnm.POD().fit(cnm.systems.lorenz(500))
        >>> pod.export(pod.modes_, "modes.zarr")
        >>> sorted(xr.open_zarr("modes.zarr"))
        ['x', 'y', 'z']
        """
        target = locate(path, storage_options)
        require_apart(target, [self._store] if self._store else [])
        fields = self.estimated_fields(fields) if is_estimate(fields) else fields
        export(self._fitted, fields, target, overwrite)

    @documented
    def transform(self, data: Any, *, own_cycle: bool = False) -> xr.DataArray:
        r"""Project snapshots onto the modes.

        .. math:: a_i(t) = \sum_x w(x) \, \phi_i(x) \, \bigl(u(x, t) - \bar u(x)\bigr)

        A cycle or trend that the fit removed is removed here too.

        Parameters
        ----------
        {new.data, own_cycle}

        Returns
        -------
        xarray.DataArray
            The coefficients, with the dimensions `(time, mode)`. A model that was loaded has no
            source to get further modes from, and so gives those of its stored modes only.
            `set_output` can make the result a DataFrame.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> record = cnm.systems.lorenz(500)
        >>> pod = cnm.POD().fit(record)
        >>> np.allclose(pod.transform(record), pod.coefficients_)
        True
        """
        run = self._fitted
        count = self._n_features_out
        if count < self.energy_.size:
            log.warning(
                "Only %d of %d modes are stored; projecting onto those.",
                count,
                self.energy_.size,
            )
        coefficients = projecting.transform(run, self._modes(count), data, self._scratch, own_cycle)
        return self._as_output(coefficients, data)

    def inverse_transform(self, coefficients: Any) -> xr.Dataset:
        r"""Turn coefficients into fields.

        .. math:: u(x, t) = \bar u(x) + \sum_i a_i(t) \, \phi_i(x)

        Parameters
        ----------
        coefficients : xarray.DataArray, xarray.Dataset or array
            A DataArray with the dimension `mode`, a simulation, or an array `(time, mode)`. Modes
            that are left out count as zero.

        Returns
        -------
        xarray.Dataset
            Each variable as a lazy array, with the grid's dimensions in place of `mode`.
            A scikit-learn pipeline gets a subclass, which its other steps can take as a table.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> record = cnm.systems.lorenz(500)
        >>> pod = cnm.POD().fit(record)
        >>> np.allclose(pod.inverse_transform(pod.coefficients_)["z"], record["z"])
        True
        """
        run = self._fitted
        coefficients = tabular.from_frame(coefficients, self.energy_.size)
        coefficients = reconstruction.as_coefficients(run, coefficients)
        values = portable(reconstruction.inverse_transform(run, self._modes, coefficients))
        if tabular.is_called_by_scikit_learn():
            return tabular.as_fitted_table(values, run, self._columns)
        return values

    def add_cycle(self, fields: xr.Dataset) -> xr.Dataset:
        """Put back the cycle and trend that the fit removed.

        Parameters
        ----------
        fields : xarray.Dataset
            Anomalies with their times, as `inverse_transform` and `reconstruct` give them. Their
            coordinate `cycle_time`, if they have one, gives the phase in place of the stamps.

        Returns
        -------
        xarray.Dataset
            Lazy fields with the same dimensions. A trend goes on beyond the record.

        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> series = np.tile([1.0, 5.0], 10) + np.arange(20) // 10
        >>> pod = cnm.POD(remove_cycle=2).fit(series)
        >>> pod.add_cycle(pod.inverse_transform(pod.coefficients_))["data"].values[:2].round(9)
        array([1., 5.])
        """
        return with_cycle(self._fitted, fields)

    @documented
    def select(
        self,
        n_clusters: Sequence[int] | None = None,
        order: Sequence[int] | None = None,
        *,
        score: str = "held-out",
        members: int = 8,
        max_lag: float | None = None,
        min_count: int = 1,
        random_state: int | None = 0,
    ) -> xr.Dataset:
        """Score network models over the number of clusters K and the order L, and choose a pair.

        A model is fitted to each half of the record, and scored by how far its autocorrelation
        lies from that of the other half. `CNM.validation_` defines this error. The choice is the
        smallest table within one standard error of the best. Models that only replay their record
        are passed over, unless all do.

        Parameters
        ----------
        n_clusters : sequence of int, optional
            The values of K to try. Default: six from 5 to 200, as far as the record allows.
        order : sequence of int, optional
            The values of L to try. Default: nine from 1 to 30.
        score : {'held-out', 'in-sample'}, default 'held-out'
            'in-sample' fits and scores on the whole record, as the paper does. It favours replay.
        members : int, default 8
            The number of simulations by which each model is scored. It must be at least 2.
        {max_lag, min_count, random_state}

        Returns
        -------
        xarray.Dataset
            `chosen_clusters` and `chosen_order` are the choice. `error`, `table_rows` and `replays`
            have the dimensions `(clusters, order)`. The error is the median of
            `member_error(clusters, order, member)`, and NaN where the order is too high for the
            record. The result becomes `selection_`.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> pod = cnm.POD().fit(cnm.systems.lorenz(1000))
        >>> selection = pod.select(n_clusters=[4, 8], order=[1, 2, 3])
        >>> dict(selection["error"].sizes)
        {'clusters': 2, 'order': 3}
        """
        run = self._fitted
        plan = Sweep(
            clusters=_as_list(n_clusters),
            orders=_as_list(order),
            score=score,
            members=members,
            max_lag=run.clock.span(max_lag),
            min_count=min_count,
            interpolation=run.settings.get("interpolation", "spline"),
            seed=random_state,
        )
        run.selection = sweep(Trajectories.of_pod(run.pod), plan)
        return run.selection

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the settings, as a scikit-learn estimator does.

        Parameters
        ----------
        deep : bool, default True
            Whether to add the settings of a `clusterer`, as `clusterer__NAME`.

        Returns
        -------
        dict
            The value of each setting, by its name.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.POD(rank=5).get_params()["rank"]
        5
        """
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        if deep and _has_params(params.get("clusterer")):
            nested = params["clusterer"].get_params()
            params |= {f"clusterer__{name}": value for name, value in nested.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings for the next `fit`. A fitted model stays as it is until then.

        Parameters
        ----------
        **params
            The new values, by the names that `get_params` gives.

        Returns
        -------
        POD, CNM or CNMc
            This estimator.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.POD().set_params(rank=5)
        POD(rank=5)
        """
        direct = {name: value for name, value in params.items() if "__" not in name}
        for name in direct:
            require_one_of("setting", name, self.get_params())
        vars(self).update(direct)
        # These come second, as they may belong to a clusterer that was only just set.
        for name in params.keys() - direct.keys():
            require_one_of("setting", name, self.get_params())
            vars(self)["clusterer"].set_params(**{name.partition("__")[2]: params[name]})
        return self

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and `fit_transform` return, as in scikit-learn.

        Parameters
        ----------
        transform : {'default', 'pandas'}, optional
            'default' gives a DataArray, and 'pandas' a DataFrame with the columns of
            `get_feature_names_out`. None changes nothing.

        Returns
        -------
        POD, CNM or CNMc
            This estimator.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> pod = cnm.POD(rank=2).set_output(transform="pandas")
        >>> list(pod.fit_transform(cnm.systems.lorenz(100)).columns)
        ['pod0', 'pod1']
        """
        if transform is not None:
            require_one_of("output called", transform, ("default", "pandas"))
            self._sklearn_output_config = {"transform": transform}
        return self

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """Name the coefficients that `transform` gives, as in scikit-learn.

        Parameters
        ----------
        input_features : sequence of str, optional
            The names of the fitted columns. They are only checked.

        Returns
        -------
        numpy.ndarray
            The names 'pod0', 'pod1' and so on.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.POD(rank=2).fit(cnm.systems.lorenz(100)).get_feature_names_out().tolist()
        ['pod0', 'pod1']
        """
        if input_features is not None:
            if self._columns and list(map(str, input_features)) != self._columns:
                raise InputError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(input_features) != self.n_features_in_:
                raise InputError(
                    "input_features should have length equal to the number of features, "
                    f"{self.n_features_in_}. Leave it out."
                )
        return tabular.mode_names(self._n_features_out)

    def __sklearn_is_fitted__(self) -> bool:
        return self._run is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=False), TransformerTags())

    @property
    def n_features_in_(self) -> int:
        """The number of values in a snapshot, or of columns in a fitted DataFrame."""
        layouts = self._fitted.source["fields"].values()
        return len(self._columns or ()) or sum(prod(layout["shape"]) for layout in layouts)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns, if the record was a DataFrame."""
        if not self._columns:
            raise NotFittedError("Only an estimator that was fitted to a DataFrame has such names.")
        return np.array(self._columns, dtype=object)

    @property
    def coefficients_(self) -> xr.DataArray:
        """The record's coefficients, with the dimensions `(time, mode)`."""
        return self._fitted.pod["coefficients"]

    @property
    def energy_(self) -> xr.DataArray:
        """The mean square of each coefficient, in descending order along `mode`."""
        return self._fitted.pod["energy"]

    @property
    def explained_variance_ratio_(self) -> xr.DataArray:
        """Each `mode`'s share of the whole fluctuation, which includes what `rank` cut off."""
        return (self.energy_ / self._fitted.pod["total_energy"]).rename("explained_variance_ratio")

    @property
    def mean_(self) -> xr.Dataset:
        """The time mean of each variable, on its grid."""
        return portable(self._fitted.mean)

    @property
    def modes_(self) -> xr.Dataset:
        """The leading `n_modes` modes of each variable as `(mode, ...)`, in physical units."""
        return portable(self._fitted.modes)

    @property
    def cycle_(self) -> xr.Dataset:
        """The amplitudes of what `remove_cycle` and `detrend` removed, as `(cycle_term, ...)`."""
        return portable(self._fitted.cycle)

    @property
    def selection_(self) -> xr.Dataset:
        """The result of the last `select`, which a fit with 'auto' also calls."""
        if not self._fitted.selection:
            raise NotFittedError('No sweep has been made. Call select, or fit with "auto".')
        return self._fitted.selection

    def _repr_html_(self) -> str | None:
        try:
            return None if self._run is None else summary.as_html(self._fitted)
        except InputError as error:
            return f"<p><code>{escape(repr(self))}</code></p><p>{escape(str(error))}</p>"

    def __repr__(self) -> str:
        values = self.get_params(deep=False) | recorded(self)
        shown = [
            f"{field.name}={values[field.name]!r}"
            for field in sorted(fields(self), key=lambda field: field.kw_only is True)
            if not field.kw_only or repr(values[field.name]) != repr(field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @staticmethod
    def _require_kind(run: Run) -> None:
        """Any run has a POD."""

    def _adopt(self, run: Run | None, store: Location | None, fit: Fit | None = None) -> None:
        """Take on a result. With its `fit`, modes that were not stored can come from the source."""
        self._run = run
        self._store = store
        self._fit = fit

    def _as_output(self, coefficients: xr.DataArray, data: Any) -> Any:
        wants_frame = self._sklearn_output_config["transform"] == "pandas"
        return tabular.as_frame(coefficients, data) if wants_frame else coefficients

    @property
    def _n_features_out(self) -> int:
        """Without the source, only the stored modes can be projected onto."""
        stored = self._fitted.stored_modes
        rank = self.energy_.size
        return min(stored, rank) if stored and self._fit is None else rank

    @property
    def _scratch(self) -> Location | None:
        return self._fit.scratch if self._fit else None

    @property
    def _fitted(self) -> Run:
        if self._run is None:
            raise tabular.not_fitted(
                f"This {type(self).__name__} is not fitted. Call fit or load first."
            )
        if self._store:
            require_unchanged(self._store, self._run)
        return self._run

    def _modes(self, count: int) -> xr.Dataset:
        """At least the leading `count` modes."""
        stored = self._fitted.stored_modes
        if count <= stored:
            return self.modes_
        if self._fit is None:
            raise InputError(
                f"This needs {count} modes, but the store holds {stored}. Fit again with "
                f"`n_modes={count}`. A simulation's fields need none: use "
                "reconstruct."
            )
        return basis.modes_from_source(self._fitted, self._fit)


def _with_stored_additions(run: Run, stored: Run) -> Run:
    """The run with what commands have added to its store since it was loaded.

    Of the named groups the store's version stays, except for those that methods made since.
    """
    named = {path: group for path, group in stored.groups.items() if "/" in path}
    made_since = {
        f"{collection}/{name}": group
        for collection in ("composites", "assigned", "sensors")
        for name, group in getattr(run, collection).items()
        if not is_from_store(group)
    }
    return Run(run.attrs).with_groups(stored.groups | run.groups | named | made_since)


def _as_list(values: Any) -> list[Any] | None:
    return None if values is None else list(np.atleast_1d(values))


def _has_params(clusterer: Any) -> bool:
    return hasattr(clusterer, "get_params") and not isinstance(clusterer, type)
