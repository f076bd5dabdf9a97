"""What a fit may take over from the run store at its output, and what it must leave alone."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.pod import has_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.runtime.spooling import gathered
from cnm_dask.settings import (
    ARRAY_WEIGHTS,
    AUTO,
    ControlSettings,
    ModelSettings,
    PodSettings,
    pod_settings,
    recorded,
)
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import existing_run, exists_error
from cnm_dask.store.writing import plain

log = logging.getLogger(__name__)

# The entries of the attribute `source` that must agree for a POD to be reused.
_LAYOUT = ("fields", "snapshots", "time_dim", "ensemble_dim")


@dataclass(frozen=True)
class Earlier:
    """A stored run whose POD has the layout and the settings of the one that is wanted."""

    run: Run
    store: Path
    overwrite: bool

    @classmethod
    def at(
        cls, store: Path | None, settings: PodSettings, source: dict[str, Any], overwrite: bool
    ) -> "Earlier | None":
        """Raises if what is at `store` must not be replaced."""
        run = None if store is None else existing_run(store)
        if store is None or run is None:
            return None
        adds_a_model = isinstance(settings, ModelSettings) and run.pod and not run.network
        # A prediction's POD is that of its predicted record, and not of any source.
        is_prediction = isinstance(settings, ControlSettings) or run.control
        if not overwrite and (is_prediction or not adds_a_model):
            raise exists_error(store)
        if is_prediction:
            return None
        wanted = _what_decides_pod(source, recorded(settings))
        stored = _what_decides_pod(run.source, run.settings)
        different = [key for key in wanted if wanted[key] != stored[key]]
        if different and not overwrite:
            raise exists_error(store, f", and its POD differs in: {', '.join(different)}")
        return None if different or not run.pod else cls(run, store, overwrite)

    def decomposition(self, listing: str | None, blocks: Blocks) -> Decomposition | None:
        """The stored POD, if the values are the same too."""
        source = self.run.source
        # A listing of the files cannot vouch for weights that were given as an array.
        named_weights = self.run.settings["weights"] != ARRAY_WEIGHTS
        untouched = listing is not None and listing == source["listing"] and named_weights
        if untouched or has_digest(blocks, int(source["content"], 16)):
            log.info("POD: reused from %s", self.store)
            return stored_decomposition(self.run)
        if not self.overwrite:
            raise exists_error(self.store, ", and its POD was computed from other values")
        return None

    def selection_for(self, model: ModelSettings | None) -> xr.Dataset:
        """A stored sweep stays, and answers "auto" unless it is to be overwritten."""
        stored = self.run.selection
        if not stored or model is None or AUTO not in (model.n_clusters, model.order):
            return stored
        if self.overwrite:
            return xr.Dataset()
        wanted = {"chosen_clusters": model.n_clusters, "chosen_order": model.order}
        if stored.attrs["min_count"] != model.min_count or any(
            value not in (AUTO, stored[name].item()) for name, value in wanted.items()
        ):
            raise InputError(
                "The store holds a choice of K and L for other settings. Give both as numbers, "
                "or make a new choice with `overwrite=True`."
            )
        return stored


def _what_decides_pod(source: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    return {key: source[key] for key in _LAYOUT} | pod_settings(plain(settings))


def stored_decomposition(run: Run) -> Decomposition:
    pod = run.pod
    return Decomposition(
        coefficients=gathered(pod["coefficients"].variable),
        total_energy=float(pod["total_energy"]),
        variances=pod.attrs["variances"],
        digest=int(run.source["content"], 16),
        residual=float(pod["residual"]),
    )
