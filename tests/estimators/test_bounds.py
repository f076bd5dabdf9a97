"""Local fields of a bounded variable keep its range, its mean and its share at the bound."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import moment

import cnm_dask as cnm
from cnm_dask import summary
from cnm_dask.fitting.bound_detection import detect_bounds
from cnm_dask.pod.marginals import Marginals
from tests.helpers import invoke, save
from tests.pod.routes import force_route

POINTS = 24


def red_noise(count=1000, points=POINTS, memory=0.6, seed=0):
    """With unit variance, and smooth along the points."""
    noise = np.random.default_rng(seed).standard_normal((count, points))
    noise = lfilter([1], [1, -memory], gaussian_filter1d(noise, 2, axis=1, mode="wrap"), axis=0)
    return noise / noise.std()


def rain(noise):
    """From dry places to wet ones."""
    return 5 * (noise + np.linspace(-1, 0.6, noise.shape[1])).clip(min=0) ** 1.6


def ice(noise):
    return (0.5 + 0.5 * noise + np.linspace(-0.6, 0.6, noise.shape[1])).clip(0, 1)


def sine(period):
    return np.sin(2 * np.pi * np.arange(1000)[:, None] / period)


def local(**settings):
    return cnm.CNM(4, dynamics="local", **settings)


def range_check(model):
    return next((check for check in model._fitted.checks if check.name == "Range"), None)


@pytest.fixture(scope="module")
def weather():
    """Rain with a desert and a masked point, ice in per cent, a negative tracer, and pressure."""
    noise = red_noise()
    wet = rain(noise)
    wet[:, 3] = 0
    wet[:, 7] = np.nan
    variables = {
        "rain": wet.astype("float32"),
        "ice": 100 * ice(np.roll(noise, 5, axis=1)),
        "tracer": -1e-9 * np.exp(0.8 * noise),
        "pressure": 101325 + noise,
    }
    return xr.Dataset({name: (("time", "x"), values) for name, values in variables.items()})


@pytest.fixture(scope="module")
def model(weather):
    return local(scale="variable", rank=14).fit(weather)


@pytest.fixture(scope="module")
def simulation(model):
    return model.simulate(members=16)


@pytest.mark.parametrize(
    ("name", "lower", "upper"), [("rain", 0, np.inf), ("ice", 0, 100), ("tracer", -np.inf, 0)]
)
def test_a_bounded_variable_keeps_range_mean_share_and_variance(
    weather, model, simulation, name, lower, upper
):
    record = np.delete(weather[name].values, 7, axis=-1)
    fields = np.delete(model.reconstruct(simulation)[name].values, 7, axis=-1)
    fields = fields.reshape(-1, POINTS - 1)
    assert lower <= fields.min() <= fields.max() <= upper
    assert fields.mean() == pytest.approx(record.mean(), rel=0.05)
    assert fields.var(axis=0).sum() == pytest.approx(record.var(axis=0).sum(), rel=0.15)
    assert (abs(fields.mean(axis=0) - record.mean(axis=0)) <= 0.1 * record.std(axis=0)).all()
    for bound in (lower, upper):
        shares = (fields == bound).mean(axis=0), (record == bound).mean(axis=0)
        np.testing.assert_allclose(*shares, atol=0.03)


def test_masks_deserts_and_other_variables_are_left_alone(model, simulation):
    fields = model.reconstruct(simulation)
    assert fields.rain.dtype == "float32"
    assert fields.rain.isel(x=7).isnull().all()
    assert (fields.rain.isel(x=3) == 0).all()
    linear = replace(model._fitted, bounds=xr.Dataset()).fields_of(simulation)
    np.testing.assert_array_equal(fields.pressure, linear.pressure)


def test_fields_are_lazy_and_the_same_in_any_selection(model, simulation):
    fields = model.reconstruct(simulation)
    assert fields.ice.chunks
    whole = fields.ice.compute()
    for selection in ({"member": 3}, {"time": 2}, {"member": 1, "time": 1}, {"time": [9, 1]}):
        part = model.reconstruct(simulation.isel(selection)).ice
        np.testing.assert_allclose(part, whole.isel(selection), atol=1e-9)
    pieces = model.reconstruct(simulation.chunk(member=5, time=300)).ice
    np.testing.assert_allclose(pieces, whole, atol=1e-9)


def test_a_store_gives_the_same_fields(model, tmp_path):
    model.save(tmp_path / "run.zarr")
    assert xr.open_zarr(tmp_path / "run.zarr").attrs["cnm_dask_format"] == 3
    expected = model.reconstruct(model.simulate()).ice
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    np.testing.assert_allclose(loaded.reconstruct(loaded.simulate()).ice, expected, atol=1e-9)
    opened = xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask")
    np.testing.assert_allclose(opened.ice, expected, atol=1e-9)
    assert range_check(loaded) == range_check(model)


def test_the_summary_names_the_bounded_variables(model, weather):
    assert summary.facts(model._fitted)["bounds"] == {
        "rain": {"lower": 0},
        "ice": {"lower": 0, "upper": 100},
        "tracer": {"upper": 0},
    }
    assert "ice from 0 to 100" in dict(summary.lines(model._fitted))["Bounds"]


def test_the_range_check_passes_and_fails_on_each_of_its_three_faults(model):
    run = model._fitted
    assert range_check(model).is_good
    faults = {
        "range_outside": run.validation["range_outside"] + 0.01,
        "range_mean_model": run.validation["range_mean_model"] * 1.18,
        "range_share_model": run.validation["range_share_model"] / 2,
    }
    for name, values in faults.items():
        faulty = replace(run, validation=run.validation.assign({name: values}))
        assert "Range" in [check.name for check in faulty.checks if not check.is_good]


def test_switched_off_the_fields_are_sums_of_modes_and_the_verdict_says_so(tmp_path):
    source = save(xr.Dataset({"rain": (("time", "x"), rain(red_noise(400, 6)))}), tmp_path / "in")
    printed = invoke(f"run {source} -o {tmp_path}/run --dynamics local --bounds none").stdout
    assert "--bounds auto" in " ".join(printed.split())
    model = cnm.CNM.load(tmp_path / "run")
    assert any("miss that range" in sentence for sentence in model.verdict_)
    simulation = model.simulate()
    fields = model.reconstruct(simulation).rain
    np.testing.assert_allclose(fields, model.inverse_transform(simulation).rain, atol=1e-12)
    assert (fields < 0).mean() > 0.1


def test_a_forecast_starts_from_the_observed_field_and_counts_events_in_its_fields():
    record = rain(red_noise(900, 6))
    model = local().fit(record[:600])
    now = 600 + ((record[600:] > 0).sum(axis=1) == 3).argmax()
    ahead = model.forecast(record[: now + 1], 8, members=50, component="data[2]", threshold=0)
    fields = model.reconstruct(ahead).data
    np.testing.assert_allclose(fields[7, 0], record[now], rtol=1e-9, atol=0)
    is_wet = fields.values[:, :, 2] > 0
    np.testing.assert_allclose(ahead.exceedance, is_wet.mean(axis=0))
    assert ahead.exceedance_so_far[-1] == is_wet.any(axis=1).mean()


def test_with_a_cycle_the_whole_value_is_bounded_in_each_season(tmp_path):
    dates = pd.date_range("1950", periods=720, freq="MS")
    monsoon = 1.5 * np.cos(2 * np.pi * dates.month.values / 12)[:, None]
    values = rain(red_noise(720, 6, memory=0.3) + monsoon).astype("float32")
    record = xr.Dataset({"rain": (("time", "x"), values)}, {"time": dates})
    model = local(remove_cycle="year").fit(record, store=tmp_path / "run")
    fields = model.add_cycle(model.reconstruct(model.simulate(members=64))).rain.compute()
    assert fields.min() == 0

    def by_month(array):
        return array.groupby("time.month").mean(...)

    np.testing.assert_allclose(by_month(fields == 0), by_month(record.rain == 0), atol=0.03)
    deviation = record.rain.groupby("time.month").std(...)
    assert (abs(by_month(fields) - by_month(record.rain)) < 0.07 * deviation).all()
    invoke(f"export {tmp_path}/run -o {tmp_path}/fields --add-cycle")
    exported = xr.open_zarr(tmp_path / "fields").rain
    np.testing.assert_array_equal(exported[0] == 0, fields[0] == 0)


def test_plain_numbers_as_times_keep_the_season_of_the_bounds():
    time = 1005 + np.arange(600.0)
    values = rain(red_noise(600, 4, memory=0.3) + 1.5 * np.cos(2 * np.pi * time / 10)[:, None])
    record = xr.Dataset({"rain": (("time", "x"), values)}, {"time": time})
    model = local(remove_cycle=10).fit(record)
    simulation = model.simulate(99, members=32, start=record.isel(time=slice(284)))
    fields = model.add_cycle(model.reconstruct(simulation)).rain.values
    np.testing.assert_allclose(fields[0, 0], values[283], rtol=1e-9, atol=0)
    simulated = (fields == 0).reshape(-1, 10, 4).mean(axis=(0, 2))
    recorded = (values == 0).reshape(-1, 10, 4).mean(axis=(0, 2))
    np.testing.assert_allclose(simulated, np.roll(recorded, -3), atol=0.07)


def test_a_prediction_keeps_the_interpolated_mean_and_share():
    cases = {b: rain(red_noise(500, 4, seed=b) + b / 2) for b in (0, 1)}
    model = cnm.CNMc(4, dynamics="local").fit(cases, at=0.25, reference=10 * cases[1])
    fields = model.reconstruct(model.simulate(members=32)).data.values
    mixed = np.concatenate([cases[0]] * 3 + [cases[1]])
    assert fields.min() == 0
    assert fields.mean() == pytest.approx(mixed.mean(), rel=0.06)
    assert (fields == 0).mean() == pytest.approx((mixed == 0).mean(), abs=0.03)


def test_the_maps_do_not_depend_on_blocks_or_on_staging_in_rounds(
    tmp_path, small_blocks, monkeypatch, caplog
):
    record = xr.Dataset({"rain": (("time", "y", "x"), rain(red_noise(60, 96)).reshape(60, 8, 12))})
    source = save(record, tmp_path / "in.zarr", time=1)
    whole = local(rank=3).fit(record)
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def usage(path):
        return SimpleNamespace(free=record.nbytes // 2 if path.is_relative_to(scratch) else 10**9)

    small_blocks(6000)
    force_route(monkeypatch, "exact")
    monkeypatch.setattr("shutil.disk_usage", usage)
    monkeypatch.setattr("cnm_dask.fitting.fit.on_one_disk", lambda *folders: False)
    caplog.set_level("INFO")
    in_rounds = local(rank=3).fit(source, store=tmp_path / "run.zarr", scratch=scratch)
    assert "Scratch space is short" in caplog.text
    xr.testing.assert_allclose(in_rounds._fitted.bounds, whole._fitted.bounds, atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_concentration_follows_its_trend_below_the_record_but_never_to_zero(sign, caplog):
    values = np.exp(0.35 * red_noise(1200, 3)) * np.linspace(40, 4, 1200)[:, None]
    record = xr.Dataset({"c": (("time", "x"), sign * values)}, {"time": np.arange(1200.0)})
    model = local(detrend=True, resolve=1).fit(record.isel(time=slice(1000)))
    ahead = model.forecast(record.isel(time=slice(1180, None)), 300, members=8)
    fields = sign * model.add_cycle(model.reconstruct(ahead)).c.values
    assert values[-1].max() < values[:1000].min() * 1.5
    np.testing.assert_allclose(fields[0, 0], values[-1], rtol=1e-9)
    assert (fields[:, 200:] < values[:1000].min()).mean() > 0.3
    assert fields.min() > 0
    assert len(np.unique(fields[:, 1:])) > 0.99 * fields[:, 1:].size
    assert "outside the bounds" not in caplog.text


def test_only_points_that_show_a_bound_are_cut_and_a_start_beyond_it_is_warned_of(caplog):
    noise = red_noise(1500, 24)[:, ::6]
    showers = (noise[:, 0] - 0.3).clip(min=0)
    seldom_dry = (noise[:, 1] + 2.7).clip(min=0)
    never_dry = np.exp(0.5 * noise[:, 2])
    temperature = 0.5 + 3 * (noise[:, 3] - noise[:, 3].min())
    record = np.column_stack([showers, seldom_dry, never_dry, temperature])
    model = local(resolve=1).fit(record)
    assert model.reconstruct(model.simulate(members=8)).data[..., :3].min() == 0
    assert range_check(model).is_good

    recent = record[-20:].copy()
    recent[:, 3] = -4
    ahead = model.forecast(recent, 3, members=10)
    frost = model.reconstruct(ahead).data[..., 3]
    np.testing.assert_allclose(frost[:, 0], -4)
    np.testing.assert_allclose(frost, model.inverse_transform(ahead).data[..., 3], atol=1e-6)
    assert "outside the bounds" not in caplog.text

    recent[-1, 0] = -0.5
    model.forecast(recent, 1, members=2)
    model.simulate(1, start=recent)
    assert caplog.text.count("up to 0.5 outside the bounds") == 2


def test_the_points_of_one_field_share_its_bounds_even_if_they_never_reach_them():
    record = (0.12 * red_noise(600, 12) + np.linspace(0, 1, 12)).clip(0, 1)
    assert 0 < record[:, 5].min() < record[:, 5].max() < 1
    model = local(resolve=1).fit(record)
    simulation = model.simulate(20)
    extreme = simulation.assign(coefficients=30 * simulation.coefficients)
    fields = model.reconstruct(extreme).data[..., 5]
    assert (fields.min(), fields.max()) == (0, 1)


def test_a_concentration_with_an_offset_does_not_spread_down_to_zero():
    record = 3 + np.exp(0.8 * red_noise(1000, 3))
    model = local().fit(record)
    assert (model.reconstruct(model.simulate(members=8)).data < 3).mean() < 0.001


def test_a_mask_keeps_its_two_levels_and_their_shares():
    record = 1.0 * (red_noise(600, 6) > 0.3)
    model = local().fit(record)
    fields = model.reconstruct(model.simulate(members=8)).data.values
    assert (fields.min(), fields.max()) == (0, 1)
    assert np.isin(fields[:, 20:], (0, 1)).mean() > 0.999
    np.testing.assert_allclose(fields.mean(axis=(0, 1)), record.mean(axis=0), atol=0.04)


def test_a_daily_record_keeps_the_edges_of_its_dry_season():
    dates = pd.date_range("2000", periods=2922)
    is_wet_season = np.isin(dates.month, [6, 7, 8, 9])
    values = rain(red_noise(2922, 4, memory=0.3)) * is_wet_season[:, None]
    record = xr.Dataset({"rain": (("time", "x"), values)}, {"time": dates})
    model = local(remove_cycle="year").fit(record)
    fields = model.add_cycle(model.reconstruct(model.simulate(members=32))).rain.compute()
    assert (fields > 0).groupby("time.month").mean(...).sel(month=[5, 10]).max() < 0.01
    simulated = fields.groupby("time.month").mean(...).sel(month=[6, 9])
    recorded = record.rain.groupby("time.month").mean(...).sel(month=[6, 9])
    np.testing.assert_allclose(simulated, recorded, rtol=0.12)


@pytest.mark.parametrize("period", [4, 6 * np.pi])
def test_a_wave_has_no_bounds_and_keeps_its_format(period):
    phases = np.pi * np.arange(16) / 2 - 2 * np.pi * np.arange(400)[:, None] / period
    model = local().fit(1 + np.sin(phases))
    assert range_check(model) is None
    assert not model._fitted.bounds


def detected(values):
    """Against a model that is Gaussian with the record's mean and variance."""
    noise = np.random.default_rng(0).standard_normal((20_000, values.shape[1]))
    simulated = values.mean(axis=0) + values.std(axis=0) * noise
    bounds = detect_bounds(values, np.arange(len(values)), lambda: simulated)
    return bounds and (np.isfinite(bounds.lower), np.isfinite(bounds.upper))


