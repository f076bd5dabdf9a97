import tracemalloc

import numpy as np
import xarray as xr
import zarr

import cnm_dask as cnm
from cnm_dask.runtime.buffers import recycled, recycling
from cnm_dask.runtime.spooling import is_spooled


def test_coefficients_that_outgrow_the_driver_stay_on_disk(tmp_path, monkeypatch, small_blocks):
    rng, phase = np.random.default_rng(0), np.arange(20_000)[:, None] * 0.01
    values = np.sin(phase + np.arange(100)) + 0.01 * rng.standard_normal((20_000, 100))
    source = zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(200, 100)).store.root
    small_blocks(800_000)
    for name in (
        "runtime.spooling._SPAN",
        "clustering.kmeans._CHUNK",
        "clustering.kmeans._SAMPLE",
        "dynamics.lazy._CHUNK",
    ):
        monkeypatch.setattr(f"cnm_dask.{name}_VALUES", 100_000)
    monkeypatch.setattr("cnm_dask.clustering.converging._DISTANCE_BUDGET", 1)
    monkeypatch.setattr("cnm_dask.validation.measures.MEMBERS", 2)
    monkeypatch.setattr("cnm_dask.dynamics.statistics._BATCH_VALUES", 100_000)
    monkeypatch.setattr("cnm_dask.validation.ensemble._HELD_VALUES", 100_000)
    monkeypatch.setattr("cnm_dask.dynamics.simulation._LOADED_BYTES", 0)
    model = cnm.CNM(5, n_modes=2, time_dim=0)
    expected = model.fit(source, store=tmp_path / "a.zarr").coefficients_.values
    assert not is_spooled(expected)

    for module in ("runtime.spooling", "pod.covariance"):
        monkeypatch.setattr(f"cnm_dask.{module}.driver_memory", lambda: values.nbytes)
    tracemalloc.start()
    model.fit(source, store=tmp_path / "b.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes
    trees = (xr.open_datatree(tmp_path / f"{name}.zarr", engine="zarr") for name in "ab")
    xr.testing.assert_allclose(*trees)


@recycling()
def test_memory_is_not_recycled_while_a_view_lives():
    first = recycled((1000, 1000))
    first[...] = 1
    view = first[5:].T
    del first
    for _ in range(10):
        recycled((1000, 1000))[...] = 2
    assert (view == 1).all()
