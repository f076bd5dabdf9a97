"""The warning that supposedly held-out snapshots were fitted.

`validation.skill.overlap` compares the two records. Here they are brought into the same terms:
their inner products with the leading stored modes, or with the centroids if no mode is stored.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import TERM
from cnm_dask.data.cycle import Cycle
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.inference.basis import centred_centroids
from cnm_dask.inference.projecting import Projection
from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.store.run import Run
from cnm_dask.validation.skill.overlap import COMPARED_MODES, fitted_share

log = logging.getLogger(__name__)

# The share comes in steps of a twentieth, and a single one may be chance or a shared boundary.
_MOST_FITTED_SHARE = 0.07


def warn_if_fitted(
    run: Run,
    training: Training,
    labelled: Trajectories,
    projection: Projection,
    coefficients: np.ndarray,
) -> None:
    """`coefficients` are those of the stored modes in the new snapshots."""
    fitted = training.record
    if coefficients.shape[1]:
        fitted = replace(fitted, states=fitted.states[:, : coefficients.shape[1]])
        new = replace(labelled, states=coefficients)
    else:  # no mode is stored
        fitted = replace(fitted, states=fitted.states @ training.centroids.T)
        new = replace(labelled, states=projection.products)
    if projection.times is not None:
        new = replace(new, elapsed=projection.times)
    # Times that begin at 0 may only count the steps of each source, as those of `dt=` do.
    times_are_known = (
        projection.times is not None
        and training.settings["dt"] is None
        and projection.snapshots.timeline.is_stamped
    )
    share = fitted_share(fitted, new, times_are_known, _removed_cycle(run) if run.cycle else None)
    if share > _MOST_FITTED_SHARE:
        log.warning(
            "About %.0f %% of these snapshots are in the record that the model was fitted to, or "
            "are nearly so, and the scores flatter it. Hold them out with `start=` and `stop=`.",
            100 * share,
        )


def _removed_cycle(run: Run) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives what the compared states lost at some times, as (time, state)."""
    basis = run.modes or centred_centroids(run)
    basis_dim = "mode" if run.modes else "cluster"
    basis = basis.isel({basis_dim: slice(COMPARED_MODES)})
    cycle = Cycle.of(run.cycle)
    amplitudes = np.zeros((len(cycle.terms), basis.sizes[basis_dim]))
    for name, fields in basis.items():
        factors = [_lazy(run.cycle[name], TERM), _lazy(fields, basis_dim)]
        if run.weights:
            factors.append(_lazy(run.weights[name]))
        products = xr.dot(*factors, dim=run.mean[name].dims).transpose(TERM, basis_dim)
        amplitudes += products.compute(scheduler=collection_scheduler()).values
    return lambda times: cycle.at(times) @ amplitudes


def _lazy(fields: xr.DataArray, stack_dim: str | None = None) -> xr.DataArray:
    """In their stored chunks, with zero at the masked points."""
    return xr.DataArray(as_chunked(fields.variable, stack_dim), dims=fields.dims).fillna(0)
