"""Sources and run stores on a web server that fails in the ways that real ones do."""

import pickle
import threading
import time
from collections import Counter
from email.utils import formatdate
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr
from upath import UPath

import cnm_dask as cnm
from cnm_dask.data.sources import open_sources
from cnm_dask.runtime import web
from cnm_dask.runtime.paths import locate
from tests.helpers import save, svd_energies, table, waves

RECORD = waves(8, shape=(2, 3))
ENERGIES = svd_energies(table(RECORD))[:7]
FAULTS = [429, 500, 502, 503, 504, "drop", "cut"]


class Handler(SimpleHTTPRequestHandler):
    """`server.fault(path, count)` says what goes wrong with the count-th request for a path."""

    def do_GET(self):
        self.server.requests[self.path] += 1
        fault = self.server.fault(self.path, self.server.requests[self.path])
        if fault is None:
            super().do_GET()
        elif fault != "drop":
            self.send_response(200 if fault == "cut" else fault)
            self.send_header("Content-Length", "100" if fault == "cut" else "0")
            self.send_header("Retry-After", self.server.retry_after)
            self.end_headers()

    def send_error(self, code, *_):
        super().send_error(self.server.absent if code == 404 else code)

    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    cnm.POD().fit(save(RECORD, folder / "a.zarr", time=4), store=folder / "run.zarr")
    zarr.create_array(folder / "bare.zarr", data=table(RECORD), zarr_format=2)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.socket.listen(64)
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def server(running_server, monkeypatch):
    monkeypatch.setattr(web, "_FIRST_PAUSE_SECONDS", 1e-4)
    vars(running_server).update(
        requests=Counter(), fault=lambda *_: None, absent=404, retry_after=""
    )
    return running_server


def failing(ending, fault, times=np.inf):
    return lambda path, count: fault if path.endswith(ending) and count <= times else None


@pytest.mark.parametrize("absent", [404, 403])
def test_a_source_and_a_run_are_read_though_each_file_fails_at_first(absent, server):
    server.absent = absent
    faults = [fault for fault in FAULTS if fault != "cut"]  # a cut answer says that a file exists
    server.fault = lambda path, count: faults[len(path) % len(faults)] if count == 1 else None
    np.testing.assert_allclose(cnm.POD().fit(f"{server.url}/a.zarr").energy_, ENERGIES)
    np.testing.assert_allclose(cnm.POD.load(UPath(f"{server.url}/run.zarr")).energy_, ENERGIES)


@pytest.mark.parametrize("fault", FAULTS)
def test_what_is_sent_to_a_worker_repeats_its_requests(fault, server):
    path = locate(f"{server.url}/a.zarr")
    dataset = open_sources(path)[0].dataset
    path, dataset = pickle.loads(pickle.dumps((path, dataset)))
    server.fault = failing(("u/1.0.0", "u/.zarray"), fault, times=3)
    np.testing.assert_array_equal(dataset["u"], RECORD["u"])
    assert b"chunks" in (path / "u" / ".zarray").read_bytes()


@pytest.mark.parametrize(
    "store, ending, fault, cause",
    [
        ("a.zarr", "u/1.0.0", 503, "8 attempt.*503 Service Unavailable"),
        ("a.zarr", "u/1.0.0", "cut", "connection breaks"),
        ("a.zarr", "time/0", 502, "502 Bad Gateway"),
        ("a.zarr", "time/0", 522, "8 attempt.*522"),
        ("a.zarr", ".zmetadata", 429, "429 Too Many"),
        ("a.zarr", "", "drop", "connection breaks"),
        ("a.zarr", "u/1.0.0", 403, "denies access to .*u/1.0.0"),
        ("a.zarr", "", 403, "denies access"),
        ("a.zarr", "", 401, "denies access"),
        ("bare.zarr", ".zattrs", 403, "denies access"),
        ("run.zarr", ".zattrs", 503, "503"),
        ("run.zarr", ".zmetadata", 500, "^http.* cannot be read"),
        ("run.zarr", "", 403, "denies access"),
        ("run.zarr", "pod/energy/0", 404, "is missing"),
    ],
)
def test_a_lasting_fault_is_named(store, ending, fault, cause, server):
    server.fault = failing(ending, fault)
    read = cnm.POD.load if store == "run.zarr" else cnm.POD().fit
    with pytest.raises(cnm.InputError, match=cause) as caught:
        options = {"headers": {"Authorization": "dummy-key"}}
        read(f"{server.url}/{store}", storage_options=options).energy_.load()
    assert "dummy-key" not in str(caught.value)


@pytest.mark.parametrize("as_date", [False, True])
def test_the_server_says_how_long_to_wait(as_date, server, monkeypatch):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    path = locate(f"{server.url}/a.zarr")
    monkeypatch.setattr(web, "asyncio", type("Loop", (), {"sleep": sleep}))
    server.fault = failing("u/0.0.0", 429, times=1)
    server.retry_after = formatdate(time.time() + 100, usegmt=True) if as_date else "100"
    (path / "u/0.0.0").read_bytes()
    assert pauses == [pytest.approx(100, abs=30)]
    server.fault, server.retry_after = failing("", 429), "86400"
    with pytest.raises(cnm.InputError, match=r"1 attempt.*wait 86400 s"):
        (path / "u/0.0.0").read_bytes()


def test_a_failed_request_for_a_size_is_not_an_absent_file(server, monkeypatch):
    path = locate(f"{server.url}/a.zarr") / "u/0.0.0"
    monkeypatch.setattr(Handler, "do_HEAD", Handler.do_GET)
    server.fault = failing("", 503)
    with pytest.raises(cnm.InputError, match="503"):
        path.fs.size(path.path)


def test_a_web_server_is_not_written_to(server):
    with pytest.raises(cnm.InputError, match="can only be read"):
        cnm.POD().fit(RECORD, store=f"{server.url}/new.zarr")
