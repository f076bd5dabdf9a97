"""The `/validation` group: the record beside an ensemble of the model, and beside two baselines."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering import Clusters, nearest, quick_centres
from cnm_dask.network import MarkovModel, Network, Visits
from cnm_dask.network.flights import fly
from cnm_dask.network.markov import expected_departure
from cnm_dask.validation import statistics as stats
from cnm_dask.validation.record import Record
from cnm_dask.validation.replay import copied_stretch, measure_replay

MEMBERS = 8
_COARSE_CLUSTERS = 10
_DENSITY_BINS = 60
_RECURRING_OVERLAP = 0.4
_BURST_DEVIATIONS = 3
_FLOWN_VALUES = 4_000_000

Twin = list[tuple[Visits, np.ndarray]]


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

    record: Record
    projected: np.ndarray  # its states in the model's modes
    signal: np.ndarray


@dataclass(frozen=True)
class _Ensemble:
    twins: list[Twin]
    interpolation: str

    def paths(self, points: np.ndarray) -> Any:
        """For each member in turn, its trajectories through `points`."""
        for twin in self.twins:
            yield [fly(walk, points, times, self.interpolation) for walk, times in twin]

    def summed(self, points: np.ndarray, *measures: Callable[..., np.ndarray]) -> list[np.ndarray]:
        """Each measure as (member, ...). They add up over components, so few are flown at once."""
        width = max(1, _FLOWN_VALUES // sum(len(times) for _, times in self.twins[0]))
        totals: list[Any] = [0.0] * len(measures)
        for start in range(0, points.shape[1], width):
            members = self.paths(points[:, start : start + width])
            found = zip(*([measure(p) for measure in measures] for p in members), strict=True)
            totals = [total + np.array(part) for total, part in zip(totals, found, strict=True)]
        return totals


def validate(
    record: Record,
    clusters: Clusters,
    network: Network,
    signal: Signal,
    reference: Reference | None,
    *,
    total_energy: float,
    max_lag: float | None,
    interpolation: str,
    seed: int | None,
) -> xr.Dataset:
    truth, placed, seen = record, record, clusters.labels
    at_centroids = np.bincount(seen, signal.values) / np.bincount(seen)
    if reference:
        truth, placed = reference.record, replace(reference.record, states=reference.projected)
        signal, seen = (
            replace(signal, values=reference.signal),
            nearest(placed.states, clusters.centroids),
        )

    def ensemble(model: Network) -> _Ensemble:
        return _Ensemble([truth.twin(model, m, seed) for m in range(MEMBERS)], interpolation)

    states, model = truth.evenly(truth.states), ensemble(network)
    period, lags = stats.time_scales(states)
    lags = lags if max_lag is None else truth.lag_count(max_lag)
    first_order = model
    if network.order > 1:
        first_order = ensemble(record.network(clusters.labels, clusters.centroids, 1, 1))
    labels = record.split(clusters.labels)
    markov, replay = MarkovModel.from_labels(labels), measure_replay(network, labels)
    delay = replay.history_length * np.average(network.transition_time, weights=network.count)
    resolved = stats.shares(clusters.labels, len(clusters.centroids)) @ (clusters.centroids**2).sum(
        1
    )
    variables = (
        _correlations(
            record, states, stats.compact(clusters.centroids), lags, model, first_order, markov
        )
        | _populations(placed, seen, clusters.centroids, model, seed)
        | _extremes(truth, at_centroids, signal, model)
        | {
            "markov_matrix": (("to_cluster", "cluster"), markov.matrix),
            "resolved_share": resolved / total_energy,
            "time_delay": delay,
            "period": period * record.step,
            "time_delay_over_period": delay / (period * record.step),
            "deterministic_share": replay.deterministic_share,
            "known_history_share": replay.known_history_share,
            "copied_stretch": copied_stretch([twin[0][0] for twin in model.twins], labels),
            "replays": replay.replays,
        }
    )
    return xr.Dataset(variables, {"member": np.arange(MEMBERS)})


def _correlations(
    record: Record,
    states: list[np.ndarray],
    points: np.ndarray,
    lags: int,
    model: _Ensemble,
    first_order: _Ensemble,
    markov: MarkovModel,
) -> dict[str, Any]:
    longest = max(map(len, states))
    segment = min(longest, 2 * lags)
    correlation = partial(stats.autocorrelation, lags=lags)
    spectrum = partial(stats.power_spectrum, segment=segment, step=record.step)
    data, (curves, spectra) = correlation(states), model.summed(points, correlation, spectrum)
    first = curves if first_order is model else first_order.summed(points, correlation)[0]
    diffusing = markov_autocorrelation(markov, points, longest, lags)
    errors = stats.autocorrelation_error(data, curves)
    return {
        "lag": np.arange(lags) * record.step,
        "autocorrelation_data": ("lag", data),
        "autocorrelation_model": (("member", "lag"), curves),
        "autocorrelation_first_order": (("member", "lag"), first),
        "autocorrelation_markov": ("lag", diffusing),
        "autocorrelation_error": np.median(errors),
        "member_error": ("member", errors),
        "first_order_error": np.median(stats.autocorrelation_error(data, first)),
        "markov_error": stats.autocorrelation_error(data, diffusing),
        "halves_error": _halves_error(states, lags),
        "energy_data": data[0],
        "energy_model": ("member", curves[:, 0]),
        "frequency": np.fft.rfftfreq(segment, record.step),
        "spectrum_data": ("frequency", spectrum(states)),
        "spectrum_model": (("member", "frequency"), spectra),
    }


def markov_autocorrelation(
    markov: MarkovModel, points: np.ndarray, steps: int, lags: int
) -> np.ndarray:
    """The paper's: one run of `steps` from each centroid, weighted by the fixed point."""
    root = np.sqrt(markov.asymptotic)
    runs = (expected_departure(markov, component, steps) * root for component in points.T)
    return sum(stats.lagged_products(run, lags) for run in runs) / (steps - np.arange(lags))


