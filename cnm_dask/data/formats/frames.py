"""A pandas Series or DataFrame, with a row for each snapshot."""

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.clock import naive_values
from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import Stamps
from cnm_dask.data.roles.columns import ROW, Table, record_of
from cnm_dask.data.roles.role import WORDS
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError, require_one_of


def from_pandas(table: pd.Series | pd.DataFrame, time_dim: TimeDim, literal: bool) -> xr.Dataset:
    """The index gives the times if it holds dates or durations, or is named like a clock."""
    frame = table.to_frame("data") if isinstance(table, pd.Series) else table.rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError("The DataFrame has two columns of one name. Rename one.")
    if frame.index.nlevels > 1:
        return frame.to_xarray()
    if time_dim in (1, -1) and isinstance(table, pd.DataFrame):
        return from_pandas(table.T, None, literal)
    columns = {name: _column(own) for name, own in frame.items()}
    numeric = {n: v for n, v in columns.items() if v.dtype.kind in "fiucmM" or len(columns) == 1}
    found = Table(numeric, dict.fromkeys(columns.keys() - numeric, WORDS), literal=literal)
    if isinstance(time_dim, str) and time_dim not in (frame.index.name, "time"):
        require_one_of("column", time_dim, frame.columns)
        return record_of(found, found.stamps(time_dim))
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    own = Stamps(_column(index.to_series()), [])
    if index.dtype.kind in "mM" or isinstance(index, xr.CFTimeIndex):
        return record_of(found, own)
    is_clock = names.is_clock(str(index.name), literal)
    return record_of(found, found.stamps() or (own if is_clock else None))


def _column(series: pd.Series) -> xr.Variable:
    if series.dtype.kind == "M":
        return xr.Variable(ROW, naive_values(xr.DataArray(pd.DatetimeIndex(series))))
    if isinstance(series.dtype, np.dtype):
        return xr.Variable(ROW, series.to_numpy())
    is_number = series.dtype.kind in "fiu"
    return xr.Variable(ROW, series.astype(float if is_number else object).to_numpy())
