"""Second writers, late writers, and file systems without locks."""

import errno
import json
import os
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.store import lease, writing
from cnm_dask.store.output import workspace
from cnm_dask.store.resuming import resumable
from tests.helpers import file_hashes, svd_energies, table, waves

DEAD_PID = 2**22 + 1  # above any that Linux gives


def without_locks(monkeypatch, code=errno.ENOLCK):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks_is_written_to(code, store, monkeypatch, caplog):
    without_locks(monkeypatch, code)
    pod = cnm.POD().fit(waves(5), store=store)
    np.testing.assert_allclose(pod.energy_, svd_energies(table(waves(5)))[:4])
    assert "has no locks" in caplog.text
    with workspace(store), pytest.raises(cnm.InputError, match="Another"), workspace(store):
        pass
    assert list(store.parent.iterdir()) == [store]


def leave_lease(store, content):
    (folder := store.with_name("run.zarr.partial")).mkdir()
    (folder / "lease").write_text(json.dumps(content))
    return folder / "lease"


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr(lease, "_WATCH_SECONDS", 0.01)
    monkeypatch.setattr(lease, "_SIGNING_SECONDS", 0)


@pytest.mark.parametrize("has_locks", [True, False])
@pytest.mark.parametrize("had_lock", [True, False])
@pytest.mark.parametrize("host", ["elsewhere", f"{socket.gethostname()}/another-boot"])
@pytest.mark.parametrize("age", [-3600, -10, 10, 130])
def test_the_lease_of_another_machine(
    has_locks, had_lock, host, age, store, monkeypatch, short_waits
):
    """A free lock proves nothing, as it may hold on one host only."""
    if not has_locks:
        without_locks(monkeypatch)
    content = [host, DEAD_PID, time.time() - age] + ["locked"] * had_lock
    file = leave_lease(store, content)
    if abs(age) > 120:
        with workspace(store) as work:
            assert work.is_held()
    else:
        with pytest.raises(cnm.InputError, match=f"Another.*{DEAD_PID} on"), workspace(store):
            pass
        assert json.loads(file.read_text()) == content


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_a_live_writer_with_a_wrong_clock_keeps_its_lease(skew, store, monkeypatch):
    file = leave_lease(store, ["elsewhere", 1, time.time() + skew, "locked"])

    def renew(_):
        file.write_text(json.dumps(["elsewhere", 1, time.time() + skew + 5, "locked"]))

    monkeypatch.setattr(lease, "time", SimpleNamespace(time=time.time, sleep=renew))
    with pytest.raises(cnm.InputError, match="on elsewhere"), workspace(store):
        pass


@pytest.mark.parametrize("has_locks", [True, False])
@pytest.mark.parametrize("host", [socket.gethostname(), lease._this_host()], ids=["old", "new"])
def test_a_dead_writer_on_this_machine_is_followed_at_once(has_locks, host, store, monkeypatch):
    if not has_locks:
        without_locks(monkeypatch)
    monkeypatch.setattr(lease, "time", SimpleNamespace(time=time.time))  # it cannot sleep
    leave_lease(store, [host, DEAD_PID, time.time()] + ["locked"] * has_locks)
    with workspace(store) as work:
        assert work.is_held()


@pytest.mark.parametrize("content", [5, [], ["elsewhere", None, None]])
def test_a_damaged_lease_is_replaced(content, store, short_waits):
    leave_lease(store, content)
    with workspace(store) as work:
        assert work.is_held()


def test_a_fit_that_lost_its_lease_spares_the_next_writers_work(store):
    with (
        pytest.raises(cnm.InputError, match="taken over"),
        workspace(store) as work,
        resumable(work, "the same fit", None, 0) as (_, staged),
    ):
        (work.folder / "lease").write_text(json.dumps(["elsewhere", 1, time.time()]))
        (staged / "block").touch()
        raise FileNotFoundError("the draft")
    assert (staged / "block").exists()


def test_a_writer_whose_lease_was_taken_over_leaves_all_alone(store):
    with pytest.raises(cnm.InputError, match="taken over"), workspace(store) as work:
        work.draft.mkdir()
        (work.folder / "lease").write_text(json.dumps(["elsewhere", 1, time.time()]))
        before = file_hashes(store.parent)
        work.publish()
    assert (file_hashes(store.parent), store.exists()) == (before, False)


def test_a_late_worker_cannot_write_into_the_next_run(store, monkeypatch):
    write, earlier = writing._write, []
    monkeypatch.setattr(writing, "_write", lambda *args: earlier.append(args) or write(*args))
    cnm.POD().fit(waves(5), store=store)

    def write_and_be_overtaken(*args):
        write(*args)
        for late in earlier:
            with pytest.raises(cnm.InputError, match="cannot find"):
                write(*late)

    monkeypatch.setattr(writing, "_write", write_and_be_overtaken)
    pod = cnm.POD().fit(2 * waves(5), store=store, overwrite=True)
    assert earlier
    xr.testing.assert_allclose(pod.mean_, 2 * waves(5).mean("time"))
