"""Local dynamics against records whose truth is known."""

import logging
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.search import best_model
from cnm_dask.dynamics.novelty import Novelty
from cnm_dask.dynamics.trajectories import Trajectories
from tests.helpers import invoke, save, svd_energies, table, waves, write_vtk_series

TURN = 0.9 * np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])


def spiral(count, seed=0):
    """x(t + 1) = x(t) TURN + white noise of unit variance, about a mean of 5."""
    noise = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]
    path = lfilter([1], [1, -0.9 * np.exp(0.5j)], noise)
    return 5 + np.column_stack([path.real, path.imag])


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(5, dynamics="local", threshold=8).fit(spiral(2000))


def test_a_forecast_has_the_true_mean_spread_and_chance(model):
    recent = np.vstack([spiral(40, 1), [9.0, 3.0]])
    forecast = model.forecast(recent, 3, members=400)
    fields = model.reconstruct(forecast)["data"].values
    np.testing.assert_allclose(fields[:, 0], np.tile([9.0, 3.0], (400, 1)))
    for lead in (1, 3):
        mean = 5 + [4, -2] @ np.linalg.matrix_power(TURN, lead)
        np.testing.assert_allclose(fields[:, lead].mean(axis=0), mean, atol=0.35)
        deviation = np.sqrt(sum(0.81**n for n in range(lead)))
        np.testing.assert_allclose(fields[:, lead].std(axis=0), deviation, rtol=0.15)
    np.testing.assert_array_equal(forecast.exceedance, (fields[..., 0] > 8).mean(axis=0))
    assert forecast.exceedance[0] == 1


def test_the_skill_is_the_best_possible_and_the_rivals_are_fair(model):
    skill = model.skill(spiral(3000, 2), 3, members=10, forecasts=600).isel(lead=slice(1, None))
    best = np.sqrt(1 - 0.81**skill.lead.values)
    for name in ("model", "linear", "analog"):
        own = skill.sel(predictor=name)
        np.testing.assert_allclose(own.error, best, rtol=0.12)
        np.testing.assert_allclose(own.spread_over_error, 1, atol=0.15)
        # A calibrated normal forecast scores its deviation over the root of pi.
        np.testing.assert_allclose(own.crps, best / np.sqrt(0.19 * np.pi), rtol=0.15)
    climate = skill.crps.sel(predictor="climatology")
    np.testing.assert_allclose(climate, 1 / np.sqrt(0.19 * np.pi), rtol=0.15)
    assert (skill.error.sel(predictor="markov") > skill.error.sel(predictor="model")).all()


def test_the_verdict_praises_it_and_names_what_the_network_lacks(model):
    assert model.validation_.energy_share == pytest.approx(1, abs=0.07)
    assert 0.7 < model.validation_.novelty < 1.4
    assert len(model.verdict_) == 1 and "holds" in model.verdict_[0]
    network = cnm.CNM(5).fit(spiral(2000))
    fields = network.reconstruct(network.simulate(members=8))["data"].compute()
    share = float(fields.var("time").sum("dim_1").median()) / spiral(2000).var(axis=0).sum()
    assert share < 0.8
    assert network.verdict_[0].startswith(f"A simulation holds {share:.0%} of the energy")
    assert "`dynamics='local'`" in network.verdict_[0]
    np.testing.assert_array_equal(network.labels_, model.labels_)


def test_a_long_simulation_is_lazy_and_the_same_in_any_chunks(model, monkeypatch):
    whole, fine = model.simulate(3000, members=2), model.simulate(3000, dt=0.25)
    np.testing.assert_allclose(fine.coefficients[0, ::4], whole.coefficients[0])
    monkeypatch.setattr("cnm_dask.dynamics.segments._SEGMENT_VALUES", 700)
    monkeypatch.setattr("cnm_dask.dynamics.segments._CACHED_VALUES", 0)
    monkeypatch.setattr("cnm_dask.dynamics.lazy._CHUNK_VALUES", 900)
    monkeypatch.setattr("cnm_dask.dynamics.simulation._LOADED_BYTES", 0)
    lazy = pickle.loads(pickle.dumps(model.simulate(3000, members=2)))
    assert lazy.coefficients.chunks
    xr.testing.assert_allclose(lazy.compute(), whole)
    xr.testing.assert_allclose(model.simulate(3000, dt=0.25).compute(), fine)
    coarse = model.simulate(3000, dt=1000)
    np.testing.assert_allclose(coarse.coefficients[0], whole.coefficients[0, ::1000])


