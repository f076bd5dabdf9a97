"""Which figures a report has, and what each one says. None is listed that would be empty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask import plots
from cnm_dask.clustering.composites import composited
from cnm_dask.plots import _style as style
from cnm_dask.plots.curves import SHOWN_SPANS
from cnm_dask.plots.painting import drawable, shown_part
from cnm_dask.plots.regimes import MOST_PICTURES, shares_of
from cnm_dask.plots.sensors import stored_name
from cnm_dask.store.run import Run

# More variables or clusters would make the page longer, and its maps smaller.
_VARIABLES_SHOWN = 3
_CLUSTERS_SHOWN = 12
# Whether a field changes, or has values at all, is judged from a sample, so as to read little.
_SAMPLED_CLUSTERS = 4
_SAMPLED_FOR_CHANGE = 10_000
_SAMPLED_FOR_VALUES = 1000
# Centroids that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-12
# The state has changed visibly once its autocorrelation has fallen to this share.
_VISIBLE_CHANGE = 0.9
# A series with more visible changes than this would be drawn as a solid band.
_MOST_CHANGES_SHOWN = 500
# The autocorrelation is shown for `_MEMORIES_SHOWN` times as long as it reaches this share.
_REMEMBERED = 0.2
_MEMORIES_SHOWN = 5
# The pictures of more clusters than this need a wide figure.
_MOST_NARROW_PICTURES = 6


@dataclass(frozen=True)
class Panel:
    """One figure of a report. `draw` takes the run and the axes."""

    draw: Callable[..., Any]
    caption: str
    is_wide: bool = False


def sections(run: Run, network: Run | None) -> Iterator[tuple[str, list[Panel]]]:
    """Each heading with its figures.

    `network` is the paper's model of the same record, to draw beside the run's own.
    """
    yield "Prediction", list(_prediction(run))
    yield "Record and model", list(_statistics(run, network))
    yield "Response to the inputs", list(_responses(run))
    yield "Forecast skill", list(_skill(run))
    yield "Sensors", list(_sensors(run))
    yield "What the clusters look like", list(_regimes(run))
    yield "Clusters and network", list(_structure(run))
    yield "Mean and modes", list(_decomposition(run))


def changing_fields(run: Run) -> list[str]:
    """The first few variables that can be drawn, and whose shown part is not constant in time."""
    names: list[str] = []
    for name in drawable(run.mean):
        part = shown_part(run.mean[name], None, _SAMPLED_FOR_CHANGE)
        sample = run.centroids[name].isel(part).isel(cluster=slice(_SAMPLED_CLUSTERS)).compute()
        spread = sample.max("cluster") - sample.min("cluster")
        if (spread > _ROUNDING * abs(sample).max()).any():
            names.append(name)
        if len(names) == _VARIABLES_SHOWN:
            break
    return names


def pace(run: Run) -> int:
    """The number of time steps over which the state changes visibly."""
    correlation = run.validation["autocorrelation_data"].values
    # The added zero ends a correlation that never falls so far.
    is_alike = np.append(correlation, 0) > _VISIBLE_CHANGE * correlation[0]
    first_changed = int(np.argmin(is_alike))
    return max(1, first_changed - 1)


def _prediction(run: Run) -> Iterator[Panel]:
    if run.control:
        yield Panel(
            plots.control_autocorrelation,
            "The prediction's autocorrelation. Beside its neighbours, it should lie closest to a "
            "reference, if one was given.",
        )


def _statistics(run: Run, network: Run | None) -> Iterator[Panel]:
    validation = run.validation
    signal = validation["value"].attrs["long_name"]
    members = validation.sizes["member"]
    yield Panel(
        partial(_beside, _remembered_lags, network, "autocorrelation_model"),
        "How long the state remembers itself. The model should follow the record, from the energy "
        f"at lag 0 on. Its line is the median of {members} simulations, and the band "
        "holds them all.",
    )
    if (validation["spectrum_data"][1:] > 0).sum() > 1:
        yield Panel(
            partial(_beside, plots.power_spectrum, network, "spectrum_model"),
            "How the energy is spread over frequencies. Where the model lies below the record, it "
            "lacks motion at that pace.",
        )
    if np.ptp(validation["series_data"].values) > 0:
        steps = min(SHOWN_SPANS * validation.sizes["lag"], _MOST_CHANGES_SHOWN * pace(run))
        yield Panel(
            partial(plots.time_series, duration=steps * run.time_step),
            f"A stretch of {signal} in the record and in one simulation. They should look alike, "
            + ("and have the same inputs." if run.inputs else "and need not stay in step."),
        )
        yield Panel(
            plots.density,
            f"How often {signal} takes each value. The tails show whether the model has the "
            "record's extremes.",
        )
    yield Panel(
        plots.cluster_probabilities,
        "The share of time spent in each of a few coarse regions of the state space. The bars "
        "should be equally high, within the whiskers that span the simulations.",
    )


def _remembered_lags(run: Run, ax: Any) -> None:
    """The autocorrelation without a long tail of noise, which would squeeze its decay."""
    correlation = run.validation["autocorrelation_data"].values
    memory = np.flatnonzero(abs(correlation) >= _REMEMBERED * correlation[0])[-1] + 1
    end = _MEMORIES_SHOWN * memory
    plots.autocorrelation(run, ax)
    if end < len(correlation):
        margin = 0.03 * end
        ax.set_xlim(-margin * run.time_step, end * run.time_step)


def _beside(plot: Callable[..., Any], network: Run | None, name: str, run: Run, ax: Any) -> None:
    """Draw `plot`, and add the measure `name` of the paper's network if there is one."""
    plot(run, ax)
    if not network:
        return
    for line in ax.lines:
        if line.get_label() == "first-order network":  # one network is enough
            line.remove()
    curve = network.validation[name].median("member")
    if "frequency" in curve.dims:
        curve = curve[1:]  # a logarithmic axis has no zero
    ax.plot(curve[curve.dims[0]], curve, color=style.NETWORK, lw=1.3, label="paper's network")
    style.legend_above(ax)


