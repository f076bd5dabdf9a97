"""Whether a record's inputs can show their effects: they must vary, apart, and in open loop."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.input_rows import is_condition
from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.excitation import is_periodic
from cnm_dask.dynamics.interface import Training
from cnm_dask.validation.feedback import feedback_shares

# An input whose range is this share of its size is constant but for rounding.
_CONSTANT_RANGE = 1e-12
# An input may repeat another so many steps later, but at most a tenth of the record later.
_LONGEST_DELAY = 32
_ROWS_PER_DELAY = 10
# Enough to know a correlation to a hundredth.
_COMPARED_ROWS = 20_000
# More names would bury the sentence in which they stand.
_MOST_NAMES = 6


def input_measures(training: Training) -> dict[str, Any]:
    """Variables along `input`. A measure is NaN for an input to which it does not apply."""
    values = training.inputs["value"].values
    varies = _varies(values)
    are_conditions = conditions_among(training)
    shared = np.full(len(varies), np.nan)
    feedback = np.full(len(varies), np.nan)
    if varies.any():
        shared[varies] = _shared_variance(values[:, varies], training.record.trajectory)
    if (varies & ~are_conditions).any():
        # The other inputs take part, since the state would else seem to know what they tell.
        feedback[varies] = feedback_shares(training.record, values[:, varies])
        feedback[are_conditions] = np.nan
    return {
        "input": training.inputs["input"].values,
        "input_varies": ("input", varies),
        "input_is_condition": ("input", are_conditions),
        "input_is_periodic": ("input", varies & ~are_conditions & is_periodic(values)),
        "input_shared": ("input", shared),
        "input_feedback": ("input", feedback),
    }


def conditions_among(training: Training) -> np.ndarray:
    """A mask of the inputs that are constant within each trajectory, and differ between them."""
    values = training.inputs["value"].values
    return _varies(values) & is_condition(values, training.labelled.trajectory)


def names_where(mask: xr.DataArray) -> str:
    """The marked inputs as they read in a sentence, or nothing."""
    names = [str(name) for name in mask["input"].values[mask.values]]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _varies(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) > _CONSTANT_RANGE * np.abs(values).max(axis=0)


def _shared_variance(values: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """The share of each input's variance that all others tell at once, or one with a delay."""
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    correlations = values.T @ values / len(values)
    shares = np.zeros(len(correlations))
    for number, row in enumerate(correlations):
        others = np.arange(len(row)) != number
        among_others = correlations[np.ix_(others, others)]
        shares[number] = row[others] @ np.linalg.lstsq(among_others, row[others], rcond=None)[0]

    for delay in range(1, 1 + min(_LONGEST_DELAY, len(values) // _ROWS_PER_DELAY)):
        rows = np.flatnonzero(trajectory[delay:] == trajectory[:-delay])
        if 2 * len(rows) < len(values):
            break
        rows = thinned(rows, _COMPARED_ROWS)
        with np.errstate(divide="ignore", invalid="ignore"):
            both = np.corrcoef(values[rows], values[rows + delay], rowvar=False)
        squares = np.nan_to_num(both[: len(shares), len(shares) :]) ** 2
        np.fill_diagonal(squares, 0)
        shares = np.max([shares, squares.max(axis=0), squares.max(axis=1)], axis=0)
    return shares.clip(0, 1)
