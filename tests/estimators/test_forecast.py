import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import cnm_dask as cnm
from cnm_dask.dynamics.network.openings import Forecaster
from cnm_dask.systems import lorenz
from tests.helpers import invoke, save, table, waves


def walks(record, recent, order):
    labels = np.array(record)
    forecaster = Forecaster(
        cnm.Network.from_labels(labels, order), [labels], [np.arange(len(labels))], 1.0
    )
    seed = np.random.SeedSequence(0)
    return forecaster.walks(np.array(recent), np.arange(len(recent)) * 1.0, 20, 200, seed)


def next_clusters(ensemble, current):
    from_now = [walk.cluster[np.argmax(walk.cluster == current) :] for walk in ensemble]
    return [int(clusters[clusters != current][0]) for clusters in from_now]


def test_the_longest_matching_history_decides():
    record = [1, 0, 2, 3, 0, 4] * 5
    ensemble, matched = walks(record, [2, 3, 0], order=3)
    assert (set(next_clusters(ensemble, 0)), matched) == ({4}, 3)
    ensemble, matched = walks(record, [2, 0], order=3)
    assert (set(next_clusters(ensemble, 0)), matched) == ({2, 4}, 1)


def test_the_time_already_spent_in_a_cluster_counts():
    record = ([0] * 2 + [1] * 2 + [0] * 8 + [2] * 2) * 6  # only long stays in 0 lead to 2
    assert set(next_clusters(walks(record, [0], 1)[0], 0)) == {1, 2}
    ensemble, _ = walks(record, [2] + [0] * 6, 1)
    assert set(next_clusters(ensemble, 0)) == {2}
    # Of 8 steps, 5.5 have passed. Then comes half of a visit of 2.
    np.testing.assert_array_equal(ensemble[0].time[1:3], [-1.5, 3.5])


@pytest.fixture(scope="module")
def record():
    return waves(400).assign_coords(time=xr.date_range("2020-01-01", periods=400, freq="6h"))


