"""All that is learned about one set of sensors, and its place in the group `/sensors/NAME`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.cycle import Cycle
from cnm_dask.sensing.ensemble import FilterDesign
from cnm_dask.sensing.history import Autoregression
from cnm_dask.sensing.readout import Readout
from cnm_dask.sensing.screening import Scaling
from cnm_dask.sensing.stored import as_variables, from_variables, stored
from cnm_dask.sensing.unrest import Unrest

# The coefficients, and the variance of the error in each.
Estimate = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Blend:
    """A weighted mean of a regression's estimate and another one.

    Its variance is the like mean of their two variances. Each is first scaled so that its usual
    size becomes the blend's held-out one, and the less so the nearer it is to the mode's energy.
    """

    weight: float = stored()  # of the other one
    usual_variance: np.ndarray = stored("state_mode")  # of the other one, which may have fewer
    covariance: np.ndarray = stored("mode", "other_mode")

    def __call__(
        self, readout: Readout, regressed: Estimate, other: Estimate, energy: np.ndarray
    ) -> Estimate:
        modes = len(self.usual_variance)
        mean = regressed[0].copy()
        mean[:modes] += self.weight * (other[0] - mean[:modes])
        variance = self._scaled(regressed[1], readout.variance, energy)
        of_other = self._scaled(other[1], self.usual_variance, energy[:modes])
        variance[:modes] += self.weight * (of_other - variance[:modes])
        return mean, variance

    def _scaled(self, variance: np.ndarray, usual: np.ndarray, energy: np.ndarray) -> np.ndarray:
        factor = self.covariance.diagonal()[: len(usual)] / usual
        ignorance = np.maximum(variance - usual, 0) / np.maximum(
            np.maximum(energy, variance), usual
        )
        return variance * (factor + (1 - factor) * ignorance)


@dataclass(frozen=True, eq=False)
class SensorModel:
    step: float  # between readings, on the record's clock
    cycle: Cycle  # whose terms the readings lose
    scaling: Scaling
    autoregression: Autoregression
    unrest: Unrest
    causal: Readout
    smooth: Readout
    energy: np.ndarray  # of each mode: the variance of an estimate that knows nothing
    # These three are there if an ensemble filter has earned its place.
    filter: FilterDesign | None = None
    causal_blend: Blend | None = None  # of the causal regression and the filter
    smooth_blend: Blend | None = None  # of the smooth regression and the filter

    def covariance(self, smooth: bool) -> np.ndarray:
        """That of the coefficients' held-out errors, with no reading missing."""
        if smooth:
            return (self.smooth_blend or self.smooth).covariance
        return (self.causal_blend or self.causal).covariance

    def to_dataset(self) -> xr.Dataset:
        variables = {"energy": xr.Variable("mode", self.energy)}
        variables |= as_variables(self.scaling, "reading_")
        variables |= as_variables(self.autoregression, "history_")
        variables |= as_variables(self.unrest, "unrest_")
        variables |= self.causal.variables("causal_") | self.smooth.variables("smooth_")
        for name in _OPTIONAL:
            if part := getattr(self, name):
                variables |= as_variables(part, f"{name}_")
        return xr.Dataset(variables, attrs={"step": self.step, **self.cycle.attrs})

    @classmethod
    def from_dataset(cls, group: xr.Dataset) -> Self:
        optional = {
            name: from_variables(kind, group, f"{name}_")
            for name, kind in _OPTIONAL.items()
            if any(str(variable).startswith(f"{name}_") for variable in group)
        }
        return cls(
            step=group.attrs["step"],
            cycle=Cycle.of(group),
            scaling=from_variables(Scaling, group, "reading_"),
            autoregression=from_variables(Autoregression, group, "history_"),
            unrest=from_variables(Unrest, group, "unrest_"),
            causal=Readout.from_group(group, "causal_"),
            smooth=Readout.from_group(group, "smooth_"),
            energy=group["energy"].values,
            **optional,
        )


_OPTIONAL: dict[str, Any] = {"filter": FilterDesign, "causal_blend": Blend, "smooth_blend": Blend}
