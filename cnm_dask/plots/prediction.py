"""Predictions beyond the record: at another operating condition, and ahead in time."""

from typing import Any

from cnm_dask.docstrings import documented
from cnm_dask.dynamics.control.cases import shown
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

# How each predictor is drawn.
_LINES: dict[str, dict[str, Any]] = {
    "model": {"color": style.MODEL, "lw": 2},
    "persistence": {"color": style.FIRST_ORDER, "ls": "--"},
    "climatology": {"color": style.RECORD, "ls": ":"},
    "markov": {"color": style.MARKOV},
    "linear": {"color": "#009e73", "ls": "-."},
    "analog": {"color": "#cc79a7"},
}


@documented
def control_autocorrelation(model: Model, ax: Axes | None = None) -> Axes:
    """The autocorrelation of a CNMc prediction, of its two neighbours, and of any reference.

    Parameters
    ----------
    model : CNMc
        A fitted prediction.
    {plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> model = cnm.CNMc(4).fit({1: wave, 3: 3 * wave}, at=2)
    >>> cnm.plots.control_autocorrelation(model).get_xlabel()
    'lag'
    """
    run = result_of(model, "control")
    control = run.control
    validation = run.validation
    lags = validation["lag"]
    ax = style.axes_or_new(ax)
    if "prediction_error" in control:
        reference = validation["autocorrelation_data"]
        ax.plot(lags, reference, color=style.RECORD, lw=2, label="reference")
    style.draw_members(ax, validation["autocorrelation_model"], style.MODEL, "prediction")
    for case, curve, colour in zip(
        control["neighbor_case"].values,
        control["autocorrelation_neighbor"].values,
        (style.FIRST_ORDER, style.MARKOV),
        strict=True,
    ):
        name = shown(control["case_parameter"].values[case])
        ax.plot(lags, curve, "--", color=colour, lw=0.9, label=f"case {name}")
    ax.set(xlabel=style.label("lag", run.clock.unit), ylabel="autocorrelation R")
    style.legend_above(ax)
    return ax


@documented
def skill(model: Model, ax: Axes | None = None, *, event: bool = False) -> Axes:
    """The error of the model's forecasts against lead time, beside that of its rivals.

    Parameters
    ----------
    model : CNM
        One on which `skill` was called.
    {plot.ax}
    event : bool
        Show the event's Brier score, in place of the error of the ensemble mean.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> model = cnm.CNM(4).fit(wave[:40])
    >>> scores = model.skill(wave[40:], horizon=3, forecasts=5)
    >>> cnm.plots.skill(model).get_xlabel()
    'lead time'
    """
    run = result_of(model, "skill")
    scores = run.skill["brier_score" if event else "error"]
    ax = style.axes_or_new(ax)
    for predictor in scores.dropna("predictor", how="all")["predictor"].values:
        label = "Markov" if predictor == "markov" else predictor
        ax.plot(scores["lead"], scores.sel(predictor=predictor), label=label, **_LINES[predictor])
    if event:
        quantity = f"Brier score of {scores.attrs['component']} > {scores.attrs['threshold']:.3g}"
    else:
        quantity = "RMS error / RMS fluctuation"
    ax.set(xlabel=style.label("lead time", run.clock.unit), ylabel=style.label(quantity))
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax
