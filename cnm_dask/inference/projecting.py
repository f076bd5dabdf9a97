"""From new snapshots to coefficients and clusters, in one pass over them.

With the fluctuation x about the model's mean, the nearest centroid c is that of the least

    |x - c|^2 = |x|^2 - 2 (x, c) + |c|^2 .

So a pass need only give |x|^2, and the inner products of x with the modes or with the centroids.

A store may lack some of the modes. The centroid fields, of which a network's forecast is made, then
take their place. A model that could still reach its source does the same, so that it gives what it
will give after loading.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.kmeans import misfits
from cnm_dask.data.anomalies import Anomalies
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.inference.basis import ROUNDING, centred_centroids, is_lossless
from cnm_dask.inference.masked_points import MaskedPoints
from cnm_dask.inference.new_snapshots import new_snapshots, record_times
from cnm_dask.pod.bad_values import DropoutError
from cnm_dask.pod.dropouts import interpolation_notice
from cnm_dask.pod.projection import InnerProducts, gram_matrix, inner_products
from cnm_dask.runtime.paths import Location
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# New snapshots of the same system may well lie a little beyond the record's farthest one.
MOST_REMOTENESS = 1.5
# A projection may serve `skill` or another method, so what it says of gaps must hold for all.
_GAPS_NOTICE = (
    "They are interpolated, except in `skill`, which holds the last value before a gap and scores "
    "only known values."
)


@dataclass(frozen=True)
class Projection:
    """Where new snapshots lie, as fluctuations about the model's mean. A row is a snapshot."""

    snapshots: Snapshots
    labels: np.ndarray
    products: np.ndarray  # with each centroid, or for local dynamics each stored mode
    squared_norms: np.ndarray
    misfits: np.ndarray  # squared distances from the nearest centroid
    centroid_gram: np.ndarray  # the centroids' inner products with each other
    times: np.ndarray | None  # on the record's clock, if they can be told
    has_gaps: bool  # whether missing values were filled in
    scratch: Location | None  # for further passes over the snapshots

    @property
    def inputs(self) -> np.ndarray | None:
        """What acted up to each snapshot, as (time, input), if they were opened with inputs."""
        return None if self.snapshots.inputs is None else self.snapshots.inputs.values


def transform(
    run: Run, modes: xr.Dataset, data: Any, scratch: Location | None, own_cycle: bool = False
) -> xr.DataArray:
    """The coefficients of `modes` in any source, with its times."""
    snapshots = new_snapshots(run, data, own_cycle=own_cycle)
    coefficients = coefficients_of(run, snapshots, modes, scratch)
    coords = snapshots.timeline.coords() | {"mode": modes["mode"].variable}
    return xr.DataArray(coefficients, coords, ("time", "mode"), name="coefficients")


def coefficients_of(
    run: Run, snapshots: Snapshots, modes: xr.Dataset, scratch: Location | None = None
) -> np.ndarray:
    return _inner_products(run, snapshots, modes, "mode", scratch).with_basis


@interpolation_notice(_GAPS_NOTICE)
def project(
    run: Run, modes: Callable[[int], xr.Dataset], snapshots: Snapshots, scratch: Location | None
) -> Projection:
    """Onto the centroids. `modes(n)` gives at least the leading n modes."""
    centroids = run.clusters["centroid"].values
    rank = centroids.shape[1]
    gram = centroids @ centroids.T
    if run.stored_modes >= rank:
        on_modes = _inner_products(run, snapshots, modes(rank), "mode", scratch)
        products = replace(on_modes, with_basis=on_modes.with_basis @ centroids.T)
    else:
        fields = centred_centroids(run)
        products = _inner_products(run, snapshots, fields, "cluster", scratch)
        if not is_lossless(run):
            # A centroid field is a mean of whole snapshots, with what the POD has cut off.
            gram = gram_matrix(fields, run.weights or None, "cluster")
    return _classified(run, snapshots, products, products.with_basis, gram, scratch)


@interpolation_notice(_GAPS_NOTICE)
def project_on_stored_modes(run: Run, snapshots: Snapshots, scratch: Location | None) -> Projection:
    """Onto the stored modes, which alone then decide the nearest centroid."""
    products = _inner_products(run, snapshots, run.modes, "mode", scratch)
    centroids = run.clusters["centroid"].values[:, : run.stored_modes]
    with_centroids = products.with_basis @ centroids.T
    return _classified(run, snapshots, products, with_centroids, centroids @ centroids.T, scratch)


def remoteness(run: Run, fitted: np.ndarray, projection: Projection, rows: slice) -> float:
    """The largest distance from a centroid, over that of the `fitted` states. Warns if far."""
    centroids = run.clusters["centroid"].values
    farthest_fitted = misfits(fitted, centroids, run.clusters["label"].values).max()
    total_energy = float(run.pod["total_energy"])
    cut_energy = max(total_energy - float(run.pod["energy"].sum()), ROUNDING * total_energy)
    ratio = float(np.sqrt(projection.misfits[rows].max() / (farthest_fitted + cut_energy)))
    if ratio > MOST_REMOTENESS:
        log.warning(
            "These snapshots lie up to %.1f times as far from any centroid as the record ever did. "
            "The model has not seen such states, so do not trust its forecast.",
            ratio,
        )
    return ratio


def nearest_centroids(
    products: np.ndarray, squared_norms: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each snapshot's label and squared distance, from its `products` with the centroids."""
    excess = np.diag(gram) - 2 * products
    return excess.argmin(axis=1).astype(np.int32), (squared_norms + excess.min(axis=1)).clip(min=0)


def _classified(
    run: Run,
    snapshots: Snapshots,
    products: InnerProducts,
    with_centroids: np.ndarray,
    centroid_gram: np.ndarray,
    scratch: Location | None,
) -> Projection:
    labels, distances = nearest_centroids(with_centroids, products.squared_norms, centroid_gram)
    return Projection(
        snapshots=snapshots,
        labels=labels,
        products=products.with_basis,
        squared_norms=products.squared_norms,
        misfits=distances,
        centroid_gram=centroid_gram,
        times=record_times(run, snapshots),
        has_gaps=products.has_gaps,
        scratch=scratch,
    )


def _inner_products(
    run: Run, snapshots: Snapshots, basis: xr.Dataset, basis_dim: str, scratch: Location | None
) -> InnerProducts:
    """Further masked points are looked for only once a NaN has shown up, as that takes a pass."""
    missing = run.settings["missing"]
    metric = run.weights or None
    interpolate = missing == "interpolate"
    try:
        return inner_products(snapshots, run.mean, metric, basis, basis_dim, scratch, interpolate)
    except InputError as error:
        if not any(isinstance(cause, DropoutError) for cause in (error, error.__cause__)):
            raise
        masked = MaskedPoints.of(run, snapshots)
        drops_gaps = missing == "drop-points"
        if not masked.count and not drops_gaps:
            raise
    mean = masked.hidden_in(run.mean)
    # A cycle is fitted at the dropped points too, so their gaps must be closed for that.
    interpolate |= drops_gaps and isinstance(snapshots, Anomalies) and snapshots.amplitudes is None
    with interpolation_notice(None):  # the first attempt has warned of any gaps
        seen = inner_products(snapshots, mean, metric, basis, basis_dim, scratch, interpolate)
    return masked.completed(seen, basis, basis_dim) if masked.count else seen
