"""The CNMc estimator."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.estimators.cnm import CNM
from cnm_dask.estimators.control_fit import ControlFit
from cnm_dask.estimators.settings import ControlSettings, documented
from cnm_dask.plots import summary
from cnm_dask.runtime.paths import PathLike
from cnm_dask.store.run import Run
from cnm_dask.store.writing import portable

log = logging.getLogger(__name__)


@documented
@dataclass(eq=False, repr=False)
class CNMc(ControlSettings, CNM):
    """A network model for an operating condition that lies between recorded ones.

    A record is predicted from the two neighbouring cases, and a `CNM` is fitted to it. So this
    takes every setting of `CNM`, and has its methods and attributes.
    """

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
        """Predict at the parameter `at`, from a dict of sources by their parameter.

        A parameter is a number or a tuple of numbers. With `reference`, a true record at `at`, the
        model is validated against that. See `POD.fit` for the rest.
        """
        places = (store, overwrite, scratch, storage_options)
        fit = ControlFit(cases, at, reference, copy.copy(self), *places)
        # Further modes cannot come from the source, which holds other snapshots than the record.
        self._adopt(fit.run(), fit.store)
        log.info("%s", summary.control_verdict(self._fitted))
        self._warn()
        return self

    @property
    def control_(self) -> xr.Dataset:
        """The cases and their weights; with a reference, also the neighbours' errors."""
        return portable(self._fitted.control)

    @staticmethod
    def _require_kind(run: Run) -> None:
        if not run.control:
            raise InputError("This store holds no CNMc prediction. Load it with CNM or POD.")
