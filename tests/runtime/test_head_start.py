"""The server from which a command's workers are forked."""

import signal
import sys

import dask
import pytest

from cnm_dask.runtime.head_start import start_worker_server

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has the server.")


def blocked_signals():
    return signal.pthread_sigmask(signal.SIG_BLOCK, ())


@pytest.fixture
def starts(monkeypatch):
    """The signals that each server would begin with blocked. None is really started."""
    starts = []
    monkeypatch.setattr("multiprocessing.set_forkserver_preload", lambda _: None)
    monkeypatch.setattr("multiprocessing.resource_tracker.ensure_running", lambda: None)
    monkeypatch.setattr(
        "multiprocessing.forkserver.ensure_running", lambda: starts.append(blocked_signals())
    )
    unset = {"distributed.worker.multiprocessing-method": None, "distributed.nanny": None}
    with dask.config.set(unset):
        yield starts


def test_the_server_is_deaf_to_ctrl_c_from_its_start_and_the_command_is_not(starts):
    start_worker_server(2, "1GB")
    assert signal.SIGINT in starts[0]
    assert signal.SIGINT not in blocked_signals()


@pytest.mark.parametrize("limit", ["lots", "1e400GB"])
def test_a_bad_memory_limit_is_left_to_the_usual_refusal(limit, starts):
    start_worker_server(2, limit)
    assert not starts
