"""Choosing the settings of the paper's method by predicting a case that is held out."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import xarray as xr

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.control.cases import lies_among, nearest_first, nearest_pair
from cnm_dask.dynamics.control.propagation import Guide, Steering, propagated_record
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.runtime.graph import Graph

# Every combination costs a whole prediction, so each setting has only a few values.
_GRID: dict[str, list] = {
    "n_neighbors": [1, 2, 3],
    "norm": [2.0, 10.0],
    "correction": [False, True],
}


def held_out_case(parameters: np.ndarray, target: np.ndarray) -> int:
    """Of the cases that lie between others, the nearest to the target."""
    for case in nearest_first(parameters, target):
        if lies_among(np.delete(parameters, case, axis=0), parameters[case]):
            return case
    raise InputError(
        "Tuning holds out a case that lies between two others, and there is none. Add a case, or "
        "give `n_neighbors=`, `norm=` and `correction=True` yourself."
    )


def tune(
    cases: Sequence[Trajectories],
    guide_of: Callable[[int], Guide],
    parameters: np.ndarray,
    target: np.ndarray,
    max_lag: float | None,
    seed: int | None,
) -> tuple[Steering, xr.Dataset]:
    """The steering that best predicts the held-out case's autocorrelation, and all the errors."""
    held_out = held_out_case(parameters, target)
    others = np.delete(np.arange(len(cases)), held_out)
    pair = nearest_pair(parameters[others], parameters[held_out])
    truth = cases[held_out]
    pieces = truth.evenly(truth.states)
    lags = stats.time_scales(pieces)[1] if max_lag is None else truth.lag_count(max_lag)
    curve = stats.autocorrelation(pieces, lags)

    graph = Graph()
    guides = graph.share("guides", [guide_of(others[case]) for case in pair.cases])
    count = max(truth.lengths)
    choices = [Steering(*values) for values in product(*_GRID.values())]
    scores = [
        graph.add("tune", _score, curve, guides, pair.weights, steering, count, truth.step, seed)
        for steering in choices
    ]
    errors = np.array(graph.run("Tuning", scores))
    grid_shape = [len(values) for values in _GRID.values()]
    variables = {"error": (list(_GRID), errors.reshape(grid_shape)), "held_out_case": held_out}
    return choices[errors.argmin()], xr.Dataset(variables, _GRID)


def _score(
    curve: np.ndarray,
    guides: Sequence[Guide],
    weights: Sequence[float],
    steering: Steering,
    count: int,
    step: float,
    seed: int | None,
) -> float:
    """The prediction's error against the true autocorrelation; infinite if its state escapes."""
    try:
        record = propagated_record(guides, weights, steering, count, step, seed)
    except InputError:
        return np.inf
    predicted = stats.autocorrelation([record.states], len(curve))
    return float(stats.autocorrelation_error(curve, predicted))