def _responses(run: Run) -> Iterator[Panel]:
    if not run.inputs:
        return
    validation = run.validation
    if (validation["input_acts"] & ~validation["input_is_condition"]).any():
        yield Panel(
            plots.response,
            "How the model answers to a step in each input, where it answers most strongly. A band "
            "shows how much that depends on the state in which the step begins.",
        )
    conditions = validation["input"].values[validation["input_is_condition"].values]
    for name in conditions[:_VARIABLES_SHOWN]:
        yield Panel(
            partial(plots.condition_energy, input=name),
            f"How strongly the state fluctuates at each value of {name}. The model's line should "
            "pass through the recorded cases, and is a prediction between them.",
        )


def _skill(run: Run) -> Iterator[Panel]:
    if not run.skill:
        return
    yield Panel(
        plots.skill,
        "The error of forecasts of a record that the model has not seen. They are useful as long "
        "as they stay below climatology, and the other lines are simple rivals.",
    )
    if 0 < run.skill["event_share"] < 1:
        yield Panel(
            partial(plots.skill, event=True),
            "The mean squared error of the forecast probability of the event. Lower is better.",
        )


def _sensors(run: Run) -> Iterator[Panel]:
    if run.placement:
        variables = dict.fromkeys(map(str, run.placement["variable"].values))
        with_places = [name for name in variables if run.mean[stored_name(run, name)].size > 1]
        for variable in with_places[:_VARIABLES_SHOWN]:
            yield Panel(
                partial(plots.sensor_places, variable=variable),
                f"The sensors in {variable}, numbered from the most telling one on. A hollow one "
                "lies in another slice or component.",
            )
        yield Panel(
            plots.sensor_count,
            "The error to expect from one reading of the first sensors. Where the line flattens, "
            "further sensors add little. Past readings lower the error further.",
        )
    for name, learned in sorted(run.sensors.items()):
        yield Panel(
            partial(plots.sensor_estimate, name=name),
            f"The leading coefficient of held-out snapshots, and the regression on the sensors "
            f"{name}, with a band of two mean spreads. The estimate's error in the whole field is "
            f"{float(learned['error']):.2g} of its fluctuation.",
        )


