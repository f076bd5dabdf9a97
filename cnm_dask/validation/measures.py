"""The `/validation` group: the record beside an ensemble of the model, and beside two baselines."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import nearest, quick_centres
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.interface import Dynamics, Training
from cnm_dask.dynamics.markov import (
    MarkovDynamics,
    MarkovModel,
    expected_departure,
    own_autocorrelation,
)
from cnm_dask.dynamics.network.model import NetworkDynamics
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.validation.ensemble import MatchedEnsemble

MEMBERS = 8
_COARSE_CLUSTERS = 10
_DENSITY_BINS = 60
_RECURRING_OVERLAP = 0.4
_BURST_DEVIATIONS = 3


@dataclass(frozen=True)
class Signal:
    """The component whose density and bursts are compared."""

    name: str
    units: str
    values: np.ndarray
    threshold: float | None


@dataclass(frozen=True)
class Reference:
    """A record to judge the model by, in place of the one that it was fitted to."""

    record: Trajectories
    projected: np.ndarray  # its states in the model's modes
    signal: np.ndarray


def validate(
    training: Training, dynamics: Dynamics, signal: Signal, reference: Reference | None
) -> xr.Dataset:
    record, centroids, settings = training.record, training.centroids, training.settings
    truth, placed, labels = record, record, training.labelled.states
    level, seed, seen = signal.values.mean(), settings["random_state"], labels
    at_fields = dynamics.at_fields(signal.values - level)[:, None]
    if reference:
        truth, placed = reference.record, replace(reference.record, states=reference.projected)
        signal, seen = replace(signal, values=reference.signal), nearest(placed.states, centroids)

    def twins(model: Dynamics) -> MatchedEnsemble:
        return MatchedEnsemble.of(truth, partial(model.sample, seed=seed), MEMBERS)

    states, model = truth.evenly(truth.states), twins(dynamics)
    period, lags = stats.time_scales(states)
    lags = lags if settings["max_lag"] is None else truth.lag_count(settings["max_lag"])
    correlations = _correlations(record.step, states, lags, model, stats.compact(dynamics.points))
    data, first_order = (correlations[f"autocorrelation_{own}"][1] for own in ("data", "model"))
    points, markov = stats.compact(centroids), MarkovDynamics.learn(training)
    is_first_order = settings["order"] == settings["min_count"] == 1
    if not (is_first_order and dynamics.walks_the_table):
        plainest = replace(training, settings={**settings, "order": 1, "min_count": 1})
        correlation = partial(stats.autocorrelation, lags=lags)
        (first_order,) = twins(NetworkDynamics.learn(plainest)).summed(points, correlation)
    diffusing = markov_autocorrelation(markov.chain, points, max(map(len, states)), lags)
    resolved = stats.shares(labels, len(centroids)) @ (centroids**2).sum(1)
    signals = [[level + path[:, 0] for path in paths] for paths in model.through(at_fields)]
    variables = (
        correlations
        | _baselines(data, first_order, diffusing)
        | _populations(placed, seen, len(centroids), model, dynamics.points, seed)
        | _extremes(truth, signal, signals)
        | {
            "markov_matrix": markov.to_dataset()["matrix"].variable,
            "resolved_share": resolved / float(training.pod["total_energy"]),
            "period": period * record.step,
        }
        | dynamics.own_measures([paths[0] for paths in model.members])
    )
    if "time_delay" in variables:
        variables["time_delay_over_period"] = variables["time_delay"] / variables["period"]
    validation = xr.Dataset(variables, {"member": np.arange(MEMBERS)})
    return completed(validation, training.pod, training.clusters)


def completed(validation: xr.Dataset, pod: xr.Dataset, clusters: xr.Dataset) -> xr.Dataset:
    """With the measures that follow from the others, which a store of the first release lacks."""
    if "energy_share" in validation:
        return validation
    points, data = stats.compact(clusters["centroid"].values), validation["autocorrelation_data"]
    shares = stats.shares(clusters["label"].values, len(points))
    chain = MarkovModel(validation["markov_matrix"].values, shares)
    curve = own_autocorrelation(chain, points, len(data))
    cut_off = max(0.0, float(pod["total_energy"] - pod["energy"].sum()))
    spectra = validation["spectrum_data"].values, validation["spectrum_model"].values.mean(axis=0)
    return validation.assign(
        energy_share=validation["energy_model"].median() / (validation["energy_data"] + cut_off),
        spectrum_gap=stats.spectrum_gap(*spectra),
        autocorrelation_markov_chain=("lag", curve),
        markov_chain_error=stats.autocorrelation_error(data.values, curve),
    )


def _correlations(
    step: float, states: list[np.ndarray], lags: int, model: MatchedEnsemble, points: Any
) -> dict[str, Any]:
    segment = min(max(map(len, states)), 2 * lags)
    correlation = partial(stats.autocorrelation, lags=lags)
    spectrum = partial(stats.power_spectrum, segment=segment, step=step)
    data, (curves, spectra) = correlation(states), model.summed(points, correlation, spectrum)
    errors = stats.autocorrelation_error(data, curves)
    return {
        "lag": np.arange(lags) * step,
        "autocorrelation_data": ("lag", data),
        "autocorrelation_model": (("member", "lag"), curves),
        "autocorrelation_error": np.median(errors),
        "member_error": ("member", errors),
        "halves_error": stats.halves_error(states, lags),
        "energy_data": data[0],
        "energy_model": ("member", curves[:, 0]),
        "frequency": np.fft.rfftfreq(segment, step),
        "spectrum_data": ("frequency", spectrum(states)),
        "spectrum_model": (("member", "frequency"), spectra),
    }


def _baselines(data: np.ndarray, first: np.ndarray, diffusing: np.ndarray) -> dict[str, Any]:
    return {
        "autocorrelation_first_order": (("member", "lag"), first),
        "autocorrelation_markov": ("lag", diffusing),
        "first_order_error": np.median(stats.autocorrelation_error(data, first)),
        "markov_error": stats.autocorrelation_error(data, diffusing),
    }


def markov_autocorrelation(
    markov: MarkovModel, points: np.ndarray, steps: int, lags: int
) -> np.ndarray:
    """The paper's: one run of `steps` from each centroid, weighted by the fixed point."""
    root = np.sqrt(markov.asymptotic)
    runs = (expected_departure(markov, component, steps) * root for component in points.T)
    return sum(stats.lagged_products(run, lags) for run in runs) / (steps - np.arange(lags))


