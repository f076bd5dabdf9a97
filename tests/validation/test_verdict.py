"""Each check must fail on a model with its fault, and pass on one without."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask import summary
from cnm_dask.dynamics.interface import Training
from cnm_dask.systems import lorenz
from cnm_dask.validation.measures import Signal, validate
from cnm_dask.validation.verdict import checks, verdict
from tests.helpers import waves
from tests.validation.records import dated, red_noise, stamped

PRAISE = ("matches the record", "follows the record", "agrees with the record")


@dataclass
class GivenPath:
    states: np.ndarray

    def through(self, values, times):
        return self.states[: len(times)] @ values

    def cluster_at(self, times):
        return np.zeros(len(times), int)


class GivenDynamics:
    """Its paths come from `make(times, seed)`, with times on the record's clock in steps of 1."""

    walks_the_table = False
    points = np.eye(3)

    def __init__(self, make):
        self.make = make

    def sample(self, duration, member, seed, time):
        return GivenPath(self.make(time + np.arange(round(duration) + 1), 100 + member))

    def at_fields(self, fluctuation):
        return np.ones(3)

    def own_measures(self, paths):
        return {"novelty": 1.0}


def judge(model, dynamics):
    """The names of the checks that these dynamics do not pass, and their verdict."""
    run = model._fitted
    signal = Signal("mode[0]", "", run.pod["coefficients"].values[:, 0], None)
    measures = validate(Training(run.pod, run.clusters, run.settings), dynamics, signal, None)
    results = checks(measures, True, 1, 1.0, 1.0)
    return faults(results), " ".join(verdict(results, measures))


def faults(results):
    return {check.name for check in results if not check.is_good}


def statuses(model):
    return {check.name: check.status for check in model._fitted.checks}


def is_praise(text):
    return any(words in text for words in PRAISE)


@pytest.fixture(scope="module")
def red_model():
    return cnm.CNM(4).fit(red_noise(8000))


def test_the_true_process_passes_all_checks(red_model):
    failed, text = judge(red_model, GivenDynamics(lambda t, seed: red_noise(len(t), seed=seed)))
    assert not failed and is_praise(text)


@pytest.mark.parametrize("energy", [0.85, 1.15])
def test_the_wrong_energy_fails(red_model, energy):
    dynamics = GivenDynamics(lambda t, seed: energy**0.5 * red_noise(len(t), seed=seed))
    failed, text = judge(red_model, dynamics)
    assert failed == {"Energy"} and "of the energy" in text and not is_praise(text)


def test_a_weak_jitter_fails_only_the_spectrum():
    def jittery(t, seed):
        jitter = np.random.default_rng([seed, 1]).standard_normal((len(t), 3))
        return red_noise(len(t), persistence=0.9, seed=seed) * 0.9 + 0.45 * jitter

    model = cnm.CNM(4).fit(red_noise(8000, persistence=0.9))
    failed, text = judge(model, GivenDynamics(jittery))
    assert failed == {"Spectrum"} and "power spectrum" in text and not is_praise(text)


def test_a_slightly_wrong_period_fails_only_the_autocorrelation():
    def oscillation(period):
        def make(t, seed):
            angle = 2 * np.pi * t / period
            wave = np.column_stack([np.sin(angle), np.cos(angle), 0 * t])
            return wave + 0.5 * red_noise(len(t), seed=seed)

        return make

    model = cnm.CNM(4).fit(oscillation(20)(np.arange(4000), 0))
    assert not judge(model, GivenDynamics(oscillation(20)))[0]
    failed, text = judge(model, GivenDynamics(oscillation(20.2)))
    assert failed == {"Autocorrelation"} and "departs from" in text and not is_praise(text)


def test_a_network_that_replays_fails():
    record = lorenz(2000)
    model = cnm.CNM(30, 60).fit(record)
    assert statuses(model)["Novelty"] == "not good"
    assert "replays its training data" in " ".join(model.verdict_)
    assert statuses(cnm.CNM(30, 1).fit(record))["Novelty"] == "good"


def test_local_paths_that_copy_the_record_or_stray_from_it_fail(monkeypatch):
    angle = 0.3 * np.arange(600)
    record = np.column_stack([np.sin(angle), np.cos(angle)]) + 0.1 * red_noise(600, 2)
    model = cnm.CNM(4, dynamics="local").fit(record)
    assert statuses(model)["Novelty"] == "good"
    dynamics = model._fitted.simulator.dynamics
    path_type = type(dynamics.sample(5.0, 0, 0))

    def judge_paths_through(states):
        monkeypatch.setattr(
            path_type, "through", lambda self, values, times: states[: len(times)] @ values
        )
        return judge(model, dynamics)

    states = model.coefficients_.values
    failed, text = judge_paths_through(states)
    assert failed == {"Novelty"} and "replays" in text and not is_praise(text)
    failed, text = judge_paths_through(np.random.default_rng(0).permutation(states))
    assert "Novelty" in failed and "strays" in text


def test_a_trend_over_the_years_fails_recurrence_in_winters_alone():
    values = red_noise(365 * 8)
    trend = np.linspace(0, 30, len(values))[:, None]
    steady, rising = (cnm.CNM(6, months=[12, 1, 2]).fit(dated(x)) for x in (values, values + trend))
    assert statuses(steady)["Recurrence"] == "good"
    assert statuses(rising)["Recurrence"] == "not good"
    assert "does not recur" in rising.verdict_[0]


def seasonal_noise(t, period, seed, depth=0.6):
    """Its variance is 1 + depth * cos(2 pi t / period)."""
    variance = 1 + depth * np.cos(2 * np.pi * t / period)
    return np.sqrt(variance)[:, None] * red_noise(len(t), persistence=0.5, seed=seed)


