"""Sweeps, forecasts and their skill as rows to print."""

from math import isfinite
from typing import Any

import numpy as np

_SHOWN_LEADS = 6


def selection_lines(selection: Any) -> list[tuple[str, str]]:
    def cell(model: Any) -> str:
        if not isfinite(model["error"]):
            return f"{'- ':>8}"
        return f"{float(model['error']):7.3f}{'r' if model['replays'] else ' '}"

    counts, orders = selection["clusters"].values, selection["order"].values
    score, lag = selection.attrs["score"], selection.attrs["max_lag"]
    chosen = (
        f"--clusters {int(selection['chosen_clusters'])} --order {int(selection['chosen_order'])}"
    )
    return [
        ("Error", f"of the autocorrelation to lag {lag:.4g}, {score}; r: the model replays"),
        ("Order", "".join(f"{order:7d} " for order in orders)),
        *(
            (f"K = {k}", "".join(cell(selection.sel(clusters=k, order=order)) for order in orders))
            for k in counts
        ),
        ("Choice", f"{chosen}, the smallest table within the noise of the best"),
    ]


def forecast_lines(forecast: Any) -> list[tuple[str, str]]:
    event, shown = forecast["exceedance"].attrs, _some(forecast, "time")
    basis = "visit(s) match the record" if "visit" in forecast.dims else "snapshot(s) count"
    chances = shown["cluster_probability"]
    return [
        (
            "Start",
            f"cluster {int(chances[0].values.argmax())} at time {forecast['time'].values[0]}; the "
            f"last {int(forecast['matched_history'])} {basis}",
        ),
        _leads(shown),
        _row("Spread", shown["ensemble_spread"], ".3g"),
        _row("Cluster", chances.argmax("cluster"), "d", "the likeliest"),
        _row("Probability", chances.max("cluster"), ".0%", "of that cluster"),
        _row("Event", shown["exceedance_so_far"], ".0%", f"{_event(event)} by then"),
    ]


def skill_lines(skill: Any) -> list[tuple[str, str]]:
    shown, predictors = _some(skill, "lead"), skill["predictor"].values
    event = (
        f"{_event(skill['brier_score'].attrs)}, true {float(skill['event_share']):.1%} of the time"
    )
    return [
        ("Error", f"RMS, over the fluctuation, of {skill.attrs['forecasts']} forecasts"),
        _leads(shown),
        *(_row(str(name), shown["error"].sel(predictor=name), ".3f") for name in predictors),
        _row("Spread", shown["spread_over_error"].sel(predictor="model"), ".2f", "over the error"),
        ("CRPS", f"of {skill['crps'].attrs['component']}"),
        *(_row(str(name), shown["crps"].sel(predictor=name), ".3g") for name in predictors),
        ("Brier score", f"of {event}"),
        *(_row(str(name), shown["brier_score"].sel(predictor=name), ".4f") for name in predictors),
    ]


def _some(dataset: Any, dim: str) -> Any:
    places = np.linspace(0, dataset.sizes[dim] - 1, _SHOWN_LEADS).round().astype(int)
    return dataset.isel({dim: np.unique(places)})


def _row(heading: str, values: Any, form: str, note: str = "") -> tuple[str, str]:
    return heading, ("".join(f"{value:>9{form}}" for value in values.values) + f"  {note}").rstrip()


def _leads(shown: Any) -> tuple[str, str]:
    return _row("Lead", shown["lead"], ".4g", shown["lead"].attrs["time_unit"])


def _event(attrs: dict[str, Any]) -> str:
    return f"{attrs['component']} above {attrs['threshold']:.4g}"
