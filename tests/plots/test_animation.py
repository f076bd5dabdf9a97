import io

import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageSequence

import cnm_dask as cnm
from cnm_dask.plots import movies
from tests.helpers import waves


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(6, 2, n_modes=60).fit(waves())


@pytest.fixture
def shown(monkeypatch):
    """Gives the panels and the times that an animation would draw."""
    monkeypatch.setattr(movies, "render", lambda panels, stamps, text: (panels, stamps))
    return cnm.plots.animation


def pictures(movie):
    frames = ImageSequence.Iterator(Image.open(io.BytesIO(movie.gif)))
    return [np.asarray(frame.convert("RGB")) for frame in frames]


GRIDS = {
    "map": lambda: waves(),
    "line": lambda: waves().isel(y=0),
    "volume": lambda: waves().u * xr.DataArray(np.arange(1.0, 6), dims="z"),
    "mesh": lambda: waves().stack(point=("y", "x")).reset_index("point"),
    "coast": lambda: waves().where(waves().x > 0.5),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_the_field_moves_on_each_kind_of_grid(grid):
    movie = cnm.plots.animation(cnm.CNM(4).fit(GRIDS[grid]()), frames=4, anomaly=True)
    first, *_, last = frames = pictures(movie)
    below_the_title = slice(len(first) // 4, None)
    assert len(frames) == 4 and first[0, 0].tolist() == [255, 255, 255]
    assert (first != last)[below_the_title].any(axis=2).mean() > 0.005


def test_it_is_saved_and_shown_and_replaces_nothing_unasked(model, tmp_path):
    movie = cnm.plots.animation(model, frames=2)
    movie.save(path := tmp_path / "new" / "flow.gif")
    assert Image.open(path).n_frames == 2 and "data:image/gif" in movie._repr_html_()
    with pytest.raises(cnm.InputError, match="overwrite"):
        movie.save(path)
    with pytest.raises(cnm.InputError, match=r"ends in \.gif"):
        movie.save(tmp_path / "flow.mp4")


def test_the_frames_are_the_chosen_member_beside_the_record_at_the_same_times(model, shown):
    simulation = model.simulate(20, members=2).isel(time=slice(4, None, 3))
    fields = model.reconstruct(simulation).v.sel(member=1)[:5]
    for record in (True, waves(), waves().v.transpose("x", "y", "time").rename(time="t")):
        panels, stamps = shown(model, simulation, record=record, variable="v", member=1, frames=5)
        np.testing.assert_allclose(panels["simulation"], fields)
        np.testing.assert_allclose(panels["record"], waves().v[4:17:3], atol=1e-9)
        assert stamps[0] == stamps[1] and stamps[0][1] == "t = 3.5 s"
    panels, _ = shown(model, simulation, variable="v", member=1, frames=5, anomaly=True)
    np.testing.assert_allclose(panels["simulation"], fields - waves().v.mean("time"), atol=1e-12)


def test_a_forecast_is_shown_beside_what_followed_until_that_ends(model, shown):
    later = waves(90).isel(time=slice(60, None))
    forecast = model.forecast(later.isel(time=slice(20)), horizon=10, members=2)
    panels, _ = shown(model, forecast, record=later)
    np.testing.assert_array_equal(panels["record"], later.u[19:])
    assert len(panels["forecast"]) == 11
    for record, text in ((True, "not what followed"), (waves(), "first time, t = 39.5 s")):
        with pytest.raises(cnm.InputError, match=text):
            shown(model, forecast, record=record)


def test_a_record_loses_the_cycle_that_the_fit_removed(shown):
    record = waves(96).assign_coords(time=xr.date_range("2001-01-01", periods=96, freq="3h"))
    record["u"] = record.u + 9 * np.cos(2 * np.pi * record.time.dt.hour / 24)
    model = cnm.CNM(4, remove_cycle="day", n_modes=96).fit(record)
    (given, stamps), (rebuilt, _) = (
        shown(model, record=choice, frames=9) for choice in (record, True)
    )
    np.testing.assert_allclose(given["record"], rebuilt["record"], atol=1e-8)
    assert stamps[0][1] == "2001-01-01 03:00"


def test_a_record_in_few_modes_says_so(shown):
    panels, _ = shown(model := cnm.CNM(4, n_modes=1).fit(waves()), record=True, frames=2)
    assert f"record in 1 mode(s) ({float(model.explained_variance_ratio_[0]):.0%})" in panels


def test_a_large_field_is_thinned(model, shown, monkeypatch):
    monkeypatch.setattr(movies, "_SHOWN_VALUES", 100)
    simulation = model.simulate(2)
    thinned = shown(model, simulation)[0]["simulation"]
    assert 50 < thinned.size <= 100
    whole = model.reconstruct(simulation).u.sel(member=0)
    np.testing.assert_allclose(thinned, whole.sel(x=thinned.x, y=thinned.y))


def test_mistakes_are_named(model):
    simulation = model.simulate(5)
    for text, arguments in {
        "not its fields": {"simulation": model.reconstruct(simulation)},
        "at least two times": {"simulation": simulation.isel(time=0)},
        "no member 3": {"member": 3},
        "no variable 'w'": {"variable": "w"},
        "single point": {"at": {"x": 0, "y": 0}},
        "at most 1,000 frames": {"frames": 5000},
        "grid of 'u' differs": {"record": waves(shape=(3, 4))},
        "Select one member": {"record": waves().expand_dims(member=2)},
        "takes True, or snapshots": {"record": "flow.zarr"},
        "fewer than two": {"record": waves(1)},
    }.items():
        with pytest.raises(cnm.InputError, match=text):
            cnm.plots.animation(model, **arguments)
    with pytest.raises(cnm.InputError, match="no field to animate"):
        cnm.plots.animation(cnm.CNM(3).fit(np.tile(np.eye(3), (9, 1))))
