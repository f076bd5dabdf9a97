"""What a state costs.

Its *outputs* are its coefficients, or the fluctuation of one signal. The cost is their squared
distance from a *reference*, or for a signal that is to be lowered the plain difference. References
are a sum of the terms of any removed cycle, since a steady target is not steady as an anomaly.
"""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import TERM
from cnm_dask.data.cycle import Cycle
from cnm_dask.errors import InputError, require_size
from cnm_dask.fitting.component import component_among
from cnm_dask.inference.feedback.fields import Grids, cycle_of
from cnm_dask.inference.sensors import unresolved_energy
from cnm_dask.pod.projection import as_chunked, gram_matrix
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# The controller cannot see a signal well if the stored modes hold less of its variance than this.
_LEAST_HELD_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Goal:
    text: str  # as it reads after "to"
    cycle: Cycle
    amplitudes: np.ndarray  # of the references, as (term, output)
    # The mean cost of what lies outside the stored modes is a quadratic form in the terms.
    left_out: np.ndarray
    readout: np.ndarray | None = None  # the signal's value in each mode
    is_lowered: bool = False

    @classmethod
    def of_field(cls, run: Run, target: Any) -> Self:
        """Without a target, it is the field without any fluctuation."""
        cycle = cycle_of(run)
        terms = len(cycle.terms)
        amplitudes = np.zeros((terms, run.stored_modes))
        left_out = np.zeros((terms, terms))
        if target is not None:
            fields = _gaps_and_modes(run, target)
            gram = gram_matrix(fields, run.weights or None, "mode")
            amplitudes = gram[:terms, terms:]
            left_out = gram[:terms, :terms] - amplitudes @ amplitudes.T
        left_out[0, 0] += unresolved_energy(run, run.stored_modes)
        text = "hold the field at " + ("its mean" if target is None else "the target")
        return cls(text, cycle, amplitudes, left_out)

    @classmethod
    def of_signal(cls, run: Run, component: str, target: Any) -> Self:
        """Without a target, it is lowered."""
        if getattr(target, "ndim", None) == 0:
            target = np.asarray(target).item()
        if target is not None:
            require_size("With `component=`, the `target=`", target)
        cycle = cycle_of(run)
        name, readout, levels, unseen = _signal(run, component, len(cycle.terms))
        left_out = np.zeros((len(levels), len(levels)))
        if target is None:
            return cls(f"lower {name}", cycle, -levels[:, None], left_out, readout, True)
        levels[0] -= target
        left_out[0, 0] = unseen
        return cls(f"hold {name} at {target:g}", cycle, -levels[:, None], left_out, readout)

    def references(self, times: np.ndarray) -> np.ndarray:
        return self.cycle.at(times) @ self.amplitudes

    def costs(self, path: np.ndarray, references: np.ndarray) -> np.ndarray:
        """Of each state, within the stored modes."""
        gaps = self.outputs(path) - references
        return gaps[:, 0] if self.is_lowered else (gaps**2).sum(axis=1)

    def whole_costs(self, path: np.ndarray, times: np.ndarray) -> np.ndarray:
        terms = self.cycle.at(times)
        return self.costs(path, self.references(times)) + (terms @ self.left_out * terms).sum(
            axis=1
        )

    def pulls(self, path: np.ndarray, references: np.ndarray) -> np.ndarray:
        """The slope of each state's cost by its outputs."""
        if self.is_lowered:
            return np.ones(references.shape)
        return 2 * (self.outputs(path) - references)

    def outputs(self, path: np.ndarray) -> np.ndarray:
        return path if self.readout is None else path @ self.readout[:, None]

    def output_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """From those of the leading modes, (step, mode, change)."""
        return slopes if self.readout is None else self.readout[None, : slopes.shape[1]] @ slopes


def _gaps_and_modes(run: Run, target: Any) -> xr.Dataset:
    """Lazily along `mode`: the target's fluctuation in each term of the cycle, and the modes."""
    names = list(run.source["fields"])
    arrays = Grids.of(run).arrays(target, "The `target=`", spread=True)
    fields = xr.Dataset()
    for name, values in zip(names, arrays, strict=True):
        mean = run.mean[name].variable
        is_missing = ~np.isfinite(values)
        if is_missing.any() and (is_missing & mean.notnull().values).any():
            raise InputError(
                "The `target=` is NaN or infinite at points that the record has. Give a value for "
                "each."
            )
        require_size("target", np.abs(np.where(is_missing, 0.0, values)).max().item())
        gaps = (values - as_chunked(mean))[None]
        if run.cycle:
            cycle = as_chunked(run.cycle[name].variable, TERM)
            gaps = np.concatenate([gaps - cycle[:1], -cycle[1:]])
        modes = run.modes[name].variable
        fields[name] = modes.dims, np.concatenate([gaps, as_chunked(modes, "mode")])
    return fields


def _signal(run: Run, text: str, terms: int) -> tuple[str, np.ndarray, np.ndarray, float]:
    """Its name, its value in each mode and each term, and the variance that the modes leave out.

    That variance is known only for a variable that is a single number, and is not scaled by point.
    """
    fields = run.source["fields"]
    shapes = {field["source_name"]: tuple(field["shape"]) for field in fields.values()}
    component = component_among(text, shapes)
    levels = np.zeros(terms)
    if component.field is None:
        if component.index[0] >= run.stored_modes:
            raise InputError(f"{component.name} is not among the stored modes. Raise `n_modes=`.")
        return component.name, np.eye(run.stored_modes)[component.index[0]], levels, 0.0

    variable = list(fields)[component.field]

    def value_in(group: xr.Dataset) -> np.ndarray:
        return group[variable].variable[..., *component.index].values

    readout = value_in(run.modes)
    if np.isnan(readout).any():
        raise InputError(f"The component {component.name} is masked. Choose another.")
    levels += value_in(run.cycle) if run.cycle else 0.0
    levels[0] += value_in(run.mean)
    held = run.pod["energy"].values[: len(readout)] @ readout**2
    is_known = run.mean[variable].size == 1 and run.settings["scale"] != "point"
    variance = run.pod.attrs["variances"][variable] if is_known else held
    if held < _LEAST_HELD_SHARE * variance:
        log.warning(
            "The stored modes hold only %.0f %% of the variance of %s, and the controller sees no "
            "more of it. Fit with a larger `n_modes=`, or with `scale='variable'`.",
            100 * held / variance,
            component.name,
        )
    return component.name, readout, levels, max(0.0, variance - held)