def _regimes(run: Run) -> Iterator[Panel]:
    names = changing_fields(run)
    n_clusters = run.clusters.sizes["cluster"]
    by_share = np.argsort(-shares_of(run), kind="stable")
    commonest = np.sort(by_share[:_CLUSTERS_SHOWN]).tolist()
    remark = ""
    if n_clusters > len(commonest):
        remark = f" These are the {len(commonest)} commonest of {n_clusters}."
    for name in names[:1]:
        yield Panel(
            partial(plots.centroid_maps, variable=name, clusters=commonest),
            f"How {name} departs from its time mean in each cluster, under the cluster's number "
            f"and its share of the time.{remark}",
            is_wide=True,
        )
    for name, group in sorted(run.composites.items()):
        for variable in composited(group)[:_VARIABLES_SHOWN]:
            if _has_values(group[variable]):
                yield Panel(
                    partial(plots.composite_maps, name=name, variable=variable, clusters=commonest),
                    f"The composite {name}: how {variable} departs from its mean over the n "
                    "snapshots of each cluster. Dots mark what is significant at the 5 % level, "
                    f"and bands or whiskers are 95 % intervals.{remark}",
                    is_wide=group[variable].ndim > 1,
                )
    if run.analysis:
        yield Panel(
            partial(plots.regime_network, variable=names[0] if names else None),
            "Which cluster leads to which. Thicker arrows were taken more often, and long-lived "
            "groups of clusters share a colour.",
            is_wide=bool(names) and _MOST_NARROW_PICTURES < n_clusters <= MOST_PICTURES,
        )


def _has_values(stack: xr.DataArray) -> bool:
    part = shown_part(stack.isel(cluster=0, drop=True), None, _SAMPLED_FOR_VALUES)
    return bool(stack.isel(part).notnull().any())


def _structure(run: Run) -> Iterator[Panel]:
    yield Panel(
        plots.phase_portrait,
        "The snapshots in the leading POD modes, coloured by cluster, with the centroids in "
        "black. Clusters that overlap here differ in further modes.",
    )
    if not run.analysis:
        yield Panel(
            plots.network_graph,
            "The transitions between those centroids. The record took darker arrows more often.",
        )
    yield Panel(
        plots.transition_matrix,
        "Where the record goes when it leaves a cluster. Each column sums to 1, and a white cell "
        "is a transition that never occurred.",
    )
    yield Panel(
        partial(plots.transition_matrix, kind="time"),
        "How long each of those transitions takes on average, from the middle of one visit to the "
        "middle of the next.",
    )
    if run.markov:
        yield Panel(
            partial(plots.transition_matrix, kind="markov"),
            "Where the Markov chain is one time step later. The diagonal is the chance to stay.",
        )
    if run.selection:
        yield Panel(
            plots.selection_map,
            "The error of the network for each number of clusters and each order that was tried. "
            "The star is the choice, and a cross is a model that replays its record.",
        )


def _decomposition(run: Run) -> Iterator[Panel]:
    if run.pod.sizes["mode"] > 1:
        yield Panel(
            plots.pod_spectrum,
            "The energy of each POD mode. The faster it falls, the fewer modes the record needs.",
        )
    for name in changing_fields(run):
        if not run.cycle:  # anomalies have no mean to speak of
            yield Panel(partial(plots.mean_field, variable=name), f"The time mean of {name}.")
        for mode, place in enumerate(["largest", "second largest"][: run.stored_modes]):
            share = float(run.pod["energy"][mode] / run.pod["total_energy"])
            yield Panel(
                partial(plots.mode_field, variable=name, mode=mode),
                f"The pattern of {name} in mode {mode}, which holds the {place} share of the "
                f"fluctuation, {share:.0%}. Its sign is arbitrary.",
            )
