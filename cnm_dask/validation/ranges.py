"""The range check: whether the fields of a bounded variable are possible ones."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from cnm_dask.pod.bound_maps import Bounds
from cnm_dask.pod.marginals import Marginals
from cnm_dask.validation.verdict import Check

VARIABLE = "bounded_variable"
# A bound that is only the lowest of 1,000 values is passed about this often by new data too.
_TOLERATED_OUTSIDE = 0.001
# Of the mean's distance from its bound, and of the share at a bound. Cutting rain at zero misses
# both by several times as much.
_TOLERATED_MEAN = 0.05
_TOLERATED_SHARE = 0.03
# A miss also counts only beyond this many standard errors, as the simulations are a sample.
_STANDARD_ERRORS = 3


def range_measures(record: Marginals, members: Iterable[np.ndarray], bounds: Bounds) -> xr.Dataset:
    """The record beside simulated `members`, each (time, point), over the points that vary."""
    varies = record.low.min(axis=0) < record.high.max(axis=0)
    weights = record.duration[:, varies] / record.duration[:, varies].sum()
    at_lower = record.share_low * (record.low <= bounds.lower)
    at_upper = record.share_high * (record.high >= bounds.upper)
    recorded = [(weights * array[:, varies]).sum() for array in (record.mean, at_lower, at_upper)]

    simulated = np.array([_mean_and_shares(values[:, varies], bounds) for values in members])
    model = simulated.mean(axis=0)
    # The maps were calibrated on a sample as large as this one, which doubles the variance.
    error = simulated.std(axis=0, ddof=1) * np.sqrt(2 / len(simulated))
    return xr.Dataset(
        {
            "range_bound": ("side", [bounds.lower, bounds.upper]),
            "range_mean_data": recorded[0],
            "range_mean_model": model[0],
            "range_mean_standard_error": error[0],
            "range_share_data": ("side", recorded[1:]),
            "range_share_model": ("side", model[1:3]),
            "range_share_standard_error": ("side", error[1:3]),
            "range_outside": model[3],
        },
        {"side": ["lower", "upper"]},
    )


def _mean_and_shares(values: np.ndarray, bounds: Bounds) -> list[float]:
    """The mean, and the shares at the lower bound, at the upper one, and outside them."""
    above_lower = values - bounds.lower
    below_upper = bounds.upper - values
    return [
        values.mean(),
        np.mean(np.abs(above_lower) <= bounds.tolerance),
        np.mean(np.abs(below_upper) <= bounds.tolerance),
        np.mean(np.minimum(above_lower, below_upper) < -bounds.tolerance),
    ]


def with_ranges(validation: xr.Dataset, measures: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """`/validation` with the measures of each bounded variable."""
    joined = xr.concat(list(measures.values()), VARIABLE, data_vars="all")
    return validation.assign(joined.assign_coords({VARIABLE: list(measures)}))


def ranges_in_words(validation: xr.Dataset) -> list[str]:
    """Such as "rain at least 0", for each variable that was found to be bounded."""
    return [_in_words(name, measures) for name, measures in _by_variable(validation).items()]


def range_checks(validation: xr.Dataset, is_mapped: bool) -> list[Check]:
    """One for the bounded variable that fares worst, or none if no variable is bounded."""
    cure = "a longer record may help" if is_mapped else "fit with `bounds='auto'`"
    checks = [_check(name, measures, cure) for name, measures in _by_variable(validation).items()]
    return [max(checks, key=lambda check: check.excess)] if checks else []


def _by_variable(validation: xr.Dataset) -> dict[str, xr.Dataset]:
    names = validation[VARIABLE].values if VARIABLE in validation.dims else []
    return {str(name): validation.sel({VARIABLE: name}) for name in names}


def _in_words(name: str, measures: xr.Dataset) -> str:
    lower, upper = measures["range_bound"].values
    if np.isinf(upper):
        return f"{name} at least {lower:.6g}"
    if np.isinf(lower):
        return f"{name} at most {upper:.6g}"
    return f"{name} from {lower:.6g} to {upper:.6g}"


def _check(name: str, measures: xr.Dataset, cure: str) -> Check:
    outside = float(measures["range_outside"])
    mean_data = float(measures["range_mean_data"])
    mean_model = float(measures["range_mean_model"])
    share_data = measures["range_share_data"].values
    share_model = measures["range_share_model"].values

    distance = np.abs(measures["range_bound"].values - mean_data).min()
    mean_noise = _STANDARD_ERRORS * float(measures["range_mean_standard_error"])
    share_noise = _STANDARD_ERRORS * measures["range_share_standard_error"].values
    excess = max(
        outside / _TOLERATED_OUTSIDE,
        abs(mean_model - mean_data) / max(_TOLERATED_MEAN * distance, mean_noise),
        np.max(np.abs(share_model - share_data) / np.maximum(_TOLERATED_SHARE, share_noise)),
    )
    figure = (
        f"{outside:.1%} of {name} out of bounds, {share_model.sum():.0%} at a bound against "
        f"{share_data.sum():.0%}, mean {mean_model:.4g} against {mean_data:.4g}"
    )
    complaint = (
        f"The record has {_in_words(name, measures)}, and simulated fields miss that range "
        f"({figure}); {cure}."
    )
    question = "Does a bounded variable keep its range?"
    return Check("Range", question, figure, float(excess), complaint)