UNBOUNDED = {
    "velocity": lambda noise: noise,
    "positive by chance": lambda noise: noise - noise.min() + 0.1,
    "pressure": lambda noise: 101325 + noise,
    "skewed kelvins": lambda noise: 280 + 5 * noise + 0.3 * noise**2,
    "heavy tails": np.sinh,
    "quantised": np.round,
    "coarsely quantised": lambda noise: np.round(noise / 2),
    "three coarse levels": lambda noise: np.round(noise / 2.5).clip(-1, 1),
    "wall": lambda noise: np.column_stack([0 * noise[:, 0], 10 + noise]),
    "mask": lambda noise: np.column_stack([np.nan * noise[:, 0], noise]),
}
BOUNDED = {
    "rain in other units": (lambda noise: 3 + 1e-5 * rain(noise), (True, False)),
    "rain in steps": (lambda noise: np.round(rain(noise), 1), (True, False)),
    "negative rain": (lambda noise: -rain(noise), (False, True)),
    "concentration": (lambda noise: np.exp(0.4 * noise), (True, False)),
    "shifted concentration": (lambda noise: np.exp(noise) - 5, (True, False)),
    "freezing sea": (lambda noise: (noise + 273).clip(min=271.35), (True, False)),
    "ice": (ice, (True, True)),
    "mask": (lambda noise: 1.0 * (noise > 0), (True, True)),
    "rare mask": (lambda noise: 1.0 * (noise > 1.5), (True, True)),
    "three levels": (lambda noise: np.round(1 + 1.5 * noise).clip(0, 2), (True, True)),
    "mostly ends": (lambda noise: np.round(4 + 9 * noise).clip(0, 8), (True, True)),
    "cloud in eighths": (lambda noise: np.round(4 + 4 * noise).clip(0, 8), (True, True)),
}


