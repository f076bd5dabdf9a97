import json

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.dynamics.control.cases import nearest_pair
from cnm_dask.dynamics.control.mapping import mapped_record
from cnm_dask.dynamics.control.tuning import held_out_case
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.systems import lorenz
from tests.helpers import invoke, save

X = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def wave(b, snapshots=300, shape=(10, 1)):
    """Its amplitude is 1 + b, its angular frequency 1 + b / 4, and its mean 5 b."""
    time = 0.2 * np.arange(snapshots)
    phase = X - (1 + b / 4) * time[:, None, None] + b + np.zeros(shape)
    noise = 0.02 * np.random.default_rng(int(10 * b)).standard_normal(phase.shape)
    u = 5 * b + (1 + b) * np.sin(phase) + noise
    return xr.Dataset({"u": (("time", "y", "x"), u, {"units": "m/s"})}, {"time": time, "x": X})


def amplitude_frequency_and_mean(fields):
    signal = (fields.u.mean("y").squeeze() * np.exp(1j * fields.x)).mean("x").values
    frequency = np.polyfit(fields.time, np.unwrap(np.angle(signal)), 1)[0]
    return 2 * np.abs(signal).mean(), frequency, float(fields.u.mean())


@pytest.mark.usefixtures("forked_workers")
def test_the_withheld_wave_is_predicted_from_zarr_on_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for b in (1, 2, 3):
        save(wave(b, shape=(20, 1)), f"{b}.zarr", time=20)
    cases = "--case 1=1.zarr --case 3=3.zarr --reference 2.zarr"
    result = invoke(f"control {cases} --at 2 -o run.zarr --clusters 24 --order 2 --workers 2")
    assert "better than using a neighbour" in result.stdout, result.output
    invoke("simulate run.zarr --name long --duration 100")
    invoke("export run.zarr --name long -o fields.zarr")
    fields = xr.open_zarr("fields.zarr").load()
    np.testing.assert_allclose(amplitude_frequency_and_mean(fields), [3, 1.5, 10], rtol=0.05)
    assert fields.u.units == "m/s"
    facts = json.loads(invoke("info run.zarr --json").stdout)
    assert (
        facts["validation"]["autocorrelation_error"] < min(facts["control"]["neighbor_error"]) / 4
    )
    invoke("report run.zarr")
    assert "Beside its neighbours" in (tmp_path / "report.html").read_text("utf-8")
    assert cnm.CNMc.load("run.zarr").control_.weight.values.tolist() == [0.5, 0.5]
    assert "exists" in invoke("run 1.zarr -o run.zarr").stderr


@pytest.mark.parametrize("method", ["map", "paper"])
def test_at_its_own_parameter_a_case_keeps_its_statistics(method):
    cases = {1: wave(1), 3: wave(3)}
    model = cnm.CNMc(24, 2, method=method).fit(cases, at=3, reference=cases[3])
    fields = model.reconstruct(model.simulate()).compute()
    np.testing.assert_allclose(amplitude_frequency_and_mean(fields), [4, 1.75, 15], rtol=0.02)
    assert model.control_.neighbor_error[0] < 1e-9
    if method == "map":
        xr.testing.assert_allclose(model.mean_, cases[3].mean("time"))
        np.testing.assert_allclose(model.energy_[:9], cnm.POD().fit(cases[3]).energy_[:9])


def test_lorenz_between_two_cases_and_a_reference_that_takes_no_part():
    cases = {rho: lorenz(20_000, rho=rho) for rho in (26, 30)}
    truth = lorenz(20_000, rho=28)
    model = cnm.CNMc(50, 22, max_lag=10, component="z").fit(cases, at=28, reference=truth)
    assert model.control_.prediction_error < model.control_.neighbor_error.min() / 2
    assert model.validation_.autocorrelation_error < model.control_.neighbor_error.min()
    assert float(model.mean_.z) == pytest.approx(float(truth.z.mean()), rel=0.02)
    np.testing.assert_allclose(model.validation_.series_data, truth.z)
    blind = cnm.CNMc(50, 10).fit(cases, at=28)
    xr.testing.assert_allclose(blind.coefficients_, model.coefficients_, atol=1e-6)
    assert "Nothing has checked it" in blind._repr_html_()
    restored = blind.inverse_transform(blind.cluster_centers_)
    xr.testing.assert_allclose(restored, blind.centroids_)


def test_tuning_takes_the_best_settings_on_a_held_out_case():
    cases = {b: wave(b, 150, (1, 1)) for b in (1, 1.5, 2)}
    model = cnm.CNMc(12, 2, method="paper", tune=True, rank=3).fit(cases, at=1.75)
    tuning = model._fitted.groups["tuning"]
    assert tuning.held_out_case == 1
    steering = model.control_.attrs
    chosen = tuning.error.sel(steering | {"correction": bool(steering["correction"])})
    assert chosen == tuning.error.min() < tuning.error.max()


def test_the_pair_encloses_the_target(caplog):
    pair = nearest_pair(np.array([[10.0], [11], [30], [40]]), np.array([12.0]))
    assert (pair.cases, pair.weights) == ((1, 2), pytest.approx((18 / 19, 1 / 19)))
    corners = np.array([[0.0, 0], [4, 0], [0, 8]])
    assert nearest_pair(corners, np.array([3.0, 0])).weights == (0.75, 0.25)
    assert not caplog.text
    nearest_pair(corners, np.array([2.0, 1]))
    assert "closer to 2,0" in caplog.text


