"""What all dynamics share whose state is any sum of the stored modes."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.interface import Observed, Training
from cnm_dask.dynamics.segments import PathMaker, Runner, SegmentedPath
from cnm_dask.dynamics.starts import LabelledCatalog
from cnm_dask.dynamics.trajectories import Trajectories, latest_states
from cnm_dask.errors import InputError
from cnm_dask.pod.projection import as_chunked

log = logging.getLogger(__name__)


class ModalDynamics:
    """Its paths are the coefficients of the stored modes, and its fields are rebuilt from those."""

    is_continuous: ClassVar[bool] = True
    walks_the_table: ClassVar[bool] = False
    _maker: PathMaker  # each kind makes it from its runner, with `_path_maker`

    def __init__(self, training: Training, catalog: Catalog, past: int) -> None:
        """A step looks at `past` snapshots, up to the present one."""
        self.training = training
        self._catalog = catalog
        self._past = past
        self._modes = catalog.states.shape[1]
        self._step = training.pod.attrs["time_step"]
        self._centroids = training.centroids[:, : self._modes]
        self._labelled = LabelledCatalog(catalog, self._centroids)

    @cached_property
    def points(self) -> Any:
        from scipy.sparse import eye_array

        return eye_array(self._modes, format="csc")

    def warm_up(self, labels: np.ndarray) -> int:
        return self._past - 1

    def held_bytes(self, duration: float) -> float:
        return self._maker.held_bytes(duration, self._past)

    def at_fields(self, fluctuation: np.ndarray) -> np.ndarray:
        # The coefficients are uncorrelated, so each mode's regression can be done alone.
        coefficients = self.training.record.states[:, : self._modes]
        return fluctuation @ coefficients / np.einsum("ij,ij->j", coefficients, coefficients)

    def kept(self, paths: Sequence[SegmentedPath]) -> xr.Dataset:
        return xr.Dataset()

    def weights_of(self, simulation: xr.Dataset, elapsed: np.ndarray) -> xr.DataArray:
        coefficients = simulation.get("coefficients")
        if coefficients is None or "mode" not in coefficients.dims:
            raise InputError(
                "The fields of local dynamics come from `coefficients`, with its dimension 'mode'. "
                "Keep it in the selection, or use inverse_transform."
            )
        coefficients = coefficients.transpose(..., "mode")
        weights = xr.DataArray(
            as_chunked(coefficients.variable, "mode"),
            coords={"mode": coefficients["mode"].values},
            dims=coefficients.dims,
        )
        return weights.reindex(mode=np.arange(self._modes), fill_value=0.0)

    def _path_maker(self, runner: Runner) -> PathMaker:
        interpolation = self.training.settings["interpolation"]
        return PathMaker(runner, self._step, self._centroids, interpolation)

    def _recent_states(self, observed: Observed) -> np.ndarray:
        """The last observed coefficients at the model's step, as far back as it looks."""
        assert observed.products is not None and observed.elapsed is not None
        coefficients = observed.products[:, : self._modes]
        states = latest_states(coefficients, observed.elapsed, self._step, self._past)
        if states.shape[1] < self._modes or not np.isfinite(states).all():
            raise ValueError(
                f"A start needs finite coefficients of the leading {self._modes} modes."
            )
        return np.array(states, dtype=float)  # a copy, so that the caller cannot change a state

    def _start_time(self, time: float | None) -> float:
        return float(self._catalog.elapsed[0]) if time is None else time


def search_seed(training: Training) -> int:
    return int(np.random.SeedSequence(training.settings["random_state"]).generate_state(1)[0])


def warn_if_uneven(record: Trajectories) -> None:
    if record.is_uneven:
        log.warning(
            "The record's steps are uneven. Local dynamics learn from it resampled linearly "
            "at its mean step, %.4g.",
            record.step,
        )
