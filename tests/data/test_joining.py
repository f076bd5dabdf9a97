"""Files that each hold a level, a member, a variable or a period of one record."""

from itertools import product

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.earlier_reading import reading_of
from cnm_dask.data.levels import stacked
from tests.data.reading import HOURS, U, V, assert_read, read

HALVES = (slice(6), slice(6, 12))
pytestmark = pytest.mark.usefixtures("here")


def record(steps=slice(None), attrs=None, coords=None, **fields):
    fields = {name: (("time", "x"), values) for name, values in fields.items()}
    return xr.Dataset(fields, {"time": HOURS, **(coords or {})}, attrs).isel(time=steps)


def lengths(snapshots):
    return np.bincount(snapshots.timeline.trajectory).tolist()


@pytest.mark.parametrize("as_axis", [False, True])
def test_levels_years_and_variables_are_one_state(as_axis):
    for (name, values), level, half in product({"t": U, "z": V}.items(), (850, 500), (0, 1)):
        part = record(HALVES[half], coords={"plev": level}, **{name: values + level})
        part = part.expand_dims("plev", 1) if as_axis else part
        part.to_netcdf(f"{name}_{-level}_{half}.nc")
    snapshots = assert_read("*.nc", np.c_[U + 500, U + 850, V + 500, V + 850], HOURS, "t,z")
    assert list(snapshots.fields[1].coords["plev"].values) == [500, 850]


def test_levels_can_be_trajectories_and_stay_so_for_an_earlier_store():
    record(coords={"depth": 1}, t=U).to_netcdf("a.nc")
    record(coords={"depth": 5}, t=V).to_netcdf("b.nc")
    assert_read("*.nc", np.r_[U, V], ensemble_dim="depth")
    with reading_of({"reading": 2}):
        assert_read("*.nc", np.r_[U, V])


def test_variables_need_not_have_the_same_levels():
    record(coords={"level": 500}, t=U, z=V).to_netcdf("a.nc")
    record(coords={"level": 850}, t=2 * U).to_netcdf("b.nc")
    snapshots = assert_read("*.nc", np.c_[U, 2 * U, V], names="t,z")
    assert list(snapshots.fields[0].coords["level"].values) == [500, 850]


@pytest.mark.parametrize(
    "key", [{}, {"z": 1}, {"time": 3, "z": [2, 0]}, {"time": [7, 1], "x": 2}, {"time": 0, "x": 1}]
)
def test_stacked_levels_are_indexed_as_xarray_does(key):
    layers = [record(coords={"z": z}, t=U * z) for z in (1, 2, 3)]
    expected = xr.concat(layers, "z").transpose("time", ...)
    xr.testing.assert_equal(stacked(layers, ["z"], ["t"], "time").isel(key), expected.isel(key))


def test_the_axes_of_two_models_are_not_one_column():
    for name, depths in {
        "a": np.arange(6.0),
        "b": np.arange(6) + 0.5,
        "c": np.arange(6, 12),
    }.items():
        record(t=U).rename(x="depth").assign_coords(depth=depths).to_netcdf(f"{name}.nc")
    assert_read(["a.nc", "c.nc"], np.c_[U, U])
    with pytest.raises(cnm.InputError, match="interpolate"):
        read(["a.nc", "b.nc"])


@pytest.mark.parametrize(
    ("label", "is_warned"),
    [
        (lambda part, n: part.assign(lat=40.0 + n), False),
        (lambda part, n: part.assign_attrs(source_id=f"model {n}"), False),
        (lambda part, n: part.assign_coords(reynolds=100 * n), True),
    ],
)
def test_stations_models_and_cases_at_different_heights_are_separate_runs(label, is_warned, caplog):
    for number, values in enumerate((U, V)):
        label(record(coords={"height": number}, t=values), number).to_netcdf(f"{number}.nc")
    assert lengths(assert_read("*.nc", np.r_[U, V])) == [12, 12]
    assert ("but also in" in caplog.text) == is_warned


