"""Placing sensors, and the record's own readings at the places."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.inference.placed_readings import at_places, holds_field, placed_readings, places_of
from cnm_dask.inference.placement import place_sensors
from cnm_dask.pod import greedy_places, mode_blocks


def smooth_field(length=300, shape=(12, 15), rank=40, seed=0):
    """Smooth in space, with a falling spectrum, and white in time."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    waves = rng.normal(size=(rank, 2, 1, 1)) * np.linspace(2, 12, rank)[:, None, None, None]
    patterns = np.sin(waves[:, 0] * x + waves[:, 1] * y + rng.uniform(0, 7, (rank, 1, 1)))
    return np.tensordot(rng.normal(size=(length, rank)) / np.arange(1, rank + 1), patterns, 1)


@pytest.fixture(scope="module")
def record():
    """Two variables in other units, with a mask and a seasonal cycle."""
    time = pd.date_range("2000-01-01", periods=300, freq="5D")
    values = smooth_field()
    wind = values + 3 * np.sin(2 * np.pi * np.arange(300) * 5 / 365.2425)[:, None, None]
    wind[:, :3, :4] = np.nan
    variables = {
        "u": (("time", "y", "x"), wind, {"units": "m/s"}),
        "p": (("time", "x"), 101325 + 50 * values[:, 5] + 9 * values[:, 0], {"units": "Pa"}),
    }
    return xr.Dataset(variables, {"time": time, "y": np.arange(12) / 2, "x": np.arange(15) ** 1.5})


@pytest.fixture(scope="module")
def run(record):
    return cnm.POD(n_modes=6, scale="variable", weights="grid").fit(record)._fitted


def indices(placement):
    return [int(name[5:-1]) for name in placement["sensor"].values]


def plain_greedy(values, weights, count, noise):
    """On the whole covariance matrix."""
    covariance = np.cov(values.T, bias=True)
    total = weights @ np.diag(covariance)
    places, explained = [], []
    for _ in range(count):
        variance = np.diag(covariance) + noise**2
        places.append(best := np.argmax(weights @ covariance**2 / variance))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variance[best]
        explained.append(1 - weights @ np.diag(covariance) / total)
    return places, explained


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_choice_is_the_greedy_one_even_with_more_sensors_than_modes(in_blocks, monkeypatch):
    values = smooth_field(rank=4).reshape(300, -1)
    weights = np.random.default_rng(1).uniform(0, 2, 180) ** 3
    run = cnm.POD(weights=weights).fit(values)._fitted
    monkeypatch.setattr(greedy_places, "_MOST_EXCHANGED", 0)
    if in_blocks:
        monkeypatch.setattr(mode_blocks, "BLOCK_BYTES", 2000)
        monkeypatch.setattr(greedy_places, "_POOL_VALUES", 40)
        monkeypatch.setattr(greedy_places, "_PANEL_VALUES", 100)
        monkeypatch.setattr(greedy_places, "_BETTER", 1.0)
        monkeypatch.setattr(greedy_places, "_MOST_PASSES", 7)
    placement = place_sensors(run, 7, noise=0.5)
    places, explained = plain_greedy(values, weights, 7, 0.5)
    assert indices(placement) == places
    np.testing.assert_allclose(placement["explained"], explained, rtol=1e-6)


def test_few_stored_modes_place_many_sensors_well_and_promise_no_more_than_they_give():
    values = smooth_field(shape=(30, 30)).reshape(300, -1)
    values -= values.mean(axis=0)
    placement = place_sensors(cnm.POD(n_modes=6).fit(values)._fitted, 12, noise=0.01)
    readings = values[:, indices(placement)]
    left = values - readings @ np.linalg.lstsq(readings, values)[0]
    explained = 1 - (left**2).sum() / (values**2).sum()
    assert explained > plain_greedy(values, np.ones(900), 12, 0.01)[1][-1] - 0.03
    assert explained - 0.15 < placement["explained"][-1] < explained


def test_a_sensor_goes_upstream_if_its_past_tells_the_rest():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=1520)
    carried = np.stack([signal[20 - lag : 1520 - lag] for lag in range(20)], axis=1)
    values = np.c_[carried * np.linspace(1, 1.5, 20), 3 * rng.normal(size=1500)]
    placement = place_sensors(cnm.POD(n_modes=21).fit(values)._fitted, 2)
    assert sorted(indices(placement)) == [0, 20]


def test_names_positions_and_masks(run, record):
    placement = place_sensors(run, 8, noise={"u": 0.1, "p": 5})
    assert (np.diff(placement["explained"]) > 0).all()
    assert set(placement["variable"].values) == {"u", "p"}
    for row, (name, index) in enumerate(places_of(run, placement["sensor"].values)):
        point = record[name][0][index]
        assert point.notnull()
        assert placement["x"][row] == point["x"]
        assert placement["noise"][row] == {"u": 0.1, "p": 5}[name]
        np.testing.assert_equal(placement["y"].values[row], float(point.coords.get("y", np.nan)))


