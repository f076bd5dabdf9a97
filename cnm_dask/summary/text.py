"""The facts about a run as headings with a line of text each."""

from math import isfinite, isnan
from typing import Any

import xarray as xr

from cnm_dask.criteria import parse_criteria
from cnm_dask.pod.eigen import SINGLE_ACCURACY
from cnm_dask.store.run import Run
from cnm_dask.summary import findings, sensors
from cnm_dask.summary.judgement import explained_text, verdict_of
from cnm_dask.summary.values import facts
from cnm_dask.validation.ranges import ranges_of
from cnm_dask.validation.verdict import NOT_CHECKED

Line = tuple[str, str]

# As many as fit on a line of the terminal.
_SHOWN_ENERGIES = 4
# More inputs would not fit on a screen beside the rest. The JSON has them all.
_SHOWN_INPUTS = 8


def lines(run: Run) -> list[Line]:
    values = facts(run)
    rows = [_record_line(values), _pod_line(values)]
    if criteria := parse_criteria(run.settings.get("subset")):
        rows.insert(1, ("Subset", ", ".join(map(str, criteria))))
    if n_empty := values.get("empty_snapshots"):
        rows.append(("Empty", f"{n_empty} snapshot(s) without any value are left out"))
    if values["missing_values"]:
        count = f"{values['missing_values']} values at {values['missing_points']} points"
        rows.append(("Missing", f"{count}, mended by {run.settings['missing']}"))
    if run.network:
        rows += _model_lines(run, values)
        rows += _validation_lines(run)
    if "inputs" in values:
        rows += _input_lines(run.measures, values["inputs"])
    if values.get("bounds"):
        rows.append(_bounds_line(run))
    if values.get("forecasts"):
        rows.append(("Forecasts", ", ".join(values["forecasts"])))
    if "norm" in values.get("control", {}):
        rows.append(_steering_line(values["control"]))
    if "selection" in values:
        rows.append(_choice_line(values["selection"]))
    return rows + findings.lines(run) + sensors.lines(run)


def verdict_lines(run: Run) -> list[Line]:
    return [("Verdict", sentence) for sentence in verdict_of(run)] if run.network else []


def _bounds_line(run: Run) -> Line:
    ranges = ", ".join(variable.in_words for variable in ranges_of(run.validation))
    return "Bounds", f"{ranges}; fields {'keep' if run.bounds else 'ignore'} them"


def _record_line(values: dict[str, Any]) -> Line:
    size = f"{values['snapshots']} snapshots"
    if values["trajectories"] > 1:
        size += f" in {values['trajectories']} trajectories"
    step = f"{values['time_step']:.6g} {values['time_unit']}".strip()
    contents = f"{values['values_per_snapshot']} values each ({', '.join(values['variables'])})"
    return "Predicted" if "control" in values else "Record", f"{size}, step {step}; {contents}"


def _pod_line(values: dict[str, Any]) -> Line:
    leading = ", ".join(f"{energy:.6g}" for energy in values["leading_energies"][:_SHOWN_ENERGIES])
    text = (
        f"rank {values['rank']}, {values['energy_kept']:.1%} of the energy "
        f"{values['total_energy']:.7g}; leading {leading}; {values['stored_modes']} modes stored"
    )
    if values["residual"]:
        text += f"; iterative, residual {values['residual']:.1e}"
    if values["settings"].get("precision") == "single":
        text += f"; single precision, to {SINGLE_ACCURACY:.0e} of the largest energy"
    return "POD", text


def _model_lines(run: Run, values: dict[str, Any]) -> list[Line]:
    clusters = (
        f"{values['clusters']}, resolving {values['validation']['resolved_share']:.1%} of the "
        f"fluctuation; inner-cluster variance J = {values['inertia']:.6g}"
    )
    network = (
        f"order {values['order']}; {values['table_rows']} table rows from "
        f"{values['transitions']} transitions"
    )
    rows = [("Clusters", clusters), ("Network", network)]
    if not run.dynamics_type.walks_the_table:
        rows.append(("Dynamics", _dynamics_text(run)))
    simulations = "; ".join(
        f"{name} ({size['members']} x {size['steps']} steps)"
        for name, size in values["simulations"].items()
    )
    return [*rows, ("Simulations", simulations)]


def _dynamics_text(run: Run) -> str:
    if not run.dynamics_type.is_continuous:
        return run.dynamics_name
    share = float(run.pod["energy"][: run.stored_modes].sum() / run.pod["total_energy"])
    modes = f"{run.stored_modes} modes with {share:.1%} of the energy"
    return f"{run.settings['dynamics']}, in {modes}: {run.simulator.dynamics.describe()}"


