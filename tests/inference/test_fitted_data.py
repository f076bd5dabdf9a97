"""`skill` warns of snapshots that the model was fitted to, and of no others."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.validation.skill.overlap import fitted_share
from tests.inference.noise import red_noise

MIXING = np.random.default_rng(1).standard_normal((12, 24))


def weather(seed):
    values = (red_noise(seed, (800, 12), 0.7) @ MIXING + 100).astype("float32")
    days = xr.date_range("2001-01-01", periods=800, freq="3D")
    return xr.DataArray(values, {"time": days, "lat": np.linspace(0, 69, 24)}, name="u")


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 5, "n_modes": 2, "precision": "single", "weights": "coslat", "scale": "point"},
        {"remove_cycle": "year", "detrend": True, "months": [12, 1, 2, 3], "n_modes": 0, "rank": 8},
        {"stride": 3, "missing": "interpolate", "n_modes": 1},
    ],
    ids=["cut", "seasons", "gaps"],
)
def test_a_loaded_model_knows_its_record_under_any_setting(settings, tmp_path, caplog):
    record, other_member = weather(0), weather(1)
    if "missing" in settings:
        record = record.where(np.random.default_rng(0).random(record.shape) > 0.1)
    cnm.CNM(4, **settings).fit(record[:500], store=tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")

    def is_warned_of(data):
        caplog.clear()
        model.skill(data, 9, forecasts=2, members=1, component="u[0]", threshold=100)
        return "flatter" in caplog.text

    assert is_warned_of(record[350:])
    assert is_warned_of(record[:500] + 0.2 * (other_member[:500] - 100))
    assert not is_warned_of(record[500:])
    assert not is_warned_of(other_member[:500])


def share(fitted, new, fitted_step=1.0, times_are_known=False):
    """Of two bare arrays, whose times both count from 0."""
    records = Trajectories.of_paths([fitted], fitted_step), Trajectories.of_paths([new], 1.0)
    return fitted_share(*records, times_are_known)


def test_an_array_without_times_is_found_wherever_it_was_cut():
    path = red_noise(0, (1500, 5), 0.8)
    noisy = path + 0.1 * red_noise(1, path.shape, 0)
    assert share(path[:1000], path[700:1300]) == pytest.approx(0.5, abs=0.05)
    assert share(path[:1000], noisy[700:1300]) == pytest.approx(0.5, abs=0.05)
    assert share(path[:1000:3], path[701:1300], fitted_step=3) == pytest.approx(0.5, abs=0.1)
    assert share(path[:1000], path[1000:]) == 0


def cycle(period, count=1300):
    phase = 2 * np.pi * np.arange(count) / period
    return np.column_stack([np.cos(phase), np.sin(phase)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: cycle(20),
        lambda: cycle(20) + 0.05 * red_noise(0, (1300, 2), 0),
        lambda: cycle(7 * np.pi),
        lambda: red_noise(0, (1300, 1), 0.95).round(),
        lambda: np.sign(red_noise(0, (1300, 1), 0.9)),
        lambda: cnm.systems.lorenz(1300).to_dataarray().values.T,
    ],
    ids=["periodic", "noisy cycle", "incommensurate", "quantised", "binary", "chaotic"],
)
def test_states_that_recur_are_not_taken_for_fitted_ones(make):
    path = make()
    assert share(path[:1000], path[1000:]) <= 0.06
    assert share(path[:1000], path[:1000]) == 1
    assert share(path[:1000], path[:300], times_are_known=True) == 1


def warns(model, data, caplog):
    caplog.clear()
    model.skill(data, 2, forecasts=2, members=1, component="mode[0]", threshold=0)
    return "flatter" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [
        {"remove_cycle": 50},
        {"detrend": True, "weights": np.array([1.0, 2.0, 0.5, 3.0])},
        {"remove_cycle": 50, "detrend": True, "n_modes": 0, "stride": 2, "precision": "single"},
    ],
    ids=["cycle", "trend", "both"],
)
def test_a_bare_slice_is_found_though_it_loses_the_cycle_at_another_phase(settings, caplog):
    steps = np.arange(1200)[:, None]
    forcing = 5 * np.sin(2 * np.pi * steps / 50 + np.arange(4)) * ("remove_cycle" in settings)
    forcing = forcing + steps / 20 * ("detrend" in settings)
    record = forcing + red_noise(0, (1200, 4), 0.7)
    other_member = forcing + red_noise(1, (1200, 4), 0.7)
    noisy = record + 0.05 * red_noise(2, (1200, 4), 0)
    model = cnm.CNM(5, **settings).fit(record[:800])

    assert warns(model, record[325:700], caplog)
    assert warns(model, noisy[325:700], caplog)
    assert not warns(model, record[800:], caplog)
    assert not warns(model, other_member[325:700], caplog)


def test_some_of_the_fitted_short_runs_are_warned_of(caplog):
    runs = list(red_noise(0, (3, 120, 4), 0.8).swapaxes(0, 1))
    model = cnm.CNM(4).fit(runs[:80])
    assert warns(model, runs[:80:2], caplog)
    assert not warns(model, runs[80:], caplog)


def share_of_runs(fitted, new):
    records = Trajectories.of_paths(list(fitted), 1.0), Trajectories.of_paths(list(new), 1.0)
    return fitted_share(*records, False)


@pytest.mark.parametrize("modes", [1, 4])
@pytest.mark.parametrize("length", [2, 3, 5, 8])
def test_the_share_of_short_runs_is_right_in_any_order(length, modes):
    runs = red_noise(0, (length, 600, modes), 0.8).swapaxes(0, 1)
    mixed = np.random.default_rng(0).permutation(runs[250:450])
    assert share_of_runs(runs[:300], mixed) == pytest.approx(0.25, abs=0.02)
    assert share_of_runs(runs[:300], runs[300:]) == 0


@pytest.mark.parametrize("length", [4, 8, 12])
def test_the_nearest_of_many_short_members_is_no_near_copy(length):
    for seed in range(5):
        runs = red_noise(seed, (length, 130, 2), 0.8).swapaxes(0, 1)
        assert share_of_runs(runs[:100], runs[100:]) <= 0.06


def test_noisy_copies_are_found_among_other_members():
    runs = red_noise(0, (40, 40, 4), 0.8).swapaxes(0, 1)
    noisy = runs + 0.1 * red_noise(1, runs.shape, 0)
    assert share_of_runs(runs[:25], noisy[20:]) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("resolution", [0.1, 0.3, 1, 2])
def test_short_runs_of_coarse_values_do_not_match_by_chance(resolution):
    runs = (red_noise(0, (3, 600, 2), 0.8).swapaxes(0, 1) / resolution).round()
    assert share_of_runs(runs[:300], runs[300:]) <= 0.06
