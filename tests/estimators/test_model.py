import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline
from sklearn.base import clone

import cnm_dask as cnm
from tests.helpers import table, waves


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(8, 2, n_modes=3, weights="grid", scale="variable").fit(waves())


@pytest.mark.parametrize("snapshots", [60, 200], ids=["gram", "covariance"])
@pytest.mark.parametrize("rank", [None, 2])
def test_centroids_are_means_of_snapshots_in_physical_units(snapshots, rank, small_blocks):
    small_blocks(20_000)
    dataset = waves(snapshots).where(lambda d: d.x + d.y > 0.4)
    model = cnm.CNM(6, rank=rank, weights="grid", scale="point").fit(dataset)
    expected = dataset.groupby(model.labels_.drop_vars("trajectory").rename("cluster")).mean()
    xr.testing.assert_allclose(model.centroids_, expected, rtol=1e-12)
    assert (model.centroids_.u.units, model.centroids_.x.units) == ("m/s", "m")
    np.testing.assert_array_equal(model.predict(dataset), model.labels_)


def test_a_default_simulation_has_the_records_times_and_opening(model):
    simulation = model.simulate()
    np.testing.assert_allclose(simulation.time, waves().time)
    assert simulation.coefficients.dims == ("member", "time", "mode")
    assert simulation.visit_cluster[0, :2].values.tolist() == [0, 1]


def test_fields_are_splines_through_the_centroid_fields(model):
    simulation = model.simulate(40.0, members=3, dt=0.3)
    fields = model.reconstruct(simulation)
    assert fields.u.dims == ("member", "time", "y", "x")
    assert fields.u.chunks is not None
    visits = simulation.isel(member=2).dropna("visit", subset=["visit_time"])
    knots = table(model.centroids_, "cluster")[visits.visit_cluster]
    expected = CubicSpline(visits.visit_time, knots, bc_type="natural")(simulation.time)
    np.testing.assert_allclose(table(fields.isel(member=2)), expected, atol=1e-12)
    xr.testing.assert_allclose(model.inverse_transform(simulation), fields, atol=1e-9)


@pytest.mark.parametrize(
    "selection", [{"member": 1}, {"time": 7}, {"time": slice(9, 2, -2)}], ids=str
)
def test_selecting_commutes_with_reconstructing(model, selection):
    simulation = model.simulate(members=2, interpolation="linear")
    whole = model.reconstruct(simulation)
    xr.testing.assert_allclose(model.reconstruct(simulation.isel(selection)), whole.isel(selection))


def test_reconstruct_refuses_what_it_cannot_answer(model):
    with pytest.raises(cnm.InputError, match="average afterwards"):
        model.reconstruct(model.simulate(members=2).mean("member"))
    with pytest.raises(cnm.InputError, match="another model"):
        model.reconstruct(cnm.CNM(8).fit(waves()).simulate())


def test_fields_have_the_sources_layout():
    dataset = waves().rename(time="t").transpose("x", "t", "y").astype("float32")
    model = cnm.CNM(4).fit(dataset)
    field = model.reconstruct(model.simulate()).u
    assert (field.dims, field.dtype, field.units) == (("member", "x", "t", "y"), "float32", "m/s")


def test_a_member_does_not_depend_on_the_size_of_the_ensemble():
    model = cnm.CNM(5).fit(np.random.default_rng(0).random((300, 2)))
    few, many = model.simulate(members=2).coefficients, model.simulate(members=4).coefficients
    xr.testing.assert_equal(few, many[:2])
    assert not np.allclose(few[0], few[1])
    assert not np.allclose(few[1], model.simulate(random_state=1).coefficients[0])


def test_a_start_from_a_cluster_or_from_snapshots(model):
    np.testing.assert_allclose(
        model.simulate(start=5).coefficients[0, 0], model.cluster_centers_[5]
    )
    simulation = model.simulate(start=waves().isel(time=slice(20, 30)))
    assert simulation.visit_cluster[0, 0] == model.labels_[29]
    for labels in (model.labels_[20:30], model.labels_.values[20:30].tolist()):
        xr.testing.assert_equal(model.simulate(start=labels), simulation)


def test_a_store_with_a_rank_predicts_as_the_fitted_model_does(tmp_path):
    fitted = cnm.CNM(4, rank=5, n_modes=2).fit(waves(), store=tmp_path / "run.zarr")
    np.testing.assert_array_equal(fitted.predict(waves()), fitted.labels_)
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    np.testing.assert_array_equal(loaded.predict(waves()), fitted.labels_)


def test_estimator_habits(model):
    fresh = clone(model).set_params(order=3)
    assert repr(fresh) == "CNM(n_clusters=8, order=3, n_modes=3, weights='grid', scale='variable')"
    assert not hasattr(fresh, "labels_")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).simulate(), model.simulate())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration=` must be a positive"),
        ({"duration": 0.1}, "0.2 steps"),
        ({"duration": 1e12}, "record's time unit"),
        ({"members": 0}, "members=` must be"),
        ({"start": 8}, "no cluster 8"),
        ({"interpolation": "cubic"}, "Choose from: spline, linear"),
    ],
)
def test_simulate_names_mistakes(model, options, message):
    with pytest.raises(cnm.InputError, match=message):
        model.simulate(**options)
