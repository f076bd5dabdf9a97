import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.data.formats.zarr_store import read_zarr

DIRECT = {
    "zstd": {},
    "blosc": {"compressors": zarr.codecs.BloscCodec()},
    "raw": {"compressors": None},
    "format 2": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
}
LEFT_TO_ZARR = {
    "sharded": {"shards": (6, 8, 5)},
    "big-endian": {"serializer": zarr.codecs.BytesCodec(endian="big")},
    "fortran": {"zarr_format": 2, "order": "F"},
    "delta": {"zarr_format": 2, "filters": [numcodecs.Delta("f4")]},
}


def stored(folder, options):
    values = np.random.default_rng(0).integers(1, 99, (7, 9, 5)).astype("f4")
    values[:3, :4] = 0
    group = zarr.open_group(folder, mode="w", zarr_format=options.get("zarr_format", 3))
    dims = ["time", "y", "x"]
    names = (
        {"attributes": {"_ARRAY_DIMENSIONS": dims}}
        if "zarr_format" in options
        else {"dimension_names": dims}
    )
    options = {key: value for key, value in options.items() if key != "zarr_format"}
    array = group.create_array(
        "u", shape=values.shape, dtype="f4", chunks=(3, 4, 5), **names, **options
    )
    array[...] = values
    return array


@pytest.mark.parametrize("kind", [*DIRECT, *LEFT_TO_ZARR])
def test_any_selection_equals_xarrays(kind, tmp_path):
    array = stored(tmp_path, (DIRECT | LEFT_TO_ZARR)[kind])
    assert (ChunkFiles.if_supported(tmp_path / "u", array) is not None) == (kind in DIRECT)
    direct = read_zarr(tmp_path, None).u
    expected = xr.open_zarr(tmp_path, consolidated=False, mask_and_scale=False).u.load()

    def picks(length):
        place = st.integers(0, length - 1)
        forward = st.slices(length).filter(lambda span: (span.step or 1) > 0)
        return place | forward | st.lists(place, min_size=1, max_size=5)

    @settings(max_examples=30)
    @given(st.tuples(*map(picks, array.shape)))
    def check(key):
        np.testing.assert_array_equal(direct[key].values, expected[key].values)

    check()


@pytest.mark.parametrize("kind", DIRECT)
def test_a_cut_chunk_is_an_error(kind, tmp_path):
    chunk = tmp_path / "u" / stored(tmp_path, DIRECT[kind]).metadata.encode_chunk_key((1, 1, 0))
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises((OSError, RuntimeError)):
        read_zarr(tmp_path, None).load()


def test_a_sound_chunk_of_the_wrong_size_is_an_error(tmp_path):
    stored(tmp_path, {})
    (tmp_path / "u/c/1/1/0").write_bytes(numcodecs.Zstd().encode(np.ones(8, "f4")))
    with pytest.raises((OSError, RuntimeError)):
        read_zarr(tmp_path, None).load()
