import re
from math import prod
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.formats.source import Source
from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.fitting.fit import Fit
from cnm_dask.pod.routes import plan_pod
from cnm_dask.pod.staging import Staged
from cnm_dask.runtime.resources import Resources, present_resources
from cnm_dask.settings import PodSettings
from tests.helpers import save, svd_energies, table, waves
from tests.pod.routes import force_route


def zeros(shape, chunks):
    dims = ("time", "y", "x")[: len(shape)]
    return xr.Dataset({"u": (dims, da.zeros(shape, chunks=chunks, dtype="float32"))})


def snapshots_of(shape, chunks):
    return prepare([Source(zeros(shape, chunks))], Excerpt())


def plan_for(shape, chunks, memory, rank=None, **resources):
    return plan_pod(snapshots_of(shape, chunks), Resources(int(memory), 2, **resources), rank)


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


@pytest.mark.parametrize(
    ("chunks", "held", "passes"),
    [({"time": 1}, False, 1), ({"x": 1}, False, 2), ({"time": 1}, True, 1), ({"x": 1}, True, 1)],
)
def test_how_often_the_source_is_read(chunks, held, passes, tmp_path, small_blocks, monkeypatch):
    small_blocks(10_000, held)
    if held:
        monkeypatch.delattr(Staged, "write")
    source, reads = save(waves()[["u"]], tmp_path / "in.zarr", **chunks), []
    decode = ChunkFiles._decode

    def counted(files, index, target):
        if files._folder.is_relative_to(source):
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
    monkeypatch.setattr("cnm_dask.pod.routes.GRAM_TILE_BYTES", 4000)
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
    force_route(monkeypatch, "exact")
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
    monkeypatch.setattr("cnm_dask.fitting.fit.on_one_disk", lambda *folders: False)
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


@pytest.mark.parametrize(
    ("shape", "rank", "route"),
    [
        ((420, 1_200_000), 20, "gram"),
        ((7300, 65_160), 30, "krylov"),
        ((7300, 65_160), None, "gram"),
        ((7300, 65_160), 2000, "gram"),
        ((200_000, 300), 10, "covariance"),
        ((20_000, 6000), 10, "krylov"),
    ],
)
def test_the_route_with_the_fewest_operations_is_taken(shape, rank, route, monkeypatch):
    monkeypatch.setattr("cnm_dask.pod.routes.driver_memory", lambda: 10**10)
    assert plan_for(shape, (100, shape[1]), 5e9, rank).route == route


def test_a_long_lossless_pod_says_what_a_rank_would_save(caplog):
    Fit(zeros((7300, 65_160), (100, 65_160)), PodSettings()).planned(Resources(10**9, 2))
    (advice,) = caplog.messages
    assert re.fullmatch(r"The lossless POD will take about .*`rank=50`.* about \d+ s\.", advice)


def test_the_source_is_held_only_within_the_room_that_is_also_free():
    record, size = ((420, 1000, 1200), (1, 1000, 1200), 5e9), 4 * 420 * 1_200_000
    assert plan_for(*record, room=2 * size, free=2 * size).held_by == "driver"
    for room, free in ((size - 1, 2 * size), (2 * size, size - 1)):
        assert plan_for(*record, room=room, free=free).staged


@pytest.mark.parametrize(("limit", "room"), [(1e9, 0), (8e9, 3e9)])
def test_the_room_is_half_of_what_the_jobs_limit_leaves(limit, room, monkeypatch):
    monkeypatch.setattr("cnm_dask.runtime.resources.usable_memory", lambda: int(limit))
    with dask.config.set(num_workers=2):
        assert present_resources().room == room
    with dask.config.set(scheduler="processes"):
        assert present_resources().room == 0


@pytest.mark.parametrize("chunks", [{"time": 7}, {"x": 2}, {"time": 9, "y": 3}], ids=str)
@pytest.mark.parametrize("snapshots", [60, 400], ids=["gram", "covariance"])
def test_holding_the_source_changes_no_bit(chunks, snapshots, tmp_path, small_blocks):
    source, fits = save(waves(snapshots), tmp_path / "in.zarr", **chunks), []
    for held in (True, False):
        small_blocks(12_000, held)
        fits.append(cnm.POD(n_modes=3).fit(source))
    for name in ("coefficients_", "modes_"):
        xr.testing.assert_identical(*(getattr(fit, name) for fit in fits))


def test_many_tiles_share_a_few_staged_files(tmp_path, small_blocks, monkeypatch):
    small_blocks(3000)
    monkeypatch.setattr("cnm_dask.pod.tiles._OPENS_PER_PASS", 1)
    monkeypatch.setattr("cnm_dask.pod.tiles._FEWEST_FILES", 2)
    record, opened = waves(), []

    def counted(path, *args, **options):
        opened.append(path)
        return open(path, *args, **options)

    monkeypatch.setattr("cnm_dask.pod.staging.open", counted, raising=False)
    pod = cnm.POD().fit(save(record, tmp_path / "in.zarr", time=1))
    np.testing.assert_allclose(pod.energy_, svd_energies(table(record))[:59])
    blocks = sum(len(field.blocks) for field in pod._fit.plan.fields)
    assert len(set(opened)) == 2 * 2 and len(opened) == 2 * 2 * blocks
