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
