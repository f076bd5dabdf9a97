"""The cycle is taken out of panels and thin vectors. The answers must be those of anomalies."""

import json

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask import pod as pod_package
from cnm_dask.pod import removal
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.plan import Plan, cut_fields
from tests.helpers import svd_energies
from tests.pod.routes import force_route, power_law

PERIOD = 40.0
COUNT = 160
ANGLES = 2 * np.pi * np.outer(np.arange(COUNT), [1, 2, 3]) / PERIOD
TERMS = np.column_stack([np.ones(COUNT), np.cos(ANGLES), np.sin(ANGLES)])
WEIGHTS = np.linspace(0.5, 2, 300)


def record(cycle_size, dtype):
    anomalies = power_law(COUNT, 300, slope=1.4)
    cycle = TERMS[:, 1:] @ np.random.default_rng(1).standard_normal((6, 300))
    values = 1000 + anomalies / anomalies.std() + cycle_size * cycle / cycle.std()
    return xr.DataArray(
        values.astype(dtype), {"time": np.arange(COUNT, dtype=float)}, ("time", "x")
    )


def anomalies_of(values):
    values = values.astype(float) - 1000
    return values - TERMS @ np.linalg.lstsq(TERMS, values)[0]


@pytest.mark.parametrize("route", ["gram", "krylov"])
@pytest.mark.parametrize("size, dtype", [(500, "float32"), (100, "float32"), (1e6, "float64")])
def test_energies_are_right_under_a_cycle_of_any_size(route, size, dtype, monkeypatch):
    force_route(monkeypatch, route)
    source = record(size, dtype)
    anomalies = anomalies_of(source.values) * np.sqrt(WEIGHTS)
    expected = svd_energies(anomalies)
    settings = {"remove_cycle": PERIOD, "rank": 5, "weights": WEIGHTS}
    exact = cnm.POD(**settings).fit(source)
    np.testing.assert_allclose(exact.energy_, expected[:5], rtol=1e-8)
    np.testing.assert_allclose(exact._fitted.pod["total_energy"], expected.sum(), rtol=1e-8)
    single = cnm.POD(**settings, precision="single").fit(source)
    np.testing.assert_allclose(single.energy_, expected[:5], rtol=0, atol=1e-6 * expected[0])


@pytest.mark.parametrize("size, in_every_pass", [(100, False), (500, True)])
def test_only_a_large_cycle_is_subtracted_in_every_pass(size, in_every_pass, monkeypatch):
    force_route(monkeypatch, "krylov")
    calls = []
    take_from = removal.Removal.take_from
    monkeypatch.setattr(removal.Removal, "take_from", lambda *a: calls.append(1) or take_from(*a))
    cnm.POD(remove_cycle=PERIOD, rank=5).fit(record(size, "float32"))
    assert (len(calls) > 1) == in_every_pass


@pytest.mark.parametrize("clusters", [3, 20])
def test_centroids_of_some_months_are_means_of_anomalies(clusters):
    dates = xr.date_range("2001", periods=COUNT, freq="9D", calendar="360_day")
    source = record(5, "float64").assign_coords(time=dates)
    model = cnm.CNM(clusters, remove_cycle="year", months=[1, 2, 3, 11], dynamics="markov")
    model.fit(source)
    kept = anomalies_of(source.values)[np.isin(dates.month, [1, 2, 3, 11])]
    expected = [kept[model.labels_.values == label].mean(axis=0) for label in range(clusters)]
    np.testing.assert_allclose(model.centroids_["data"], expected, atol=1e-9)


def test_a_pod_is_not_reused_for_the_same_values_at_other_times(tmp_path):
    source = record(3, "float32")
    cnm.POD(remove_cycle=PERIOD).fit(source, store=tmp_path / "run.zarr")
    stretched = source.assign_coords(time=1.5 * source.time)
    with pytest.raises(cnm.InputError, match="other values"):
        cnm.CNM(3, remove_cycle=PERIOD).fit(stretched, store=tmp_path / "run.zarr")


def test_a_pod_with_the_digest_of_its_anomalies_is_reused(tmp_path, small_blocks, caplog):
    small_blocks(60_000)
    source = record(3, "float32")
    store = tmp_path / "run.zarr"
    fitted = cnm.POD(remove_cycle=PERIOD).fit(source, store=store)
    snapshots = fitted._fit.snapshots
    blocks = Blocks(snapshots, Plan("gram", cut_fields(snapshots, 10**9, "gram")))
    digest = pod_package._digest(blocks, blocks.of_field)
    for name in (".zattrs", ".zmetadata"):
        text = (store / name).read_text()
        stored = json.dumps(fitted._fitted.source["content"])
        assert stored in text
        (store / name).write_text(text.replace(stored, f'"{digest:016x}"'))
    with caplog.at_level("INFO"):
        cnm.CNM(3, remove_cycle=PERIOD).fit(source, store=store)
    assert "POD: reused" in caplog.text