def _halves_error(states: list[np.ndarray], lags: int) -> float:
    first = [piece[: len(piece) // 2] for piece in states if len(piece) > 1]
    second = [piece[len(piece) // 2 :] for piece in states if len(piece) > 1]
    lags = min(lags, max(map(len, first)))
    gap = stats.autocorrelation(first, lags) - stats.autocorrelation(second, lags)
    return float(np.sqrt(np.mean(gap**2)) / stats.autocorrelation(states, 1)[0])


def _populations(
    record: Record, labels: np.ndarray, centroids: np.ndarray, model: _Ensemble, seed: int | None
) -> dict[str, Any]:
    size = len(centroids)
    centres = quick_centres(record.states, min(size, _COARSE_CLUSTERS), seed)
    coarse = nearest(record.states, centres)
    # The nearest centre has the least of these scores, and they are linear in the state.
    scores = (centres**2).sum(axis=1) - 2 * centroids @ centres.T
    early = record.early(0.5)
    overlap = np.minimum(
        *(stats.shares(coarse[half], len(centres)) for half in (early, ~early))
    ).sum()
    steps = [np.diff(t, append=t[-1] + record.step) for t in record.split(record.elapsed)]
    dwell = np.concatenate(steps) / np.concatenate(steps).sum()
    visited = (np.concatenate([w.cluster_at(times) for w, times in twin]) for twin in model.twins)
    return {
        "cluster": np.arange(size),
        "probability_data": ("cluster", np.bincount(labels, dwell, size)),
        "probability_model": (("member", "cluster"), [stats.shares(v, size) for v in visited]),
        "coarse_probability_data": ("coarse_cluster", np.bincount(coarse, dwell, len(centres))),
        "coarse_probability_model": (
            ("member", "coarse_cluster"),
            [stats.shares(np.concatenate(p).argmin(1), len(centres)) for p in model.paths(scores)],
        ),
        "halves_overlap": overlap,
        "recurs": overlap >= _RECURRING_OVERLAP,
    }


def _extremes(
    record: Record, at_centroids: np.ndarray, signal: Signal, model: _Ensemble
) -> dict[str, Any]:
    data, threshold = record.evenly(signal.values), signal.threshold
    if threshold is None:
        threshold = signal.values.mean() + _BURST_DEVIATIONS * signal.values.std()
    members = [[path[:, 0] for path in paths] for paths in model.paths(at_centroids[:, None])]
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
