"""From a window of readings to the state, and to the variance of its error in each mode.

With the filled window x and the covariance P of its missing entries,

    a = A x + b + s k(x),        var a = (1 - l) m(x) v + l (v + g) + diag(A P A^T) .

A is the linear regression and k its correction by kernels. v is the held-out variance with nothing
missing, of which the kernels have taken off g, and m is the factor on it near x. Kernels need to
know where the window lies, so their share s falls, and the lost part l of their gain rises, with
the window's uncertainty u in their own metric. Both curves are measured on held-out readings from
which some are hidden.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from cnm_dask.sensing.history import History
from cnm_dask.sensing.kernel import Kernels
from cnm_dask.sensing.stored import as_variables, from_variables, stored


@dataclass(frozen=True, eq=False)
class Correction:
    kernels: Kernels
    gain: np.ndarray = stored("mode")  # g
    error_size: np.ndarray = stored("centre")  # m
    blur: np.ndarray = stored("knot")  # u, ascending
    share: np.ndarray = stored("knot")  # s
    lost: np.ndarray = stored("knot")  # l


@dataclass(frozen=True, eq=False)
class Readout:
    """It gives the state `lead` steps before the window's newest reading."""

    lead: int = stored()
    length: int = stored()  # of the window, in steps
    centre: np.ndarray = stored("entry")  # what x is counted from
    matrix: np.ndarray = stored("entry", "mode")  # A
    constant: np.ndarray = stored("mode")  # b
    covariance: np.ndarray = stored("mode", "other_mode")  # whose diagonal is v
    # The variance of A x. No gap costs more, whatever an autoregression near a unit root says.
    explained: np.ndarray = stored("mode")
    correction: Correction | None = None

    def __call__(self, history: History, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`noise` is the variance of what each sensor has beyond its learned noise."""
        window = history.window[: len(self.centre)] - self.centre
        mean = window @ self.matrix + self.constant
        variance = self.variance + noise @ self.noise_gain[: len(noise)]
        has_gaps = len(history.uncertain) > 0
        if has_gaps:
            variance += np.minimum(history.variance_of(self.matrix), self.explained)
        if correction := self.correction:
            change, nearest = correction.kernels(window)
            share = 1.0
            lost = 0.0
            if has_gaps:
                blur = history.blur(correction.kernels.metric)
                share = np.interp(blur, correction.blur, correction.share)
                lost = np.interp(blur, correction.blur, correction.lost)
            mean += share * change
            variance += (1 - lost) * (correction.error_size[nearest] - 1) * self.variance
            variance += lost * correction.gain
        return mean, variance

    @cached_property
    def variance(self) -> np.ndarray:
        return np.diag(self.covariance)

    @cached_property
    def noise_gain(self) -> np.ndarray:
        """The variance in each mode that white noise of variance 1 on each channel causes."""
        return (self.matrix**2).reshape(self.length, -1, self.matrix.shape[1]).sum(axis=0)

    def variables(self, prefix: str) -> dict[str, xr.Variable]:
        variables = as_variables(self, prefix)
        if self.correction:
            variables |= as_variables(self.correction, f"{prefix}kernel_")
            variables |= as_variables(self.correction.kernels, f"{prefix}kernel_")
        return variables

    @classmethod
    def from_group(cls, group: xr.Dataset, prefix: str) -> Self:
        correction = None
        if f"{prefix}kernel_centres" in group:
            kernels = from_variables(Kernels, group, f"{prefix}kernel_")
            correction = from_variables(Correction, group, f"{prefix}kernel_", kernels=kernels)
        return from_variables(cls, group, prefix, correction=correction)
