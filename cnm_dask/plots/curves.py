"""Spectra, series and distributions: the record in black, the model in colour."""

import numpy as np

from cnm_dask.errors import require_positive
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

_SHOWN_SPANS = 4  # of the largest lag


def pod_spectrum(model: Model, ax: Axes | None = None) -> Axes:
    """The energy of each mode."""
    ax, energy = style.axes_or_new(ax), result_of(model, "pod").pod["energy"].values
    ax.semilogy(energy, ".-", color=style.RECORD, lw=0.8, ms=6 if len(energy) < 50 else 2)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="mode", ylabel="energy")
    return ax


def time_series(model: Model, ax: Axes | None = None, *, duration: float | None = None) -> Axes:
    """The chosen component in the record and in a simulation; by default, a stretch of each."""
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


def autocorrelation(model: Model, ax: Axes | None = None) -> Axes:
    """R(lag) of the record, the model's members, the first-order model and the Markov model."""
    ax, v = style.axes_or_new(ax), result_of(model).measures
    ax.plot(v["lag"], v["autocorrelation_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, v["autocorrelation_model"], style.MODEL, "model")
    if result_of(model).table.order > 1 or result_of(model).kind != "network":
        first = v["autocorrelation_first_order"].median("member")
        ax.plot(v["lag"], first, "--", color=style.FIRST_ORDER, lw=1, label="first order")
    ax.plot(
        v["lag"], v["autocorrelation_markov_chain"], color=style.MARKOV, lw=1, label="Markov chain"
    )
    ax.set(xlabel=style.label("lag", result_of(model).clock.unit), ylabel="autocorrelation R")
    style.legend_above(ax)
    return ax


def power_spectrum(model: Model, ax: Axes | None = None) -> Axes:
    """The power spectral density, summed over the state."""
    ax, v = style.axes_or_new(ax), result_of(model).validation.isel(frequency=slice(1, None))
    ax.loglog(v["frequency"], v["spectrum_data"], color=style.RECORD, lw=2, label="record")
    style.draw_members(ax, v["spectrum_model"], style.MODEL, "model")
    unit = result_of(model).clock.unit
    ax.set(xlabel=style.label("frequency", unit and f"1/{unit}"), ylabel="power density")
    style.legend_above(ax)
    return ax


def cluster_probabilities(model: Model, ax: Axes | None = None, *, coarse: bool = True) -> Axes:
    """The share of time in each of ten coarse clusters, or in each of the model's own."""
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


def density(model: Model, ax: Axes | None = None) -> Axes:
    """The probability density of the chosen component, with the burst threshold."""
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