@pytest.mark.parametrize(
    ("steps", "period", "stamp", "options"),
    [
        (3652, 365.2425, dated, {"remove_cycle": "year"}),
        (5479, 365.2425, dated, {"remove_cycle": "year", "months": [2, 3, 4, 5]}),
        (1200, 12, lambda x: dated(x, "MS"), {"remove_cycle": "year"}),
        (1800, 12, lambda x: dated(x, "MS"), {"remove_cycle": "year", "months": [3, 4, 5]}),
        (3000, 50, lambda x: stamped(x, 7 + 0.01 * np.arange(3000)), {"remove_cycle": 0.5}),
    ],
    ids=["daily", "days of spring", "monthly", "months of spring", "numeric"],
)
def test_a_chain_fails_the_seasons_only_where_the_record_has_some(steps, period, stamp, options):
    def fit(depth):
        values = seasonal_noise(np.arange(steps), period, 0, depth)
        return cnm.CNM(8, dynamics="markov", **options).fit(stamp(values))

    assert statuses(fit(0))["Seasonality"] == "good"
    seasonal = fit(0.7)
    assert statuses(seasonal)["Seasonality"] == "not good"
    (complaint,) = (text for text in seasonal.verdict_ if "with the season" in text)
    assert "dynamics='local'" in complaint
    assert ("months=" in complaint) == (options["remove_cycle"] == "year")


def test_each_trajectory_is_simulated_from_its_own_place_in_the_cycle():
    times = [np.arange(start, start + 1500.0) for start in (10, 1550, 3075)]
    record = [stamped(seasonal_noise(t, 100, seed), t) for seed, t in enumerate(times)]
    model = cnm.CNM(4, remove_cycle=100).fit(record)

    def delayed_by(delay):
        return GivenDynamics(lambda t, seed: seasonal_noise(t - delay, 100, seed))

    assert not judge(model, delayed_by(0))[0]
    failed, text = judge(model, delayed_by(25))
    assert failed == {"Seasonality"} and not is_praise(text)


def test_the_energy_by_season_is_that_of_pairs_of_months():
    model = cnm.CNM(4, remove_cycle="year").fit(dated(seasonal_noise(np.arange(240), 12, 0), "MS"))
    energy = (model.coefficients_.values**2).sum(axis=1)
    expected = energy.reshape(20, 6, 2).mean(axis=(0, 2))
    np.testing.assert_allclose(model.validation_.season_energy_data, expected)


def test_too_few_cycles_leave_the_seasons_unchecked():
    record = red_noise(400, 1, persistence=0.95)
    assert statuses(cnm.CNM(4, remove_cycle=150).fit(record))["Seasonality"] == "not checked"


@pytest.mark.parametrize("is_absent", [False, True], ids=["NaN", "absent"])
@pytest.mark.parametrize(
    ("measure", "name"),
    [
        ("energy_share", "Energy"),
        ("spectrum_gap", "Spectrum"),
        ("autocorrelation_error", "Autocorrelation"),
        ("halves_error", "Autocorrelation"),
        ("novelty", "Novelty"),
        ("halves_overlap", "Recurrence"),
    ],
)
def test_a_measure_that_is_lacking_is_not_checked(red_model, measure, name, is_absent):
    good = red_model.validation_.assign(energy_share=1, spectrum_gap=0, novelty=1)
    good = good.assign(autocorrelation_error=0)
    assert not faults(checks(good, True, 1, 1.0, 1.0))
    measures = good.drop_vars(measure) if is_absent else good.assign({measure: np.nan})
    results = checks(measures, True, 1, 1.0, 1.0)
    assert faults(results) == {name}
    text = " ".join(verdict(results, measures))
    assert f"{name} was not checked" in text and "nan" not in text and not is_praise(text)


def test_a_store_with_a_cycle_but_without_its_measure_is_not_checked(red_model):
    results = checks(red_model.validation_, False, 1, 1.0, 1.0, has_cycle=True)
    assert (results[-1].name, results[-1].status) == ("Seasonality", "not checked")
    assert "Seasonality" not in statuses(red_model)


def test_summaries_say_what_was_not_checked_and_pair_rows_by_name():
    plain = cnm.CNM(6, 2).fit(waves())._fitted
    seasonal = cnm.CNM(6, 2, remove_cycle=5).fit(waves())._fitted
    lacking = plain.validation.assign(spectrum_gap=np.nan, known_history_share=np.nan)
    run = replace(plain, validation=lacking)
    facts = json.loads(json.dumps(summary.facts(run), allow_nan=False))
    assert facts["checks"]["spectrum"]["status"] == "not checked"
    assert facts["checks"]["novelty"]["status"] == "not checked"
    lines = dict(summary.lines(run))
    assert lines["Energy"].endswith("spectrum not checked") and "nan" not in lines["History"]
    rows = summary.verdict_html(run, rival=seasonal).split("<tr>")[2:]
    assert [row.count("<td") for row in rows] == [2] * 6
    assert "not checked" in rows[1].split("<td")[1] and "dB" in rows[1].split("<td")[2]


def test_without_visits_enough_for_a_network_its_baseline_is_not_checked():
    record = [red_noise(3, 2, persistence=0.999, seed=seed) * 0.1 + seed % 2 for seed in range(20)]
    model = cnm.CNM(2, dynamics="markov").fit(record)
    assert np.isnan(model.validation_.first_order_error)
    assert "first order not checked" in dict(summary.lines(model._fitted))["Error"]
