"""The frames in a TIFF file, each of which can be read without a walk through the pages before it.

A frame is a page, or in a hyperstack of ImageJ or OME the pages of all depths and channels at one
time. Thumbnails and masks are no frames.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from cnm_dask.data.formats.source import component_dim, cut_short, require_loadable
from cnm_dask.data.roles.role import Role
from cnm_dask.errors import InputError, require_package

# TIFF's codes for what a sample means, and for an extra sample that is a transparency.
_WHITE_IS_ZERO = 0
_PALETTE = 3
_CMYK = 5
_YCBCR = 6
_GREY = (0, 1)
_ALPHA = (1, 2)
_ORIENTATION_TAG = 274
# For each orientation, whether to swap the axes, and then the steps down and across that set the
# picture upright.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
# The dimensions for tifffile's letters of axes.
_DIMS = {"Z": "z", "C": "channel"}
# Writers call the only axis of a plain stack its channels. More than so many are taken as frames.
_MOST_CHANNELS = 4
# tifffile's kinds of series that it has guessed, and not found in the file's metadata.
_GUESSED = ("generic", "uniform")

_OTHER_IMAGE = Role("omitted", "it is no stack of the main picture's size")
_THUMBNAILS = Role("clutter", "they are thumbnails or masks")


@dataclass(frozen=True)
class Frame:
    path: Path
    number: int | None  # from 1, if the file has several
    offsets: tuple[int, ...]  # of its pages' directories
    sizes: tuple[tuple[str, int], ...] = ()  # of the dimensions along which its pages lie
    # A large stack of ImageJ has one directory, and all its pixels in a row. These come before.
    planes_skipped: int | None = None

    def __str__(self) -> str:
        return f"{self.path}, frame {self.number}" if self.number else str(self.path)

    def pixels(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The dimensions and the values."""
        shape = [size for _, size in self.sizes]
        with _opened(self.path) as tiff:
            if self.planes_skipped is None:
                planes = [_decoded(tiff, offset) for offset in self.offsets]
            else:
                indices = range(self.planes_skipped, self.planes_skipped + prod(shape))
                planes = [_plane_in_row(tiff, index) for index in indices]
        values = np.stack(planes).reshape(*shape, *planes[0].shape)
        colours = [component_dim(size) for size in planes[0].shape[2:]]
        return (*(dim for dim, _ in self.sizes), "y", "x", *colours), values