def test_requests_that_cannot_fit_are_refused_at_once(model, monkeypatch):
    with pytest.raises(cnm.InputError, match="past the limit of 100,000 members"):
        model.simulate(members=10_000_000)
    monkeypatch.setattr("cnm_dask.dynamics.simulation.driver_memory", lambda: 2_000_000_000)
    tracemalloc.start()
    with pytest.raises(cnm.InputError, match=r"500,000,001 steps need about .* GiB of memory"):
        model.simulate(5e8)
    assert tracemalloc.get_traced_memory()[1] < 1e7
    tracemalloc.stop()


def random_record(seed):
    rng, kind = np.random.default_rng(seed), seed % 6
    count, size = int(rng.integers(150, 400)), int(rng.integers(1, 6))
    noise, time = rng.standard_normal((count, size)), np.arange(count)[:, None]
    phases = rng.uniform(0.2, 0.9) * time * (1 + np.arange(size) // 2) + rng.uniform(0, 6, size)
    chaos = [rng.random(size)]
    for _ in range(count - 1):
        chaos.append(3.9 * chaos[-1] * (1 - chaos[-1]))
    values = [
        lfilter([1], [1, -rng.uniform(0, 0.9)], noise, axis=0),
        np.sin(phases),
        np.sin(phases) + 0.03 * noise,
        np.array(chaos),
        lfilter([1], [1, -0.6], noise**3, axis=0),
        np.sign(lfilter([1], [1, -0.8], noise, axis=0)) + 0.2 * noise,
    ][kind] * 10.0 ** rng.integers(-6, 7)
    return values - values.mean(axis=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_hundred_record_lengths_keep_the_energy_and_do_not_collapse(seed):
    record = random_record(seed)
    fitted = best_model(Catalog.of([record]), seed, lambda share: None)
    path = np.concatenate(list(fitted.free_run(100 * len(record), 7)))
    assert np.abs(path).max() <= 1.5 * np.abs(record).max()
    for part in np.array_split(path, 4):
        assert part.var(axis=0).sum() == pytest.approx(record.var(axis=0).sum(), rel=0.15)
    last = path[-len(record) :]
    assert len(np.unique(last.round(6 - int(np.log10(record.std()))), axis=0)) > len(record) / 2


def test_even_an_explosive_map_stays_within_its_bounds():
    record = spiral(500) - 5
    fitted = Fitter(Catalog.of([record]), 0).fit(Design(2, 3, 1e-6))
    fitted.transitions.matrix[:] *= 1000
    path = np.concatenate(list(fitted.free_run(5000, 0)))
    margin = 0.25 * np.ptp(record, axis=0)
    assert (path >= record.min(axis=0) - margin).all() and (
        path <= record.max(axis=0) + margin
    ).all()


def test_a_very_long_record_lends_stretches_from_all_over_it():
    record = Trajectories.of_paths([np.arange(n, n + 5000.0)[:, None] for n in (0, 5000)], 1.0)
    pieces = Catalog.of_record(record, 1, most=1600).pieces
    assert [piece[0, 0] for piece in pieces] == list(range(0, 10_000, 625))
    assert all((np.diff(piece[:, 0]) == 1).all() and len(piece) == 100 for piece in pieces)


def test_chaos_is_forecast_far_better_than_by_a_regression():
    lorenz = table(cnm.systems.lorenz(3600, 0.05))[200:]
    model = cnm.CNM(8, dynamics="local").fit(lorenz[:2800])
    error = model.skill(lorenz[2800:], 10, members=5, forecasts=40).error.isel(lead=-1)
    assert error.sel(predictor="model") < error.sel(predictor=["linear", "analog"]).min()
    assert error.sel(predictor="model") < 0.3 * error.sel(predictor="linear")


def test_enough_modes_are_stored_unless_they_outweigh_the_source(caplog):
    record = np.random.default_rng(0).standard_normal((40, 300)).astype("f4")
    shares = svd_energies(record.astype(float)).cumsum() / record.astype(float).var(axis=0).sum()
    for resolve, expected in ((0.8, np.searchsorted(shares, 0.8) + 1), (0.1, 16), (None, 20)):
        model = cnm.CNM(3, dynamics="local", resolve=resolve).fit(record)
        assert model.modes_.sizes["mode"] == model.simulate(3).sizes["mode"] == expected
    assert f"20 are stored, which hold {shares[19]:.1%}" in caplog.text
    assert "`resolve=0.99`" in model.verdict_[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamics": "local", "resolve": 99}, "a share above 0"),
        ({"resolve": 0.9}, "belongs to `dynamics='local'`"),
        ({"dynamics": "lokal"}, "Did you mean 'local'"),
        ({"dynamics": "local", "stop": 10}, "need 32 snapshots"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.CNM(3, **settings).fit(waves())


def test_dates_masks_trajectories_and_uneven_steps(caplog):
    hours = 24 * np.arange(70) + np.random.default_rng(0).integers(-8, 9, 70)
    times = pd.Timestamp("2000") + pd.to_timedelta(hours, "h")
    members = [waves(70, seed=seed).assign_coords(time=times) for seed in range(3)]
    for member in members:
        member["u"][:, 0, 0] = np.nan
    with caplog.at_level(logging.WARNING):
        model = cnm.CNM(4, dynamics="local", weights="grid").fit(members[:2])
    assert "resampled" in caplog.text
    fields = model.reconstruct(model.simulate(members=2)).compute()
    assert fields.time[0] == times[0]
    assert fields.u.isnull().any(["member", "time"]).sum() == 1
    assert float(fields.v.var()) == pytest.approx(float(members[0].v.var()), rel=0.35)
    for recent in (members[2], members[2].isel(time=[-1])):
        ahead = model.reconstruct(model.forecast(recent, 72, members=2))
        assert ahead.time[0] == times[-1]
        np.testing.assert_allclose(ahead.v[0, 0], members[2].v[-1], atol=0.25)


def test_the_commands_with_a_mesh_and_with_control(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_vtk_series(tmp_path / "mesh.pvd", 34)
    said = invoke("run mesh.pvd -o run.zarr --clusters 3 --dynamics local").stdout
    assert "local, in" in said and "a regression on" in said
    invoke("simulate run.zarr --name short --duration 2")
    assert invoke("export run.zarr --name short -o out.pvd").exit_code == 0
    fields = xr.open_dataset("run.zarr", engine="cnm_dask", simulation="short")
    np.testing.assert_allclose(pv.read("out/cnm_000003.vtu")["U"], fields.U[0, 3])

    for size in (1, 2, 3):
        save(waves(80, (2, 4), size) * size, f"{size}.zarr")
    cases = "--case 1=1.zarr --case 3=3.zarr --at 2 --reference 2.zarr"
    assert not invoke(f"control {cases} -o c.zarr --clusters 4 --dynamics local").exit_code
    fields = xr.open_dataset("c.zarr", engine="cnm_dask")
    expected = xr.open_zarr("2.zarr").u.var("time").sum()
    assert float(fields.u.var("time").sum()) == pytest.approx(float(expected), rel=0.15)


def test_alike_members_do_not_pass_for_unseen_data():
    weather = spiral(2300)
    rng = np.random.default_rng(1)
    members = [weather[:800] + 0.3 * rng.standard_normal((800, 2)) for _ in range(4)]
    model = cnm.CNM(4, dynamics="local").fit(members)
    skill = model.skill(weather[800:], 3, forecasts=200).isel(lead=3).sel(predictor="model")
    assert float(skill.error) == pytest.approx(np.sqrt(1 - 0.81**3), rel=0.12)
    assert float(skill.spread_over_error) == pytest.approx(1, abs=0.15)
    assert 0.8 < model.validation_.novelty < 1.25


def test_novelty_tells_a_copy_from_new_data_also_among_copied_members():
    record = spiral(1000) - 5
    for copies in (1, 3):
        novelty = Novelty(Catalog.of_record(Trajectories.of_paths([record] * copies, 1.0), 2), 8)
        assert novelty([record[200:700]]) < 0.05
        assert novelty([spiral(1000, 1) - 5]) == pytest.approx(1, abs=0.15)
        assert np.isnan(novelty([record[:3]]))


def test_alike_members_too_short_to_hold_out_by_time_are_warned_of(caplog):
    noise = np.random.default_rng(0).standard_normal((20, 4, 2))
    cnm.CNM(2, dynamics="local").fit(list(spiral(4) + 0.3 * noise))
    assert "hold out members instead" in caplog.text


def test_stretches_of_many_alike_members_still_cover_all_of_their_time():
    noise = 200 * np.random.default_rng(0).standard_normal((16, 1600))
    members = [np.column_stack([np.arange(1600.0), member]) for member in noise]
    pieces = Catalog.of_record(Trajectories.of_paths(members, 1.0), 2, most=800).pieces
    assert [piece[0, 0] for piece in pieces] == list(range(0, 1600, 100))


def test_a_simulation_reads_unevenly_spaced_snapshots_as_a_forecast_does():
    def record(times):
        circle = np.column_stack([np.cos(0.3 * times), np.sin(0.3 * times)])
        return xr.DataArray(circle[:, :1], {"time": times}, ("time", "x"), "u")

    model = cnm.CNM(4, dynamics="local").fit(record(np.arange(300.0)))
    fields = model.reconstruct(model.simulate(5, start=record(np.arange(0, 40.1, 0.125))))
    np.testing.assert_allclose(fields.u[0], record(40.0 + np.arange(6)), atol=0.05)
