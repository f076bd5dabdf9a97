"""Local dynamics behind the common interface."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from cnm_dask.dynamics.catalog import MOST_SNAPSHOTS, Catalog
from cnm_dask.dynamics.interface import Continuation, Observed, Training
from cnm_dask.dynamics.local.course import Course, Runner
from cnm_dask.dynamics.local.fitted import Design, Fitted
from cnm_dask.dynamics.local.neighbourhoods import Neighbourhoods, Outline
from cnm_dask.dynamics.local.search import best_model
from cnm_dask.dynamics.local.starts import LabelledRecord, Starts
from cnm_dask.dynamics.local.trials import horizon_of
from cnm_dask.dynamics.novelty import LEAST_NOVELTY, Novelty
from cnm_dask.dynamics.trajectories import Trajectories, latest_states
from cnm_dask.errors import InputError
from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.progress import report_progress

log = logging.getLogger(__name__)


class LocalDynamics:
    """Its paths are the coefficients of the stored modes, and its fields are rebuilt from those."""

    title: ClassVar[str] = "local dynamics"
    is_continuous: ClassVar[bool] = True
    walks_the_table: ClassVar[bool] = False

    def __init__(self, training: Training, model: Fitted) -> None:
        self.training, self.model = training, model
        centroids = training.centroids[:, : len(model.gain)]
        step, interpolation = training.pod.attrs["time_step"], training.settings["interpolation"]
        self._runner = Runner(model, step, centroids, interpolation)
        self._starts, self._labelled = Starts(model), LabelledRecord(model.library, centroids)

    @classmethod
    def learn(cls, training: Training) -> Self:
        record = training.record
        if record.is_uneven:
            log.warning(
                "The record's steps are uneven. Local dynamics learn from it resampled linearly "
                "at its mean step, %.4g.",
                record.step,
            )
        library = Catalog.of_record(record, training.settings["n_modes"])
        seed = int(np.random.SeedSequence(training.settings["random_state"]).generate_state(1)[0])
        progress = partial(report_progress, "Local dynamics")
        progress(0.0)
        learned = cls(training, best_model(library, seed, progress))
        progress(1.0)
        log.info("Chose %s", described(asdict(learned.model.design)))
        return learned

    @classmethod
    def from_dataset(cls, stored: xr.Dataset, training: Training) -> Self:
        record = Trajectories.of_pod(training.pod.isel(mode=slice(stored.sizes["mode"])))
        library = Catalog.of_record(record, stored.sizes["mode"], stored.attrs["most_snapshots"])
        design = Design(**{own.name: stored[own.name].item() for own in fields(Design)})
        outline = Outline(stored.attrs["block"], stored["outline"].values)
        found = Neighbourhoods(stored["centre"].values, stored["nearest"].values)
        linear, directions = stored["linear"].values, np.zeros((stored.sizes["history"], 0))
        slopes = np.zeros((len(found.centres), 0, design.rank))
        if "correction" in stored:
            directions, slopes = stored["directions"].values, stored["correction"].values
        parts = (linear, directions, slopes, outline, outline.of_all(library), found)
        return cls(training, Fitted(library, design, *parts, stored["gain"].values))

    def to_dataset(self) -> xr.Dataset:
        model = self.model
        arrays: dict[str, Any] = {
            "linear": (("history", "leading_mode"), model.linear),
            "outline": (("part", "compared_mode", "feature"), model.outline.projection),
            "centre": (("fine_cluster", "feature"), model.neighbourhoods.centres),
            "nearest": (("snapshot", "place"), model.neighbourhoods.nearest),
            "gain": ("mode", model.gain),
        }
        if model.corrections.size:
            arrays["directions"] = ("history", "direction"), model.directions
            arrays["correction"] = ("fine_cluster", "direction", "leading_mode"), model.corrections
        attrs = {"block": model.outline.block, "most_snapshots": MOST_SNAPSHOTS}
        return xr.Dataset(asdict(model.design) | arrays, attrs=attrs)

    @cached_property
    def points(self) -> Any:
        from scipy.sparse import eye_array

        return eye_array(len(self.model.gain), format="csc")

    def sample(
        self,
        duration: float,
        member: int,
        seed: int | None,
        start: Observed | None = None,
        time: float | None = None,
    ) -> Course:
        stream, pieces = (
            np.random.SeedSequence(seed, spawn_key=(member,)),
            self.model.library.pieces,
        )
        if start is None:
            known = pieces[member % len(pieces)][:1]
        elif start.products is None:
            known = self._labelled.ending_in(start.labels, stream.spawn(1)[0])
        else:
            known = start.products
        return self._runner.course(self._starts.after(known, [stream])[0], duration)

    def go_on(
        self, recent: Observed, horizon: float, members: int, seed: np.random.SeedSequence
    ) -> Continuation:
        assert recent.products is not None and recent.elapsed is not None
        step, past = self._runner.step, self.model.design.past
        known = latest_states(recent.products, recent.elapsed, step, past)
        starts = self._starts.after(known, seed.spawn(members))
        paths = [self._runner.course(start, horizon) for start in starts]
        return Continuation(paths, len(known), min(len(known), len(recent.labels)))

    def describe(self) -> str:
        return described(asdict(self.model.design))

    def warm_up(self, labels: np.ndarray) -> int:
        return self.model.design.past - 1

    def held_bytes(self, duration: float) -> float:
        marks = 1 + duration / self._runner.step / self._runner.block
        return marks * 16 * self.model.design.past * len(self.model.gain)

    def at_fields(self, fluctuation: np.ndarray) -> np.ndarray:
        states = self.training.record.states[:, : len(self.model.gain)]
        return fluctuation @ states / np.einsum("ij,ij->j", states, states)

    def kept(self, paths: Sequence[Course]) -> xr.Dataset:
        return xr.Dataset()

    def weights_of(self, simulation: xr.Dataset, elapsed: np.ndarray) -> xr.DataArray:
        own = simulation.get("coefficients")
        if own is None or "mode" not in own.dims:
            raise InputError(
                "The fields of local dynamics come from `coefficients`, with its dimension 'mode'. "
                "Keep it in the selection, or use inverse_transform."
            )
        own = own.transpose(..., "mode")
        weights = xr.DataArray(
            as_chunked(own.variable, "mode"), {"mode": own["mode"].values}, own.dims
        )
        return weights.reindex(mode=np.arange(len(self.model.gain)), fill_value=0.0)

    def own_measures(self, paths: Sequence[Course]) -> dict[str, Any]:
        library, step = self.model.library, self._runner.step
        leading = self.points[:, : Novelty.MODES]
        steps = (np.arange(min(path.steps + 1, len(library.states))) for path in paths)
        pieces = [path.through(leading, own * step) for path, own in zip(paths, steps, strict=True)]
        novelty = Novelty(library, horizon_of(library))(pieces)
        return {"novelty": novelty, "replays": novelty < LEAST_NOVELTY}


def described(design: Mapping[str, Any]) -> str:
    """The choice in words."""
    text = (
        f"a regression on {design['rank']} mode(s) over {design['memory']} step(s) with a ridge "
        f"of {design['ridge']:g}"
    )
    if design["clusters"] == 1:
        return f"{text}, which clusters did not improve"
    corrected = "correct it and " if np.isfinite(design["local_ridge"]) else ""
    following = f", {design['follow']:.3g} in a row" if design["follow"] > 1 else ""
    return (
        f"{text}; {design['clusters']} clusters of the last {design['window']} step(s) "
        f"{corrected}lend it recorded steps{following}"
    )
