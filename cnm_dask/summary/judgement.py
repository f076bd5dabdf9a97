"""A run's verdict, with what a prediction at a new parameter rests on, and what inputs explain."""

from math import isnan

import xarray as xr

from cnm_dask.dynamics.control.cases import shown
from cnm_dask.store.run import Run
from cnm_dask.validation.inputs import names_where
from cnm_dask.validation.verdict import verdict

# Below this share, a reader may wonder whether the inputs act at all.
_MOSTLY_EXPLAINED = 0.5
# A smaller gain would be shown as 0 %.
_NOTABLE_GAIN = 0.01


def verdict_of(run: Run) -> list[str]:
    sentences = verdict(run.checks, run.measures)
    if run.inputs:
        sentences += _input_sentences(run.measures)
    return [control_verdict(run), *sentences] if run.control else sentences


def explained_text(measures: xr.Dataset) -> str:
    """How much of the fluctuation the inputs explain, and on what that was tested."""
    share = float(measures["explained_by_inputs"])
    if isnan(share):
        return "an unknown share of the fluctuation, as the record is too short to hold runs out"
    cases = int(measures["held_out_conditions"])
    tested = f"with {cases} condition(s) held out in turn" if cases else "in held-out runs"
    return f"{max(0, share):.0%} of the fluctuation {tested}"


def _input_sentences(measures: xr.Dataset) -> list[str]:
    acts = measures["input_acts"]
    sentences = []
    if acts.any():
        sentence = f"The inputs explain {explained_text(measures)}."
        if measures["explained_by_inputs"] < _MOSTLY_EXPLAINED:
            best = measures.isel(input=int(measures["input_gain"].fillna(0).values.argmax()))
            sentence += " The rest is noise or the system's own motion"
            if best["input_gain"] >= _NOTABLE_GAIN:
                sentence += (
                    f", yet knowing {best['input'].item()} lowers the squared error of forecasts "
                    f"by {float(best['input_gain']):.0%}"
                )
            sentence += "."
        sentences.append(sentence)
    # An input that never varies, or only once, has its own complaint.
    is_idle = ~acts & measures["input_varies"] & measures["input_is_tested"]
    if idle := names_where(is_idle):
        subject = f"The input {idle}" if is_idle.sum() == 1 else f"Each of the inputs {idle}"
        rest = " beyond what the other inputs do" if _repeats_others(measures, is_idle) else ""
        sentences.append(f"{subject} explains nothing{rest}, and the model leaves it out.")
    return sentences


def _repeats_others(measures: xr.Dataset, is_idle: xr.DataArray) -> bool:
    return bool((measures["input_shared"][is_idle] > _MOSTLY_EXPLAINED).any())


def is_unchecked(run: Run) -> bool:
    """Whether it is a prediction that no reference has tested."""
    return bool(run.control) and "prediction_error" not in run.control


def control_verdict(run: Run) -> str:
    """Where a prediction comes from, and how it did against the reference, if there was one."""
    control = run.control
    parameters = control["case_parameter"].values[control["neighbor_case"].values]
    origin = (
        f"This is a prediction at {shown(control['target'].values)} from the cases at "
        f"{' and '.join(map(shown, parameters))}, by the method {run.settings['method']}."
    )
    if is_unchecked(run):
        return (
            f"{origin} Nothing has checked it, and it cannot see a change of regime between the "
            'cases; "the record" here is the predicted one. A `reference=` would test it.'
        )
    error = float(run.validation["autocorrelation_error"])
    neighbour_errors = control["neighbor_error"].values
    outcome = "better" if error < neighbour_errors.min() else "no better"
    listed = " and ".join(f"{neighbour_error:.2g}" for neighbour_error in neighbour_errors)
    return (
        f'{origin} Against the reference ("the record" here) its autocorrelation error is '
        f"{error:.2g}, {outcome} than using a neighbour as is ({listed}), and its mean is off by "
        f"{float(control['prediction_mean_error']):.1%} of the fluctuation."
    )
