"""The range check: whether the fields of a bounded variable are possible ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.pod.bound_maps import Bounds
from cnm_dask.pod.marginals import Marginals

VARIABLE = "bounded_variable"
_SIDES = ("lower", "upper")
# A bound that is only the lowest of 1,000 values is passed about this often by new data too.
_TOLERATED_OUTSIDE = 0.001
# Of the mean's distance from its bound, and of the share at a bound. Cutting rain at zero misses
# the first by about twice as much, and the second by far more.
_TOLERATED_MEAN = 0.05
_TOLERATED_SHARE = 0.03
# A miss also counts only beyond this many standard errors, as the simulations are a sample.
_STANDARD_ERRORS = 3


def range_measures(record: Marginals, members: Iterable[np.ndarray], bounds: Bounds) -> xr.Dataset:
    """The record beside simulated `members`, each (time, point), at bounded points that vary."""
    floor, ceiling = bounds.at_points(record)
    varies = record.low.min(axis=0) < record.high.max(axis=0)
    is_bounded = varies & (np.isfinite(floor) | np.isfinite(ceiling))
    # CNMc's prediction may rest on cases in which no point shows the bound.
    points = is_bounded if is_bounded.any() else varies
    weights = record.duration[:, points] / record.duration[:, points].sum()
    at_lower = record.share_low * (record.low <= bounds.lower)
    at_upper = record.share_high * (record.high >= bounds.upper)
    recorded = [(weights * array[:, points]).sum() for array in (record.mean, at_lower, at_upper)]

    simulated = np.array([_mean_and_shares(values[:, points], bounds) for values in members])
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
        {"side": list(_SIDES)},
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


def ranges_of(validation: xr.Dataset) -> list["Range"]:
    """One for each variable that was found to be bounded."""
    if VARIABLE not in validation.dims:
        return []
    names = validation[VARIABLE].values
    return [Range(str(name), validation.sel({VARIABLE: name})) for name in names]


@dataclass(frozen=True)
class Range:
    """The measures of one bounded variable, and what they say."""

    name: str
    measures: xr.Dataset

    @property
    def bounds(self) -> dict[str, float]:
        """The `lower` one, the `upper` one, or both."""
        sides = zip(_SIDES, self.measures["range_bound"].values.tolist(), strict=True)
        return {side: bound for side, bound in sides if np.isfinite(bound)}

    @property
    def in_words(self) -> str:
        """Such as "rain at least 0"."""
        bounds = self.bounds
        if "upper" not in bounds:
            return f"{self.name} at least {bounds['lower']:.6g}"
        if "lower" not in bounds:
            return f"{self.name} at most {bounds['upper']:.6g}"
        return f"{self.name} from {bounds['lower']:.6g} to {bounds['upper']:.6g}"

    @property
    def figure(self) -> str:
        return (
            f"{self._value('outside'):.1%} of {self.name} out of bounds, "
            f"{self._value('share_model').sum():.0%} at a bound against "
            f"{self._value('share_data').sum():.0%}, "
            f"mean {self._value('mean_model'):.4g} against {self._value('mean_data'):.4g}"
        )

    @property
    def excess(self) -> float:
        """The worst of the three faults, each over what is tolerated."""
        distance = np.abs(self._value("bound") - self._value("mean_data")).min()
        faults = [
            self._value("outside") / _TOLERATED_OUTSIDE,
            self._miss("mean", _TOLERATED_MEAN * distance),
            self._miss("share", _TOLERATED_SHARE).max(),
        ]
        return float(np.max(faults))

    def _miss(self, measure: str, tolerated: float) -> np.ndarray:
        gap = np.abs(self._value(f"{measure}_model") - self._value(f"{measure}_data"))
        by_chance = _STANDARD_ERRORS * self._value(f"{measure}_standard_error")
        return gap / np.maximum(tolerated, by_chance)

    def _value(self, measure: str) -> np.ndarray:
        return self.measures[f"range_{measure}"].values
