"""Passes over new snapshots in which each task sees all times of some points.

Scoring forecasts needs that view: persistence compares two times, and a gap must be filled from
what came before it alone. Here a missing value takes the last one that its trajectory had at that
point, or the model's mean if there was none yet. Errors count only at the values that were there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.plan import make_plan
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.schedulers import memory_per_task

# A panel is copied several times in float64. Narrower ones would mean more steps in Python.
_PANEL_VALUES = 1_000_000


@dataclass(frozen=True)
class _Panel:
    """Some unmasked points, scaled so that the plain inner product is the weighted one."""

    fluctuation: np.ndarray  # (snapshot, point), with the gaps filled from the past
    is_missing: np.ndarray  # (snapshot, point)
    basis: np.ndarray  # (field, point)


class PointSeries:
    """Sums over the points of `snapshots` less `mean`. Close it, as it may stage the snapshots.

    No basis that is passed to a method may have more than `most_fields` fields.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        mean: xr.Dataset,
        metric: xr.Dataset | None,
        most_fields: int,
        scratch: Location | None,
    ) -> None:
        fields_per_task = most_fields + 2  # with the mean and the metric
        plan = make_plan(snapshots, memory_per_task(), fields_per_task, route="gram")
        self.blocks = Blocks(snapshots, plan, scratch)
        self._mean = mean
        self._metric = metric

    def close(self) -> None:
        self.blocks.close()

    def products(self, basis: xr.Dataset) -> np.ndarray:
        """Of the filled snapshots with the basis fields, as (snapshot, field)."""
        return self._sum(_products, basis)

    def norms_and_coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """Each filled snapshot's squared norm, and the share of the energy at its known points."""
        squared_norms, known_energy, energy = self._sum(_norms_and_energies, None)
        coverage = np.divide(known_energy, energy, out=np.ones(len(energy)), where=energy > 0)
        return squared_norms, coverage

    def known_part(self, mode: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Over each snapshot's known points, its product with one mode, and that mode's own."""
        products, squared_norms = self._sum(_known_part, mode)
        return products, squared_norms

    def squared_changes(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The squared distance of each origin from its `targets`, over their known points."""
        return self._sum(_squared_changes, None, origins, targets)

    def squared_errors_at_gaps(
        self, basis: xr.Dataset | None, weights: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        """What filled values add to the errors of forecasts, as (origin, target).

        A forecast is `weights`, as (origin, target, field), times the basis.
        """
        return self._sum(_squared_errors_at_gaps, basis, weights, targets)

    def _sum(
        self, kernel: Callable[..., np.ndarray], basis: xr.Dataset | None, *arrays: np.ndarray
    ) -> np.ndarray:
        blocks = self.blocks
        graph = Graph()
        shared = [
            graph.hold("argument", blocks.constant(array, array.nbytes))
            for array in (blocks.snapshots.timeline.trajectory, *arrays)
        ]
        shares = []
        for number, field in enumerate(blocks.snapshots.fields):
            variables = [self._mean[field.name].variable, xr.Variable((), 1.0)]
            if self._metric is not None:
                variables[1] = self._metric[field.name].variable
            if basis is not None:
                variables.append(basis[field.name].variable)
            operands = [blocks.spatial_pieces(graph, number, variable) for variable in variables]
            for block in blocks.of_field(graph, number):
                mean, metric, *fields = (operand[block.index] for operand in operands)
                pieces = (block.values, mean, metric, fields[0] if fields else None)
                shares.append(graph.add("verify", _sum_over_panels, kernel, *pieces, *shared))
        return graph.run("Verification", [graph.reduce("sum", _add, shares)])[0]


def filled_from_past(fluctuation: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Each NaN in (snapshot, point) becomes the last value in its trajectory, or else zero."""
    rows = np.arange(len(fluctuation))[:, None]
    is_first = np.diff(trajectory, prepend=-1)[:, None] != 0
    # Looking back stops at a trajectory's first snapshot, whether or not it has a value.
    last_rows = np.maximum.accumulate(np.where(~np.isnan(fluctuation) | is_first, rows, 0))
    return np.nan_to_num(np.take_along_axis(fluctuation, last_rows, axis=0))


def _sum_over_panels(
    kernel: Callable[..., np.ndarray],
    block: np.ndarray,
    mean: np.ndarray,
    metric: np.ndarray,
    basis: np.ndarray | None,
    trajectory: np.ndarray,
    *arrays: np.ndarray,
) -> np.ndarray:
    table = as_table(block)
    scale = np.sqrt(np.broadcast_to(metric, mean.shape).ravel())
    mean = mean.ravel()
    basis = np.zeros((0, len(mean))) if basis is None else as_table(basis)
    unmasked = np.flatnonzero(~np.isnan(mean))
    n_panels = max(1, min(len(unmasked), len(unmasked) * len(table) // _PANEL_VALUES))
    total: Any = 0.0
    for columns in np.array_split(unmasked, n_panels):
        fluctuation = (table.take(columns, axis=1) - mean[columns]) * scale[columns]
        is_missing = np.isnan(fluctuation)
        if is_missing.any():
            fluctuation = filled_from_past(fluctuation, trajectory)
        panel = _Panel(fluctuation, is_missing, basis[:, columns] * scale[columns])
        total = total + kernel(panel, *arrays)
    return total


def _products(panel: _Panel) -> np.ndarray:
    return panel.fluctuation @ panel.basis.T


def _norms_and_energies(panel: _Panel) -> np.ndarray:
    squares = panel.fluctuation**2
    is_known = ~panel.is_missing
    energy = (squares * is_known).sum(axis=0) / is_known.sum(axis=0).clip(min=1)
    return np.array([squares.sum(axis=1), is_known @ energy, np.full(len(squares), energy.sum())])


def _known_part(panel: _Panel) -> np.ndarray:
    mode = panel.basis[0]
    is_known = ~panel.is_missing
    return np.array([(panel.fluctuation * is_known) @ mode, is_known @ mode**2])


def _squared_changes(panel: _Panel, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    has_gaps = panel.is_missing.any()
    squares = np.empty(targets.shape)
    for number, (origin, rows) in enumerate(zip(origins, targets, strict=True)):
        change = panel.fluctuation[rows] - panel.fluctuation[origin]
        if has_gaps:
            change[panel.is_missing[rows]] = 0.0
        squares[number] = np.einsum("ij,ij->i", change, change)
    return squares


def _squared_errors_at_gaps(panel: _Panel, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    with_gaps = panel.is_missing.any(axis=0)
    filled = panel.fluctuation[:, with_gaps]
    is_missing = panel.is_missing[:, with_gaps]
    # The weights may be those of the leading fields alone.
    basis = panel.basis[: weights.shape[2], with_gaps]
    squares = np.empty(targets.shape)
    for number, rows in enumerate(targets):
        errors = (weights[number] @ basis - filled[rows]) * is_missing[rows]
        squares[number] = np.einsum("ij,ij->i", errors, errors)
    return squares


def _add(*parts: np.ndarray) -> np.ndarray:
    return np.sum(parts, axis=0)
