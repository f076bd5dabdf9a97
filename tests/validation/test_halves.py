"""Validation, replay and the choice of K and L count time, and not rows."""

import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.network.replay import measure_replay
from cnm_dask.dynamics.trajectories import Trajectories
from tests.validation.records import dated, red_noise, stamped


def test_resampling_keeps_each_trajectorys_start_and_number():
    times = np.array([0, 0.5, 1, 4, 10, 11, 12])
    record = Trajectories(2 * times[:, None], times, np.array([3, 3, 3, 3, 5, 5, 5]), 1.0)
    even = record.resampled()
    assert even.elapsed.tolist() == [0, 1, 2, 3, 4, 10, 11, 12]
    assert even.trajectory.tolist() == [3] * 5 + [5] * 3
    np.testing.assert_allclose(even.states[:, 0], 2 * even.elapsed)
    early, late = (np.concatenate(half).ravel() / 2 for half in even.half_pieces())
    np.testing.assert_allclose([early, late], [[0, 1, 2, 3], [4, 10, 11, 12]])


def test_halves_are_compared_only_at_lags_that_both_can_show():
    wave = np.cos(np.pi * np.arange(1000))[:, None]
    short_pieces = np.split(wave, 250)
    stray = np.zeros((30, 1))
    assert stats.halves_gap([wave], [wave[:1], *short_pieces], 100) == pytest.approx(0, abs=1e-3)
    assert stats.halves_gap([wave], [stray, *short_pieces], 100) < 0.1
    assert stats.halves_gap([wave], [2 * wave], 100) == pytest.approx(3 / 2.5)
    assert np.isnan(stats.halves_gap([wave], [], 100))


def siblings(states, count, noise):
    rng = np.random.default_rng(1)
    return [states + noise * states.std() * rng.standard_normal(states.shape) for _ in range(count)]


def test_only_members_that_nearly_repeat_another_are_copies():
    first, second = (red_noise(500, seed=seed) for seed in (0, 1))

    def copies(paths):
        record = Trajectories.of_paths(paths, 1.0)
        return [bool(piece.all()) for piece in record.split(record.is_copy)]

    assert copies([first, second]) == [False, False]
    assert copies([first, second, first]) == [False, False, True]
    assert copies([first[:200], first]) == [True, False]
    assert copies(siblings(first, 2, 0.3) + siblings(second, 2, 0.3)) == [False, True, False, True]
    assert copies(siblings(first, 3, 1.0)) == [False] * 3
    later = Trajectories(np.vstack([first, first]), np.arange(1000.0), np.repeat([0, 1], 500), 1.0)
    assert not later.is_copy.any()


@pytest.mark.parametrize("order", [1, 12])
def test_siblings_do_not_change_whether_a_table_replays(order):
    states = red_noise(1500)

    def replay(paths):
        record = Trajectories.of_paths(paths, 1.0)
        labels = (record.states > 0) @ [1, 2, 4]
        network = record.network(labels, np.eye(8), order, 1)
        return measure_replay(network, record.split(labels), record)

    alone = replay([states])
    assert alone.replays == (order == 12)
    assert replay([states, states]) == alone
    assert replay([states, *siblings(states, 9, 0.05)]) == alone


def test_histories_are_known_from_earlier_years_and_not_from_earlier_in_the_winter():
    winters = [np.array([0, 1, 2] * 10), np.array([3, 4, 5] * 10)]
    labels = np.concatenate(winters)
    elapsed = np.r_[0:30, 365:395].astype(float)
    record = Trajectories(labels, elapsed, np.repeat([0, 1], 30), 1.0)
    replay = measure_replay(cnm.Network.from_labels(winters, 2), winters, record)
    assert replay.known_history_share == 0


def test_members_given_twice_change_neither_the_choice_nor_the_measures():
    states = red_noise(600, persistence=0.9)
    once, twice = (cnm.POD().fit([states] * count).select([4, 8], [1, 3]) for count in (1, 2))
    np.testing.assert_allclose(twice.member_error, once.member_error, rtol=1e-6)
    np.testing.assert_array_equal(twice.table_rows, once.table_rows)

    # Two clusters of a wave are the same whatever k-means starts from.
    wave = np.sign(np.sin(np.cumsum(0.3 + 0.1 * states[:, :1], axis=0))) + 0.05 * states
    once, twice = (cnm.CNM(2, dynamics="markov").fit([wave] * count) for count in (1, 2))
    assert twice.verdict_ == once.verdict_
    np.testing.assert_allclose(twice.validation_.member_error, once.validation_.member_error)


def test_the_halves_of_winters_are_the_earlier_and_the_later_years():
    time = np.arange(365 * 4)
    angle = np.where(time < 730, 0.3, 0.6) * time
    record = dated(np.column_stack([np.sin(angle), np.cos(angle)]))
    options = {"months": [1, 2, 3], "max_lag": 20}
    lags = np.arange(21)
    expected = np.sqrt(np.mean((np.cos(0.3 * lags) - np.cos(0.6 * lags)) ** 2))
    model = cnm.CNM(8, "auto", **options).fit(record)
    assert float(model.validation_.halves_error) == pytest.approx(expected, rel=0.05)
    assert model.selection_.error.sel(order=1).item() == pytest.approx(expected, rel=0.15)


def test_uneven_steps_count_by_their_duration():
    # The upper half of a wave is sampled five times as densely as the lower.
    fine = np.arange(0, 40 * np.pi, 0.02)
    time = fine[(np.sin(fine) > 0) | (np.arange(len(fine)) % 5 == 0)]
    model = cnm.CNM(2, component="mode[0]").fit(stamped(np.sin(time)[:, None], time))
    measures, signal = model.validation_, model.coefficients_.values[:, 0]
    level = (signal.max() + signal.min()) / 2
    assert float(measures.threshold) == pytest.approx(level + 3 * 0.5**0.5, abs=0.01)
    border = np.sin(time)[model.labels_.values == model.labels_.values[np.sin(time).argmax()]].min()
    assert measures.probability_data.min() == pytest.approx(np.arccos(border) / np.pi, abs=0.01)


def test_a_densely_sampled_start_is_no_half_of_the_record():
    time = np.r_[np.linspace(0, 10, 1000, endpoint=False), np.arange(10, 200, 0.2)]
    amplitude = np.where(time < 10, 0.1, 1)[:, None]
    record = amplitude * np.column_stack([np.sin(time), np.cos(time)])
    overlap = cnm.CNM(10).fit(stamped(record, time)).validation_.halves_overlap
    assert float(overlap) == pytest.approx(0.9, abs=0.03)


def test_a_fit_to_similar_members_is_still_called_a_replay():
    states = red_noise(600)
    measures = cnm.CNM(8, 6).fit(siblings(states, 4, 0.02)).validation_
    assert measures.replays and measures.known_history_share < 0.1
