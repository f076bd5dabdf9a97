"""The fields that stand in for modes that were not stored."""

import numpy as np
import xarray as xr

from cnm_dask.data.sources import listing_digest
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit
from cnm_dask.fitting.reuse import stored_decomposition
from cnm_dask.pod import content_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.projection import as_chunked
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.store.run import Run


def modes_from_source(run: Run, fit: Fit) -> xr.Dataset:
    """Every mode, as a lazy combination of the snapshots that were fitted."""
    snapshots, decomposition = fit.snapshots, stored_decomposition(run)
    blocks = Blocks(snapshots, fit.plan, fit.scratch)
    mend(blocks, fit.settings.missing)
    changed = listing_digest(fit.sources) != fit.source_attrs["listing"]
    if snapshots.is_in_memory:
        changed = content_digest(blocks) != decomposition.digest
    if changed:
        raise _changed_error()
    recipe = Recipe.of_record(decomposition.coefficients, len(decomposition.energy))
    fields = spatial_fields(blocks, decomposition, "none", recipe)
    modes = fields["modes"]
    for name, mean in run.mean.items():
        # A lazy source can change unseen. Its mean comes out of the same pass, and tells.
        now = fields["mean"][name].data[None]
        then = as_chunked(mean.variable)[None].rechunk(now.chunks)
        data, size = modes[name].data, decomposition.total_energy**0.5
        modes[name].data = data.map_blocks(
            _if_same_mean, now, then, size, dtype=float, meta=data._meta
        )
    return modes


def _if_same_mean(modes: np.ndarray, now: np.ndarray, then: np.ndarray, size: float) -> np.ndarray:
    # `size` times a mode is about as large as the fluctuation, which sets the rounding error.
    noise = 1e-9 * size * np.abs(np.nan_to_num(modes)).max()
    if not np.allclose(now, then, rtol=1e-9, atol=noise, equal_nan=True):
        raise _changed_error()
    return modes


def _changed_error() -> InputError:
    return InputError(
        "The source has changed since the fit, and the modes that were not stored come from it. "
        "Fit again, with a larger `n_modes=` if the source will not last."
    )


def is_lossless(run: Run) -> bool:
    """The centroid fields then lie in the span of the modes, and can stand in for them."""
    return np.isclose(run.pod["energy"].sum(), run.pod["total_energy"], rtol=1e-9, atol=0).item()


def centred_centroids(run: Run) -> xr.Dataset:
    fields = {n: lazy(run.centroids[n], "cluster") - lazy(mean) for n, mean in run.mean.items()}
    return xr.Dataset(
        {name: own.assign_attrs(run.mean[name].attrs) for name, own in fields.items()}
    )


def lazy(array: xr.DataArray, lead: str | None = None) -> xr.DataArray:
    return array.copy(deep=False, data=as_chunked(array.variable, lead))