def test_each_case_has_its_own_levels_whatever_the_files_are_called():
    for name, (case, z) in zip("abcd", [(1, 1), (2, 1), (2, 2), (1, 2)], strict=True):
        record(coords={"reynolds": case, "z": z, "sigma": 1 / z}, t=case * U + z).to_netcdf(
            f"{name}.nc"
        )
    assert_read("*.nc", np.block([[U + 1, U + 2], [2 * U + 1, 2 * U + 2]]))


def test_what_differs_between_levels_is_stacked_though_it_names_none():
    for z in (1, 2):
        part = record(t=U).expand_dims(z=[z], axis=1)
        part.assign(q=record(q=z * V).q, volume=("x", np.full(6, z))).to_netcdf(f"{z}.nc")
    snapshots = assert_read("*.nc", np.c_[V, 2 * V, U, U], names="q,t", weights="volume")
    np.testing.assert_array_equal(snapshots.fields[1].weights[0][:, 0], [1, 2])


@pytest.mark.parametrize("name", ["plev", "level"])
def test_a_subset_cuts_the_levels_of_all_variables(name):
    for field, levels in {"t": [500, 700], "z": [300, 500, 850]}.items():
        layers = [record(coords={"plev": level}, **{field: U + level}) for level in levels]
        xr.concat(layers, "plev").to_netcdf(f"{field}.nc")
    cnm.convert("*.nc", "both.zarr")
    for source in ("*.nc", "both.zarr"):
        assert_read(source, np.c_[U, U] + 500, subset={name: 500})


def test_variables_of_different_members_are_not_paired():
    for name, member in [("tas", 1), ("tas", 2), ("pr", 1), ("pr", 3)]:
        record(attrs={"realization": member}, **{name: U}).to_netcdf(f"{name}{member}.nc")
    with pytest.raises(cnm.InputError, match=r"pr3\.nc has no file of tas"):
        read("*.nc")
    assert lengths(read("*.nc", variables=["tas"])) == [12, 12]


@pytest.mark.parametrize(("label", "start"), [("case", 1), ("variant_label", 3)])
def test_single_steps_of_two_runs_are_not_mixed(label, start):
    for step in range(3):
        record([step], {label: "a"}, t=U).to_netcdf(f"a{step}.nc")
        record([start + step], {label: "b"}, t=V).to_netcdf(f"b{step}.nc")
    assert lengths(assert_read("*.nc", np.r_[U[:3], V[start : start + 3]])) == [3, 3]


def test_a_step_on_another_level_is_noticed(caplog):
    for step, level in enumerate((500, 850, 500)):
        record([step], coords={"level": level}, t=U).to_netcdf(f"{step}.nc")
    read("*.nc")
    assert "differ in 'level'" in caplog.text


def test_levels_that_cannot_be_stacked_are_named(caplog):
    record(HALVES[0], coords={"height": 2}, t=U).to_netcdf("a.nc")
    record(HALVES[1], coords={"height": 10}, t=U).to_netcdf("b.nc")
    assert_read("*.nc", U)
    assert "follow each other in time, but differ in 'height'" in caplog.text
    record(HALVES[0], coords={"height": 10}, t=U).isel(x=[0, 1]).to_netcdf("c.nc")
    with pytest.raises(cnm.InputError, match="different levels, but also differ in x"):
        read(["a.nc", "c.nc"])


def test_a_file_for_each_step_level_and_member():
    for member, level, step in product((0, 1), (500, 850), range(3)):
        coords = {"level": level, "realization": member}
        record([step], coords=coords, t=U + level + member).to_netcdf(
            f"t{step}_{level}_{member}.nc"
        )
    state = np.c_[U + 500, U + 850][:3]
    assert lengths(assert_read("*.nc", np.r_[state, state + 1])) == [3, 3]


@pytest.mark.parametrize(
    "label",
    [
        lambda part, n: part.assign_attrs(variant_label=f"r{n}i1p1f1"),
        lambda part, n: part.assign_attrs(realization=1, model_id=f"model {n}"),
        lambda part, n: part.assign_coords(number=n),
        lambda part, n: part.expand_dims(number=[n]),
    ],
)
def test_files_of_one_member_are_one_trajectory(label):
    for member, half in product((0, 1), (0, 1)):
        label(record(HALVES[half], t=U + member), member).to_netcdf(f"{half}_{member}.nc")
    assert lengths(assert_read("*.nc", np.r_[U, U + 1])) == [12, 12]


