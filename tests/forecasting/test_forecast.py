import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.forecasting.openings import Forecaster
from cnm_dask.systems import lorenz
from tests.helpers import invoke, save, table, waves


def walks(record, recent, order):
    labels = np.array(record)
    forecaster = Forecaster(
        cnm.Network.from_labels(labels, order), [labels], [np.arange(len(labels))]
    )
    seed = np.random.SeedSequence(0)
    return forecaster.walks(np.array(recent), np.arange(len(recent)) * 1.0, 20, 200, seed)


def next_clusters(found, current):
    return [int(walk.cluster[np.flatnonzero(walk.cluster == current)[0] + 1]) for walk in found]


def test_the_longest_matching_history_decides():
    record = [1, 0, 2, 3, 0, 4] * 5
    found, matched = walks(record, [2, 3, 0], order=3)
    assert (set(next_clusters(found, 0)), matched) == ({4}, 3)
    found, matched = walks(record, [2, 0], order=3)
    assert (set(next_clusters(found, 0)), matched) == ({2, 4}, 1)


def test_the_time_already_spent_in_a_cluster_counts():
    record = ([0] * 2 + [1] * 2 + [0] * 8 + [2] * 2) * 6  # only long stays in 0 lead to 2
    assert set(next_clusters(walks(record, [0], 1)[0], 0)) == {1, 2}
    found, _ = walks(record, [0] * 6, 1)
    assert set(next_clusters(found, 0)) == {2}
    np.testing.assert_array_equal(
        found[0].time[:2], [-1, 4]
    )  # 3 of 8 steps are left, then half of 2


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
    scored = invoke("skill run.zarr in.zarr --start 2020-03-16 --horizon 24 --starts 20")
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


def test_a_cut_pod_with_too_few_stored_modes_is_refused(record, tmp_path):
    cnm.CNM(8, rank=4, n_modes=2).fit(record, store=tmp_path / "run.zarr")
    with pytest.raises(cnm.InputError, match="needs 4 modes"):
        cnm.CNM.load(tmp_path / "run.zarr").forecast(record, 24)


def test_on_held_out_lorenz_data_the_mean_beats_the_baselines(paper_model):
    model = paper_model("lorenz")
    step = float(model.coefficients_.time[1])
    held_out = lorenz(8000, step, start=(1, 1, 20)).to_array().values.T[500:]
    skill = model.skill(held_out, 1.5 + step, starts=150, members=10)
    error = skill.error.sel(lead=slice(0.19, None))
    assert (
        error.sel(predictor="model") < error.sel(predictor=["persistence", "climatology"])
    ).all()

    everywhere = model.skill(held_out[:60], 2 * step, starts=100, members=1)
    pairs = np.arange(58 - everywhere.starts, 58)
    energy = float(model.energy_.sum())
    expected = {
        "persistence": held_out[pairs + 2] - held_out[pairs],
        "climatology": held_out[pairs + 2] - model.mean_["data"].values,
    }
    for name, gaps in expected.items():
        wanted = np.sqrt((gaps**2).sum(axis=1).mean() / energy)
        assert everywhere.error.sel(predictor=name)[2] == pytest.approx(wanted)
