"""The POD estimator, and what all estimators share."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.sources import is_path
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.estimators import transforms
from cnm_dask.estimators.fitting import Fit
from cnm_dask.estimators.settings import PodSettings, documented, recorded
from cnm_dask.plots import summary
from cnm_dask.runtime.paths import Location, PathLike, locate
from cnm_dask.store.cycles import with_cycle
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


class NotFittedError(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on fitted attributes."""


@documented
@dataclass(eq=False, repr=False)
class POD(PodSettings):
    """Proper orthogonal decomposition of the fluctuation about the time mean.

    snapshot(t) = mean + sum over k of coefficient(t, k) * mode(k), where the modes are orthonormal
    in the weighted inner product. Without `rank` nothing is lost: distances between rows of
    coefficients equal weighted distances between snapshots. Work runs on the active Dask client,
    or on threads if there is none.
    """

    def __post_init__(self) -> None:
        self._run: Run | None = None
        self._store: Location | None = None
        self._fit: Fit | None = None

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
        """Fit to a path, an xarray, pandas, NumPy or Dask object, or a list of trajectories.

        With `store`, workers write the result to that run store. A POD that is already there is
        reused if source and settings match; nothing else is replaced without `overwrite`.
        Without `store`, the fields stay in memory. `scratch` is a folder for staging that all
        workers share; default: beside the store, or else Dask's temporary directory.
        Each of these places may be a URL, which fsspec opens with `storage_options`.
        `y` is ignored; scikit-learn's pipelines pass it.
        """
        if is_path(y):
            raise InputError(f"Pass the store by name, as in `store={str(y)!r}`.")
        fit = Fit(data, copy.copy(self), store, overwrite, scratch, storage_options)
        self._adopt(fit.run(), fit.store, fit)
        return self

    @classmethod
    def load(cls, store: PathLike, *, storage_options: dict[str, Any] | None = None) -> Self:
        """Open a run store lazily. The source is not needed."""
        path = locate(store, storage_options)
        run = read_run(path)
        cls._require_kind(run)
        known = {field.name for field in fields(cls)}
        estimator = cls(**{k: v for k, v in run.settings.items() if k in known})
        estimator._adopt(run, path)
        return estimator

    def save(
        self,
        store: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a run store, as `fit(..., store=store)` would have.

        A store of this same model keeps its simulations and forecasts.
        """
        run, path = self._fitted, locate(store, storage_options)
        with workspace(path) as work:
            if (earlier := existing_run(path)) and not overwrite:
                raise exists_error(path)
            if earlier and earlier.attrs["model_id"] == run.attrs["model_id"]:
                # Commands may have added to this model's store since it was loaded.
                added = {name: group for name, group in earlier.groups.items() if "/" in name}
                made = {
                    f"composites/{n}": c for n, c in run.composites.items() if not is_from_store(c)
                }
                run = Run(run.attrs).with_groups(earlier.groups | run.groups | added | made)
            saved = publish_run(work, run)
        if path == self._store:
            self._run = saved

    def export(
        self,
        fields: xr.Dataset,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write fields such as `modes_` as Zarr, or, if `path` ends in .pvd, for ParaView."""
        target = locate(path, storage_options)
        require_apart(target, [self._store] if self._store else [])
        export(self._fitted, fields, target, overwrite)

    def transform(self, data: Any) -> xr.DataArray:
        """The coefficients (time, mode) of snapshots on the fitted grid.

        A loaded model has no source, so it gives the coefficients of its stored modes only.
        """
        run = self._fitted
        count = self.energy_.size
        if self._fit is None and 0 < run.stored_modes < count:
            log.warning(
                "Only %d of %d modes are stored; projecting onto those.",
                *(run.stored_modes, count),
            )
            count = run.stored_modes
        return transforms.transform(run, self._modes(count), data, self._scratch)

    def inverse_transform(self, coefficients: Any) -> xr.Dataset:
        """Lazy fields for coefficients with a `mode` dimension. Modes left out count as zero."""
        run = self._fitted
        coefficients = transforms.as_coefficients(run, coefficients)
        return portable(transforms.inverse_transform(run, self._modes, coefficients))

    def add_cycle(self, fields: xr.Dataset) -> xr.Dataset:
        """Put back the cycle and trend that the fit removed.

        Parameters
        ----------
        fields : xarray.Dataset
            Anomalies with their times, as `inverse_transform` and `reconstruct` give them.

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
        """Score each K in `n_clusters` with each L in `order`, and choose one pair.

        Each model is fitted on either half of the record and scored on the other by its
        autocorrelation error; score="in-sample" uses the whole record for both, as the paper does.
        The choice is the smallest table within the noise of the best. The result, with
        `chosen_clusters` and `chosen_order`, becomes `selection_`.
        """
        run = self._fitted
        grid = [
            None if values is None else list(np.atleast_1d(values))
            for values in (n_clusters, order)
        ]
        plan = Sweep(
            clusters=grid[0],
            orders=grid[1],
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
        """The settings. `deep` adds a clusterer's own, as `clusterer__NAME`."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        inner = own["clusterer"].get_params() if deep and _has_params(own.get("clusterer")) else {}
        return own | {f"clusterer__{name}": value for name, value in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """Change settings for the next `fit`. A fitted model stays as it is until then."""
        own = {name: value for name, value in params.items() if "__" not in name}
        for name in own:
            require_one_of("setting", name, self.get_params())
        vars(self).update(own)
        for name in params.keys() - own.keys():
            require_one_of("setting", name, self.get_params())
            vars(self)["clusterer"].set_params(**{name.partition("__")[2]: params[name]})
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._run is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(required=False), TransformerTags())

    @property
    def coefficients_(self) -> xr.DataArray:
        """The record in the POD basis, (time, mode)."""
        return self._fitted.pod["coefficients"]

    @property
    def energy_(self) -> xr.DataArray:
        """The mean square of each coefficient, descending."""
        return self._fitted.pod["energy"]

    @property
    def explained_variance_ratio_(self) -> xr.DataArray:
        """Each mode's share of the whole fluctuation, also of what `rank` has cut off."""
        return (self.energy_ / self._fitted.pod["total_energy"]).rename("explained_variance_ratio")

    @property
    def mean_(self) -> xr.Dataset:
        """The time mean of each field."""
        return portable(self._fitted.mean)

    @property
    def modes_(self) -> xr.Dataset:
        """The leading `n_modes` modes of each field, in physical units."""
        return portable(self._fitted.modes)

    @property
    def cycle_(self) -> xr.Dataset:
        """The amplitudes (cycle_term, ...) of what `remove_cycle` and `detrend` have removed."""
        return portable(self._fitted.cycle)

    @property
    def selection_(self) -> xr.Dataset:
        """The scores over K and L, after `select` or a fit with "auto"."""
        if not self._fitted.selection:
            raise NotFittedError('No sweep has been made. Call select, or fit with "auto".')
        return self._fitted.selection

    def _repr_html_(self) -> str | None:
        try:
            return None if self._run is None else summary.as_html(self._fitted)
        except InputError as error:
            return f"<p><code>{escape(repr(self))}</code></p><p>{escape(str(error))}</p>"

    def __repr__(self) -> str:
        values = recorded(self)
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
        self._run, self._store, self._fit = run, store, fit

    @property
    def _scratch(self) -> Location | None:
        return self._fit.scratch if self._fit else None

    @property
    def _fitted(self) -> Run:
        if self._run is None:
            raise NotFittedError(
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
        return transforms.modes_from_source(self._fitted, self._fit)


def _has_params(clusterer: Any) -> bool:
    return hasattr(clusterer, "get_params") and not isinstance(clusterer, type)
