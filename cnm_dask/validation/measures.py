"""The `/validation` group: the record beside an ensemble of the model, and beside two baselines.

Each group of measures comes from one function here, as a dictionary of variables. A name that ends
in `_data` belongs to the record, and one that ends in `_model` to the ensemble. `verdict.py` says
what the measures mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import nearest, quick_centres
from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.driven.record import even_inputs
from cnm_dask.dynamics.interface import Dynamics, DynamicsWithInputs, Training
from cnm_dask.dynamics.markov import (
    MarkovDynamics,
    MarkovModel,
    chain_autocorrelation,
    expected_departure,
)
from cnm_dask.dynamics.network.model import NetworkDynamics
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.validation.conditions import about_their_conditions, condition_energies
from cnm_dask.validation.ensemble import MatchedEnsemble
from cnm_dask.validation.inputs import input_measures
from cnm_dask.validation.seasons import seasonal_energies

# Enough for a median and a range. Each member costs a simulation as long as the record.
MEMBERS = 8
# Paths that the dynamics examine for replay. More would cover more starts, with less of each.
_EXAMINED_PATHS = 32
# Few enough that each half of a short record can visit them all.
_COARSE_CLUSTERS = 10
# A rule of thumb: halves that share less of their time show a transient or a trend.
_RECURRING_OVERLAP = 0.4
# A segment of the spectrum is twice the longest lag, so that both resolve the same frequencies.
_SEGMENT_PER_LAG = 2
# The most bins of the density. A short record gets the root of its length.
_DENSITY_BINS = 60
# A signal whose range is this share of its size is constant but for rounding.
_CONSTANT_RANGE = 1e-12
# A Gaussian signal spends about a thousandth of its time so many deviations above its mean.
_BURST_DEVIATIONS = 3
# The stored series serve plots only, so a long record's are cut.
_STORED_STEPS = 1_000_000


@dataclass(frozen=True)
class Signal:
    """The component whose density and bursts are compared."""

    name: str
    units: str
    values: np.ndarray
    threshold: float | None  # of a burst; by default it follows from the values


@dataclass(frozen=True)
class Reference:
    """A record to judge the model by, in place of the one that it was fitted to."""

    record: Trajectories
    projected: np.ndarray  # its states in the model's modes
    signal: np.ndarray


def validate(
    training: Training, dynamics: Dynamics, signal: Signal, reference: Reference | None
) -> xr.Dataset:
    """Simulate an ensemble, and measure it beside the record, or else beside the `reference`."""
    settings = training.settings
    if reference is None:
        reference = Reference(training.record, training.record.states, signal.values)
        projected = training.record
        labels = training.labelled.states
    else:
        projected = replace(reference.record, states=reference.projected)
        labels = nearest(reference.projected, training.centroids)
    record = reference.record

    even = record.resampled()
    # Near copies are no further evidence. Paths for them would make the ensemble less noisy than
    # the record, and their number would make noise in the autocorrelation pass for a period.
    # With inputs, look-alikes may differ in what drives them, so each gets its paths.
    distinct = even if training.inputs else even.without_copies()
    period, lags = stats.time_scales(about_their_conditions(training, distinct))
    if settings["max_lag"] is not None:
        lags = record.lag_count(settings["max_lag"])
    ensemble = _ensemble(training, dynamics, distinct)

    points = stats.compact(dynamics.points)
    variables = _correlations(even, lags, ensemble, points)
    variables |= _baselines(training, dynamics, distinct, variables)
    if training.cycle_period:
        _, curve = variables["autocorrelation_data"]
        is_simulated = ~even.is_copy | bool(training.inputs)
        variables |= seasonal_energies(training, even, curve, ensemble, is_simulated, points)
    variables |= _populations(training, projected, labels, ensemble, dynamics)
    simulated_signals = _simulated_signals(signal.values, dynamics, ensemble)
    variables |= _extremes(record, replace(signal, values=reference.signal), simulated_signals)
    variables["resolved_share"] = _resolved_share(training)
    variables["period"] = period * record.step
    variables |= dynamics.own_measures(ensemble.longest_paths(_EXAMINED_PATHS))
    if training.inputs:
        variables |= input_measures(training) | condition_energies(training, even, ensemble, points)
        variables["members_error"] = _members_error(variables)
    if "time_delay" in variables:
        variables["time_delay_over_period"] = variables["time_delay"] / variables["period"]
    validation = xr.Dataset(variables, {"member": np.arange(MEMBERS)})
    return completed(validation, training.pod, training.clusters)


def completed(validation: xr.Dataset, pod: xr.Dataset, clusters: xr.Dataset) -> xr.Dataset:
    """With the measures that follow from the others, which a store of the first release lacks."""
    if "energy_share" in validation:
        return validation
    centroids = stats.compact(clusters["centroid"].values)
    shares = stats.shares(clusters["label"].values, len(centroids))
    chain = MarkovModel(validation["markov_matrix"].values, shares)
    data_curve = validation["autocorrelation_data"].values
    chain_curve = chain_autocorrelation(chain, centroids, len(data_curve))
    beyond_rank = max(0.0, float(pod["total_energy"] - pod["energy"].sum()))
    whole_energy = validation["energy_data"] + beyond_rank
    model_spectrum = validation["spectrum_model"].values.mean(axis=0)
    return validation.assign(
        energy_share=validation["energy_model"].median(skipna=False) / whole_energy,
        spectrum_gap=stats.spectrum_gap(validation["spectrum_data"].values, model_spectrum),
        autocorrelation_markov_chain=("lag", chain_curve),
        markov_chain_error=stats.autocorrelation_error(data_curve, chain_curve),
    )


def _ensemble(training: Training, dynamics: Dynamics, record: Trajectories) -> MatchedEnsemble:
    sample = partial(dynamics.sample, seed=training.settings["random_state"])
    return MatchedEnsemble.of(record, sample, MEMBERS)


def _correlations(
    record: Trajectories,
    lags: int,
    ensemble: MatchedEnsemble,
    points: Any,
) -> dict[str, Any]:
    """Autocorrelations, energies and spectra. The record has even steps."""
    pieces = record.split(record.states)
    segment = min(max(map(len, pieces)), _SEGMENT_PER_LAG * lags)
    autocorrelation = partial(stats.autocorrelation, lags=lags)
    spectrum = partial(stats.power_spectrum, segment=segment, step=record.step)
    data_curve = autocorrelation(pieces)
    model_curves, model_spectra = ensemble.summed(points, autocorrelation, spectrum)
    errors = stats.autocorrelation_error(data_curve, model_curves)
    return {
        "lag": np.arange(lags) * record.step,
        "autocorrelation_data": ("lag", data_curve),
        "autocorrelation_model": (("member", "lag"), model_curves),
        "autocorrelation_error": np.median(errors),
        "member_error": ("member", errors),
        "halves_error": stats.halves_gap(*record.half_pieces(), lags),
        "energy_data": data_curve[0],
        "energy_model": ("member", model_curves[:, 0]),
        "frequency": np.fft.rfftfreq(segment, record.step),
        "spectrum_data": ("frequency", spectrum(pieces)),
        "spectrum_model": (("member", "frequency"), model_spectra),
    }


def _members_error(correlations: dict[str, Any]) -> float:
    """The largest autocorrelation error between two members, which share their inputs."""
    _, curves = correlations["autocorrelation_model"]
    gaps = np.sqrt(((curves[:, None] - curves) ** 2).mean(axis=-1))
    return gaps.max() / correlations["energy_data"]


def _baselines(
    training: Training, dynamics: Dynamics, record: Trajectories, correlations: dict[str, Any]
) -> dict[str, Any]:
    """The autocorrelations of the first-order network and of the Markov chain."""
    _, data_curve = correlations["autocorrelation_data"]
    lags = len(data_curve)
    settings = training.settings
    if dynamics.walks_the_table and settings["order"] == settings["min_count"] == 1:
        _, first_order_curves = correlations["autocorrelation_model"]
    else:
        first_order_curves = _first_order_autocorrelation(training, record, lags)
    first_order_errors = stats.autocorrelation_error(data_curve, first_order_curves)
    markov = MarkovDynamics.learn(training)
    centroids = stats.compact(training.centroids)
    markov_curve = markov_autocorrelation(markov.chain, centroids, max(record.lengths), lags)
    return {
        "autocorrelation_first_order": (("member", "lag"), first_order_curves),
        "autocorrelation_markov": ("lag", markov_curve),
        "first_order_error": np.median(first_order_errors),
        "markov_error": stats.autocorrelation_error(data_curve, markov_curve),
        "markov_matrix": markov.to_dataset()["matrix"].variable,
    }


def _first_order_autocorrelation(training: Training, record: Trajectories, lags: int) -> np.ndarray:
    """As (member, lag). It is NaN if no trajectory has visits enough for a network."""
    first_order = replace(training, settings={**training.settings, "order": 1, "min_count": 1})
    try:
        network = NetworkDynamics.learn(first_order)
    except InputError:
        return np.full((MEMBERS, lags), np.nan)
    ensemble = _ensemble(training, network, record)
    centroids = stats.compact(training.centroids)
    (curves,) = ensemble.summed(centroids, partial(stats.autocorrelation, lags=lags))
    return curves


def markov_autocorrelation(
    markov: MarkovModel, points: np.ndarray, steps: int, lags: int
) -> np.ndarray:
    """The paper's: one run of `steps` from each centroid, weighted by the fixed point."""
    weights = np.sqrt(markov.asymptotic)
    runs = (expected_departure(markov, component, steps) * weights for component in points.T)
    return sum(stats.lagged_products(run, lags) for run in runs) / (steps - np.arange(lags))


