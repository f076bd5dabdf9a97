import gc
import sys
import tarfile
from importlib import import_module

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

import cnm_dask as cnm
from cnm_dask.systems import roessler
from tests import forking
from tests.helpers import public_data

# As in the command: searching the imported packages for garbage again and again takes long.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

PAPER_SETTINGS = {
    "lorenz": {"n_clusters": 50, "order": 22, "max_lag": 10},
    "roessler": {"n_clusters": 100, "order": 2, "max_lag": 50},
    "ecg": {"n_clusters": 50, "order": 23, "scale": "point", "max_lag": 10},
    "kolmogorov": {"n_clusters": 200, "order": 25, "max_lag": 200, "threshold": 4},
    "boundary_layer": {"n_clusters": 50, "order": 3, "max_lag": 190},
}


@pytest.fixture(autouse=True)
def close_figures():
    """Matplotlib warns of over 20 open figures, which would fail whichever test draws the next."""
    yield
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is not None:
        pyplot.close("all")


@pytest.fixture(scope="session")
def paper_model():
    """Gives the model of one of the paper's five cases, fitted once."""
    fitted = {}

    def model(case):
        if case not in fitted:
            data = roessler() if case == "roessler" else public_data(f"{case}.npz")
            fitted[case] = cnm.CNM(**PAPER_SETTINGS[case]).fit(data)
        return fitted[case]

    return model


@pytest.fixture
def small_blocks(monkeypatch):
    """Gives a function that makes tasks so small that tiny records take many blocks.

    Like the large records that they stand for, they then do not fit in memory, unless `held`.
    """

    def shrink(size=2_000, held=False):
        if not held:
            monkeypatch.setattr("cnm_dask.runtime.resources._PROCESS_BYTES", 10**15)
        monkeypatch.setattr("cnm_dask.pod.plan.BLOCK_BYTES", size)
        monkeypatch.setattr("cnm_dask.pod.plan._COLUMN_SHARE", 0)

    return shrink


@pytest.fixture
def forked_workers():
    """Workers are still processes of their own, but need not import everything anew."""
    # Imported within the block below, it would lose its settings when that ends.
    import_module("distributed")
    forking.start("").join()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


@pytest.fixture(scope="session")
def piv_jet():
    with tarfile.open(public_data("piv_jet.tar.gz")) as archive:
        files = {m.name: archive.extractfile(m).read() for m in archive if m.name.endswith(".dat")}
    rows = [
        np.loadtxt(text.decode("latin-1").splitlines(), skiprows=1)
        for name, text in sorted(files.items())
        if "Res" in name
    ]
    velocity = np.array(rows)[:, :, -2:]
    dims = ("time", "point")
    return xr.Dataset({"U": (dims, velocity[..., 0]), "V": (dims, velocity[..., 1])})
