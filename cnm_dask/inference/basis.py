"""The fields that stand in for modes that were not stored.

A store holds only the leading modes. The others can be formed again from the source, while that
lasts. And the centroid fields serve wherever a state is a sum of centroids.
"""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.data.sources import listing_digest
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit
from cnm_dask.fitting.reuse import stored_decomposition
from cnm_dask.pod import has_digest
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.plan import BLOCK_BYTES
from cnm_dask.pod.projection import as_chunked
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.store.run import Run

# A relative difference that sums over a large record can reach by rounding in double precision.
ROUNDING = 1e-9


def modes_from_source(run: Run, fit: Fit) -> xr.Dataset:
    """Every mode, as a lazy combination of the snapshots that were fitted."""
    decomposition = stored_decomposition(run)
    blocks = Blocks(fit.snapshots, fit.plan, fit.scratch)
    mend(blocks, fit.settings.missing)
    has_changed = listing_digest(fit.sources) != fit.source_attrs["listing"]
    if fit.snapshots.is_in_memory:
        has_changed = not has_digest(blocks, decomposition.digest)
    if has_changed:
        raise _changed_error()

    recipe = Recipe.of_record(decomposition.coefficients, len(decomposition.energy))
    fields = spatial_fields(blocks, decomposition, "none", recipe)
    modes = fields["modes"]
    amplitude = decomposition.total_energy**0.5
    for name, mean in run.mean.items():
        # A lazy source can change unseen. Its mean comes out of the same pass, and tells.
        present_mean = fields["mean"][name].data[None]
        fitted_mean = as_chunked(mean.variable)[None].rechunk(present_mean.chunks)
        values = modes[name].data
        no_values = np.empty((0,) * values.ndim)
        modes[name].data = values.map_blocks(
            _if_same_mean, present_mean, fitted_mean, amplitude, dtype=float, meta=no_values
        )
    return modes


def is_lossless(run: Run) -> bool:
    """Whether the POD holds all the energy. The centroid fields then lie in its span."""
    energy = run.pod["energy"].sum()
    return np.isclose(energy, run.pod["total_energy"], rtol=ROUNDING, atol=0).item()


def centred_centroids(run: Run) -> xr.Dataset:
    """The centroid fields less the mean, lazily."""
    fields = {}
    for name, mean in run.mean.items():
        fluctuation = lazy(run.centroids[name], "cluster") - lazy(mean)
        fields[name] = fluctuation.assign_attrs(mean.attrs)
    return xr.Dataset(fields)


def lazy(array: xr.DataArray, whole_dim: str | None = None) -> xr.DataArray:
    """Backed by Dask, with chunks that span `whole_dim`."""
    return array.copy(deep=False, data=as_chunked(array.variable, whole_dim))


def in_blocks(part: xr.Variable, field: Field, snapshots: Snapshots) -> Any:
    """A part of a field as a Dask array (time, *dims), in blocks of whole chunks of its source."""
    from dask.array.core import normalize_chunks

    if part.chunks is None:
        stored_chunks = part.encoding.get("preferred_chunks", {})
        units = tuple(
            min(size, stored_chunks.get(dim, 1 if dim == snapshots.time_dim else size))
            for dim, size in part.sizes.items()
        )
        chunks = normalize_chunks("auto", part.shape, BLOCK_BYTES, np.dtype(float), units)
        part = part.chunk(dict(zip(part.dims, chunks, strict=True)))
    return part.transpose(snapshots.time_dim, *field.dims).data


def _if_same_mean(
    modes: np.ndarray, present_mean: np.ndarray, fitted_mean: np.ndarray, amplitude: float
) -> np.ndarray:
    # `amplitude` times a mode is about as large as the fluctuation, which sets the rounding error.
    noise = ROUNDING * amplitude * np.abs(np.nan_to_num(modes)).max()
    if not np.allclose(present_mean, fitted_mean, rtol=ROUNDING, atol=noise, equal_nan=True):
        raise _changed_error()
    return modes


def _changed_error() -> InputError:
    return InputError(
        "The source has changed since the fit, and the modes that were not stored come from it. "
        "Fit again, with a larger `n_modes=` if the source will not last."
    )
