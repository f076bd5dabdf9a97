"""A pandas Series or DataFrame, with a row for each snapshot."""

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.accounting import audited
from cnm_dask.data.clock import naive_values
from cnm_dask.data.roles import names
from cnm_dask.data.roles.columns import ROW, Table, record_of
from cnm_dask.data.roles.role import WORDS
from cnm_dask.data.roles.stamps import Stamps
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import InputError, require_one_of


def from_pandas(data: pd.Series | pd.DataFrame, time_dim: TimeDim, literal: bool) -> xr.Dataset:
    """The index gives the times if it holds dates or durations, or is named like a clock."""
    frame = data.to_frame("data") if isinstance(data, pd.Series) else data.rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError("The DataFrame has two columns of one name. Rename one.")
    if frame.index.nlevels > 1:
        return frame.to_xarray()
    if time_dim in (1, -1) and isinstance(data, pd.DataFrame):
        return from_pandas(data.T, None, literal)
    return audited("the table", [_as_record(frame, time_dim, literal)])[0]


def _as_record(frame: pd.DataFrame, time_dim: TimeDim, literal: bool) -> xr.Dataset:
    table = _as_table(frame, literal)
    if isinstance(time_dim, str) and time_dim not in (frame.index.name, "time"):
        require_one_of("column", time_dim, frame.columns)
        return record_of(table, table.stamps(time_dim))
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    index_stamps = Stamps(_as_column(index.to_series()), made_of=[])
    if index.dtype.kind in "mM" or isinstance(index, xr.CFTimeIndex):
        return record_of(table, index_stamps)
    stamps = table.stamps()
    if stamps is None and names.is_clock(str(index.name), literal):
        stamps = index_stamps
    return record_of(table, stamps)


def _as_table(frame: pd.DataFrame, literal: bool) -> Table:
    """Columns of words are left out, unless there is no other."""
    columns = {}
    words = {}
    for name, series in frame.items():
        column = _as_column(series)
        if column.dtype.kind in "fiucmM" or frame.shape[1] == 1:
            columns[name] = column
        else:
            words[name] = series.astype("string")
    unread = dict.fromkeys(words, WORDS)
    return Table(
        columns, unread, literal=literal, words=words, listed=list(frame), n_rows=len(frame)
    )


def _as_column(series: pd.Series) -> xr.Variable:
    """The values in one of NumPy's types, where pandas may have a type of its own."""
    if series.dtype.kind == "M":
        return xr.Variable(ROW, naive_values(xr.DataArray(pd.DatetimeIndex(series))))
    if isinstance(series.dtype, np.dtype):
        return xr.Variable(ROW, series.to_numpy())
    is_number = series.dtype.kind in "fiu"
    return xr.Variable(ROW, series.astype(float if is_number else object).to_numpy())
