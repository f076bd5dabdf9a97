"""New snapshots, read as those were that a model was fitted to."""

import numpy as np
import xarray as xr

from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.columns import with_columns


def laid_out_like(dataset: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
    """The dataset with its columns or points in the fitted order.

    Points may come in another order, and a short table may suggest other roles for its columns.
    """
    are_wide_tables = all(
        "column" in table.coords and "data" in table for table in (dataset, fitted)
    )
    if are_wide_tables and dataset["data"].dims == ("time", "column"):
        wanted = fitted["column"].values.tolist()
        if wanted != dataset["column"].values.tolist():
            return with_columns(dataset, wanted)
    return in_order_of(dataset, fitted)


def only_counts(stamps: np.ndarray, stride: int) -> bool:
    """Whether the stamps count files, as the first release did where it found no times."""
    return stamps.dtype.kind == "f" and np.array_equal(np.diff(stamps[:2]), [stride])
