"""The estimators: settings in, fitted attributes and xarray objects out."""

from cnm_dask.model.cnm import CNM
from cnm_dask.model.control import CNMc
from cnm_dask.model.pod import POD

__all__ = ["CNM", "POD", "CNMc"]
