"""A run's verdict, led by what a prediction at a new parameter rests on."""

from cnm_dask.dynamics.control.cases import shown
from cnm_dask.store.run import Run
from cnm_dask.validation.verdict import verdict


def verdict_of(run: Run) -> list[str]:
    sentences = verdict(run.checks, run.measures)
    return [control_verdict(run), *sentences] if run.control else sentences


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
