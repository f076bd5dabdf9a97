"""The CNMc estimator."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from cnm_dask import summary
from cnm_dask.docstrings import documented
from cnm_dask.errors import InputError
from cnm_dask.estimators.cnm import CNM
from cnm_dask.fitting.control_fit import ControlFit
from cnm_dask.runtime.paths import PathLike
from cnm_dask.settings import ControlSettings
from cnm_dask.store.run import Run
from cnm_dask.store.writing import portable

log = logging.getLogger(__name__)


@documented
@dataclass(eq=False, repr=False)
class CNMc(ControlSettings, CNM):
    r"""A network model for an operating condition that lies between recorded ones.

    A record is predicted from the two neighbouring cases, and a `CNM` is fitted to it. So a `CNMc`
    has every method and attribute of `CNM`. It refuses `remove_cycle`, `detrend` and `months`,
    because no cycle is known for the predicted condition.

    Parameters
    ----------
    {settings}

    Notes
    -----
    For a target :math:`b` between the cases :math:`b_1` and :math:`b_2`, their weights are

    .. math:: w_1 = \frac{\lVert b - b_2 \rVert}{\lVert b - b_1 \rVert + \lVert b - b_2 \rVert},
        \qquad w_2 = 1 - w_1 .

    The method 'paper' averages the cases' transitions with these weights. The default, 'map', is
    not in the paper. It interpolates the mean, the covariance and the frequency, and moves the
    cases' own paths there. Neither can see a change of regime between the cases.

    References
    ----------
    D. Fernex, B. R. Noack and R. Semaan, "Cluster-based network modeling: From snapshots to complex
    dynamical systems", Science Advances 7, eabf5006 (2021).

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cases = {rho: cnm.systems.lorenz(2000, rho=rho) for rho in (26, 30)}
    >>> model = cnm.CNMc(10, 2).fit(cases, at=28)
    >>> model.simulate(duration=15.0).sizes["time"]
    1001
    """

    @documented
    def fit(  # type: ignore[override]
        self,
        cases: Mapping[Any, Any],
        at: Any,
        *,
        reference: Any = None,
        store: PathLike | None = None,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Self:
        """Predict a record at the parameter `at`, and fit a model to it.

        Parameters
        ----------
        cases : dict
            A source for each recorded parameter, in any form that `CNM.fit` takes. A parameter is
            a number or a tuple of numbers. All cases must have the same variables and grid.
        at : float or tuple of float
            The parameter to predict at. It must lie between those of the cases.
        reference : source, optional
            A true record at `at`, against which the model is validated. Without one, nothing
            checks the prediction.
        {store, overwrite, scratch, storage_options}

        Returns
        -------
        CNMc
            This estimator. Its mean, modes and coefficients are those of the predicted record.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cases = {rho: cnm.systems.lorenz(2000, rho=rho) for rho in (26, 30)}
        >>> cnm.CNMc(10).fit(cases, at=27).control_["weight"].values
        array([0.75, 0.25])
        """
        settings = copy.copy(self)
        fit = ControlFit(cases, at, reference, settings, store, overwrite, scratch, storage_options)
        # Further modes cannot come from the source, which holds other snapshots than the record.
        self._adopt(fit.run(), fit.store)
        log.info("%s", summary.control_verdict(self._fitted))
        self._warn()
        return self

    @property
    def control_(self) -> xr.Dataset:
        """How the prediction was made, and with a `reference` how good it is.

        It holds `case_parameter(case, parameter)`, `target(parameter)` and `weight(case)`, and the
        autocorrelations of the predicted record and of the two cases that were used. A reference
        adds their errors, `prediction_error` and `neighbor_error(neighbor)`.
        """
        return portable(self._fitted.control)

    @staticmethod
    def _require_kind(run: Run) -> None:
        if not run.control:
            raise InputError("This store holds no CNMc prediction. Load it with CNM or POD.")