def test_an_earlier_store_gets_the_files_of_members_in_its_own_order():
    for name, half, member in product("uv", (0, 1), (0, 1)):
        part = record(HALVES[half], {"realization": member}, **{name: U + member})
        part.to_netcdf(f"{name}{half}_{member}.nc")
    with reading_of({"reading": 2}):
        assert_read("*.nc", np.tile(np.r_[U[:6], U[:6] + 1, U[6:], U[6:] + 1], 2))


def test_members_never_continue_each_other_but_experiments_do():
    for half in (0, 1):
        record(HALVES[half], {"variant_label": f"r{half}"}, t=U).to_netcdf(f"member{half}.nc")
        record(HALVES[half], {"experiment_id": f"e{half}"}, t=U).to_netcdf(f"run{half}.nc")
    assert lengths(read("member*.nc")) == [6, 6]
    assert lengths(read("run*.nc")) == [12]


def test_the_advice_for_runs_without_labels_works(caplog):
    for run, half in product("ab", (0, 1)):
        record(HALVES[half], t=U).to_netcdf(f"{run}{half}.nc")
    assert lengths(read("*.nc")) == [6] * 4
    assert "`convert` them together" in caplog.text
    for run in "ab":
        cnm.convert(f"{run}?.nc", f"{run}.zarr")
    assert lengths(read("*.zarr")) == [12, 12]


def test_files_of_variables_join_only_if_what_they_share_is_the_same(caplog):
    record(ta=U, ps=U * V).to_netcdf("ta.nc")
    record(ua=V, ps=U * V).to_netcdf("ua.nc")
    record(ua=V, ps=U + V).to_netcdf("other.nc")
    assert_read(["ta.nc", "ua.nc"], np.c_[U * V, U, V], names="ps,ta,ua")
    assert_read(["ta.nc", "other.nc"], np.c_[U, V], variables=["ta", "ua"])
    assert_read(["ta.nc", "other.nc"], np.r_[U * V, U + V], variables=["ps"])


def test_dt_is_advised_only_where_it_helps():
    record(u=U).to_netcdf("u.nc")
    later = record(v=V).assign_coords(time=HOURS + np.timedelta64(1, "D"))
    later.to_netcdf("v.nc")
    later.isel(time=slice(5)).to_netcdf("short.nc")
    with pytest.raises(cnm.InputError, match="set `dt=`"):
        read(["u.nc", "v.nc"])
    assert_read(["u.nc", "v.nc"], np.c_[U, V], dt=1)
    with pytest.raises(cnm.InputError, match=r"`variables=\['u'\]`.$"):
        read(["u.nc", "short.nc"])


def test_a_single_step_continues_a_record():
    record(slice(11), t=U).to_netcdf("a.nc")
    record(11, t=U).to_netcdf("b.nc")
    assert_read("*.nc", U, HOURS)


def test_a_date_at_every_point_is_no_state(caplog):
    wide = np.c_[U, V]
    hours = np.broadcast_to(np.arange(12.0)[:, None], wide.shape)
    rain = np.where(np.arange(12) == 11, wide, 0)
    record(t=wide, time_of_day=hours / 24, ymd=hours, rho=0 * hours + 1, rain=rain).to_netcdf(
        "a.nc"
    )
    assert cnm.inspect("a.nc").variables == ["rain", "rho", "t"]
    assert "as a date would: 'ymd'" in caplog.text


def test_a_coordinate_with_two_axes_may_be_named_like_one():
    layers = (("siglay", "x"), np.ones((2, 6)))
    fields = {"t": (("time", "siglay", "x"), np.stack([U, V], 1))}
    assert "2 siglay x 6 x" in str(cnm.inspect(xr.Dataset(fields, {"siglay": layers})))