@pytest.mark.parametrize(
    ("parameters", "at", "settings", "message"),
    [
        ([1, 3], 3.1, {}, "outside the range"),
        ([(0, 0), (1, 1)], (1, 0), {}, "outside the range"),
        ([(0, 0), 1], 1, {}, "as many numbers"),
        ([1], 1, {}, "two cases or more"),
        ([1, 3], 2, {"norm": 10}, "method='paper'"),
        ([1, 3], 2, {"method": "paper", "tune": True}, "between two others"),
    ],
)
def test_what_cannot_be_predicted_is_refused(parameters, at, settings, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.CNMc(**settings).fit(dict.fromkeys(parameters, wave(1, 20)), at)


def test_a_large_parameter_does_not_hide_a_small_one():
    corners = np.array([[1000.0, 0], [2000, 0], [1000, 10], [2000, 10]])
    pair = nearest_pair(corners, np.array([1500.0, 5]))
    np.testing.assert_allclose(pair.weights @ corners[list(pair.cases)], [1500, 5])


def circle(frequency, snapshots=3000):
    return np.exp(0.05j * frequency * np.arange(snapshots)).view(float).reshape(-1, 2)


def frequency_of(states):
    return abs(np.diff(np.unwrap(np.arctan2(*states[:500].T))).mean()) / 0.05


def mapped(first, second, weights=(0.5, 0.5)):
    return mapped_record(
        [Trajectories.of_paths([path], 0.05) for path in (first, second)], weights, 0.05
    )


def test_far_apart_frequencies_and_unequal_lengths(caplog):
    assert frequency_of(mapped(circle(1), circle(6)).states) == pytest.approx(3.5, rel=0.01)
    near, far = mapped(circle(1, 700), circle(1, 9000), (0.875, 0.125)).lengths
    assert far / near == pytest.approx(1 / 7, rel=0.02)
    assert not caplog.text


def test_cases_in_different_regimes_are_warned_of(caplog):
    noise = np.random.default_rng(0).standard_normal((3000, 2))
    assert frequency_of(mapped(1e-4 * noise, circle(1)).states) == pytest.approx(1, rel=0.01)
    assert "One case is steady" in caplog.text
    mapped(noise, circle(1))
    assert "frequency is a guess" in caplog.text
    elsewhere = np.pad(circle(1), ((0, 0), (0, 2)))
    mapped(elsewhere, elsewhere[:, ::-1])
    assert "only 50 % of the energy" in caplog.text


def test_a_cut_pod_and_short_cases_are_reported_truly(caplog):
    cases = {b: wave(b, 40) for b in (1, 3)}
    model = cnm.CNMc(6, rank=2).fit(cases, at=2, reference=wave(2, 600))
    assert "has a say in the prediction" in caplog.text
    assert np.isfinite(model.control_.neighbor_error).all()
    assert "100.0% of the energy" not in model._repr_html_()


@pytest.mark.parametrize("weights", [(0.5, 0.5), (0.75, 0.25)])
def test_noisy_cases_keep_the_interpolated_variance_of_each_mode(weights):
    def case(persistence, spreads, seed):
        noise = np.random.default_rng(seed).standard_normal((4000, 3))
        columns = [lfilter([1], [1, -p], x) for p, x in zip(persistence, noise.T, strict=True)]
        return np.transpose([x / x.std() for x in columns]) * spreads

    spreads = np.array([[4, 2, 1], [8, 3, 1]])
    states = mapped(
        case([0.5, 0.1, 0], spreads[0], 0), case([0.6, 0.2, 0], spreads[1], 1), weights
    ).states
    np.testing.assert_allclose(states.var(axis=0), (weights @ spreads) ** 2, rtol=0.04)


def test_a_case_with_uneven_steps_counts_by_time():
    time = 0.01 * np.arange(12_566)
    # The right half of the circle has five times as many snapshots as the left.
    time = time[(np.cos(time) > 0) | (np.arange(len(time)) % 5 == 0)]
    states = np.column_stack([np.cos(time), np.sin(time)])
    uneven = Trajectories(states, time, np.zeros(len(time), int), np.diff(time).mean())
    record = mapped_record([uneven, Trajectories.of_paths([3 * circle(1)], 0.05)], (0.5, 0.5), 0.05)
    np.testing.assert_allclose(np.linalg.norm(record.states, axis=1), 2, rtol=0.03)


@pytest.mark.parametrize("target", [(1.9, 2), (2, 2), (3, 0), (1, 1)])
def test_no_choice_of_cases_depends_on_the_parameters_units(target):
    grid = np.array([(0, 0), (4, 0), (0, 4), (4, 4), (2, 0), (1, 2), (3, 2), target], dtype=float)
    pair = nearest_pair(grid[:-1], grid[-1])
    held_out = held_out_case(grid[:-1], grid[-1])
    rng = np.random.default_rng(0)
    for _ in range(20):
        converted = (grid + rng.uniform(-300, 300, 2)) * 10 ** rng.uniform(-6, 6, 2)
        assert nearest_pair(converted[:-1], converted[-1]) == pair
        assert held_out_case(converted[:-1], converted[-1]) == held_out
