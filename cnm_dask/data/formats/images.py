"""Camera frames: a file for each, or the pages of one TIFF file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.series import stack
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError, require_package

# Pillow's modes, and what each is converted to. Transparency is no measurement, and a palette's
# numbers are not its colours.
_CONVERSIONS = {"1": "L", "LA": "L", "P": "RGB", "PA": "RGB", "RGBA": "RGB", "CMYK": "RGB"}


@dataclass(frozen=True)
class _Page:
    path: Path
    index: int

    def __str__(self) -> str:
        return f"{self.path}, page {self.index + 1}"

    def read(self) -> xr.Dataset:
        with _open_image(self.path) as image:
            image.seek(self.index)
            mode = _CONVERSIONS.get(image.mode)
            values = np.array(image.convert(mode) if mode else image)
        dims = ("y", "x", "component")[: values.ndim]
        return xr.Dataset({"intensity": (dims, values)})


def read_image(path: Path, time_dim: TimeDim) -> xr.Dataset:
    pages = [_Page(path, index) for index in range(count_pages(path))]
    if time_dim != FILES:
        return stack(pages, _Page.read)
    if len(pages) > 1:
        raise InputError(f"{path} holds {len(pages)} frames and not one. Leave out `time_dim=`.")
    return pages[0].read()


def count_pages(path: Path) -> int:
    with _open_image(path) as image:
        return getattr(image, "n_frames", 1)


def _open_image(path: Path) -> Any:
    return require_package("PIL.Image", "images", f"Reading {path.name}").open(path)