def _resolved_share(training: Training) -> float:
    """The share of the energy that remains if each snapshot is replaced by its centroid."""
    shares = stats.shares(training.labelled.states, len(training.centroids))
    resolved_energy = shares @ (training.centroids**2).sum(axis=1)
    return resolved_energy / float(training.pod["total_energy"])


def _populations(
    training: Training,
    record: Trajectories,
    labels: np.ndarray,
    ensemble: MatchedEnsemble,
    dynamics: Dynamics,
) -> dict[str, Any]:
    """The shares of time in the model's clusters and in coarse ones, and whether they recur."""
    n_clusters = len(training.centroids)
    seed = training.settings["random_state"]
    # Neither densely sampled stretches nor copies may draw the centres to themselves.
    even = record.resampled()
    evidence = even if training.inputs else even.without_copies()
    centres = quick_centres(evidence.states, min(n_clusters, _COARSE_CLUSTERS), seed)
    coarse_labels = nearest(record.states, centres)
    n_coarse = len(centres)
    duration = record.chronology.duration
    coarse_shares = stats.shares(coarse_labels, n_coarse, duration)
    overlap = _halves_overlap(coarse_labels, n_coarse, record.chronology)

    model_shares = [stats.shares(visited, n_clusters) for visited in ensemble.clusters()]
    coarse_model_shares = [
        stats.shares(visited, n_coarse)
        for visited in _nearest_centres(ensemble, dynamics.points, centres)
    ]
    variables = {
        "cluster": np.arange(n_clusters),
        "probability_data": ("cluster", stats.shares(labels, n_clusters, duration)),
        "probability_model": (("member", "cluster"), model_shares),
        "coarse_probability_data": ("coarse_cluster", coarse_shares),
        "coarse_probability_model": (("member", "coarse_cluster"), coarse_model_shares),
        "halves_overlap": overlap,
        "recurs": overlap >= _RECURRING_OVERLAP,
    }
    if training.inputs and overlap < _RECURRING_OVERLAP:
        assert isinstance(dynamics, DynamicsWithInputs)
        # Halves may differ as much as their inputs make them, as in a ramp.
        expected = _overlap_by_inputs(dynamics, even, centres)
        variables["halves_overlap_model"] = expected
        variables["recurs"] = expected - overlap < _RECURRING_OVERLAP
    return variables


