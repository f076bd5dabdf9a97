"""Camera frames: a file for each, or the pages of one file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.formats import tiff
from cnm_dask.data.formats.series import stack
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError, require_package

# The attribute that tells plots how to set a picture upright. It holds EXIF's code, in which 1
# means that the first row is the top and the first column the left.
ORIENTATION = "image_orientation"

_EXIF_ORIENTATION_TAG = 274
# Pillow's modes, and what each is converted to. Transparency is no measurement, and a palette's
# numbers are not its colours.
_CONVERSIONS = {"1": "L", "LA": "L", "P": "RGB", "PA": "RGB", "RGBA": "RGB", "CMYK": "RGB"}
# Where a PNG file states the bits of a sample and the type of colour, and the values there of the
# kinds that Pillow would cut to 8 bits: colour, grey with transparency, and colour with it.
_PNG_KIND = slice(24, 26)
_DEEP_PNG_KINDS = (b"\x10\x02", b"\x10\x04", b"\x10\x06")
_TIFF_SIGNATURES = (b"II", b"MM")


@dataclass(frozen=True)
class _Picture:
    """A frame that Pillow opens."""

    path: Path
    index: int
    plain: bool = False

    def __str__(self) -> str:
        return f"{self.path}, frame {self.index + 1}"


def read_image(path: Path, time_dim: TimeDim, plain: bool = False) -> list[xr.Dataset]:
    """With `plain`, each page is a frame that Pillow decodes, as for earlier releases' stores."""
    records, left_out = _contents_of(path, time_dim == FILES, plain)
    n_frames = sum(map(len, records))
    if time_dim != FILES:
        datasets = [stack(frames, _read_frame) for frames in records]
    elif n_frames == 1:
        datasets = [_read_frame(records[0][0])]
    else:
        raise InputError(
            f"{path} holds {n_frames} frames and not one. Give the files that hold several on "
            "their own, and leave out `time_dim=`."
        )
    return [
        with_inventory(with_unread(dataset, left_out), frames=Count(len(frames)))
        for dataset, frames in zip(datasets, records, strict=True)
    ]


def count_pages(path: Path) -> int:
    """The frames in a file, without its previews."""
    records, _ = _contents_of(path, is_snapshot=False, plain=False)
    return sum(map(len, records))


def _contents_of(
    path: Path, is_snapshot: bool, plain: bool
) -> tuple[list[list[Any]], dict[str, Role]]:
    """The frames of each record in the file, and what else it holds."""
    with open(path, "rb") as file:
        is_tiff = file.read(2) in _TIFF_SIGNATURES
    if is_tiff and not plain:
        return tiff.frames_in(path, is_snapshot)
    with _open_picture(path) as image:
        n_frames = getattr(image, "n_frames", 1)
        if image.format == "MPO":
            # A camera appends previews, a map of depth or gain, or a second lens's view.
            role = Role("clutter", "they are the camera's previews or other views")
            return [[_Picture(path, 0)]], {f"{n_frames - 1} further picture(s)": role}
    return [[_Picture(path, index, plain) for index in range(n_frames)]], {}


def _read_frame(frame: tiff.Frame | _Picture) -> xr.Dataset:
    if isinstance(frame, tiff.Frame):
        dims, values = frame.pixels()
        orientation = 1
    else:
        values, orientation = _read_picture(frame)
        dims = ("y", "x", "component")[: values.ndim]
    return xr.Dataset({"intensity": (dims, values, {ORIENTATION: orientation})})


def _read_picture(picture: _Picture) -> tuple[np.ndarray, int]:
    """The pixels as they lie on the sensor, and the orientation.

    They are not turned, since a camera that points down changes its mind from frame to frame.
    """
    with _open_picture(picture.path) as image:
        image.seek(picture.index)
        is_single_png = image.format == "PNG" and not image.is_animated
        if is_single_png and not picture.plain and _is_deep_png(picture.path):
            return _read_deep_png(picture.path), 1
        mode = _CONVERSIONS.get(image.mode)
        values = np.array(image.convert(mode) if mode else image)
        return values, int(image.getexif().get(_EXIF_ORIENTATION_TAG, 1))


def _is_deep_png(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(_PNG_KIND.stop)[_PNG_KIND] in _DEEP_PNG_KINDS


def _read_deep_png(path: Path) -> np.ndarray:
    imagecodecs = require_package("imagecodecs", "images", f"Reading {path.name}")
    values = imagecodecs.png_decode(path.read_bytes())
    return values[..., 0] if values.shape[-1] == 2 else values[..., :3]


def _open_picture(path: Path) -> Any:
    return require_package("PIL.Image", "images", f"Reading {path.name}").open(path)
