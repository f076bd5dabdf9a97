"""Spectra, series and distributions: the record in black, the model in colour."""

import numpy as np

from cnm_dask.docstrings import documented
from cnm_dask.errors import require_positive
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

# A series is shown for so many times the largest lag. More would hide the shape of its swings.
SHOWN_SPANS = 4
# Up to so many frequencies span two decades at most, where Matplotlib's default labels collide.
_FEW_FREQUENCIES = 100
_BAR_WIDTH = 0.4  # two bars and a gap fill the place of a cluster


@documented
def pod_spectrum(model: Model, ax: Axes | None = None) -> Axes:
    """The energy of each POD mode, on a logarithmic axis.

    Parameters
    ----------
    {plot.pod.model, plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.pod_spectrum(cnm.POD().fit(wave)).get_ylabel()
    'energy'
    """
    ax = style.axes_or_new(ax)
    energy = result_of(model, "pod").pod["energy"].values
    marker_size = 6 if len(energy) < style.FEW_POINTS else 2
    ax.semilogy(energy, ".-", color=style.RECORD, lw=0.8, ms=marker_size)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="mode", ylabel="energy")
    return ax


@documented
def time_series(model: Model, ax: Axes | None = None, *, duration: float | None = None) -> Axes:
    """One signal in the record and in a simulation.

    The signal is the model's `component`. The two should look alike, and need not stay in step.

    Parameters
    ----------
    {plot.model, plot.ax}
    duration : float or timedelta, optional
        The time to show. Default: four times the largest lag that was scored.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.time_series(cnm.CNM(4).fit(wave), duration=20).get_ylabel()
    'mode[0]'
    """
    run = result_of(model)
    validation = run.validation
    if duration is None:
        steps = SHOWN_SPANS * validation.sizes["lag"]
    else:
        span = run.clock.span(duration)
        require_positive("duration", span)
        steps = int(span / run.time_step) + 1
    ax = style.axes_or_new(ax)
    for name, colour, text in (("data", style.RECORD, "record"), ("model", style.MODEL, "model")):
        values = validation[f"series_{name}"][:steps].values
        ax.plot(np.arange(len(values)) * run.time_step, values, color=colour, lw=0.9, label=text)
    ax.set(xlabel=style.label("time", run.clock.unit), ylabel=style.label_of(validation["value"]))
    style.legend_above(ax)
    return ax


@documented
def autocorrelation(model: Model, ax: Axes | None = None) -> Axes:
    """The autocorrelation R(lag) of the record, the model and two baselines.

    The model's line is the median of its simulations, in a band that holds them all. The baselines
    are the network of order 1 and the Markov chain. R(0) is the energy.

    Parameters
    ----------
    {plot.model, plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.autocorrelation(cnm.CNM(4).fit(wave)).get_xlabel()
    'lag'
    """
    ax = style.axes_or_new(ax)
    run = result_of(model)
    measures = run.measures
    lag = measures["lag"]
    ax.plot(lag, measures["autocorrelation_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, measures["autocorrelation_model"], style.MODEL, "model")
    if run.table.order > 1 or not run.dynamics_type.walks_the_table:
        first_order = measures["autocorrelation_first_order"].median("member")
        ax.plot(lag, first_order, "--", color=style.FIRST_ORDER, lw=1, label="first-order network")
    markov_chain = measures["autocorrelation_markov_chain"]
    ax.plot(lag, markov_chain, color=style.MARKOV, lw=1, label="Markov chain")
    ax.set(xlabel=style.label("lag", run.clock.unit), ylabel="autocorrelation R")
    style.legend_above(ax)
    return ax


@documented
def power_spectrum(model: Model, ax: Axes | None = None) -> Axes:
    """The power spectral density of record and model, summed over the state.

    Parameters
    ----------
    {plot.model, plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.power_spectrum(cnm.CNM(4).fit(wave)).get_xlabel()
    'frequency'
    """
    from matplotlib import ticker

    ax = style.axes_or_new(ax)
    run = result_of(model)
    spectra = run.validation.isel(frequency=slice(1, None))  # a logarithmic axis has no zero
    frequency = spectra["frequency"]
    ax.loglog(frequency, spectra["spectrum_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, spectra["spectrum_model"], style.MODEL, "model")
    if frequency.size <= _FEW_FREQUENCIES:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    unit = f"1/{run.clock.unit}" if run.clock.unit else ""
    ax.set(xlabel=style.label("frequency", unit), ylabel="power density")
    style.legend_above(ax)
    return ax


@documented
def cluster_probabilities(model: Model, ax: Axes | None = None, *, coarse: bool = True) -> Axes:
    """The share of time that record and model spend in each cluster.

    The model's bars are the median of its simulations, and the whiskers span them all.

    Parameters
    ----------
    {plot.model, plot.ax}
    coarse : bool
        Use up to ten coarse clusters, in place of the model's own.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.cluster_probabilities(cnm.CNM(4).fit(wave), coarse=False).get_xlabel()
    'cluster'
    """
    ax = style.axes_or_new(ax)
    validation = result_of(model).validation
    prefix = "coarse_" if coarse else ""
    record = validation[f"{prefix}probability_data"].values
    members = validation[f"{prefix}probability_model"].values
    median = np.median(members, axis=0)
    whiskers = [median - members.min(axis=0), members.max(axis=0) - median]
    clusters = np.arange(len(record))
    ax.bar(clusters - _BAR_WIDTH / 2, record, _BAR_WIDTH, color=style.RECORD, label="record")
    ax.bar(
        clusters + _BAR_WIDTH / 2,
        median,
        _BAR_WIDTH,
        yerr=whiskers,
        color=style.MODEL,
        ecolor="#555555",
        label="model",
    )
    ax.locator_params("x", integer=True)
    ax.set(xlabel="coarse cluster" if coarse else "cluster", ylabel="probability")
    style.legend_above(ax)
    return ax


@documented
def density(model: Model, ax: Axes | None = None) -> Axes:
    """The probability density of one signal in record and model.

    The signal is the model's `component`. If it reaches the burst threshold, that is marked and the
    axis is logarithmic.

    Parameters
    ----------
    {plot.model, plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.density(cnm.CNM(4).fit(wave)).get_xlabel()
    'mode[0]'
    """
    ax = style.axes_or_new(ax)
    validation = result_of(model).validation
    values = validation["value"]
    record = validation["density_data"]
    threshold = float(validation["threshold"])
    ax.plot(values, record, color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, validation["density_model"], style.MODEL, "model")
    if values[0] < threshold < values[-1]:
        ax.axvline(threshold, color=style.MARKOV, ls="--", label="burst threshold")
        # Rare events only show on a logarithmic axis.
        lowest = float(record.where(record > 0).min())
        ax.set(yscale="log", ylim=(lowest / 2, None))
    ax.set(xlabel=style.label_of(values), ylabel="probability density")
    style.legend_above(ax)
    return ax