def _input_lines(measures: xr.Dataset, inputs: dict[str, dict[str, Any]]) -> list[Line]:
    rows = [("Inputs", f"explain {explained_text(measures)}")]
    rows += [("", f"{name} {_input_text(inputs[name])}") for name in list(inputs)[:_SHOWN_INPUTS]]
    if len(inputs) > _SHOWN_INPUTS:
        rows.append(("", f"and {len(inputs) - _SHOWN_INPUTS} more"))
    return rows


def _input_text(about: dict[str, Any]) -> str:
    if not about["varies"]:
        return f"stays at {about['lowest']:.6g}"
    role = "is a condition" if about["is_condition"] else "varies"
    text = f"{role} from {about['lowest']:.6g} to {about['highest']:.6g}"
    if not about["acts"]:
        return f"{text}, and explains nothing"
    if about["gain"] is None:
        return text
    return f"{text}, and lowers the squared error of forecasts by {max(0, about['gain']):.0%}"


def _steering_line(control: dict[str, Any]) -> Line:
    neighbours = f"{control['n_neighbors']} neighbour(s) in the {control['norm']:g}-norm"
    corrected = "with" if control["correction"] else "without"
    return "Steering", f"{neighbours}, {corrected} position correction"


def _choice_line(selection: dict[str, Any]) -> Line:
    choice = f"{selection['chosen_clusters']} clusters, order {selection['chosen_order']}"
    return "Choice", f"{choice}, by the {selection['score']} score"


def _validation_lines(run: Run) -> list[Line]:
    measures = run.measures
    unit = f" {run.clock.unit}".rstrip()
    rows = [_error_line(measures, unit), _energy_line(measures), _bursts_line(measures)]
    if "novelty" in measures:
        scale = ", where 1 is as new as new data and 0 a copy"
        rows.append(("Novelty", _median(measures["novelty"], suffix=scale)))
    if measures.sizes.get("season", 0) > 1:
        rows.append(_seasons_line(measures))
    if "time_delay" in measures:
        rows.append(_history_line(measures, unit))
    return rows


def _error_line(measures: xr.Dataset, unit: str) -> Line:
    error = (
        f"autocorrelation {_median_and_range(measures['member_error'])} "
        f"to lag {float(measures['lag'][-1]):.4g}{unit}"
    )
    if "members_error" in measures:
        # The halves have other inputs and the baselines none, so neither is a yardstick.
        return "Error", f"{error}; between simulations {_median(measures['members_error'])}"
    return "Error", (
        f"{error}; "
        f"record's halves {_median(measures['halves_error'])}, "
        f"first order {_median(measures['first_order_error'])}, "
        f"Markov chain {_median(measures['markov_chain_error'])}"
    )


def _energy_line(measures: xr.Dataset) -> Line:
    energy = _median_and_range(measures["energy_model"], ".4g")
    share = _median(measures["energy_share"], ".0%", " of the record's")
    gap = _median(measures["spectrum_gap"], ".1f", " dB from the record's")
    return "Energy", f"{energy}, {share}; spectrum {gap}"


def _seasons_line(measures: xr.Dataset) -> Line:
    ratios = ", ".join(_median(ratio, ".0%") for ratio in measures["season_ratio"])
    chance = _median(measures["season_tolerance"], ".2f")
    return "Seasons", f"{ratios} of the record's share of the energy; factor by chance {chance}"


def _bursts_line(measures: xr.Dataset) -> Line:
    threshold = measures["threshold"]
    return "Bursts", (
        f"{_median_and_range(measures['bursts_model'], '.0f')} "
        f"of {threshold.attrs['long_name']} above {_median(threshold, '.4g')}; "
        f"record {_median(measures['bursts_data'], '.0f')} "
        f"(single crossings: {_median(measures['crossings_model'], '.0f')}; "
        f"record {_median(measures['crossings_data'], '.0f')})"
    )


def _history_line(measures: xr.Dataset, unit: str) -> Line:
    span = f"{_median(measures['time_delay'], '.3g')}{unit}"
    if isfinite(measures["period"]):
        span += f" = {_median(measures['time_delay_over_period'])} periods"
    known = _median(measures["known_history_share"], ".0%", " of held-out ones are known")
    return "History", (
        f"spans {span}; {_median(measures['deterministic_share'], '.0%')} have one successor, "
        f"{known}; "
        f"copied stretches last {_median(measures['copied_stretch'], '.4g')}{unit}"
    )


def _median(measure: xr.DataArray, form: str = ".2g", suffix: str = "") -> str:
    """Over the members, or the value itself if it has none. NaN reads as "not checked"."""
    median = float(measure.median(skipna=False))
    return NOT_CHECKED if isnan(median) else f"{median:{form}}{suffix}"


def _median_and_range(measure: xr.DataArray, form: str = ".2g") -> str:
    low = format(float(measure.min(skipna=False)), form)
    high = format(float(measure.max(skipna=False)), form)
    return _median(measure, form, "" if low == high else f" ({low} to {high})")
