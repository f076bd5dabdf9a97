"""Forecasts from many times of a held-out record, scored beside three baselines."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
import xarray as xr

from cnm_dask.base.checkpoints import Checkpoints
from cnm_dask.errors import InputError, require_integer
from cnm_dask.execution import memory_per_task, report_progress
from cnm_dask.forecasting.forecast import Outlook
from cnm_dask.forecasting.observation import (
    event_of,
    forecaster_of,
    lead_attrs,
    observed_record,
    remoteness,
)
from cnm_dask.network import Visits
from cnm_dask.network.flights import fly
from cnm_dask.network.visits import visit_starts
from cnm_dask.pod import decompose
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.plan import plan_pod
from cnm_dask.run import Run
from cnm_dask.snapshots import Snapshots
from cnm_dask.validation.record import Record
from cnm_dask.workflows.learning import record_of
from cnm_dask.workflows.transforms import Placement, coefficients_of

log = logging.getLogger(__name__)

PREDICTORS = ("model", "persistence", "climatology", "markov")


def forecast_skill(
    run: Run,
    placement: Placement,
    modes: Callable[[int], xr.Dataset],
    outlook: Outlook,
    forecasts: int,
) -> xr.Dataset:
    """The RMS error of the state over the record's RMS fluctuation, and the event's Brier score."""
    require_integer("forecasts", forecasts)
    snapshots, centroids = placement.snapshots, run.groups["clusters"]["centroid"].values
    event = event_of(run, snapshots, outlook.component, outlook.threshold)
    record = observed_record(run, snapshots, placement.labels)
    offsets = np.arange(int(outlook.horizon / record.step + 1e-6) + 1)
    origins = _origins(record, run.network.order, len(offsets) - 1, forecasts)
    fitted = record_of(run.groups["pod"]).states
    _warn_if_fitted(fitted, placement)
    leads, gram = offsets * record.step, centroids @ centroids.T

    states, series = _own_pod(run, snapshots, event.component.read)
    if series is None:
        mode = event.component.index[0]
        series = coefficients_of(run, snapshots, modes(mode + 1).isel(mode=[mode]))[:, 0]
    happens = series > event.threshold
    forecaster, matrix = forecaster_of(run), run.groups["validation"]["markov_matrix"].values
    steps = np.round(leads / run.time_step).astype(int)
    squares, briers, spread = *np.zeros((2, len(PREDICTORS), len(leads))), np.zeros(len(leads))
    seeds = np.random.SeedSequence(outlook.seed).spawn(len(origins))
    for number, ((first, now), seed) in enumerate(zip(origins, seeds, strict=True)):
        report_progress("Forecasts", number / len(origins))
        seen, ahead = slice(first, now + 1), now + offsets
        walks, _ = forecaster.walks(
            record.states[seen], record.elapsed[seen], leads[-1], outlook.members, seed
        )
        amounts = np.array([_amounts(w, len(gram), leads, outlook.interpolation) for w in walks])
        mean, diffused = amounts.mean(axis=0), _diffused(matrix, record.states[now], steps)
        sizes, products = placement.sizes[ahead], placement.products[ahead]
        errors = [
            sizes + (own * (own @ gram - 2 * products)).sum(axis=1) for own in (mean, diffused)
        ]
        squares += [errors[0], ((states[ahead] - states[now]) ** 2).sum(axis=1), sizes, errors[1]]
        spread += (((amounts - mean) @ gram) * (amounts - mean)).sum(axis=2).mean(axis=0)
        chances = np.broadcast_arrays(
            (amounts @ event.at_centroids > event.threshold).mean(axis=0),
            happens[now],
            happens.mean(),
            diffused @ (event.at_centroids > event.threshold),
        )
        briers += (np.array(chances) - happens[ahead]) ** 2
    report_progress("Forecasts", 1.0)
    energy = float(run.groups["pod"]["total_energy"]) * len(origins)
    return xr.Dataset(
        {
            "error": (("predictor", "lead"), np.sqrt(squares.clip(min=0) / energy)),
            "spread": ("lead", np.sqrt(spread.clip(min=0) / energy)),
            "brier_score": (("predictor", "lead"), briers / len(origins), event.attrs),
            "event_share": happens.mean(),
            "remoteness": remoteness(run, fitted, placement, slice(None)),
        },
        {"predictor": list(PREDICTORS), "lead": ("lead", leads, lead_attrs(run))},
        {"forecasts": len(origins), "members": outlook.members, "random_state": outlook.seed},
    )


def _warn_if_fitted(fitted: np.ndarray, placement: Placement) -> None:
    """A snapshot of the record has that snapshot's exact norm, unless the POD was cut."""
    known = np.sort(np.einsum("ij,ij->i", fitted, fitted))
    low, high = (known.searchsorted(placement.sizes * (1 + side)) for side in (-1e-10, 1e-10))
    if (share := np.mean(high > low)) > 0.1:
        log.warning(
            "%.0f %% of these snapshots are in the record that the model was fitted to, so the "
            "scores flatter it. Hold them out with --start and --stop.",
            100 * share,
        )


def _origins(record: Record, order: int, steps: int, count: int) -> list[tuple[int, int]]:
    """Evenly spread snapshots with a past and a future, each with its trajectory's first."""
    usable = []
    for indices in record.split(np.arange(len(record.states))):
        visits = visit_starts(record.states[indices])
        known = min(visits[min(order, len(visits)) - 1], len(indices) // 4)
        nows = indices[known : max(0, len(indices) - steps)]
        usable.append(np.column_stack([np.full(len(nows), indices[0]), nows]))
    pairs = np.concatenate(usable)
    if not steps or not len(pairs):
        raise InputError(
            "The horizon must be at least one step, and well below the length of the held-out "
            "record. Change --horizon."
        )
    return pairs[np.unique(np.linspace(0, len(pairs) - 1, count).astype(int))].tolist()


def _own_pod(
    run: Run, snapshots: Snapshots, read: Callable[[Blocks], np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Persistence needs distances between held-out snapshots, which their own POD keeps whole."""
    fields = []
    for field in snapshots.fields:
        mean = run.groups["mean"][field.name].variable.chunk()
        metric = run.groups["weights"][field.name].variable if "weights" in run.groups else 1.0
        fields.append(replace(field, weights=((mean.notnull() * metric).fillna(0),)))
    snapshots, settings = replace(snapshots, fields=tuple(fields)), run.attrs["settings"]
    with closing(Blocks(snapshots, plan_pod(snapshots, memory_per_task(), None))) as blocks:
        mend(blocks, settings["missing"])
        return decompose(blocks, "none", None, Checkpoints()).coefficients, read(blocks)


def _amounts(walk: Visits, size: int, leads: np.ndarray, interpolation: str) -> np.ndarray:
    """The weight of each centroid in the state, as (lead, cluster)."""
    visited, index = np.unique(walk.cluster, return_inverse=True)
    amounts = np.zeros((len(leads), size))
    amounts[:, visited] = fly(Visits(index, walk.time), np.eye(len(visited)), leads, interpolation)
    return amounts


def _diffused(matrix: np.ndarray, cluster: int, steps: np.ndarray) -> np.ndarray:
    probabilities = [np.eye(len(matrix))[cluster]]
    for _ in range(steps[-1]):
        probabilities.append(matrix @ probabilities[-1])
    return np.array(probabilities)[steps]
