from math import prod
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.formats.source import Source
from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.pod.plan import make_plan
from cnm_dask.pod.staging import Staged
from tests.helpers import save, svd_energies, table, waves


def plan_for(shape, chunks, memory):
    dims = ("time", "y", "x")[: len(shape)]
    dataset = xr.Dataset({"u": (dims, da.zeros(shape, chunks=chunks, dtype="float32"))})
    return make_plan(prepare([Source(dataset)], Excerpt()), memory)


def test_slabs_are_read_directly_and_snapshot_chunks_are_staged():
    assert not plan_for((420, 1000, 1200), (420, 25, 1200), 600e6).staged
    assert plan_for((420, 1000, 1200), (1, 1000, 1200), 600e6).staged


def test_a_long_series_takes_the_covariance_route():
    assert plan_for((5000, 3), (100, 3), 600e6).route == "covariance"


@pytest.mark.parametrize("memory", [100_000_000, 400_000_000])
def test_blocks_and_tiles_follow_the_workers_memory(memory):
    (field,) = plan_for((420, 1000, 1200), (1, 1000, 1200), memory).fields
    for grid in (field.blocks, field.tiles):
        assert memory / 20 < 4 * prod(grid.largest) <= memory / 10


def test_a_chunk_too_large_for_a_worker_is_refused():
    with pytest.raises(cnm.InputError, match="smaller chunks"):
        plan_for((420, 1000, 1200), (420, 1000, 1200), 600e6)


@pytest.mark.parametrize(("chunks", "passes"), [({"time": 1}, 1), ({"x": 1}, 2)])
def test_how_often_the_source_is_read(chunks, passes, tmp_path, small_blocks, monkeypatch):
    small_blocks(10_000)
    source, reads = save(waves()[["u"]], tmp_path / "in.zarr", **chunks), []
    decode = ChunkFiles._decode

    def counted(files, index, target):
        reads.append(str(index))
        decode(files, index, target)

    monkeypatch.setattr(ChunkFiles, "_decode", counted)
    cnm.CNM(4).fit(source, store=tmp_path / "run.zarr")
    assert set(np.unique(reads, return_counts=True)[1]) == {passes}


def test_a_gram_matrix_too_large_for_a_task_is_formed_in_tiles(monkeypatch, small_blocks, caplog):
    dataset = waves()
    options = {"weights": "grid", "scale": "variable"}
    expected = cnm.POD(**options).fit(dataset)
    small_blocks(12_000)
    monkeypatch.setattr("cnm_dask.pod.plan.GRAM_TILE_BYTES", 4000)
    caplog.set_level("INFO")
    tiled = cnm.POD(**options).fit(dataset)
    assert "formed in 5 tiles" in caplog.text
    xr.testing.assert_allclose(tiled.coefficients_, expected.coefficients_, atol=1e-8)
    np.testing.assert_allclose(cnm.POD().fit(dataset).energy_, svd_energies(table(dataset))[:59])


@pytest.mark.parametrize(
    ("snapshots", "chunks"), [(60, {"time": 1}), (400, {"x": 1})], ids=["gram", "covariance"]
)
def test_staging_takes_rounds_when_space_is_short(
    snapshots, chunks, tmp_path, small_blocks, monkeypatch, caplog
):
    small_blocks(6000)
    dataset = waves(snapshots)
    source, scratch = save(dataset, tmp_path / "in.zarr", **chunks), tmp_path / "scratch"
    model = cnm.CNM(4, n_modes=1, rank=2, component="v[1,2]")
    model.fit(source, store=tmp_path / "roomy.zarr")
    room, peaks, write = dataset.nbytes // 3, [], Staged.write

    def used():
        return sum(path.stat().st_size for path in scratch.rglob("tile-*") if not path.suffix)

    def usage(path):
        return SimpleNamespace(free=room - used() if path.is_relative_to(scratch) else 10**9)

    scratch.mkdir()
    monkeypatch.setattr("shutil.disk_usage", usage)
    monkeypatch.setattr("cnm_dask.estimators.fitting.on_one_disk", lambda *folders: False)
    monkeypatch.setattr(Staged, "write", lambda *args: write(*args) or peaks.append(used()))
    caplog.set_level("INFO")
    model.fit(source, store=tmp_path / "tight.zarr", scratch=scratch)
    assert "Scratch space is short" in caplog.text
    assert room / 2 < max(peaks) <= room
    assert not any(scratch.iterdir())
    trees = (xr.open_datatree(tmp_path / f"{n}.zarr", engine="zarr") for n in ("roomy", "tight"))
    xr.testing.assert_identical(*trees)


def test_ample_memory_does_not_make_the_record_one_block():
    small, large = (plan_for((600, 500, 500), (1, 500, 500), memory) for memory in (5e8, 6e9))
    assert small == large
    assert 4 * prod(large.fields[0].blocks.largest) <= 48_000_000
