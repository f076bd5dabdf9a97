"""What the inputs may do, and what they cost.

An input is *steered* if it acts and its bounds leave it room. Any other stays at *rest*, where all
are without control: at the value nearest to 0 within its bounds.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from cnm_dask.data.input_labels import in_column_order
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.inference.feedback.fields import as_floats
from cnm_dask.inference.given_inputs import (
    columns_by_variable,
    condition_names,
    input_names,
    warn_beyond_range,
)
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Actuators:
    """Each array has a value for each input, in the user's units."""

    names: list[str]
    columns: dict[str, list[str]]  # the names that each key of a mapping stands for
    low: np.ndarray  # these two are equal for an input that is not steered
    high: np.ndarray
    penalty: np.ndarray
    spread: np.ndarray  # in the record

    @classmethod
    def of(cls, run: Run, penalty: Any, bounds: Any) -> Self:
        names = input_names(run)
        recorded = run.inputs["value"].values
        low, high = _bounds(run, bounds).T
        warn_beyond_range(run, np.array([low, high]), "The bounds")
        is_idle = ~run.validation["input_acts"].values.astype(bool) & (low < high)
        usual = np.where(np.ptp(recorded, axis=0) > 0, 0.0, recorded[0])
        rest = usual.clip(low, high)
        for name, value in zip(np.array(names)[is_idle], rest[is_idle], strict=True):
            log.warning(
                "The model knows no effect of the input %s, so it stays at %g.", name, value
            )
        low, high = np.where(is_idle, rest, [low, high])
        penalties = _penalties(run, penalty) * (low < high)
        return cls(names, columns_by_variable(run), low, high, penalties, recorded.std(axis=0))

    @property
    def is_steered(self) -> np.ndarray:
        return self.low < self.high

    @property
    def rest(self) -> np.ndarray:
        return self.clipped(np.zeros(len(self.names)))

    def clipped(self, inputs: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(inputs, self.low), self.high)

    def applied(self, given: Any, chosen: np.ndarray) -> np.ndarray:
        """What really acted. The `chosen` inputs stand in for what is not given, or is NaN."""
        if given is None:
            return chosen
        inputs = chosen.copy()
        parts = [(self.names, given)]
        if isinstance(given, Mapping):
            for key in given:
                require_one_of("input", key, self.columns)
            parts = [(self.columns[key], entry) for key, entry in given.items()]
        for names, entry in parts:
            values = as_floats(in_column_order(entry, names, "`applied=`"), "`applied=`").ravel()
            if len(values) not in (1, len(names)):
                raise InputError(f"`applied=` needs a value for each of {', '.join(names)}.")
            inputs[[self.names.index(name) for name in names]] = values
        return np.where(np.isfinite(inputs), inputs, chosen)

    def costs(self, inputs: np.ndarray) -> np.ndarray:
        """Of each row."""
        return inputs**2 @ self.penalty


def _bounds(run: Run, bounds: Any) -> np.ndarray:
    """(input, 2). What is not given is the recorded range."""
    names = input_names(run)
    recorded = run.inputs["value"].values
    ranges = np.column_stack([recorded.min(axis=0), recorded.max(axis=0)])
    form = f"a pair (low, high), a pair for each of {', '.join(names)}, or a mapping to pairs"
    if isinstance(bounds, pd.Series) and set(bounds.index) <= set(columns_by_variable(run)):
        bounds = dict(bounds.items())
    if bounds is not None and not isinstance(bounds, Mapping):
        if getattr(bounds, "ndim", 0) == 2:
            bounds = in_column_order(bounds, names, "`bounds=`")
        bounds = _numbers("bounds", bounds, form, [(2,), ranges.shape])
    pairs = _by_input(run, "bounds", {} if bounds is None else bounds, ranges, form)
    for name, (low, high) in zip(names, pairs, strict=True):
        if low > high or low == np.inf or high == -np.inf:
            raise InputError(
                f"The `bounds=` of {name} are reversed or empty: ({low:g}, {high:g}). Give the "
                "lower one first."
            )

    if isinstance(bounds, Mapping):
        named = [name for key in bounds for name in columns_by_variable(run)[key]]
    else:
        named = names if np.size(bounds) == pairs.size else []
    for name in condition_names(run):
        least, most = ranges[names.index(name)]
        if least < most and name not in named:
            raise InputError(
                f"The input {name} is a condition, which never changed during a recorded run. Give "
                f"its value in the plant, as in `bounds={{{name!r}: {least:g}}}`, or a pair to "
                "have it steered."
            )
        if least < most and np.ptp(pairs[names.index(name)]):
            log.warning(
                "The condition %s is steered, but the model has never seen it change.", name
            )
    return pairs


def _penalties(run: Run, penalty: Any) -> np.ndarray:
    names = input_names(run)
    form = f"a number of at least 0, one for each of {', '.join(names)}, or a mapping to numbers"
    penalty = in_column_order(penalty, names, "`penalty=`")
    penalties = _by_input(run, "penalty", penalty, np.zeros(len(names)), form)
    if not ((penalties >= 0) & (penalties < np.inf)).all():
        raise InputError(f"`penalty=` must be {form}, not {penalty!r}.")
    return penalties


def _by_input(run: Run, argument: str, given: Any, defaults: np.ndarray, form: str) -> np.ndarray:
    """An entry for each input, from one for all, one for each, or a mapping from some names."""
    entries = defaults.astype(float)
    shapes = [(), entries.shape[1:]]
    if not isinstance(given, Mapping):
        entries[:] = _numbers(argument, given, form, [*shapes, entries.shape])
        return entries
    columns = columns_by_variable(run)
    for key, entry in given.items():
        require_one_of("input", key, columns)
        entries[np.isin(input_names(run), columns[key])] = _numbers(argument, entry, form, shapes)
    return entries


def _numbers(argument: str, given: Any, form: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in shapes or np.isnan(values).any():
        raise InputError(f"`{argument}=` must be {form}, not {given!r}.")
    return values
