"""Sources and stores on an S3 server on loopback."""

import logging
import subprocess
import sys

import fsspec
import numpy as np
import pytest
import xarray as xr
from moto.server import ThreadedMotoServer

import cnm_dask as cnm
from cnm_dask.base.paths import locate
from cnm_dask.store.output import workspace
from tests.helpers import invoke, svd_energies, table, waves

SECRET = "dummy-secret-5f3a"
DATASET = waves(12)[["u"]]


@pytest.fixture(scope="module")
def options():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    yield {"key": "dummy", "secret": SECRET, "endpoint_url": url, "use_listings_cache": False}
    server.stop()


@pytest.fixture
def bucket(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    files = fsspec.filesystem("s3", **options)
    files.mkdir("flows")
    yield files
    files.rm("flows", recursive=True)


def flags(options):
    return " ".join(f"--storage-option {key}={value}" for key, value in options.items())


@pytest.mark.parametrize(
    ("chunks", "where"), [({"time": 1}, "--workers 1"), ({"y": 2}, "")], ids=["snapshots", "slabs"]
)
def test_a_run_reads_from_and_writes_to_s3(chunks, where, bucket, options, monkeypatch, tmp_path):
    monkeypatch.setattr("cnm_dask.pod.plan.BLOCK_BYTES", 2000)
    monkeypatch.setattr("cnm_dask.pod.plan._COLUMN_SHARE", 0)
    DATASET.chunk(chunks).to_zarr("s3://flows/in.zarr", storage_options=options, zarr_format=2)
    line = f"run s3://flows/in.zarr -o s3://flows/run.zarr --clusters 3 {where} {flags(options)}"
    result = invoke(line)
    assert result.exit_code == 0, result.stderr
    assert ("Staging" in result.stderr) == ("time" in chunks)
    assert bucket.ls("flows") == ["flows/in.zarr", "flows/run.zarr"]

    model = cnm.CNM.load("s3://flows/run.zarr", storage_options=options)
    np.testing.assert_allclose(model.energy_, svd_energies(table(DATASET))[:11])
    xr.testing.assert_allclose(model.centroids_, cnm.CNM(3).fit(DATASET).centroids_)
    assert not any(SECRET.encode() in data for data in bucket.cat(bucket.find("flows")).values())
    assert SECRET not in result.output
    if where:
        return
    invoke(f"simulate s3://flows/run.zarr --name more --seed 3 {flags(options)}")
    invoke(f"export s3://flows/run.zarr --name more -o s3://flows/f.zarr {flags(options)}")
    exported = xr.open_zarr("s3://flows/f.zarr", storage_options=options)
    xr.testing.assert_allclose(exported, model.reconstruct(model.simulate(random_state=3)))
    invoke(f"report s3://flows/run.zarr {flags(options)}")
    assert SECRET not in (tmp_path / "report.html").read_text("utf-8")
    assert "exists" in invoke(line).stderr


def test_a_replacement_that_was_cut_short_is_completed(bucket, options, monkeypatch):
    store = {"store": "s3://flows/run.zarr", "storage_options": options}
    cnm.POD(n_modes=2).fit(DATASET, **store)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cnm_dask.store.output._copy", lambda *_: exec("raise KeyboardInterrupt"))
        cnm.POD(n_modes=0).fit(DATASET, overwrite=True, **store)
    with pytest.raises(cnm.InputError, match="unfinished"):
        cnm.POD.load(**store)
    with pytest.raises(cnm.InputError, match="exists"):
        cnm.POD().fit(DATASET, **store)
    assert cnm.POD.load(**store).n_modes == 0
    assert not bucket.exists("flows/run.zarr/modes")


def test_a_second_writer_is_refused_unless_the_first_has_died(bucket, options):
    store = locate("s3://flows/run.zarr", options)
    with workspace(store):
        held = bucket.cat("flows/run.zarr.partial/lock")
        with pytest.raises(cnm.InputError, match="Another process"), workspace(store):
            pass
    (ended := subprocess.Popen([sys.executable, "-c", ""])).wait()
    host, _, renewed = held.split(b",")
    bucket.pipe("flows/run.zarr.partial/lock", b",".join([host, b"%d" % ended.pid, renewed]))
    with workspace(store):
        assert bucket.cat("flows/run.zarr.partial/lock") != held


def test_unusable_urls(bucket, options):
    for url, message in {
        f"s3://dummy:{SECRET}@flows/in.zarr": "holds a password",
        "s3://flows/absent.zarr": "does not exist",
        "unheard://flows/in.zarr": "cannot be opened",
    }.items():
        result = invoke(f"pod {url} -o run.zarr {flags(options)}")
        assert (result.exit_code, message in result.stderr) == (2, True)
        assert SECRET not in result.output
    result = invoke(
        f"pod s3://flows/in.zarr -o run.zarr {flags(options)} --storage-option {SECRET}"
    )
    assert (result.exit_code, SECRET in result.output) == (2, False)
