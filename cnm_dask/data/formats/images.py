"""Camera frames: a file for each, or the pages of one TIFF file."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.series import stack
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError, require_package

# Transparency is no measurement, and a palette's numbers are not its colours.
_MODES = {"1": "L", "LA": "L", "P": "RGB", "PA": "RGB", "RGBA": "RGB", "CMYK": "RGB"}


def read_image(path: Path, time_dim: TimeDim) -> xr.Dataset:
    pages = count_pages(path)
    if time_dim != FILES:
        return stack([f"{path}, page {n}" for n in range(1, pages + 1)], partial(_page, path))
    if pages > 1:
        raise InputError(f"{path} holds {pages} frames and not one. Leave out `time_dim=`.")
    return _page(path, "1")


def count_pages(path: Path) -> int:
    with _opened(path) as image:
        return getattr(image, "n_frames", 1)


def _opened(path: Path) -> Any:
    return require_package("PIL.Image", "images", f"Reading {path.name}").open(path)


def _page(path: Path, label: str) -> xr.Dataset:
    with _opened(path) as image:
        image.seek(int(label.rpartition(" ")[2]) - 1)
        values = np.array(image.convert(_MODES[image.mode]) if image.mode in _MODES else image)
    return xr.Dataset({"intensity": (("y", "x", "component")[: values.ndim], values)})
