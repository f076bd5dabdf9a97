"""Halves, folds and blocks cut time, whatever the rows are."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from cnm_dask.data.splits import Chronology


def chronology_of(times, states=None, step=1.0):
    trajectory = np.repeat(np.arange(len(times)), [len(piece) for piece in times])
    coefficients = None if states is None else np.concatenate(states)
    return Chronology.of(np.concatenate(times), trajectory, step, coefficients)


def weather(seed, steps=800):
    noise = np.random.default_rng(seed).standard_normal((steps, 5))
    return lfilter([1], [1, -0.8], noise, axis=0)


@given(st.integers(2, 3000), st.integers(1, 40), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_one_even_trajectory_is_cut_by_its_rows_in_any_unit(count, parts, step, origin):
    rows = np.arange(count)
    chronology = chronology_of([(origin + rows) * step], step=step)
    np.testing.assert_array_equal(chronology.parts(parts), rows * parts // count)
    np.testing.assert_array_equal(chronology.first_half(), rows < count / 2)


def test_the_halves_of_twenty_winters_are_ten_winters_each():
    winters = [365.0 * year + np.arange(90) for year in range(20)]
    early = chronology_of(winters).first_half()
    np.testing.assert_array_equal(early, np.arange(1800) < 900)
    np.testing.assert_array_equal(chronology_of(winters[::-1]).first_half(), early[::-1])


@pytest.mark.parametrize("difference", [0, 0.05, 2])
def test_alike_members_share_their_folds_and_count_once(difference):
    members = [weather(0) + difference * weather(seed) for seed in range(1, 7)]
    chronology = chronology_of([np.arange(800.0)] * 6, members)
    assert chronology.span == 800
    np.testing.assert_array_equal(chronology.folds(4), np.tile(np.arange(800) // 100 % 4, 6))


def test_independent_members_are_further_evidence_but_their_copies_are_not():
    members = [weather(seed) for seed in range(4)]
    times = [np.arange(800.0)] * 4
    once = chronology_of(times, members)
    twice = chronology_of(times * 2, members * 2)
    assert once.span == twice.span == 3200
    np.testing.assert_array_equal(twice.blocks(5), np.tile(once.blocks(5), 2))
    np.testing.assert_array_equal(once.first_half(), np.tile(np.arange(800) < 400, 4))
    assert chronology_of(times).span == 800


def test_uneven_steps_count_by_their_duration():
    times = np.append(np.arange(0, 100, 0.1), np.arange(100, 200, 1.0))
    step = np.diff(times).mean()
    chronology = chronology_of([times], step=step)
    assert times[chronology.first_half()].max() == pytest.approx(100, abs=1)
    assert step * chronology.duration[times < 100].sum() == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(("memory", "count"), [(1, 100), (50, 20), (5000, 10)])
def test_blocks_outlast_the_memory_but_stay_ten(memory, count):
    sizes = np.bincount(chronology_of([np.arange(10_000.0)]).blocks(memory))
    assert sizes.tolist() == [10_000 // count] * count


def groups_of(members):
    """The group of each member, all of which show the same times."""
    steps = len(members[0])
    chronology = chronology_of([np.arange(float(steps))] * len(members), members)
    trajectory = np.repeat(np.arange(len(members)), steps)
    groups = chronology.member_groups(np.concatenate(members), trajectory)
    return None if groups is None else groups[::steps].tolist()


def test_weakly_alike_members_are_groups_of_their_own():
    members = [0.3 * weather(0, 90) + weather(seed, 90) for seed in range(1, 41)]
    assert groups_of(members) == list(range(40))


@pytest.mark.parametrize("difference", [0, 0.1])
def test_near_copies_are_one_group_however_many_groups_there_are(difference):
    members = [weather(n % 50, 90) + difference * weather(50 + n, 90) for n in range(150)]
    assert groups_of(members) == list(range(50)) * 3
    assert groups_of(members[::50]) is None


def test_seasons_of_one_record_are_no_members():
    winters = [365.0 * year + np.arange(90) for year in range(20)]
    trajectory = np.repeat(np.arange(20), 90)
    assert chronology_of(winters).member_groups(weather(0, 1800), trajectory) is None


def test_end_to_end_only_near_copies_share_their_place():
    members = [weather(n % 2) + 0.1 * weather(2 + n) for n in range(4)]
    chronology = chronology_of([np.arange(800.0)] * 4, members)
    in_a_row = chronology.end_to_end(np.concatenate(members), np.repeat(np.arange(4), 800))
    np.testing.assert_array_equal(in_a_row.position, np.tile(np.arange(1600), 2))
