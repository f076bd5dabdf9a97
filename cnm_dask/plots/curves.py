"""Spectra, series and distributions: the record in black, the model in colour."""

import numpy as np

from cnm_dask.docstrings import documented
from cnm_dask.errors import require_positive
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

_SHOWN_SPANS = 4  # of the largest lag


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
    ax, energy = style.axes_or_new(ax), result_of(model, "pod").pod["energy"].values
    ax.semilogy(energy, ".-", color=style.RECORD, lw=0.8, ms=6 if len(energy) < 50 else 2)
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
    v, step, steps = run.validation, run.time_step, _SHOWN_SPANS * run.validation.sizes["lag"]
    if duration is not None:
        require_positive("duration", span := run.clock.span(duration))
        steps = int(span / step) + 1
    ax = style.axes_or_new(ax)
    for name, colour, text in (("data", style.RECORD, "record"), ("model", style.MODEL, "model")):
        values = v[f"series_{name}"][:steps].values
        ax.plot(np.arange(len(values)) * step, values, color=colour, lw=0.9, label=text)
    ax.set(
        xlabel=style.label("time", result_of(model).clock.unit), ylabel=style.label_of(v["value"])
    )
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
    ax, v = style.axes_or_new(ax), result_of(model).measures
    ax.plot(v["lag"], v["autocorrelation_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, v["autocorrelation_model"], style.MODEL, "model")
    if result_of(model).table.order > 1 or not result_of(model).dynamics_type.walks_the_table:
        first = v["autocorrelation_first_order"].median("member")
        ax.plot(v["lag"], first, "--", color=style.FIRST_ORDER, lw=1, label="first-order network")
    ax.plot(
        v["lag"], v["autocorrelation_markov_chain"], color=style.MARKOV, lw=1, label="Markov chain"
    )
    ax.set(xlabel=style.label("lag", result_of(model).clock.unit), ylabel="autocorrelation R")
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

    ax, v = style.axes_or_new(ax), result_of(model).validation.isel(frequency=slice(1, None))
    ax.loglog(v["frequency"], v["spectrum_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, v["spectrum_model"], style.MODEL, "model")
    if v["frequency"].size <= 100:  # under two decades, where the default labels collide
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    unit = result_of(model).clock.unit
    ax.set(xlabel=style.label("frequency", unit and f"1/{unit}"), ylabel="power density")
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
    ax, prefix = style.axes_or_new(ax), "coarse_" if coarse else ""
    data, members = (
        result_of(model).validation[f"{prefix}probability_{n}"].values for n in ("data", "model")
    )
    x, middle = np.arange(len(data)), np.median(members, axis=0)
    spread = [middle - members.min(axis=0), members.max(axis=0) - middle]
    ax.bar(x - 0.2, data, 0.4, color=style.RECORD, label="record")
    ax.bar(x + 0.2, middle, 0.4, yerr=spread, color=style.MODEL, ecolor="#555555", label="model")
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
    ax, v = style.axes_or_new(ax), result_of(model).validation
    data = v["density_data"]
    ax.plot(v["value"], data, color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, v["density_model"], style.MODEL, "model")
    if v["value"][0] < v["threshold"] < v["value"][-1]:
        ax.axvline(float(v["threshold"]), color=style.MARKOV, ls="--", label="burst threshold")
        # Rare events only show on a logarithmic axis.
        ax.set(yscale="log", ylim=(float(data.where(data > 0).min()) / 2, None))
    ax.set(xlabel=style.label_of(v["value"]), ylabel="probability density")
    style.legend_above(ax)
    return ax