@pytest.mark.parametrize("scale", ["variable", "point"])
def test_units_do_not_matter(record, scale):
    def placed(data):
        return place_sensors(cnm.POD(n_modes=6, scale=scale).fit(data)._fitted, 5)

    xr.testing.assert_allclose(
        placed(record)["explained"], placed(record.assign(u=1e-8 * record["u"]))["explained"]
    )


def test_where(run, record, tmp_path):
    assert set(place_sensors(run, 3, 5, where="p")["variable"].values) == {"p"}
    wall = record["y"] == 0
    wall.to_dataset(name="wall").to_netcdf(tmp_path / "wall.nc")
    bare = wall.broadcast_like(record["u"][0]).values
    np.save(tmp_path / "wall.npy", bare.astype(int))
    for where in (wall, bare, {"u": wall}, tmp_path / "wall.nc", [str(tmp_path / "wall.npy")]):
        names = place_sensors(run, 11, where=where)["sensor"].values
        assert set(names) == {f"u[0,{column}]" for column in range(4, 15)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"count": 16, "where": "p"}, "only 15 values"),
        ({"count": 1, "where": {"p": np.zeros(15, bool)}}, "only 0 values"),
        ({"count": 1, "where": "q"}, "no variable or file 'q'"),
        ({"count": 1, "where": np.ones(4, bool)}, "has the shape"),
        ({"count": 1, "where": np.arange(15)}, "true and false"),
        ({"count": 1, "noise": 0.1}, "cannot serve variables in Pa and m/s"),
        ({"count": 1, "noise": {"u": -1}}, "cannot be -1"),
    ],
)
def test_mistakes(run, arguments, message):
    with pytest.raises(cnm.InputError, match=message):
        place_sensors(run, **arguments)


def table_of(run, record):
    names = run.placement["sensor"].values
    return np.stack([record[name].values[:, *index] for name, index in places_of(run, names)], 1)


def test_the_records_readings_come_from_its_source(record, tmp_path):
    record.to_netcdf(tmp_path / "record.nc")
    settings = {"remove_cycle": "year", "months": [1, 2, 3, 4], "stride": 2, "start": "2000-02-01"}
    pod = cnm.POD(n_modes=4, scale="variable", **settings)
    pod.fit(tmp_path / "record.nc", store=tmp_path / "pod.zarr")
    run = cnm.POD.load(tmp_path / "pod.zarr")._fitted
    run.placement = place_sensors(run, 4, noise=0)
    expected = table_of(run, record.sel(time=run.pod["time"].values))
    for readings in (
        placed_readings(run, pod._fit.snapshots),
        placed_readings(run, data=record),
        placed_readings(run),
    ):
        np.testing.assert_array_equal(readings.to_dataarray().T, expected)

    with pytest.raises(cnm.InputError, match="not those that the model was fitted to"):
        placed_readings(run, data=record.roll(time=2))
    (tmp_path / "record.nc").rename(tmp_path / "moved.nc")
    with pytest.raises(cnm.InputError, match="must come from the fitted source"):
        placed_readings(run)


def test_all_modes_stand_in_for_the_source_and_the_noise_is_added(record):
    run = cnm.POD(n_modes=60, remove_cycle="year").fit(record[["u"]])._fitted
    run.placement = place_sensors(run, 4, noise=0.05)
    errors = placed_readings(run).to_dataarray().values.T - table_of(run, record)
    assert errors.std() == pytest.approx(0.05, rel=0.1)


def test_snapshots_are_told_from_tables(run, record):
    readings = at_places(run, record[["u"]].transpose("x", "time", "y"), ["u[5,7]", "u[11,0]"])
    np.testing.assert_array_equal(readings["u[5,7]"], record["u"][:, 5, 7])
    assert at_places(run, readings, list(readings)) is None
    assert at_places(run, record, ["tap"]) is None
    placed = run.with_groups({"placement": place_sensors(run, 2)})
    assert holds_field(placed, record)
    assert not holds_field(placed, readings)


def test_points_that_never_vary_come_last():
    values = np.outer(np.sin(np.arange(50)), [0, 0, 1, 2, 3])
    assert sorted(indices(place_sensors(cnm.POD().fit(values)._fitted, 3, noise=0))) == [2, 3, 4]


def test_inputs_come_along_from_snapshots(run, record):
    jet = np.arange(300.0)
    inputs = xr.Dataset(
        {"value": (("time", "input"), jet[:, None])}, {"input": ["jet"]}, {"variables": ["jet"]}
    )
    driven = run.with_groups({"inputs": inputs})
    driven.attrs = run.attrs | {"settings": run.settings | {"inputs": ["jet"]}}
    readings = at_places(driven, record.assign(jet=("time", jet)), ["u[5,7]"])
    np.testing.assert_array_equal(readings["jet"], jet)
