"""What someone in a notebook expects of dates, labels, pandas and scikit-learn."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

import cnm_dask as cnm
from cnm_dask.cli.flags import in_flags
from cnm_dask.dynamics.monthly_stamps import months_after, months_per_step
from tests.helpers import invoke, save, svd_energies, table, waves

DAYS = pd.date_range("2000", periods=120)


def dated(times, seed=0):
    return waves(len(times), (3, 10), seed).assign_coords(time=times)


@pytest.fixture(scope="module")
def daily():
    return cnm.CNM(6, 2).fit(dated(DAYS))


def middles(edges):
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


@pytest.mark.parametrize("calendar", ["standard", "noleap", "julian", "360_day"])
@pytest.mark.parametrize("freq", ["MS", "ME", "QS-DEC", "YS", "YE", "middle", "15th"])
def test_dates_go_on_as_the_calendar_does(freq, calendar):
    monthly = freq in ("middle", "15th")
    times = xr.date_range("1896-12", periods=121, freq="MS" if monthly else freq, calendar=calendar)
    if monthly:
        times = middles(times) if freq == "middle" else times + pd.Timedelta("14D12h")
    seen = times.values[:40]
    if months := months_per_step(seen, np.zeros(40)):
        assert (months_after(seen[25], np.arange(80) * months, seen) == times.values[25:105]).all()
    else:
        assert len(set(np.diff(times.values))) == 1


@pytest.mark.parametrize(("freq", "calendar"), [("MS", "noleap"), ("YE", "standard")])
def test_simulations_and_forecasts_fall_on_the_calendars_months(freq, calendar, tmp_path):
    times = xr.date_range("1950", periods=100, freq=freq, calendar=calendar)
    record = dated(times[:80])
    cnm.CNM(6).fit(record, store=tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")
    simulation = model.simulate()
    assert (simulation.time.values == times.values[:80]).all()
    part = simulation.isel(time=slice(7, 30))
    expected = model.inverse_transform(part.coefficients)
    np.testing.assert_allclose(model.reconstruct(part).u, expected.u, atol=1e-9)
    ahead = model.forecast(record, horizon=times[90] - times[79], members=2)
    assert (ahead.time.values[:10] == times.values[79:89]).all()


@pytest.mark.parametrize("kind", [np.array, tuple, pd.Series, xr.DataArray])
def test_whole_numbers_are_clusters_also_where_a_snapshot_has_as_many_values(kind):
    model = cnm.CNM(10, 2).fit(table(cnm.systems.lorenz(1500)))
    simulation = model.simulate(2, start=kind([3, 4, 5]))
    assert simulation.visit_cluster[0, 0] == 5
    xr.testing.assert_identical(simulation, model.simulate(2, start=[3, 4, 5]))
    snapshot = np.array([3.0, 4.0, 5.0])
    assert model.simulate(2, start=snapshot).visit_cluster[0, 0] == model.predict(snapshot)


@pytest.mark.parametrize("dt", [1, pd.Timedelta("1D")])
def test_a_forecast_keeps_its_dates_when_the_step_is_given(daily, dt):
    ahead = daily.forecast(dated(DAYS)[["u", "v"]].isel(time=slice(-30, None)), 3, dt=dt)
    assert (ahead.time.values == pd.date_range(DAYS[-1], periods=4).values).all()


def test_new_snapshots_are_picked_as_the_fitted_ones_were(daily):
    later, picked = dated(DAYS, 1), {"start": "2000-01-10", "stop": "2000-04-01", "stride": 2}
    cut = later.sel(time=slice("2000-01-10", "2000-04-01", 2))
    xr.testing.assert_allclose(
        daily.forecast(later, 4, members=2, **picked), daily.forecast(cut, 4, members=2)
    )
    few = {"members": 2, "forecasts": 3}
    xr.testing.assert_allclose(daily.skill(later, 4, **few, **picked), daily.skill(cut, 4, **few))
    with pytest.raises(cnm.InputError, match="`stride=`"):
        daily.forecast(later, 4, stride=0)


def test_pandas_keeps_its_dates_and_columns():
    frame = pd.DataFrame(table(waves(120))[:, :3], DAYS, ["a", "b", "c"])
    sources = [frame, frame.to_period(), frame.rename_axis("date").reset_index(), frame["a"]]
    for source in sources:
        model = cnm.CNM(4).fit(source)
        assert (model.labels_.time.values == DAYS.values).all()
        values = frame.values if source.ndim == 2 else frame[["a"]].values
        np.testing.assert_allclose(model.energy_, svd_energies(values))
        assert model.forecast(source[-20:], 2, members=2).time[0] == DAYS[-1]
    assert list(cnm.POD().fit(frame).mean_) == ["a", "b", "c"]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_everything_returned_writes_to_zarr_and_netcdf(tmp_path):
    record = dated(DAYS)
    record.u.attrs |= {"checked": True, "origin": {"run": 1}, "note": None}
    settings = {"n_clusters": 4, "random_state": None, "method": "paper", "correction": True}
    cnm.CNMc(**settings).fit({0: record, 2: dated(DAYS, 1)}, at=1, store=tmp_path / "run.zarr")
    model = cnm.CNMc.load(tmp_path / "run.zarr")
    ahead = model.forecast(record, 3, members=2)
    results = [
        ahead,
        model.simulate(),
        model.reconstruct(ahead),
        model.inverse_transform(model.coefficients_[:, :3]),
        model.transform(record),
        model.predict(record),
        model.select([3], [1]),
        model.skill(dated(DAYS, 2), 3, members=2, forecasts=3),
        model.analyze(),
        xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask"),
        *(getattr(model, name, None) for name in dir(model) if name[-1] == "_" != name[0]),
    ]
    results = [result for result in results if isinstance(result, xr.Dataset | xr.DataArray)]
    assert len(results) > 20
    for number, result in enumerate(results):
        result.to_zarr(tmp_path / f"{number}.zarr", consolidated=False)
        result.to_netcdf(tmp_path / f"{number}.nc")
        expected = result if isinstance(result, xr.Dataset) else result.to_dataset()
        if "time" in expected.coords and expected["time"].dtype.kind == "M":
            expected["time"] = expected["time"].astype("M8[ns]")  # as xarray reads dates
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{number}.nc"), expected)


def test_a_loaded_model_rebuilds_a_forecasts_mean_without_the_modes(daily, tmp_path):
    daily.save(tmp_path / "run.zarr")
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    ahead = loaded.forecast(dated(DAYS), 3, members=3)
    expected = loaded.reconstruct(ahead).mean("member")
    np.testing.assert_allclose(loaded.inverse_transform(ahead.ensemble_mean).u, expected.u)


def test_new_settings_wait_for_the_next_fit():
    model = cnm.CNM(6, 2).fit(dated(DAYS))
    before = model.simulate(30), model.forecast(dated(DAYS), 3, members=3)
    model.set_params(n_clusters=3, interpolation="linear", random_state=5)
    xr.testing.assert_identical(model.simulate(30), before[0])
    xr.testing.assert_identical(model.forecast(dated(DAYS), 3, members=3), before[1])
    assert (model.n_clusters_, model.fit(dated(DAYS)).n_clusters_) == (6, 3)


def test_scikit_learn_takes_the_estimators():
    values = table(waves())
    pipeline = make_pipeline(StandardScaler(), cnm.POD(rank=3), cnm.CNM(clusterer=KMeans(4)))
    pipeline = clone(pipeline).set_params(cnm__clusterer__n_clusters=5)
    assert pipeline.get_params()["cnm__clusterer__n_clusters"] == 5
    with pytest.raises(NotFittedError):
        check_is_fitted(pipeline[-1])
    check_is_fitted(pipeline.fit(values)[-1])
    assert pipeline[-1].n_clusters_ == 5
    np.testing.assert_array_equal(pipeline.predict(values), pipeline[-1].labels_)
    with pytest.raises(cnm.InputError, match="store="):
        cnm.POD().fit(values, "run.zarr")


def test_members_keep_their_names(tmp_path):
    names = ["r10", "r2", "control"]
    ensemble = xr.concat([dated(DAYS, seed) for seed in range(3)], pd.Index(names, name="member"))
    cnm.convert(ensemble, tmp_path / "all.zarr")
    for number, source in enumerate((ensemble, tmp_path / "all.zarr")):
        model = cnm.CNM(6).fit(source, store=tmp_path / f"{number}.zarr")
        labels = model.labels_.to_dataframe().set_index("member", append=True).label.to_xarray().T
        assert labels.dims == ("member", "time")
        for name in names:
            member = ensemble.sel(member=name, drop=True)
            np.testing.assert_array_equal(labels.sel(member=name), model.predict(member))


def test_a_deleted_store_is_displayed_as_that(tmp_path):
    model = cnm.CNM(6).fit(waves(), store=tmp_path / "run.zarr")
    shutil.rmtree(tmp_path / "run.zarr")
    assert "moved, deleted or overwritten" in model._repr_html_()


def test_durations_may_be_timedeltas(daily):
    ax = cnm.plots.time_series(daily, Figure().subplots(), duration=pd.Timedelta("30D"))
    assert ax.lines[0].get_xdata()[-1] == 30
    model = cnm.CNM(6, max_lag=pd.Timedelta("9D")).fit(dated(DAYS))
    assert model.validation_.lag[-1] == 9
    assert model.select([3], [1], max_lag=pd.Timedelta("8D")).attrs["max_lag"] == 8


def test_what_a_notebook_looks_for(daily):
    energies = svd_energies(table(dated(DAYS)))
    cut = cnm.POD(rank=3).fit(dated(DAYS))
    np.testing.assert_allclose(cut.explained_variance_ratio_, energies[:3] / energies.sum())
    assert (daily.n_clusters_, daily.order_) == (6, 2)

    model = cnm.CNM(6).fit(dated(DAYS))
    labels = model.labels_.values
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    visits, stays = labels[starts[:-1]], np.diff(starts)
    left, entered = visits[:-1], visits[1:]
    pair, where = (
        (left == left[0]) & (entered == entered[0]),
        {"cluster": left[0], "to_cluster": entered[0]},
    )
    assert model.transition_probability_.sel(where) == pair.sum() / (left == left[0]).sum()
    assert model.transition_time_.sel(where) == pytest.approx(
        (stays[:-1] + stays[1:])[pair].mean() / 2
    )
    assert np.isnan(np.diag(model.transition_time_)).all()

    simulation = model.simulate(dt=0.13, interpolation="linear").isel(member=0)
    times = (simulation.time - DAYS[0].to_datetime64()) / np.timedelta64(1, "D")
    nearest = abs(simulation.visit_time - times).argmin("visit").values
    assert (simulation.label.values == simulation.visit_cluster.values[nearest]).mean() > 0.99


def test_each_reader_is_told_the_name_that_they_use(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cnm.InputError, match="`n_clusters=`") as error:
        cnm.CNM(1).fit(save(waves(), "in.zarr"))
    assert "--" not in str(error.value)
    said = invoke("run in.zarr -o run.zarr --clusters 1").stderr
    assert "--clusters" in said and "n_clusters" not in said
    text = "`time_dim='files'`, `overwrite=True`, `weights={'u': 'a'}`, `time_dim='t [s]'`"
    assert in_flags(text) == "--time-dim files, --overwrite, --weights u=a, --time-dim 't [s]'"


def test_a_composite_is_staged_in_the_scratch_folder(tmp_path, small_blocks):
    model, source = cnm.CNM(3).fit(waves()), save(waves(), tmp_path / "in.zarr", time=1)
    small_blocks()
    (scratch := tmp_path / "scratch").mkdir()
    os.utime(scratch, (0, 0))
    composite = model.composite(source, scratch=scratch)
    assert scratch.stat().st_mtime > 0
    xr.testing.assert_allclose(composite["u"], model.centroids_["u"])
