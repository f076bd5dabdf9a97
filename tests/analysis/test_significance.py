"""The test against noise: what its surrogates keep, and where it must say no and yes."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.analysis.sample import even_sample
from cnm_dask.analysis.seasonal_spread import cycle_table
from cnm_dask.analysis.significance import RegimeTest
from cnm_dask.analysis.surrogates import Surrogates
from cnm_dask.dynamics.trajectories import Trajectories

WELLS = np.array([[0.0, 0], [2, 0], [1, 1.7]])


def red(rng, shape, correlation):
    """Stationary along the first axis, with unit variance."""
    gain = np.sqrt(1 - correlation**2)
    shocks = rng.standard_normal(shape)
    shocks[0] /= gain
    return lfilter([gain], [1, -correlation], shocks, axis=0)


def wells(rng, steps, mean_visit):
    jumps = (rng.random(steps) < 1 / mean_visit) * rng.integers(1, 3, steps)
    return WELLS[(rng.integers(3) + np.cumsum(jumps)) % 3] + rng.normal(0, 0.25, (steps, 2))


def at_times(states, time, step=1.0):
    """A gap of more than a step starts a trajectory."""
    trajectory = np.cumsum(np.append(False, np.diff(time) > 1.5 * step))
    return Trajectories(states, 1.0 * time, trajectory, step)


def unbroken(states):
    return Trajectories.of_paths([states], 1.0)


def members(states):
    """From (time, member, mode)."""
    return Trajectories.of_paths(list(states.swapaxes(0, 1)), 1.0)


def winters(states):
    """From (day, year, mode)."""
    days, years, modes = states.shape
    time = (365 * np.arange(years)[:, None] + np.arange(days)).ravel()
    return at_times(states.swapaxes(0, 1).reshape(-1, modes), time)


def with_missing_days(rng):
    days = np.flatnonzero(rng.random(400) > 0.15)
    return at_times(red(rng, (400, 6), 0.99)[days], days)


def at_uneven_steps(rng):
    time = np.cumsum(np.repeat([1, 8], [400, 25]))
    states = red(rng, (601, 6), 0.5)[time]
    return Trajectories(states, 1.0 * time, np.zeros(len(time), int), np.diff(time).mean())


def surrogate_of(record, cycle_period=0.0):
    """The sample of a record with a single stack, and one surrogate, in the stack's shape."""
    (stack,) = even_sample(record, 100_000)
    points = record.states[stack.ravel()] - record.states[stack.ravel()].mean(axis=0)
    cycles = cycle_table(record, stack.ravel(), cycle_period) if cycle_period else None
    noise = Surrogates.of(points, [stack.shape], cycles).draw(np.random.default_rng(0))
    return points.reshape(*stack.shape, -1), noise.reshape(*stack.shape, -1)


GAUSSIAN = {
    "red plus white": lambda rng: unbroken(red(rng, (400, 6), 0.95) + rng.normal(0, 0.5, (400, 6))),
    "drifting": lambda rng: unbroken(red(rng, (200, 6), 0.9).cumsum(axis=0)),
    "years that differ": lambda rng: winters(
        red(rng, (30, 10, 6), 0.5) + rng.normal(0, 2, (10, 6))
    ),
    "short members": lambda rng: members(red(rng, (6, 60, 6), 0.98)),
    "alike members": lambda rng: members(
        red(rng, (100, 1, 6), 0.5) + rng.normal(0, 0.1, (100, 4, 6))
    ),
    "alike pairs": lambda rng: members(
        red(rng, (60, 3, 6), 0.8).repeat(2, axis=1) + rng.normal(0, 0.1, (60, 6, 6))
    ),
    "missing days": with_missing_days,
    "uneven steps": at_uneven_steps,
}


@pytest.mark.parametrize("kind", GAUSSIAN)
def test_a_gaussian_record_beats_a_surrogate_about_half_of_the_time(kind, monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.significance._RESTARTS", 1)
    wins = 0
    for seed in range(40):
        test = RegimeTest(GAUSSIAN[kind](np.random.default_rng(seed)), 4, 0.0, 100 + seed)
        wins += test.beats(next(test.surrogate_scores()))
    # Three standard deviations of a fair coin.
    assert 10 <= wins <= 30


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: unbroken(wells(rng, 1000, 80)),
        lambda rng: winters(np.stack([wells(rng, 60, 100) for _ in range(15)], axis=1)),
        lambda rng: members(np.stack([wells(rng, 5, 100) for _ in range(100)], axis=1)),
        lambda rng: members(wells(rng, 300, 20)[:, None] + rng.normal(0, 0.05, (300, 3, 2))),
    ],
    ids=["unbroken", "winters", "short members", "alike members"],
)
@pytest.mark.parametrize("cycle_period", [0.0, 365.0])
def test_wells_that_seldom_switch_are_found(make, cycle_period, monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 19)
    monkeypatch.setattr("cnm_dask.analysis.significance._RESTARTS", 2)
    test = RegimeTest(make(np.random.default_rng(0)), 3, cycle_period, 0)
    assert all(test.beats(score) for score in test.surrogate_scores())