def _overlap_by_inputs(
    dynamics: DynamicsWithInputs, record: Trajectories, centres: np.ndarray
) -> float:
    """That of runs under the inputs of each half. They start alike, so that no drift parts them."""
    seed = dynamics.training.settings["random_state"]
    inputs = np.concatenate(even_inputs(dynamics.training))
    is_early = record.chronology.first_half()
    shares = []
    for in_half in (is_early, ~is_early):
        half = replace(record, states=inputs).where(in_half)
        paths = []
        times = []
        for rows, elapsed in zip(half.split(half.states), half.split(half.elapsed), strict=True):
            driven = dynamics.with_inputs(rows)
            paths.append(driven.sample(len(rows) * record.step, 0, seed, time=elapsed[0]))
            times.append(np.arange(1, len(rows) + 1) * record.step)
        (visited,) = _nearest_centres(MatchedEnsemble([paths], times), dynamics.points, centres)
        shares.append(stats.shares(visited, len(centres)))
    return float(np.minimum(*shares).sum())


def _halves_overlap(labels: np.ndarray, n_clusters: int, chronology: Chronology) -> float:
    """The share of their time that both halves spend in the same clusters; NaN if one is empty."""
    is_early = chronology.first_half()
    if is_early.all():
        return np.nan
    early_shares = stats.shares(labels[is_early], n_clusters, chronology.duration[is_early])
    late_shares = stats.shares(labels[~is_early], n_clusters, chronology.duration[~is_early])
    return float(np.minimum(early_shares, late_shares).sum())


