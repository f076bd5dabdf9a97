"""Sources and stores on an S3 server on loopback."""

import logging
import subprocess
import sys
import threading
from urllib.parse import parse_qs

import fsspec
import numpy as np
import pytest
import xarray as xr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import make_server

import cnm_dask as cnm
from cnm_dask.runtime.paths import locate, remove_tree
from cnm_dask.store.output import workspace
from tests.helpers import invoke, svd_energies, table, waves

SECRET = "dummy-secret-5f3a"
DATASET = waves(12)[["u"]]


class Policy:
    """moto's S3, behind a policy that grants only the keys and listings under `prefix`."""

    prefix = ""

    def __init__(self):
        self.s3 = create_backend_app("s3")

    def __call__(self, request, respond):
        key = request["PATH_INFO"].removeprefix("/flows").lstrip("/")
        key = key or parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        # A POST deletes many keys, which stand in its body.
        if key.startswith(self.prefix) or request["REQUEST_METHOD"] == "POST":
            return self.s3(request, respond)
        respond("403 Forbidden", [("Content-Length", "0")])
        return [b""]


@pytest.fixture(scope="module")
def options():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, Policy(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    yield {"key": "dummy", "secret": SECRET, "endpoint_url": url, "use_listings_cache": False}
    server.shutdown()


@pytest.fixture
def bucket(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    files = fsspec.filesystem("s3", **options)
    files.mkdir("flows")
    yield files
    monkeypatch.setattr(Policy, "prefix", "")
    remove_tree(locate("s3://flows", options))
    files.rmdir("flows")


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
    stored = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].buckets["flows"].keys  # saves 300 requests
    assert "run.zarr/.zattrs" in stored
    assert not any(SECRET.encode() in stored[key].value for key in stored)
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


def test_rights_on_one_prefix_folder_markers_and_names_like_globs(bucket, options, monkeypatch):
    record, url = DATASET.rename(u="u[0]"), "s3://flows/alice/run[1].zarr"
    record.to_zarr("s3://flows/alice/in.zarr", storage_options=options, zarr_format=2)
    bucket.pipe_file("flows/alice/run1.zarr/kept", b"")  # what the name would match as a glob

    def mark(*folders):
        for folder in folders:
            bucket.call_s3("put_object", Bucket="flows", Key=f"alice/{folder}/")

    mark("in.zarr", "in.zarr/u[0]", "run[1].zarr", "run[1].zarr.partial")
    monkeypatch.setattr(Policy, "prefix", "alice/")
    cnm.POD(n_modes=1).fit("s3://flows/alice/in.zarr", store=url, storage_options=options)
    mark("run[1].zarr/pod", "run[1].zarr/mean/u[0]")
    pod = cnm.POD.load(url, storage_options=options)
    xr.testing.assert_allclose(pod.mean_, record.mean("time"))
    assert bucket.ls("flows/alice") == [
        f"flows/alice/{name}.zarr" for name in ("in", "run1", "run[1]")
    ]
    unindexed = xr.open_zarr(f"{url}/modes", storage_options=options, consolidated=False)
    xr.testing.assert_equal(unindexed, pod.modes_)
    remove_tree(locate(url, options))
    assert bucket.ls("flows/alice") == ["flows/alice/in.zarr", "flows/alice/run1.zarr"]

    monkeypatch.setattr(Policy, "prefix", "alice/new.zarr/")
    with pytest.raises(cnm.InputError, match="cannot be reached"):
        cnm.POD().fit(record, store="s3://flows/alice/new.zarr", storage_options=options)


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