def frames_in(path: Path, is_snapshot: bool) -> tuple[list[list[Frame]], dict[str, Role]]:
    """The frames of each record, of which OME has one for each position, and what is left out.

    With `is_snapshot`, a stack whose metadata names no axis of time is one frame.
    """
    with _opened(path) as tiff:
        _require_last_page(tiff, path)
        stacks = _described_stacks(tiff)
        if not stacks:
            return _plain_pages(tiff, path)
        largest = max(stacks, key=lambda stack: prod(stack.keyframe.shape))
        records = []
        left_out = {}
        for number, stack in enumerate(tiff.series, start=1):
            if stack in stacks and stack.keyframe.shape == largest.keyframe.shape:
                records.append(_frames_of_stack(tiff, path, stack, is_snapshot))
            else:
                left_out[f"image {number}"] = _OTHER_IMAGE
        return [frames for frames in records if frames], left_out


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile logs each flaw of a file each time, and reads on. Those that matter are checked."""
    tifffile = require_package("tifffile", "images", f"Reading {path.name}")

    def silence(record: logging.LogRecord) -> bool:
        return False

    library_log = logging.getLogger("tifffile")
    library_log.addFilter(silence)
    try:
        with tifffile.TiffFile(path, is_scanimage=False) as tiff:
            yield tiff
    finally:
        library_log.removeFilter(silence)


def _require_last_page(tiff: Any, path: Path) -> None:
    """Each page points to the next, and the last to nowhere."""
    if not len(tiff.pages):
        raise cut_short(path)
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise cut_short(path)


def _described_stacks(tiff: Any) -> list[Any]:
    """The series of several pages whose axes the metadata gives.

    A tool that takes pages out of a stack copies its description, which is then ignored.
    """
    n_pages = len(tiff.pages)
    n_announced = (tiff.imagej_metadata or {}).get("images", 1)
    if n_pages == 1:
        # For one page of OME, the metadata may lead to a thousand other files.
        is_described = (n_announced > 1 or tiff.is_shaped) and _has_planes_in_row(tiff)
    elif tiff.is_imagej and not tiff.is_ome:
        is_described = n_announced == n_pages
    else:
        is_described = tiff.is_ome or tiff.is_shaped
    if not is_described:
        return []
    series = tiff.series
    n_planes = sum(stack.size // stack.keyframe.size for stack in series)
    if n_planes < n_announced:
        raise cut_short(tiff.filehandle.path)
    if 1 < n_pages < n_planes and not tiff.is_ome:
        return []
    # tifffile itself describes each batch of pages that it is given, and they follow each other.
    if series[0].kind in _GUESSED or (series[0].kind == "shaped" and len(series) > 1):
        return []
    return [stack for stack in series if stack.size > stack.keyframe.size]


def _has_planes_in_row(tiff: Any) -> bool:
    """Whether the file goes on behind the pixels of its only page, and not with its directory."""
    page = tiff.pages.first
    if not page.is_contiguous:
        return False
    # One byte may pad the file to an even length.
    return page.offset < page.dataoffsets[0] < tiff.filehandle.size - page.nbytes - 1


def _frames_of_stack(tiff: Any, path: Path, stack: Any, is_snapshot: bool) -> list[Frame]:
    n_planes = stack.size // stack.keyframe.size
    axes, shape = _axes_of_pages(stack)
    is_only_channels = axes == "C" and n_planes <= _MOST_CHANNELS
    if "T" not in axes and (is_only_channels or (is_snapshot and set(axes) <= set(_DIMS))):
        axes = "T" + axes
        shape = (1, *shape)
    time_axis = next((axes.index(letter) for letter in "TZ" if letter in axes), 0)
    sizes = tuple(
        (_DIMS.get(letter, f"dim_{axis}"), size)
        for axis, (letter, size) in enumerate(zip(axes, shape, strict=True))
        if axis != time_axis
    )
    planes = np.moveaxis(np.arange(n_planes).reshape(shape), time_axis, 0)
    planes = planes.reshape(len(planes), -1)
    if stack.is_truncated:
        if time_axis or stack.dataoffset is None:
            raise OSError("its pages have no directories, and do not lie in order of time")
        return [
            Frame(path, step + 1, (), sizes, int(indices[0])) for step, indices in enumerate(planes)
        ]

    # An OME series may go on in other files, which are sources of their own.
    offsets = [page.offset if page is not None and page.parent is tiff else None for page in stack]
    frames = []
    for step, indices in enumerate(planes):
        offsets_here = tuple(offsets[index] for index in indices if offsets[index] is not None)
        if 0 < len(offsets_here) < len(indices):
            raise InputError(
                f"{path} holds only some of the planes of frame {step + 1}. Save the stack as one "
                "file, or as a file for each time."
            )
        if offsets_here:
            frames.append(Frame(path, step + 1, offsets_here, sizes))
    return frames


def _axes_of_pages(stack: Any) -> tuple[str, tuple[int, ...]]:
    """The letters and the sizes of the axes that a single page does not span."""
    n_planes = stack.size // stack.keyframe.size
    n_axes = next(count for count in range(stack.ndim) if prod(stack.shape[:count]) == n_planes)
    kept = [axis for axis in range(n_axes) if stack.shape[axis] > 1]
    return "".join(stack.axes[axis] for axis in kept), tuple(stack.shape[axis] for axis in kept)


def _plain_pages(tiff: Any, path: Path) -> tuple[list[list[Frame]], dict[str, Role]]:
    """Each page is a frame, unless it is marked as a preview or is plainly a thumbnail."""
    pages = []
    for index in range(len(tiff.pages)):
        page = tiff.pages[index].aspage()
        is_marked = page.is_reduced or page.is_mask
        pages.append((page.offset, (page.imagelength, page.imagewidth), is_marked))
    candidates = [page for page in pages if not page[2]] or pages
    counts = Counter(size for _, size, _ in candidates)
    main_size = max(counts, key=prod)
    for size, count in counts.items():
        is_thumbnail = 2 * max(size) <= max(main_size) and count <= counts[main_size]
        if size != main_size and not is_thumbnail:
            raise InputError(
                f"{path} has pages of {main_size} and of {size} pixels. Save those of one size "
                "to a file of their own."
            )
    offsets = [offset for offset, size, _ in candidates if size == main_size]
    frames = [
        Frame(path, number if len(offsets) > 1 else None, (offset,))
        for number, offset in enumerate(offsets, start=1)
    ]
    n_dropped = len(pages) - len(frames)
    return [frames], {f"{n_dropped} page(s)": _THUMBNAILS} if n_dropped else {}


def _decoded(tiff: Any, offset: int) -> np.ndarray:
    from tifffile import COMPRESSION, TiffPage

    tiff.filehandle.seek(offset)
    page = TiffPage(tiff, index=0)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if not ends.size or ends.max() > tiff.filehandle.size or not all(page.databytecounts):
        raise cut_short(tiff.filehandle.path)
    # tifffile would fill with zeros what has no strip or tile.
    if ends.size < prod(page.chunked):
        raise OSError("it has pixels for only a part of its size")
    require_loadable(tiff.filehandle.path, page.nbytes)
    if page.compression != COMPRESSION.NONE:
        require_package("imagecodecs", "images", f"Reading {tiff.filename}")
    return _as_seen(page, page.asarray(maxworkers=1))


def _plane_in_row(tiff: Any, index: int) -> np.ndarray:
    page = tiff.pages.first
    start = page.dataoffsets[0] + index * page.nbytes
    if start + page.nbytes > tiff.filehandle.size:
        raise cut_short(tiff.filehandle.path)
    tiff.filehandle.seek(start)
    values = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size)
    return _as_seen(page, values.reshape(page.shape))


def _is_jpeg(page: Any) -> bool:
    """Its decoder gives red, green and blue, whatever is stored."""
    return "JPEG" in page.compression.name


def _as_rgb(values: np.ndarray, mode: str) -> np.ndarray:
    pillow = require_package("PIL.Image", "images", f"Reading colours in {mode}")
    return np.array(pillow.frombytes(mode, values.shape[1::-1], values.tobytes()).convert("RGB"))


def _as_seen(page: Any, stored: np.ndarray) -> np.ndarray:
    """Upright, with any colours last, and without transparency. Deep values stay as they are."""
    values = np.moveaxis(stored, 0, -1) if page.axes.startswith("S") else stored
    if page.extrasamples:
        n_colours = page.samplesperpixel - len(page.extrasamples)
        is_grey = page.photometric in _GREY
        is_measured = [is_grey and meaning not in _ALPHA for meaning in page.extrasamples]
        values = values[..., [True] * n_colours + is_measured]
        values = values[..., 0] if values.shape[-1] == 1 else values

    if page.photometric == _PALETTE:
        # A palette has 16 bits for each colour, of which writers fill the upper 8.
        colours = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T
        values = colours.astype(np.uint8)[values.astype(np.intp)]
    elif values.dtype in (bool, np.uint8) and page.photometric in _GREY:
        values = values.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
        values = 255 - values if page.photometric == _WHITE_IS_ZERO else values
    elif values.dtype == np.uint8 and page.photometric == _CMYK:
        values = _as_rgb(values, "CMYK")
    elif values.dtype == np.uint8 and page.photometric == _YCBCR and not _is_jpeg(page):
        values = _as_rgb(values, "YCbCr")

    swaps, down, across = _TURNS.get(page.tags.valueof(_ORIENTATION_TAG), (False, 1, 1))
    return (values.swapaxes(0, 1) if swaps else values)[::down, ::across]
