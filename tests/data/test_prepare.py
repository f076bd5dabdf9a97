import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.formats.source import Source
from cnm_dask.data.prepare import Excerpt, prepare
from tests.helpers import svd_energies, table, waves


def test_default_variables_leave_out_bounds_flags_and_grid_data():
    dataset = waves().assign(
        limits=(("time", "side"), np.ones((60, 2))),
        quality=("time", np.ones(60, int), {"flag_values": [0, 1]}),
        valid=("time", np.ones(60, bool)),
        volume=("x", np.ones(11)),
    )
    dataset.time.attrs["bounds"] = "limits"
    assert [field.name for field in prepare([Source(dataset)], Excerpt()).fields] == ["u", "v"]


def test_grid_weights_are_the_cell_sizes():
    dataset = waves(shape=(3, 4)).assign_coords(y=[4.0, 1.0, 0.0], x=[0, 2, 4, 6])
    expected = svd_energies(table(dataset * np.sqrt(xr.DataArray([6, 4, 2], dims="y"))))
    np.testing.assert_allclose(cnm.POD(weights="grid").fit(dataset).energy_, expected)


def test_coslat_and_named_weights():
    dataset = waves().rename(y="lat").assign_coords(lat=np.linspace(-60, 80, 7))
    cosine = np.cos(np.deg2rad(dataset.lat))
    expected = svd_energies(table(dataset * np.sqrt(cosine)))[:59]
    np.testing.assert_allclose(cnm.POD(weights="coslat").fit(dataset).energy_, expected)
    with_area = dataset.assign(area=cosine).chunk(lat=2)
    np.testing.assert_allclose(cnm.POD(weights="area").fit(with_area).energy_, expected)


def test_an_ensemble_dimension_and_several_sources_are_the_same_trajectories():
    members = [waves(30, seed=seed) for seed in range(3)]
    listed = cnm.CNM(4, 2).fit(members)
    stacked = cnm.CNM(4, 2).fit(xr.concat(members, "member").chunk(member=2, time=7))
    xr.testing.assert_equal(listed.labels_, stacked.labels_.drop_vars("member"))
    assert np.bincount(listed.labels_.trajectory).tolist() == [30, 30, 30]
    separate = cnm.Network.from_labels(list(listed.labels_.values.reshape(3, 30)), 2, dt=0.5)
    xr.testing.assert_allclose(listed.network_.to_dataset(), separate.to_dataset())
    by_coordinate = cnm.Network.from_labels(listed.labels_, 2, dt=0.5)
    xr.testing.assert_equal(by_coordinate.to_dataset(), separate.to_dataset())


def test_a_variable_that_drowns_the_others_is_pointed_out(caplog):
    cnm.POD().fit(waves().assign(pressure=1000 * waves().u))
    assert "'pressure' varies" in caplog.text


def test_names_that_results_need_are_moved_aside(tmp_path):
    dataset = waves().rename(x="mode", y="cluster", u="U[m/s]")
    model = cnm.CNM(4).fit(dataset, store=tmp_path / "run.zarr")
    assert model.modes_["U[m_s]"].dims == ("mode", "source_cluster", "source_mode")
    np.testing.assert_array_equal(model.predict(dataset), model.labels_)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (waves(), {"variables": ["u", "vv"]}, "no variable 'vv'. Did you mean 'v'"),
        (waves().rename(time="a").drop_vars("a"), {}, "No time axis.*`time_dim="),
        (waves().isel(time=0), {}, "No time axis"),
        (waves(), {"time_dim": "t"}, "no dimension 't'"),
        (waves() * 1j, {}, "'u' is complex"),
        (waves(1), {}, "single snapshot"),
        (waves(), {"weights": waves().x - 1}, "negative"),
        (waves(), {"weights": "u"}, "cannot change in time"),
        (waves(), {"weights": np.ones(3)}, "do not fit"),
        (waves(), {"weights": waves().x[::-1]}, "different 'x' coordinates"),
        (waves(), {"weights": "coslat"}, "need a latitude"),
        (waves(), {"weights": {"u": "grid"}}, "No weights are given for variable 'v'"),
        (waves(), {"scale": "points"}, "Did you mean 'point'"),
        (waves(), {"dt": 0}, "dt=` must be a positive"),
        (waves().isel(time=[0, 1, 1, 1]), {}, "does not increase at snapshot 2"),
        ([waves(), waves(shape=(7, 12))], {}, "differs between trajectory 2"),
        ([waves(), waves().assign(u=waves().u.assign_attrs(units="kn"))], {}, "kn against m/s"),
        (
            [waves().assign(area=waves().x + k) for k in (1, -9)],
            {"weights": "area"},
            "'area' differ",
        ),
        (
            [waves().assign_coords(lon=waves().x * waves().y * k) for k in (1, 2)],
            {},
            "'lon' coordinate",
        ),
        ({"u": 1}, {}, "A dict cannot be used"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.POD(**options).fit(data)
