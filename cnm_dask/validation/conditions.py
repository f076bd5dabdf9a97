"""The energy at each recorded operating condition, and how far chance alone moves it.

A *case* is all trajectories that share their conditions. Its energy is that about its own mean, and

    case_ratio = the model's energy / the record's.

The record is one run, as each member is. So the members' scatter says by which factor,
`case_tolerance`, the ratio may differ from 1 by chance.
"""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.validation.ensemble import MatchedEnsemble
from cnm_dask.validation.inputs import conditions_among

# A case with less than this share of the record's energy is still, and counts as having this much.
# The ratio of two such remainders would be large and mean nothing.
_STILL_SHARE = 1e-3
# The share of faultless models that chance may put beyond the tolerance in any case.
_FALSE_ALARMS = 0.01


def condition_energies(
    training: Training, record: Trajectories, ensemble: MatchedEnsemble, points: Any
) -> dict[str, Any]:
    """Variables along `case`, or none without conditions. `record` has even steps."""
    from scipy.special import stdtrit

    is_condition = conditions_among(training)
    if not is_condition.any():
        return {}
    inputs, trajectories = _cases(training, is_condition)

    def energy_by_case(pieces: list[np.ndarray]) -> np.ndarray:
        cases = ([pieces[number] for number in numbers] for numbers in trajectories)
        return np.concatenate([stats.autocorrelation(case, 1) for case in cases])

    data_energy = energy_by_case(record.split(record.states))
    (model_energy,) = ensemble.summed(points, energy_by_case)
    still = _STILL_SHARE * float(training.pod["total_energy"])
    ratios = model_energy.clip(min=still) / data_energy.clip(min=still)
    members, cases = ratios.shape
    quantile = stdtrit(members - 1, 1 - _FALSE_ALARMS / (2 * cases))
    scatter = np.log(ratios).std(axis=0, ddof=1) * np.sqrt(1 + 1 / members)
    return {
        "case_input": (("case", "input"), inputs),
        "case_energy_data": ("case", data_energy),
        "case_energy_model": (("member", "case"), model_energy),
        "case_ratio": ("case", np.exp(np.log(ratios).mean(axis=0))),
        "case_tolerance": ("case", np.exp(quantile * scatter)),
    }


def about_their_conditions(training: Training, record: Trajectories) -> list[np.ndarray]:
    """The trajectories, each less the mean of its case, whose offset would hide their rhythm."""
    pieces = record.split(record.states)
    if not training.inputs or not (is_condition := conditions_among(training)).any():
        return pieces
    for numbers in _cases(training, is_condition)[1]:
        mean = np.concatenate([pieces[number] for number in numbers]).mean(axis=0)
        for number in numbers:
            pieces[number] = pieces[number] - mean
    return pieces


def case_in_words(measures: xr.Dataset, case: int) -> str:
    """Such as "speed = 3, angle = 10"."""
    values = measures["case_input"][case].dropna("input")
    return ", ".join(f"{value['input'].item()} = {value.item():.6g}" for value in values)


def _cases(training: Training, is_condition: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each case's inputs, with NaN for those that are no condition, and its trajectories."""
    firsts = np.array(
        [rows[0] for rows in training.labelled.split(training.inputs["value"].values)]
    )
    conditions, case = np.unique(firsts[:, is_condition], axis=0, return_inverse=True)
    inputs = np.full((len(conditions), len(is_condition)), np.nan)
    inputs[:, is_condition] = conditions
    return inputs, [np.flatnonzero(case == number) for number in range(len(conditions))]
