"""Sensors from the shell, and the fields of an estimate with their uncertainty."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.plots.contents import sections
from cnm_dask.plots.report import _figure
from tests.helpers import invoke, save, write_vtk_series
from tests.inference.test_placement import smooth_field


def succeeds(line):
    result = invoke(line)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def record():
    """Much lies beyond five modes, the amplitude varies sixfold, and `p` has other units."""
    values = smooth_field(800, (6, 8)) * np.linspace(0.3, 1.8, 8)
    cycle = 4 * np.sin(2 * np.pi * np.arange(800) / 50)[:, None, None]
    wind = values + cycle
    wind[:, 0, 0] = np.nan
    pressure = 1e5 + 100 * (values[:, 2] + np.random.default_rng(2).normal(size=(800, 8)))
    variables = {"u": (("time", "y", "x"), wind), "p": (("time", "x"), pressure)}
    return xr.Dataset(variables, {"time": np.arange(800.0), "x": np.arange(8) / 4})


@pytest.fixture(scope="module")
def folder(record, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sensing")
    save(record.isel(time=slice(400)), folder / "fitted.zarr")
    save(record.isel(time=slice(400, None)), folder / "new.zarr")
    pod = cnm.POD(n_modes=5, scale="variable", remove_cycle=50, harmonics=1)
    pod.fit(folder / "fitted.zarr", store=folder / "run.zarr")
    succeeds(f"sensors {folder}/run.zarr --place 3 --where u --noise u=0.01")
    succeeds(f"estimate {folder}/run.zarr {folder}/new.zarr")
    return folder


@pytest.fixture
def store(folder, tmp_path):
    return shutil.copytree(folder / "run.zarr", tmp_path / "run.zarr")


def test_the_exported_spread_is_the_real_error_at_each_point(folder, record, tmp_path):
    succeeds(f"export {folder}/run.zarr --fields estimate --add-cycle -o {tmp_path}/out.zarr")
    fields = xr.open_zarr(tmp_path / "out.zarr").compute()
    for name in ("u", "p"):
        squares = (fields[name] - record[name]) ** 2
        variances = fields[f"{name}_spread"] ** 2
        assert variances.isnull().equals(squares.isnull())
        assert np.sqrt(variances.mean() / squares.mean()) == pytest.approx(1, abs=0.1)
        ratios = np.sqrt(variances.mean("time") / squares.mean("time")).values
        assert np.nanquantile(ratios, 0.1) > 0.7 and np.nanquantile(ratios, 0.8) < 1.5
        assert (squares > 4 * variances).mean() < 0.08


def test_a_table_gives_what_snapshots_give_and_a_dead_sensor_widens_the_spread(folder, record):
    pod = cnm.POD.load(folder / "run.zarr")
    new = record.isel(time=slice(400, 480))
    table = pd.DataFrame(
        {
            name: new["u"][:, *json.loads(name[1:])].to_series()
            for name in pod._fitted.placement["sensor"].values[::-1].tolist()
        }
    )
    whole = pod.estimated_fields(pod.estimate(table))
    stored = pod.estimated_fields(pod._fitted.estimates["default"].isel(time=slice(80)))
    assert whole["u"].chunks and whole["u_spread"].chunks
    xr.testing.assert_allclose(whole, stored)

    table.iloc[40:, -1] = np.nan
    estimate = pod.estimate(table)
    fields = pod.estimated_fields(estimate.isel(time=-1))
    assert fields["u_spread"].mean() > 1.1 * whole["u_spread"][-1].mean()
    weights = pod._fitted.weights
    total = sum((weights[name] * fields[f"{name}_spread"] ** 2).sum() for name in weights)
    assert float(total) == pytest.approx(float(estimate["ensemble_spread"][-1]) ** 2)


def test_other_readings_get_a_name_and_info_lists_all(store, record, tmp_path):
    record["p"][:400, :2].to_pandas().set_axis(["a", "b"], axis=1).to_csv(tmp_path / "taps.csv")
    assert "plain regression" in succeeds(f"sensors {store} {tmp_path}/taps.csv --name taps")
    assert "'taps'" in succeeds(f"estimate {store} {tmp_path}/taps.csv --name taps --smooth")
    facts = json.loads(succeeds(f"info {store} --json"))
    assert facts["sensors"]["taps"]["sensor"] == ["a", "b"]
    assert facts["estimates"] == ["default", "taps"]
    assert "taps (a, b)" in succeeds(f"info {store}")


def test_places_are_kept_if_the_source_is_gone(record, tmp_path):
    cnm.POD(n_modes=5).fit(record[["u"]].isel(time=slice(100)), store=tmp_path / "run.zarr")
    succeeds(f"sensors {tmp_path}/run.zarr --place 2")
    run = cnm.POD.load(tmp_path / "run.zarr")._fitted
    assert run.placement and not run.sensors
    save(record.isel(time=slice(100)), tmp_path / "source.zarr")
    succeeds(f"sensors {tmp_path}/run.zarr {tmp_path}/source.zarr")
    learned = cnm.POD.load(tmp_path / "run.zarr")._fitted.sensors["default"]
    assert learned["sensor"].values.tolist() == run.placement["sensor"].values.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sensors RUN --place 2", "exists"),
        ("sensors RUN --place 2 --name more", "already holds places"),
        ("sensors RUN --noise 1", "belong to --place"),
        ("sensors RUN --place 0 --overwrite", "--place must be"),
        ("sensors RUN --place 2 --noise loud --overwrite", "Cannot read --noise"),
        ("estimate RUN NEW", "exists"),
        ("estimate RUN NEW --sensors taps --overwrite", "no set of sensors"),
        ("export RUN --fields estimate --name other -o out.zarr", "no estimate"),
    ],
)
def test_mistakes(folder, line, message):
    line = line.replace("RUN", f"{folder}/run.zarr").replace("NEW", f"{folder}/new.zarr")
    result = invoke(line)
    assert result.exit_code == 2 and message in result.output


def test_an_estimate_on_a_mesh_goes_to_paraview_and_into_the_report(tmp_path):
    import pyvista as pv

    source = write_vtk_series(tmp_path / "series.pvd", 50)
    model = cnm.CNM(4, 1).fit(source)
    model.place_sensors(2)
    model.learn_sensors()
    model.export(model.estimate(source).isel(time=slice(2)), tmp_path / "out.pvd")
    grid = pv.read(tmp_path / "out" / "cnm_000001.vtu")
    assert grid["U"].shape == grid["U_spread"].shape == (12, 3)
    assert (grid["U_spread"][:, :2] > 0).all() and not grid["U_spread"][:, 2].any()
    panels = dict(sections(model._fitted, None))["Sensors"]
    assert len([_figure(model._fitted, panel) for panel in panels]) == 3