def _populations(
    record: Trajectories,
    labels: np.ndarray,
    size: int,
    model: MatchedEnsemble,
    points: Any,
    seed: int | None,
) -> dict[str, Any]:
    centres = quick_centres(record.states, min(size, _COARSE_CLUSTERS), seed)
    coarse = nearest(record.states, centres)
    # The nearest centre has the least of these scores, and they are linear in the state.
    products = model.through(points @ centres.T[: points.shape[1]])
    scores = ((centres**2).sum(axis=1) - 2 * np.concatenate(own) for own in products)
    early = record.early(0.5)
    overlap = np.minimum(
        *(stats.shares(coarse[half], len(centres)) for half in (early, ~early))
    ).sum()
    steps = [np.diff(t, append=t[-1] + record.step) for t in record.split(record.elapsed)]
    dwell = np.concatenate(steps) / np.concatenate(steps).sum()
    visited = model.clusters()
    return {
        "cluster": np.arange(size),
        "probability_data": ("cluster", np.bincount(labels, dwell, size)),
        "probability_model": (("member", "cluster"), [stats.shares(v, size) for v in visited]),
        "coarse_probability_data": ("coarse_cluster", np.bincount(coarse, dwell, len(centres))),
        "coarse_probability_model": (
            ("member", "coarse_cluster"),
            [stats.shares(own.argmin(1), len(centres)) for own in scores],
        ),
        "halves_overlap": overlap,
        "recurs": overlap >= _RECURRING_OVERLAP,
    }


def _extremes(
    record: Trajectories, signal: Signal, members: list[list[np.ndarray]]
) -> dict[str, Any]:
    data, threshold = record.evenly(signal.values), signal.threshold
    if threshold is None:
        threshold = signal.values.mean() + _BURST_DEVIATIONS * signal.values.std()
    joined = [np.concatenate(pieces) for pieces in (data, *members)]
    span = min(x.min() for x in joined), max(x.max() for x in joined)
    if span[1] - span[0] <= 1e-12 * abs(span[0]):
        span = span[0] - 0.5 - abs(span[0]) / 2, span[0] + 0.5 + abs(span[0]) / 2
    edges = np.linspace(*span, min(_DENSITY_BINS, round(len(joined[0]) ** 0.5)) + 1)
    densities = [np.histogram(values, edges, density=True)[0] for values in joined]
    attrs = {"long_name": signal.name} | ({"units": signal.units} if signal.units else {})
    counts: dict[str, Any] = {}
    # A path through centroids zigzags, and crosses a threshold several times in one burst.
    for name, rest in (("bursts", min(threshold, signal.values.mean())), ("crossings", threshold)):
        counts[f"{name}_data"] = stats.bursts(data, threshold, rest)
        counts[f"{name}_model"] = "member", [stats.bursts(x, threshold, rest) for x in members]
    shown = min(len(data[0]), 1_000_000)
    return {
        "series_data": ("step", data[0][:shown], attrs),
        "series_model": ("step", members[0][0][:shown], attrs),
        "value": ("value", (edges[1:] + edges[:-1]) / 2, attrs),
        "density_data": ("value", densities[0]),
        "density_model": (("member", "value"), densities[1:]),
        "threshold": ((), float(threshold), attrs),
        **counts,
    }