def test_a_forecast_of_fields_from_a_store_with_few_modes(record, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    save(record, "in.zarr")
    invoke("run in.zarr -o run.zarr --stop 2020-03-15 --clusters 14 --order 2 --modes 1")
    window = "in.zarr --start 2020-03-20 --stop 2020-03-30T00"
    result = invoke(f"forecast run.zarr {window} --horizon 48 --component u[0,0] --threshold 3.5")
    assert (result.exit_code, "Warning" in result.stderr) == (0, False), result.stderr
    for kind in ("forecast", "forecast-mean", "forecast-spread"):
        invoke(f"export run.zarr --fields {kind} -o {kind}.zarr")
    members, mean = xr.open_zarr("forecast.zarr").load(), xr.open_zarr("forecast-mean.zarr")
    truth = record.sel(time=slice("2020-03-30T00", "2020-04-01T00"))
    np.testing.assert_array_equal(mean.time, truth.time)
    assert np.std(table(mean) - table(truth)) < 0.3 * np.std(table(truth - record.mean("time")))

    stored = xr.open_datatree("run.zarr", engine="zarr")["forecasts/default"]
    spread = np.sqrt((table(xr.open_zarr("forecast-spread.zarr")) ** 2).sum(axis=1))
    np.testing.assert_allclose(stored.ensemble_spread, spread, atol=1e-9)
    np.testing.assert_allclose(stored.exceedance, (members.u[..., 0, 0] > 3.5).mean("member"))
    np.testing.assert_allclose(stored.cluster_probability.sum("cluster"), 1)
    assert stored.exceedance_so_far[-1] >= stored.exceedance.max() > 0

    model = cnm.CNM.load("run.zarr")
    gaps = table(truth)[:, None] - table(model.centroids_, "cluster")
    np.testing.assert_array_equal(model.predict(truth), (gaps**2).sum(axis=2).argmin(axis=1))
    assert "exists" in invoke(f"forecast run.zarr {window} --horizon 48").stderr
    scored = invoke("skill run.zarr in.zarr --start 2020-03-16 --horizon 24 --forecasts 20")
    assert "persistence" in scored.stdout, scored.stderr
    assert cnm.plots.skill(cnm.CNM.load("run.zarr")).get_xlabel() == "lead time [hours]"


def test_strange_snapshots_and_unreachable_thresholds_are_warned_of(record, caplog):
    model, recent = cnm.CNM(8, rank=2).fit(record), record.isel(time=slice(10))
    model.forecast(recent, 24)
    assert "as far from any centroid" not in caplog.text
    # This lies outside the two modes, where coefficients alone would not show it.
    assert model.forecast(recent + 3 * np.cos(9 * record.x), 24).remoteness > 3
    assert "as far from any centroid" in caplog.text
    assert not model.forecast(recent, 24, threshold=1e3).exceedance.any()
    assert "No centroid has mode[0] above" in caplog.text


def test_on_held_out_lorenz_data_the_mean_beats_the_baselines(paper_model):
    model = paper_model("lorenz")
    step = float(model.coefficients_.time[1])
    held_out = lorenz(8000, step, start=(1, 1, 20)).to_dataarray().values.T[500:]
    skill = model.skill(held_out, 1.5 + step, forecasts=150, members=10)
    error = skill.error.sel(lead=slice(0.19, None))
    assert (
        error.sel(predictor="model") < error.sel(predictor=["persistence", "climatology"])
    ).all()

    everywhere = model.skill(held_out[:60], 2 * step, forecasts=100, members=1)
    pairs = np.arange(58 - everywhere.forecasts, 58)
    energy = float(model.energy_.sum())
    expected = {
        "persistence": held_out[pairs + 2] - held_out[pairs],
        "climatology": held_out[pairs + 2] - model.mean_["data"].values,
    }
    for name, gaps in expected.items():
        wanted = np.sqrt((gaps**2).sum(axis=1).mean() / energy)
        assert everywhere.error.sel(predictor=name)[2] == pytest.approx(wanted)


def circle(snapshots, start=0):
    time = 0.5 * np.arange(start, start + snapshots)
    return np.column_stack([np.cos(0.31 * time), np.sin(0.31 * time)])


# One snapshot does not tell where it lies in a visit of five steps.
@pytest.mark.parametrize(("history", "steps"), [(1, 0.7), (30, 0.15)])
def test_a_forecast_is_neither_early_nor_late(history, steps):
    model, delays = cnm.CNM(8, 2, dt=0.5).fit(circle(1500)), []
    for now in np.random.default_rng(0).integers(2000, 9000, 40):
        forecast = model.forecast(
            circle(history, now - history + 1), 4, members=20, random_state=now
        )
        x, y = model.inverse_transform(forecast.ensemble_mean[-1]).data.values
        delays.append(np.angle(np.exp(0.31j * 0.5 * (now + 8)) / (x + 1j * y)) / 0.31 / 0.5)
    assert abs(np.mean(delays)) < steps


def test_snapshots_without_stamps_are_as_far_apart_as_the_source_was(caplog):
    model = cnm.CNM(8, stride=3).fit(circle(900))
    assert model.forecast(circle(10, 1000), 6, threshold=0).time.values.tolist() == [9, 12, 15]
    assert "are 1 apart, and the record's were 3" in caplog.text
    caplog.clear()
    model.forecast(circle(30, 1000)[::3], 6, threshold=0, dt=3)
    assert not caplog.text


def test_the_fitted_record_is_no_test_and_an_ensemble_no_start(record, caplog):
    model = cnm.CNM(8).fit(record.isel(time=slice(300)))
    model.skill(record.isel(time=slice(300, None)), 12, forecasts=5)
    assert "flatter" not in caplog.text
    model.skill(record.isel(time=slice(200, None)), 12, forecasts=5)
    assert "50 % of these snapshots" in caplog.text
    with pytest.raises(cnm.InputError, match="several trajectories"):
        model.forecast(xr.concat([record, record], "member"), 12)
    with pytest.raises(cnm.InputError, match="less than one step, 6 hours"):
        model.forecast(record, 2)


def test_saving_a_skill_keeps_what_commands_have_added(record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = cnm.CNM(8, 2, random_state=5).fit(record.isel(time=slice(300)), store="run.zarr")
    invoke("simulate run.zarr --name other --members 2")
    model.skill(record.isel(time=slice(300, None)), 12, forecasts=5)
    model.save("run.zarr", overwrite=True)
    tree = xr.open_datatree("run.zarr", engine="zarr")
    np.testing.assert_array_equal(tree["skill"].error, model.skill_.error)
    visits = model.simulate(members=2).visit_cluster  # the command takes the model's seed too
    np.testing.assert_array_equal(tree["simulations/other"].visit_cluster, visits)


@pytest.fixture(scope="module")
def square():
    """A model, and recent snapshots that would also fit its grid with their axes mixed up."""
    values = waves(80, shape=(6, 6))["u"].values
    return cnm.CNM(6, dt=0.5).fit(values), values[:6]


def test_recent_snapshots_may_have_time_on_another_axis(square, tmp_path):
    model, recent = square
    np.save(tmp_path / "last.npy", last := np.moveaxis(recent, 0, -1))
    named = xr.DataArray(last, dims=("dim_1", "dim_2", "moment"))
    expected = model.forecast(recent, 2, members=3)
    for data, time_dim in [(last, -1), (tmp_path / "last.npy", 2), (named, "moment"), (named, 2)]:
        xr.testing.assert_allclose(model.forecast(data, 2, members=3, time_dim=time_dim), expected)


def test_forecasts_and_skill_open_a_url_with_storage_options(square, monkeypatch):
    model, _ = square
    held_out = waves(30, shape=(6, 6), seed=1)["u"].values
    url, options = "memory://forecast/held-out.zarr", []
    xr.DataArray(held_out, dims=("time", "dim_1", "dim_2"), name="data").to_zarr(url, zarr_format=2)
    monkeypatch.setattr(MemoryFileSystem, "cachable", False)
    monkeypatch.setattr(MemoryFileSystem, "__init__", noting(MemoryFileSystem.__init__, options))
    for method, asked in [(model.forecast, {}), (model.skill, {"forecasts": 3})]:
        options.clear()
        result = method(url, 1, members=2, storage_options={"token": "dummy"}, **asked)
        assert "dummy" in options
        xr.testing.assert_allclose(result, method(held_out, 1, members=2, **asked))


def noting(create, tokens):
    def noted(self, *args, **options):
        tokens.append(options.get("token"))
        create(self, *args, **options)

    return noted