def _nearest_centres(
    ensemble: MatchedEnsemble, points: Any, centres: np.ndarray
) -> Iterator[np.ndarray]:
    """For each member in turn, the nearest centre c at each step.

    It has the least |c|^2 - 2 x.c, which is linear in the state x, so no state need be formed.
    """
    squared_norms = (centres**2).sum(axis=1)
    for products in ensemble.through(points @ centres.T[: points.shape[1]]):
        yield (squared_norms - 2 * np.concatenate(products)).argmin(axis=1)


def _simulated_signals(
    fitted_signal: np.ndarray, dynamics: Dynamics, ensemble: MatchedEnsemble
) -> list[list[np.ndarray]]:
    """The signal along each path of each member."""
    # The state 0 is the plain mean of the snapshots, even where their steps are uneven.
    at_origin = fitted_signal.mean()
    at_fields = dynamics.at_fields(fitted_signal - at_origin)[:, None]
    return [[at_origin + piece[:, 0] for piece in pieces] for pieces in ensemble.through(at_fields)]


def _extremes(
    record: Trajectories, signal: Signal, members: list[list[np.ndarray]]
) -> dict[str, Any]:
    """The signal's series, density and bursts."""
    pieces = record.evenly(signal.values)
    duration = record.chronology.duration
    level = np.average(signal.values, weights=duration)
    threshold = signal.threshold
    if threshold is None:
        deviation = np.sqrt(np.average((signal.values - level) ** 2, weights=duration))
        threshold = level + _BURST_DEVIATIONS * deviation
    attrs = {"long_name": signal.name}
    if signal.units:
        attrs["units"] = signal.units

    samples = [np.concatenate(series) for series in (pieces, *members)]
    edges = _bin_edges(samples)
    densities = [np.histogram(sample, edges, density=True)[0] for sample in samples]
    stored_steps = min(len(pieces[0]), _STORED_STEPS)
    variables: dict[str, Any] = {
        "series_data": ("step", pieces[0][:stored_steps], attrs),
        "series_model": ("step", members[0][0][:stored_steps], attrs),
        "value": ("value", (edges[1:] + edges[:-1]) / 2, attrs),
        "density_data": ("value", densities[0]),
        "density_model": (("member", "value"), densities[1:]),
        "threshold": ((), float(threshold), attrs),
    }
    # A path through centroids zigzags, and crosses a threshold several times in one burst.
    for name, rest in (("bursts", min(threshold, level)), ("crossings", threshold)):
        model_counts = [stats.bursts(member, threshold, rest) for member in members]
        variables[f"{name}_data"] = stats.bursts(pieces, threshold, rest)
        variables[f"{name}_model"] = ("member", model_counts)
    return variables


def _bin_edges(samples: list[np.ndarray]) -> np.ndarray:
    """Bins that cover all samples, of which the first is the record's."""
    low = min(sample.min() for sample in samples)
    high = max(sample.max() for sample in samples)
    if high - low <= _CONSTANT_RANGE * abs(low):
        high = low + 0.5 + abs(low) / 2
        low = low - 0.5 - abs(low) / 2
    n_bins = min(_DENSITY_BINS, round(len(samples[0]) ** 0.5))
    return np.linspace(low, high, n_bins + 1)
