"""Files that other people's instruments and solvers wrote."""

import re
import tarfile

import numpy as np
import pytest
import pyvista as pv
import scipy.io

import cnm_dask as cnm
from tests.helpers import invoke, public_data, svd_energies


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def into_here(name):
        with tarfile.open(public_data(name)) as archive:
            archive.extractall(filter="data")

    return into_here


@pytest.mark.usefixtures("forked_workers")
def test_the_measured_jet_on_worker_processes(unpack, piv_jet):
    unpack("piv_jet.tar.gz")
    result = invoke(
        "run piv_jet/Res*.dat -o run.zarr --dt 0.0005 --clusters 12 --order 2 --workers 2"
    )
    assert (result.exit_code, "2 workers" in result.stderr) == (0, True)
    assert "Warning" not in result.stderr
    model = cnm.CNM.load("run.zarr")
    assert model.mean_.sizes == {"x": 114, "y": 60}
    assert {name: field.units for name, field in model.mean_.items()} == {"U": "m/s", "V": "m/s"}
    np.testing.assert_allclose(model.energy_[:4], [368.172, 245.298, 211.895, 209.215], atol=5e-4)
    assert float(model.energy_.sum()) == pytest.approx(4136.949, abs=5e-4)
    for cluster in range(12):
        mean = piv_jet.U[model.labels_.values == cluster].mean("time")
        np.testing.assert_allclose(model.centroids_.U[cluster].values.ravel(), mean, atol=1e-12)


def test_a_fenics_series_and_its_export(unpack, tmp_path):
    unpack("vtu_fenics_lshape.tar.gz")
    (series,) = tmp_path.rglob("*.pvd")
    texts = (path.read_text() for path in sorted(series.parent.glob("*.vtu")))
    rows = np.array([re.search(r'Name="f_[^>]*>([^<]*)', text)[1].split() for text in texts], float)
    assert invoke(f"run {series} -o run.zarr --clusters 5").exit_code == 0
    model = cnm.CNM.load("run.zarr")
    np.testing.assert_allclose(model.energy_[:5], svd_energies(rows)[:5], rtol=1e-7)

    invoke("export run.zarr -o simulated.pvd")
    reader = pv.get_reader("simulated.pvd")
    assert reader.time_values == list(range(300))
    reader.set_active_time_value(17)
    ((name, expected),) = model.reconstruct(model.simulate()).isel(member=0, time=17).items()
    np.testing.assert_allclose(reader.read()[0].point_data[name], expected, atol=1e-12)
    assert "exists" in invoke("export run.zarr -o simulated.pvd --fields modes").stderr
    invoke("export run.zarr -o simulated.pvd --fields modes --overwrite")
    assert len(list((tmp_path / "simulated").iterdir())) == model.modes_.sizes["mode"]
    assert "is needed for" in invoke(f"export run.zarr -o {series.parent}.pvd --overwrite").stderr

    volume = cnm.POD(weights="volume").fit(series)._fitted.groups["weights"][name][:, 0]
    assert float(volume.sum()) == pytest.approx(0.75)  # the area of the L


def test_a_matlab_file_with_time_last(tmp_path):
    path = public_data("kuramoto_sivashinsky.mat")
    assert invoke(f"run {path} -o {tmp_path}/run.zarr").exit_code == 0
    model, stored = cnm.CNM.load(tmp_path / "run.zarr"), scipy.io.loadmat(path)
    np.testing.assert_allclose(model.energy_[:10], svd_energies(stored["usol"].real.T)[:10])
    np.testing.assert_array_equal(model.mean_.x, stored["x"].ravel())
    np.testing.assert_array_equal(model.labels_.time, stored["t"].ravel())