@pytest.mark.parametrize("points", [1, 20])
def test_detection_says_no_and_yes(points):
    for seed in range(5):
        noise = red_noise(2000, points, seed=seed)
        for name, make in UNBOUNDED.items():
            assert detected(make(noise)) is None, name
        for name, (make, sides) in BOUNDED.items():
            if points > 1 or name != "ice":  # whose single point is nearly always open water
                assert detected(make(noise)) == sides, name


def test_lorenz_and_sines_that_the_model_follows_have_no_bounds():
    for values in cnm.systems.lorenz(3000).values():
        assert detected(values.values[:, None]) is None
    for period in (4, 20, 37.3):
        for values in (sine(period), 1 + sine(period), np.round(10 * sine(period))):
            assert detect_bounds(values, np.arange(1000), values.copy) is None


def test_marginals_of_stretches_merge_to_those_of_the_whole():
    values = 1e6 + ice(red_noise(300, 5))
    groups = np.arange(300) // 110 - 1
    durations = np.random.default_rng(0).integers(1, 4, 300)
    stretches = np.array_split(np.arange(300), 4)
    merged = Marginals.merged(
        *(Marginals.of(values[rows], groups[rows], durations[rows], 2) for rows in stretches)
    )
    repeated = np.repeat(values[groups == 1], durations[groups == 1], axis=0)
    np.testing.assert_allclose(merged.mean[1], repeated.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(merged.variance[1], repeated.var(axis=0), rtol=1e-7)
    np.testing.assert_allclose(merged.third_moment[1], moment(repeated, 3), atol=1e-9)
    np.testing.assert_allclose(merged.share_low[1], (repeated == repeated.min(0)).mean(axis=0))
    np.testing.assert_allclose(merged.share_high[1], (repeated == repeated.max(0)).mean(axis=0))


def test_a_field_of_which_only_a_coast_is_ever_dry_is_bounded_everywhere():
    weather = gaussian_filter1d(np.random.default_rng(0).standard_normal((400, 40)), 1.5, axis=1)
    values = (weather / weather.std() + np.linspace(-1, 20, 40).clip(max=4)).clip(min=0)
    assert (values.min(axis=0) == 0).mean() < 0.3
    assert detect_bounds(values, np.arange(400), lambda: values).hold_everywhere
