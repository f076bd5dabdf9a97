"""Stores that a release has written open, whole, in every later one."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import cnm_dask as cnm
from cnm_dask.store.run_io import read_run
from tests.helpers import invoke, save, table
from tests.store.formats.write import driven, record

GROUPS = {
    "pod": "pod mean modes",
    "run": "pod mean modes weights centroids clusters network validation selection skill "
    "simulations/default simulations/long forecasts/default",
    "control": "pod mean modes centroids clusters network validation control tuning "
    "simulations/default",
    "mesh": "pod mean modes weights centroids clusters network validation mesh simulations/default",
    "local": "pod mean modes weights centroids clusters network local validation skill "
    "simulations/default simulations/long forecasts/default",
    "cycle": "pod mean modes cycle centroids clusters network markov validation analysis "
    "composites/again simulations/default",
    "rain": "pod mean modes cycle bounds centroids clusters network local validation skill "
    "simulations/default forecasts/default",
    "pump": "pod mean modes inputs centroids clusters network driven validation placement "
    "sensors/default estimates/default simulations/default forecasts/default",
}


@pytest.fixture(autouse=True)
def beside_the_stores(tmp_path, monkeypatch):
    for path in sorted(Path(__file__).parent.glob("formats/format_*.zip")):
        with zipfile.ZipFile(path) as archive:
            archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_holds(now, then):
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    else:
        assert now == (pytest.approx(then) if isinstance(then, float) else then)


@pytest.mark.parametrize("name", GROUPS)
def test_every_group_and_fact_is_there(name, tmp_path):
    run = read_run(tmp_path / f"{name}.zarr")
    assert set(run.groups) >= set(GROUPS[name].split())
    for group in GROUPS[name].split():
        xr.testing.assert_equal(run.groups[group], xr.open_zarr(f"{name}.zarr", group=group))
    facts = json.loads(Path(f"{name}.json").read_text())
    facts.pop("verdict", None)  # its wording may improve
    assert_holds(json.loads(invoke(f"info {name}.zarr --json").stdout), facts)


def test_stored_simulations_and_forecasts_give_the_same_fields():
    fields = xr.open_dataset("run.zarr", engine="cnm_dask", simulation="long")
    np.testing.assert_allclose(fields.u, np.load("simulation.npy"))
    invoke("export run.zarr --fields forecast -o forecast.zarr")
    np.testing.assert_allclose(xr.open_zarr("forecast.zarr").u, np.load("forecast.npy"))


@pytest.mark.parametrize("name", ["local", "cycle"])
def test_stores_of_format_2_give_the_same_fields_and_paths(name):
    fields = xr.open_dataset(f"{name}.zarr", engine="cnm_dask")
    np.testing.assert_allclose(fields.u, np.load(f"{name}.npy"))
    model = cnm.CNM.load(f"{name}.zarr")
    stored = xr.open_zarr(f"{name}.zarr", group="simulations/default")
    np.testing.assert_allclose(model.simulate().coefficients, stored.coefficients, atol=1e-6)
    assert model.forecast(record(), 12, members=2).ensemble_mean.notnull().all()


def test_a_store_of_format_3_gives_the_same_bounded_fields_and_seasonal_paths():
    local = xr.open_zarr("rain.zarr", group="local")
    assert "seasonal_amplitude" in local and local.attrs["catalog"] == "by time"
    model = cnm.CNM.load("rain.zarr")
    stored = xr.open_zarr("rain.zarr", group="simulations/default")
    fields = model.add_cycle(model.reconstruct(stored))
    np.testing.assert_allclose(fields.u, np.load("rain.npy"), atol=1e-12)
    assert fields.u.min() == 0
    np.testing.assert_allclose(model.simulate().coefficients, stored.coefficients, atol=1e-6)


def test_a_store_with_inputs_and_sensors_gives_the_same_forecast_and_estimate():
    assert xr.open_zarr("pump.zarr", group="driven").clusters > 1
    model = cnm.CNM.load("pump.zarr")
    results = {
        "forecasts": model.forecast(driven(), 3, members=3, inputs=0.5),
        "estimates": model.estimate(driven(), stop=30),
    }
    for group, result in results.items():
        stored = xr.open_zarr("pump.zarr", group=f"{group}/default")
        for name in ("ensemble_mean", "ensemble_spread"):
            np.testing.assert_allclose(result[name], stored[name], atol=1e-6)


def test_a_released_store_keeps_its_fields_when_it_is_saved_again():
    cnm.CNM.load("local.zarr").save("local.zarr", overwrite=True)
    assert xr.open_zarr("local.zarr").attrs["cnm_dask_format"] == 2
    fields = xr.open_dataset("local.zarr", engine="cnm_dask")
    np.testing.assert_allclose(fields.u, np.load("local.npy"))


def test_a_store_opens_where_the_internals_of_xarray_differ(monkeypatch):
    monkeypatch.setattr("cnm_dask.store.run_io.with_chunk_files", lambda lazy: lazy.renamed)
    fields = xr.open_dataset("local.zarr", engine="cnm_dask")
    np.testing.assert_allclose(fields.u, np.load("local.npy"))


def test_the_models_still_work():
    model = cnm.CNM.load("run.zarr")
    fitted = record().sel(time=slice("2001-01-12"))
    np.testing.assert_array_equal(model.predict(fitted), model.labels_)
    first = fitted.isel(time=model.labels_.values == 0).mean("time")
    xr.testing.assert_allclose(model.centroids_.sel(cluster=0, drop=True), first)
    again = cnm.CNMc.load("control.zarr").simulate().coefficients
    np.testing.assert_allclose(
        again, xr.open_zarr("control.zarr", group="simulations/default").coefficients
    )
    save(record(), "in.zarr")
    for line in (
        "simulate run.zarr --name new",
        "forecast run.zarr in.zarr --name new --horizon 12",
        "report run.zarr",
        "run in.zarr -o pod.zarr --clusters 4",
        "export mesh.zarr --fields centroids -o centroids.pvd",
    ):
        assert invoke(line).exit_code == 0, line
    exported = pv.read("centroids/cnm_000001.vtu")["U"]
    np.testing.assert_allclose(
        exported.ravel(), table(cnm.CNM.load("mesh.zarr").centroids_, "cluster")[1]
    )
