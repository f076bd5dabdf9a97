"""`xarray.open_dataset("run.zarr", engine="cnm_dask")`: the simulated fields, lazily."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class RunBackend(BackendEntrypoint):
    description = "Simulated fields of a cnm-dask run store"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "simulation", "storage_options")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        simulation: str = "default",
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Open the fields of a stored simulation. xarray calls this for `engine="cnm_dask"`.

        Parameters
        ----------
        filename_or_obj : path or URL
            A run store that holds a network model.
        drop_variables : str or iterable of str, optional
            The variables to leave out.
        simulation : str, default 'default'
            The name of the simulation. Each fit stores 'default', and the command `simulate` adds
            others.
        storage_options : dict, optional
            What fsspec needs to open a URL, such as `{'anon': True}`.

        Returns
        -------
        xarray.Dataset
            Each variable with the dimensions `(member, time, ...)`. Values are computed when they
            are read.

        Examples
        --------
        >>> import xarray as xr, cnm_dask as cnm
        >>> model = cnm.CNM(10).fit(cnm.systems.lorenz(1000), store="run.zarr")
        >>> dict(xr.open_dataset("run.zarr", engine="cnm_dask")["z"].sizes)
        {'member': 1, 'time': 1000}
        """
        # Imported late, as xarray imports every installed backend whenever it opens anything.
        from cnm_dask.runtime.paths import locate
        from cnm_dask.store.run_io import read_run
        from cnm_dask.store.writing import portable

        run = read_run(locate(filename_or_obj, storage_options))
        fields = run.fields_of(run.named("simulation", simulation))
        fields = run.in_source_layout(fields, time_first=True)
        fields = portable(fields).drop_vars(drop_variables or [], errors="ignore")
        for name, field in fields.data_vars.items():
            lazy = indexing.LazilyIndexedArray(_ComputedOnRead(field.data))
            chunks = dict(zip(field.dims, field.data.chunksize, strict=True))
            fields[name] = xr.Variable(field.dims, lazy, field.attrs, {"preferred_chunks": chunks})
        return fields


class _ComputedOnRead(BackendArray):
    """A Dask array in the form of the lazy arrays that xarray expects of a backend."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._compute)

    def _compute(self, key: tuple[Any, ...]) -> np.ndarray:
        # One axis at a time, from the last, because NumPy would move an index array's axis.
        array = self.array
        for axis in reversed(range(len(key))):
            array = array[(slice(None),) * axis + (key[axis],)]
        return np.asarray(array.compute(scheduler="synchronous"))
