import numpy as np
import pytest
import xarray as xr
from scipy.signal import welch

import cnm_dask as cnm
from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.network.replay import copied_stretch, measure_replay
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.systems import lorenz
from cnm_dask.validation.measures import markov_autocorrelation
from tests.helpers import table, waves

RNG = np.random.default_rng(0)


def direct_autocorrelation(pieces, lags):
    mean = np.concatenate(pieces).mean(axis=0)
    products = lambda x, lag: ((x[: max(0, len(x) - lag)] - mean) * (x[lag:] - mean)).sum(axis=1)  # noqa: E731
    return np.array(
        [np.concatenate([products(x, lag) for x in pieces]).mean() for lag in range(lags)]
    )


def test_autocorrelation_over_trajectories_of_unequal_length():
    pieces = [5 + RNG.random((length, 3)) for length in (40, 7, 25)]
    np.testing.assert_allclose(
        stats.autocorrelation(pieces, 30), direct_autocorrelation(pieces, 30), atol=1e-13
    )


def test_the_spectrum_is_welchs():
    series = RNG.random((500, 2))
    expected = welch(series - series.mean(0), 10, nperseg=64, detrend=False, axis=0)[1].sum(axis=1)
    np.testing.assert_allclose(stats.power_spectrum([series], 64, 0.1), expected)


def test_each_segment_of_each_trajectory_counts_once_in_the_spectrum():
    wave = np.cos(2 * np.pi * np.arange(64) / 8)[:, None]
    # Seven segments with the variance 1/2, one with 9/2, and a piece too short for a segment.
    spectrum = stats.power_spectrum([wave, 3 * wave[:16], 9 * wave[:8]], 16, 0.1)
    assert spectrum.sum() / (16 * 0.1) == pytest.approx((7 / 2 + 9 / 2) / 8)


def test_a_period_is_found_only_where_there_is_one():
    assert stats.time_scales([np.sin(2 * np.pi * np.arange(2000) / 25)[:, None]]) == (25, 251)
    assert np.isnan(stats.time_scales([RNG.standard_normal((2000, 1))])[0])


def test_a_burst_ends_when_the_signal_is_back_at_rest():
    signal = np.array([5, 0, 5, 3, 5, 3, 0, 5, 0])
    assert (stats.bursts([signal], 4, rest=1), stats.bursts([signal], 4, rest=4)) == (2, 3)


def test_the_markov_autocorrelation_follows_the_papers_formula():
    markov, points = (
        cnm.MarkovModel.from_labels(np.repeat(RNG.integers(0, 4, 60), 3)),
        RNG.random((4, 2)),
    )
    expected = np.zeros(20)
    for start, weight in enumerate(markov.asymptotic):
        x = (markov.propagate(start, 299) - markov.asymptotic) @ points
        expected += weight * np.array(
            [(x[: 300 - lag] * x[lag:]).sum(1).mean() for lag in range(20)]
        )
    np.testing.assert_allclose(
        markov_autocorrelation(markov, points, 300, 20), expected, atol=1e-10
    )


def test_replay_measures_by_hand():
    labels = np.array([0, 1, 2, 0, 1, 3, 0, 1, 4, 5, 0])
    replay = measure_replay(cnm.Network.from_labels(labels, 2), [labels])
    # Of the histories 01, 12, 20, 13, 30 and 14, only 01 has several successors.
    assert replay.deterministic_share == 5 / 6
    assert replay.known_history_share == 1 / 4
    walk = Visits(np.array([0, 1, 2, 0, 1, 4, 5]), np.arange(7.0))
    assert copied_stretch([walk], [labels]) == (5 * 5 + 1 * 1) / 6


def test_the_stored_measures_are_those_of_the_fields():
    model = cnm.CNM(8, 2, max_lag=5, component="v[2,3]", threshold=0.3).fit(waves())
    v, record = model.validation_, table(waves())
    fields = model.reconstruct(model.simulate(members=3)).isel(member=2)
    data, simulated = (direct_autocorrelation([x], 11) for x in (record, table(fields)))
    np.testing.assert_allclose(v.autocorrelation_data, data)
    np.testing.assert_allclose(v.autocorrelation_model[2], simulated)
    np.testing.assert_allclose(
        v.member_error[2], np.sqrt(np.mean((data - simulated) ** 2)) / data[0]
    )
    first, second = (direct_autocorrelation([half], 11) for half in np.split(record, 2))
    np.testing.assert_allclose(v.halves_error, np.sqrt(np.mean((first - second) ** 2)) / data[0])
    np.testing.assert_allclose(v.resolved_share, 1 - model.inertia_ / 60 / data[0])
    np.testing.assert_allclose(v.probability_data, np.bincount(model.labels_) / 60)
    np.testing.assert_array_equal(v.series_data, waves().v[:, 2, 3])
    above = fields.v[:, 2, 3].values > 0.3
    assert v.crossings_model[2] == (above[1:] & ~above[:-1]).sum()
    assert v.value.units == "m/s"
    np.testing.assert_allclose(v.density_model.sum("value") * np.diff(v.value)[0], 1)
    np.testing.assert_allclose(v.coarse_probability_model.sum("coarse_cluster"), 1)


def test_uneven_steps_are_resampled():
    time = np.cumsum(np.repeat([0.05, 0.07], 1500))
    circle = xr.Dataset({"a": ("time", np.sin(time)), "b": ("time", np.cos(time))}, {"time": time})
    v = cnm.CNM(12).fit(circle).validation_
    np.testing.assert_allclose(v.autocorrelation_data, np.cos(v.lag), atol=0.01)
    assert float(v.period) == pytest.approx(2 * np.pi, rel=0.01)


TIME = np.linspace(0, 60, 1500)


@pytest.mark.parametrize(
    ("amplitude", "trend", "recurs"),
    [(1, 0, True), (np.exp(TIME / 15), 0, False), (1, 0.3, False)],
    ids=["limit cycle", "start-up", "trend"],
)
def test_a_record_that_never_recurs_is_called_out(amplitude, trend, recurs, caplog):
    record = np.column_stack([amplitude * np.sin(TIME) + trend * TIME, amplitude * np.cos(TIME)])
    cnm.CNM(12, 2).fit(record)
    assert ("does not recur" not in caplog.text) == recurs
    assert not recurs or "replays" not in caplog.text


def test_min_count_cures_replay(tmp_path):
    record = lorenz(4000)
    assert cnm.CNM(30, 90).fit(record).validation_.replays
    cnm.CNM(30, 90, min_count=5).fit(record, store=tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")
    assert (model.network_.min_count, bool(model.validation_.replays)) == (5, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"component": "u"}, r"as in u\[0,0\]"),
        ({"component": "u[7,0]"}, "no single value"),
        ({"component": "w"}, "no component 'w'"),
        ({"component": "mode[99]"}, "no mode 99"),
        ({"max_lag": 100}, "largest lag of 100"),
        ({"threshold": np.nan}, "must be a number"),
        ({"order": "best"}, "unless 'auto'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.CNM(4, **options).fit(waves())


def test_the_chains_chain_autocorrelation_is_that_of_its_matrix():
    model = cnm.CNM(7).fit(waves(200))
    v, centroids = model.validation_, model.cluster_centers_.values
    shares = np.bincount(model.labels_) / model.labels_.size
    powers = (np.linalg.matrix_power(v.markov_matrix.values, n) for n in range(v.lag.size))
    expected = [np.sum(centroids @ centroids.T * power * shares) for power in powers]
    np.testing.assert_allclose(v.autocorrelation_markov_chain, expected, atol=1e-9)
