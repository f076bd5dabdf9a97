"""Sweeps, forecasts and their skill as rows to print. A row is a heading and a text."""

from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Row = tuple[str, str]

# So many columns of this width fit a terminal of 80 characters, beside the heading and a note.
_SHOWN_LEADS = 6
_COLUMN_WIDTH = 9


def selection_lines(selection: "xr.Dataset") -> list[Row]:
    orders = selection["order"].values
    lag = selection.attrs["max_lag"]
    score = selection.attrs["score"]
    rows = [
        ("Error", f"of the autocorrelation to lag {lag:.4g}, {score}; r: the model replays"),
        ("Order", "".join(f"{order:7d} " for order in orders)),
    ]
    for n_clusters in selection["clusters"].values:
        cells = [_error_cell(selection.sel(clusters=n_clusters, order=order)) for order in orders]
        rows.append((f"K = {n_clusters}", "".join(cells)))
    flags = (
        f"--clusters {int(selection['chosen_clusters'])} --order {int(selection['chosen_order'])}"
    )
    rows.append(("Choice", f"{flags}, the smallest table within the noise of the best"))
    return rows


def forecast_lines(forecast: "xr.Dataset") -> list[Row]:
    shown = _at_shown_leads(forecast, "time")
    probability = shown["cluster_probability"]
    start = f"cluster {int(probability[0].values.argmax())} at time {forecast['time'].values[0]}"
    if "matched_history" in forecast:  # one that goes on from an estimate has none
        history = "visit(s) match the record" if "visit" in forecast.dims else "snapshot(s) count"
        start += f"; the last {int(forecast['matched_history'])} {history}"
    event = _event_in_words(forecast["exceedance"].attrs)
    return [
        ("Start", start),
        _lead_row(shown),
        _row("Spread", shown["ensemble_spread"], ".3g"),
        _row("Cluster", probability.argmax("cluster"), "d", "the likeliest"),
        _row("Probability", probability.max("cluster"), ".0%", "of that cluster"),
        _row("Event", shown["exceedance_so_far"], ".0%", f"{event} by then"),
    ]


def skill_lines(skill: "xr.Dataset") -> list[Row]:
    shown = _at_shown_leads(skill, "lead")
    event = _event_in_words(skill["brier_score"].attrs)
    return [
        ("Error", f"RMS, over the fluctuation, of {skill.attrs['forecasts']} forecasts"),
        _lead_row(shown),
        *_predictor_rows(shown["error"], ".3f"),
        _row("Spread", shown["spread_over_error"].sel(predictor="model"), ".2f", "over the error"),
        *_outcome_rows(skill, "error"),
        ("CRPS", f"of {skill['crps'].attrs['component']}"),
        *_predictor_rows(shown["crps"], ".3g"),
        *_outcome_rows(skill, "crps"),
        ("Brier score", f"of {event}, true {float(skill['event_share']):.1%} of the time"),
        *_predictor_rows(shown["brier_score"], ".4f"),
        *_outcome_rows(skill, "brier_score"),
    ]


def outcome(interval: Any) -> str:
    """What the interval of the model's score less a rival's says, where lower is better."""
    lower, upper = np.asarray(interval)
    if not (isfinite(lower) and isfinite(upper)):
        return "not judged"
    if upper < 0:
        return "win"
    return "loss" if lower > 0 else "tie"


def _outcome_rows(skill: "xr.Dataset", score: str) -> list[Row]:
    """The model against each rival. A store of an earlier release has no intervals."""
    name = f"mean_{score}_difference"
    if name not in skill:
        return []
    level = f"{100 * skill.attrs['confidence']:g} %"
    rows = [("Against", f"the model's score less the rival's over all leads, and {level} interval")]
    for rival in skill[name].dropna("rival")["rival"].values:
        difference = float(skill[name].sel(rival=rival))
        lower, upper = skill[f"{name}_interval"].sel(rival=rival).values
        interval = f"{lower:+.2g} to {upper:+.2g}" if isfinite(lower) else "the record is too short"
        word = outcome([lower, upper])
        rows.append((str(rival), f"{word:>{_COLUMN_WIDTH}}  {difference:+.2g} ({interval})"))
    return rows


def _error_cell(model: "xr.Dataset") -> str:
    if not isfinite(model["error"]):
        return f"{'- ':>8}"
    mark = "r" if model["replays"] else " "
    return f"{float(model['error']):7.3f}{mark}"


def _at_shown_leads(dataset: "xr.Dataset", dim: str) -> "xr.Dataset":
    indices = np.linspace(0, dataset.sizes[dim] - 1, _SHOWN_LEADS).round().astype(int)
    return dataset.isel({dim: np.unique(indices)})


def _row(heading: str, values: Any, number_format: str, note: str = "") -> Row:
    cells = "".join(f"{value:>{_COLUMN_WIDTH}{number_format}}" for value in values.values)
    return heading, f"{cells}  {note}".rstrip()


def _predictor_rows(scores: "xr.DataArray", number_format: str) -> list[Row]:
    names = scores["predictor"].values
    return [_row(str(name), scores.sel(predictor=name), number_format) for name in names]


def _lead_row(shown: "xr.Dataset") -> Row:
    return _row("Lead", shown["lead"], ".4g", shown["lead"].attrs["time_unit"])


def _event_in_words(attrs: dict[str, Any]) -> str:
    return f"{attrs['component']} above {attrs['threshold']:.4g}"
