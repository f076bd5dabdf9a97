"""Frames as cameras and microscopes write them."""

import os
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import cnm_dask as cnm
from cnm_dask.data.earlier_reading import reading_of
from cnm_dask.data.sources import open_sources
from tests.data.reading import read, rows_of

pytestmark = pytest.mark.usefixtures("here")
# Along time, depth, channel, y and x.
DEEP = np.random.default_rng(0).integers(0, 4096, (6, 2, 3, 8, 10), np.uint16)
GREY = DEEP[:, 0, 0]
COLOUR = np.moveaxis(DEEP[:, 0], 1, -1)
BYTES = COLOUR.astype(np.uint8)


def assert_frames(source, expected, time_dim=None):
    (opened,) = open_sources(source, time_dim)
    np.testing.assert_array_equal(opened.dataset["intensity"], expected)
    return opened.dataset["intensity"]


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (COLOUR, {"compression": "lzw", "predictor": True}),
        (GREY.astype("u4") << 20, {"bigtiff": True, "metadata": None}),
        (GREY.astype("i1"), {"byteorder": ">", "tile": (16, 16)}),
        (GREY / 7, {"compression": "zlib"}),
        (GREY, {"imagej": True}),
        (GREY, {"imagej": True, "truncate": True, "byteorder": ">"}),
        (GREY, {"ome": True}),
    ],
)
def test_a_tiff_stack_keeps_its_values_and_is_refused_if_cut(values, options):
    tifffile.imwrite("a.tif", values, **options)
    assert_frames("a.tif", values)
    os.truncate("a.tif", Path("a.tif").stat().st_size // 2)
    with pytest.raises(cnm.InputError, match="cut short"):
        rows_of(read("a.tif"))


@pytest.mark.parametrize("description", ["ImageJ=1.53\nimages=6\n", '{"shape": [6, 8, 10]}'])
def test_pages_that_keep_the_description_of_their_former_stack(description):
    pages = list(map(Image.fromarray, GREY[:5]))
    for step, page in enumerate(pages):
        page.save(f"a{step}.tif", description=description)
    assert_frames("a*.tif", GREY[:5])
    pages[0].save("b.tif", save_all=True, append_images=pages[1:], description=description)
    assert_frames("b.tif", GREY[:5])


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_depths_and_channels_are_no_times(kind):
    tifffile.imwrite("a.tif", DEEP, metadata={"axes": "TZCYX"}, **{kind: True})
    assert assert_frames("a.tif", DEEP).dims == ("time", "z", "channel", "y", "x")
    for step, volume in enumerate(DEEP[:3, :, 0]):
        tifffile.imwrite(f"b{step}.tif", volume, metadata={"axes": "ZYX"}, **{kind: True})
    assert_frames("b*.tif", DEEP[:3, :, 0], "files")


def test_each_position_of_an_ome_file_is_a_record():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for position in (0, 1):
            file.write(DEEP[:, position, 0], metadata={"axes": "TYX"})
    records = [source.dataset["intensity"] for source in open_sources("a.ome.tif")]
    np.testing.assert_array_equal(records, DEEP[:, :, 0].swapaxes(0, 1))


@pytest.mark.parametrize("marked", [0, 1])
def test_thumbnails_are_named_and_other_sizes_refused(marked):
    with tifffile.TiffWriter("a.tif") as file:
        for frame in GREY:
            file.write(frame[::2, ::2], subfiletype=marked, metadata=None)
            file.write(frame, metadata=None)
    assert_frames("a.tif", GREY)
    assert "thumbnails" in str(cnm.inspect("a.tif"))
    tifffile.imwrite("a.tif", GREY[0, 1:], append=True, metadata=None)
    with pytest.raises(cnm.InputError, match=r"pages of \(8, 10\) and of \(7, 10\)"):
        read("a.tif")


@pytest.mark.parametrize(
    ("mode", "seen_as", "options"),
    [
        ("1", "L", {"compression": "group4"}),
        ("L", "L", {"tiffinfo": {262: 0}}),
        ("LA", "L", {}),
        ("P", "RGB", {"compression": "tiff_lzw"}),
        ("RGBA", "RGB", {}),
        ("CMYK", "RGB", {}),
        *(("RGB", "RGB", {"tiffinfo": {274: turn}}) for turn in range(2, 9)),
    ],
)
def test_a_shallow_tiff_reads_as_in_pillow(mode, seen_as, options):
    expected = []
    for step in (0, 1):
        Image.fromarray(BYTES[step]).convert(mode).save(f"a{step}.tif", **options)
        with Image.open(f"a{step}.tif") as image:
            expected.append(np.array(image.convert(seen_as)))
    assert_frames("a*.tif", expected)


@pytest.mark.parametrize(("samples", "kept"), [([0, 1], 0), ([0, 1, 2, 0], slice(3))])
def test_a_deep_png_without_its_transparency(samples, kept, monkeypatch):
    for step, frame in enumerate(COLOUR):
        Path(f"a{step}.png").write_bytes(imagecodecs.png_encode(frame[..., samples].copy()))
    assert_frames("a*.png", COLOUR[..., kept])
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(cnm.InputError, match=r"cnm-dask\[images\]"):
        read("a*.png")


def test_a_jpeg_with_a_preview_is_one_frame():
    for step, frame in enumerate(map(Image.fromarray, BYTES)):
        frame.save(f"a{step}.jpg", "MPO", save_all=True, append_images=[frame.resize((5, 4))])
        frame.save(f"b{step}.jpg")
    assert_frames("a*.jpg", open_sources("b*.jpg")[0].dataset["intensity"])
    assert "previews" in str(cnm.inspect("a*.jpg"))


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_a_picture_is_drawn_upright(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    frames = BYTES[:3, ..., 0] // 8
    frames[:, 0, 0] = 255
    for step, frame in enumerate(frames):
        Image.fromarray(frame).save(f"a{step}.png", exif=exif)
    with Image.open("a0.png") as image:
        upright = np.array(ImageOps.exif_transpose(image))

    ax = cnm.plots.mean_field(cnm.POD().fit("a*.png"))
    is_right, is_up = (ax.transData + ax.transAxes.inverted()).transform((0, 0)) > 0.5
    assert upright[0 if is_up else -1, -1 if is_right else 0] == 255
    assert (np.ptp(ax.get_ylim()), np.ptp(ax.get_xlim())) == upright.shape


def test_a_store_of_an_earlier_release_still_gets_each_page_as_a_frame():
    tifffile.imwrite("a.tif", DEEP, imagej=True)
    with reading_of({"reading": 2}):
        assert_frames("a.tif", DEEP.reshape(-1, 8, 10))