def test_a_surrogate_keeps_lagged_covariances_between_modes_and_members():
    rng = np.random.default_rng(0)
    series = red(rng, (3005,), 0.9) + rng.standard_normal(3005)
    shared = np.column_stack([series[5:], series[:-5]])
    record = members(shared[:, None] + red(rng, (3000, 3, 2), 0.5))
    points, noise = (values[0].reshape(3000, 6) for values in surrogate_of(record))
    assert abs(np.corrcoef(points[:, 0], noise[:, 0])[0, 1]) < 0.2
    for lag in (1, 5, 20):
        expected = points[lag:].T @ points[:-lag] / 3000
        np.testing.assert_allclose(noise[lag:].T @ noise[:-lag] / 3000, expected, atol=0.03)


def test_a_surrogate_keeps_what_varies_from_year_to_year():
    rng = np.random.default_rng(0)
    record = winters(red(rng, (20, 200, 1), 0.5) + red(rng, (200, 1), 0.8))
    yearly, of_noise = (values.mean(axis=1).ravel() for values in surrogate_of(record))
    assert of_noise.var() == pytest.approx(yearly.var(), rel=0.03)
    assert of_noise[1:] @ of_noise[:-1] == pytest.approx(yearly[1:] @ yearly[:-1], rel=0.05)


def test_a_variance_that_follows_the_removed_cycle_is_no_regime(monkeypatch):
    """Each of six modes is strong in its own season."""
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 19)
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._MOST_DRAWS", 100)
    time = np.arange(1200)
    spread = np.exp(1.2 * np.cos(2 * np.pi * (time[:, None] / 120 - np.arange(6) / 6)))
    values = spread * red(np.random.default_rng(0), (1200, 6), 0.5)
    record = xr.DataArray(values, {"time": time}, ("time", "x"))
    assert cnm.CNM(12).fit(record).analyze().is_clustered
    assert not cnm.CNM(12, remove_cycle=120).fit(record).analyze().is_clustered


def test_the_sample_counts_time_and_is_bounded():
    time = np.cumsum(np.repeat([1.0, 4.0], [8000, 2000]))
    record = Trajectories(time[:, None], time, np.zeros(len(time), int), np.diff(time).mean())
    (stack,) = even_sample(record, 1000)
    assert 500 <= stack.size <= 1000
    assert np.mean(time[stack] <= 8000) == pytest.approx(0.5, abs=0.01)
    assert np.ptp(np.diff(time[stack.ravel()])) <= 4


def test_halves_agree_on_wells_and_not_on_noise_or_a_change_over_the_years():
    rng = np.random.default_rng(0)
    path = wells(rng, 1000, 10)
    assert RegimeTest(unbroken(path), 3, 0.0, 0).reproducibility() > 0.95
    assert RegimeTest(unbroken(rng.normal(size=(2000, 10))), 3, 0.0, 0).reproducibility() < 0.3
    # Halves of the rows would be two members that show the same.
    path[500:] += 10
    alike = members(path[:, None] + rng.normal(0, 0.01, (1000, 2, 2)))
    assert RegimeTest(alike, 3, 0.0, 0).reproducibility() < 0.7


@pytest.mark.parametrize("swing", [0.0, 0.6])
@pytest.mark.parametrize(
    ("period", "n_cycles", "correlation", "lag"),
    [(365, 5, 0.95, 10), (365, 2, 0.95, 10), (12, 20, 0.6, 1)],
)
def test_surrogates_of_many_modes_keep_their_memory_after_a_cycle_is_removed(
    period, n_cycles, correlation, lag, swing
):
    angle = 2 * np.pi * np.arange(period * n_cycles)[:, None] / period
    states = red(np.random.default_rng(0), (len(angle), 30), correlation)
    states *= 1 + swing * np.cos(angle)
    harmonics = np.hstack([np.cos(angle * np.arange(4)), np.sin(angle * np.arange(1, 4))])
    states -= harmonics @ np.linalg.lstsq(harmonics, states)[0]
    points, noise = (values[0, :, 0] for values in surrogate_of(unbroken(states), period))
    recorded, drawn = (np.vdot(x[lag:], x[:-lag]) / np.vdot(x, x) for x in (points, noise))
    assert drawn == pytest.approx(recorded, abs=0.05)


def test_a_surrogate_keeps_a_covariance_that_follows_the_cycle():
    """Two of ten modes correlate by 0.8 in winter and by -0.8 in summer, at a steady variance."""
    states = red(np.random.default_rng(0), (4000, 10), 0.5)
    correlation = 0.8 * np.cos(2 * np.pi * np.arange(4000) / 200)
    states[:, 1] = correlation * states[:, 0] + np.sqrt(1 - correlation**2) * states[:, 1]
    _, noise = surrogate_of(unbroken(states), 200)
    products = noise[0, :, 0, 0] * noise[0, :, 0, 1]
    assert products @ correlation / (correlation @ correlation) == pytest.approx(1, abs=0.15)


def test_strong_seasons_of_many_modes_in_a_short_record_are_no_regimes(monkeypatch):
    """The POD's leading modes pick out the few strongest months, which then stand apart."""
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 4)
    amplitude = np.exp(1.2 * np.cos(np.pi * np.arange(120) / 6))[:, None]
    beaten = []
    for seed in range(20):
        values = amplitude * red(np.random.default_rng(seed), (120, 40), 0.5)
        coefficients = cnm.POD(remove_cycle=12, rank=30).fit(values).coefficients_.values
        test = RegimeTest(unbroken(coefficients), 4, 12.0, seed)
        beaten += [test.beats(score) for score in test.surrogate_scores()]
    assert np.mean(beaten) < 0.65
