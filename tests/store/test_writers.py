"""Second writers, late writers, and file systems without locks."""

import errno
import json
import os
import time

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.store import writing
from cnm_dask.store.output import workspace
from tests.helpers import file_hashes, svd_energies, table, waves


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


@pytest.mark.parametrize("has_locks", [True, False])
@pytest.mark.parametrize("had_lock", [True, False])
@pytest.mark.parametrize("age", [10, 130])
def test_the_lease_of_another_machine(has_locks, had_lock, age, store, monkeypatch):
    """Only a lock that its holder had, and that is free now, proves that the holder has died."""
    if not has_locks:
        without_locks(monkeypatch)
    (folder := store.with_name("run.zarr.partial")).mkdir()
    lease = ["elsewhere", 1, time.time() - age] + ["locked"] * had_lock
    (folder / "lease").write_text(json.dumps(lease))
    if age > 120 or (has_locks and had_lock):
        with workspace(store) as work:
            assert work.is_held()
    else:
        with pytest.raises(cnm.InputError, match="Another process is writing"), workspace(store):
            pass
        assert json.loads((folder / "lease").read_text()) == lease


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
