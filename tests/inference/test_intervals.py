"""The intervals of the differences between the model's scores and its rivals'."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cnm_dask as cnm
from cnm_dask.cli.tables import outcome, skill_lines
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.validation.skill.intervals import Measure, differences, splits_of_forecasts
from cnm_dask.validation.skill.schedule import Schedule
from tests.inference.noise import red_noise

MEMORY = 0.9


def intervals(seed, length, horizon, members, likeness=0.99, memory=MEMORY, forecasts=300):
    """Of a known process: a forecast beside persistence, and beside one that is just as wrong."""
    shared = red_noise(seed, (length, 3), memory)
    paths = [
        likeness**0.5 * shared
        + (1 - likeness) ** 0.5 * red_noise((seed, 1 + member), shared.shape, memory)
        for member in range(members)
    ]
    record = Trajectories.of_paths(paths, 1.0)
    schedule = Schedule.of(record, record.states, lambda labels: 0, horizon, forecasts)
    present, truth = record.states[schedule.origins, None], record.states[schedule.targets]
    best = memory ** schedule.leads[:, None]
    factors = [best + 0.3, np.ones_like(best), best - 0.3]
    squares = np.array([((factor * present - truth) ** 2).mean(axis=2) for factor in factors])
    error = Measure(
        squares, np.zeros(()), schedule.weights_at_leads(np.ones(length * members)), True
    )
    _, bounds = differences(error, splits_of_forecasts(schedule, error), seed)

    errors = np.array([np.sqrt(1 - best**2 + (factor - best) ** 2)[:, 0] for factor in factors])
    true = errors[0] - errors[1:]
    true = np.column_stack([true, true[:, 1:].mean(axis=1)])
    return bounds, (bounds[..., 0] <= true) & (true <= bounds[..., 1])


@pytest.mark.parametrize(
    ("length", "horizon", "members"),
    [(2000, 5, 1), (300, 20, 1), (600, 5, 6)],
    ids=["long", "overlapping forecasts", "alike members"],
)
def test_intervals_cover_the_true_difference_and_a_true_tie(length, horizon, members):
    covers = np.array([intervals(seed, length, horizon, members)[1] for seed in range(150)])
    for lead in (1, horizon, -1):
        coverage = covers[:, :, lead].mean(axis=0)
        assert (coverage >= 0.88).all(), coverage
    assert covers[:, :, 1:].mean() < 0.99


def test_intervals_cover_where_weakly_alike_members_remember_their_own_past():
    trials = [intervals(seed, 100, 2, 20, 0.06, 0.97, 100) for seed in range(120)]
    coverage = np.mean([covers[:, -1] for _, covers in trials], axis=0)
    assert (coverage >= 0.91).all(), coverage
    # They are not much wider than the scatter of their centres asks for.
    bounds = np.array([bounds[:, -1] for bounds, _ in trials])
    margin = np.median(np.diff(bounds)[..., 0], axis=0) / 2
    assert (margin < 3 * bounds.mean(axis=2).std(axis=0)).all()


def weakly_alike(advantages):
    """The schedule and the scores of members in which the model has these, as (time, member)."""
    length, members = advantages.shape
    shared = red_noise(0, (length, 3), 0.5)
    paths = [0.5 * shared + red_noise(1 + member, shared.shape, 0.5) for member in range(members)]
    record = Trajectories.of_paths(paths, 1.0)
    schedule = Schedule.of(record, record.states, lambda labels: 0, 1, advantages.size)
    assert schedule.chronology.has_alike_members
    values = np.zeros((2, len(schedule.origins), 2))
    values[0] = advantages.T.ravel()[schedule.origins, None]
    return schedule, Measure(values, np.zeros(()), np.ones(values.shape[1:]))


def test_whole_members_give_the_interval_that_blocks_of_time_cannot_see():
    by_member = red_noise(0, (12,), 0)
    schedule, measure = weakly_alike(np.tile(by_member, (100, 1)))
    blocks, groups = splits_of_forecasts(schedule, measure)
    _, bounds = differences(measure, [schedule.chronology.parts(10)[schedule.origins], groups], 0)
    expected = stats.ttest_1samp(by_member, 0).confidence_interval()
    assert np.ptp(bounds[0, -1]) == pytest.approx(np.ptp(expected), rel=0.07)
    assert blocks.max() == 0  # no member forgets, so time cannot be cut


def test_blocks_of_time_outlast_what_each_member_remembers():
    schedule, measure = weakly_alike(red_noise(0, (200, 20), 0.95))
    blocks, _ = splits_of_forecasts(schedule, measure)
    assert 2 <= blocks.max() + 1 <= 5  # of three memories each, where one is about 19 steps


@pytest.fixture(scope="module")
def scored():
    path = red_noise(0, (3000, 3), 0.8)
    model = cnm.CNM(3, dynamics="local").fit(path[:2000])
    return model, path[2000:], model.skill(path[2000:], 4, members=4, forecasts=200)


def test_on_a_linear_process_a_small_ensemble_ties_with_the_linear_rival(scored):
    skill = scored[2]
    outcomes = {
        str(interval.rival.values): outcome(interval)
        for interval in skill.mean_error_difference_interval
    }
    assert (outcomes["linear"], outcomes["climatology"]) == ("tie", "win")
    assert skill.mean_error_difference.sel(rival="linear") > 0.04  # four members cost that much
    for name in ("error", "crps", "brier_score"):
        difference = skill[name].values[0] - skill[name].values[1:]
        np.testing.assert_allclose(skill[f"{name}_difference"], difference)
        np.testing.assert_allclose(skill[f"mean_{name}_difference"], difference[:, 1:].mean(axis=1))
    assert outcome(skill.error_difference_interval.sel(rival="persistence", lead=0)) == "tie"


def test_a_member_given_twice_changes_nothing(scored):
    model, held_out, _ = scored
    once = model.skill(held_out[:100], 2, members=2, forecasts=30)
    twice = model.skill([held_out[:100], held_out[:100]], 2, members=2, forecasts=30)
    xr.testing.assert_allclose(twice, once, atol=1e-6)


def test_the_table_says_win_loss_or_tie_where_there_are_intervals(scored):
    model, held_out, skill = scored
    rows = skill_lines(skill)
    assert [text.split()[0] for heading, text in rows if heading == "linear"][1] == "tie"
    assert [outcome(bounds) for bounds in ([-2, -1], [1, 2])] == ["win", "loss"]

    short = model.skill(held_out[:20], 8, members=2)
    assert np.isnan(short.mean_error_difference_interval).all()
    assert "not judged" in str(skill_lines(short))

    as_released = skill.drop_dims(["rival", "bound"])
    assert "tie" not in str(skill_lines(as_released))
    model._run = replace(model._run, skill=as_released)
    assert len(cnm.plots.skill(model).lines) == 6
