"""What HDF5, MATLAB, NumPy and NetCDF files state about their axes, values, times and contents."""

import zipfile
from pathlib import Path

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from cnm_dask.data.accounting import UNEXPLAINED, is_audited
from cnm_dask.data.earlier_reading import reading_of
from cnm_dask.data.formats import complex_arrays
from cnm_dask.data.formats.numbering import times_in_names
from cnm_dask.data.sources import open_sources
from cnm_dask.errors import InputError
from tests.data.reading import HOURS, TIMES, U, V, assert_read, read, rows_of

pytestmark = pytest.mark.usefixtures("here")

STORED = np.array([[0, 10, 20], [30, 254, 255]], np.uint8)


def kinds_of(snapshots):
    assert UNEXPLAINED not in snapshots.roles.values()
    return {name: role.kind for name, role in snapshots.roles.items()}


def write_dedalus(path, times):
    """Its vectors have an axis without a scale, and `fine` has a grid of its own."""
    with h5py.File(path, "w") as file:

        def scale(name, values, label):
            file[f"scales/{name}"] = values
            file[f"scales/{name}"].make_scale(label)
            return file[f"scales/{name}"]

        clocks = [scale("wall_time", 9 * times, "wall_time"), scale("sim_time", times, "sim_time")]
        z = scale("z_hash_1", np.arange(6.0) ** 2, "z")
        fine_z = scale("z_hash_2", np.arange(12.0), "z")
        tasks = {"b": (U, z), "fine": (np.hstack([U, V]), fine_z), "u": (np.stack([U, V], 1), z)}
        for name, (values, grid) in tasks.items():
            task = file.create_dataset(f"tasks/{name}", data=values)
            task.dims[0].label = "t"
            for clock in clocks:
                task.dims[0].attach_scale(clock)
            task.dims[task.ndim - 1].attach_scale(grid)


@pytest.mark.parametrize("times", [TIMES, np.append(TIMES, 3.25)])
def test_dimension_scales_give_names_positions_and_times(times):
    write_dedalus("run.h5", times)
    snapshots = assert_read("run.h5", np.hstack([U, U, V, U, V]), TIMES, "b,fine,u")
    b, fine, u = snapshots.fields
    assert (b.dims, u.dims) == (("z",), ("u_dim_1", "z"))
    np.testing.assert_array_equal(u.coords["z"], np.arange(6.0) ** 2)
    np.testing.assert_array_equal(fine.coords[fine.dims[0]], np.arange(12.0))
    assert kinds_of(snapshots)["wall_time"] == "clutter"


@pytest.mark.parametrize("time_dim", [None, "files"])
def test_a_scale_of_dates_in_each_file(time_dim):
    for step in range(3):
        with h5py.File(f"rain{step}.h5", "w") as file:
            file["Grid/time"] = [step]
            file["Grid/time"].attrs["units"] = np.bytes_("hours since 2021-03-12 18:00:00 UTC")
            file["Grid/lat"] = np.arange(6.0)
            file["Grid/rain"] = U[step : step + 1]
            for axis, name in enumerate(["time", "lat"]):
                file["Grid"][name].make_scale()
                file["Grid/rain"].dims[axis].attach_scale(file["Grid"][name])
    snapshots = assert_read("rain*.h5", U[:3], HOURS[:3], "rain", time_dim=time_dim)
    assert snapshots.fields[0].dims == ("lat",)


@pytest.mark.parametrize("step", [0.1, 10, 2.5e-5])
def test_dolfinx_names_steps_by_their_time(step, caplog):
    times = step * np.arange(12)
    with h5py.File("heat.h5", "w") as file:
        file["Mesh/mesh/geometry"] = np.ones((6, 2))
        for number, time in enumerate(times):
            name = f"{time:.17g}".replace(".", "_")
            file[f"Function/u_1/{name}"] = U[number, :, None]
            if number < 11:
                file[f"Function/v/{name}"] = V[number, :, None]
            if number % 3 == 0:
                file[f"Function/rare/{name}"] = V[number, :, None]
    snapshots = assert_read("heat.h5", np.hstack([U, V])[:11], times[:11], "u_1,v")
    assert kinds_of(snapshots)["rare"] == "omitted"
    assert "1 of the 12 steps" in caplog.text


@pytest.mark.parametrize(
    ("pattern", "sign", "step", "stamps"),
    [
        ("u/{:g}", "_", 0.25, 0.25 * np.arange(10)),
        ("t{:.2f}/u", "p", 0.25, 0.25 * np.arange(10)),
        ("u_{:.1f}", "_", 0.1, np.arange(10)),
        ("Re10{:.2f}", "_", 0.02, np.arange(10)),
    ],
)
def test_another_sign_is_a_decimal_point_unless_it_parts_counters(pattern, sign, step, stamps):
    with h5py.File("flow.h5", "w") as file:
        for number in range(10):
            file[pattern.format(step * number).replace(".", sign)] = U[number]
    assert_read("flow.h5", U[:10], stamps)


def test_labels_name_the_axes_and_find_their_vectors():
    with h5py.File("flow.h5", "w") as file:
        file.update(u=U.T, depth=np.arange(6.0) ** 2, t=TIMES)
        for axis, label in zip(file["u"].dims, ["depth", "t"], strict=True):
            axis.label = label
    snapshots = assert_read("flow.h5", U, TIMES, "u")
    np.testing.assert_array_equal(snapshots.fields[0].coords["depth"], np.arange(6.0) ** 2)


def test_dates_beside_arrays_are_the_stamps():
    np.savez("flow.npz", u=U, time=HOURS)
    with h5py.File("flow.h5", "w") as file:
        file.update(u=U, time=list(map(str, HOURS.astype("M8[s]"))))
    for path in ("flow.npz", "flow.h5"):
        assert_read(path, U, HOURS, "u", time_dim=0)


def test_the_advice_on_a_stopped_writer_gives_the_last_time(caplog):
    with h5py.File("flow.h5", "w") as file:
        file.update(u=U * (TIMES < 2.3)[:, None], t=100 + TIMES)
    assert_read("flow.h5", U[:9], stop=102.25)
    assert "`stop=102.25`" in caplog.text


def test_knmi_radar_is_calibrated_but_not_for_an_earlier_store():
    for step in range(2):
        with h5py.File(f"rain{step}.h5", "w") as file:
            file["image1/image_data"] = STORED
            file.create_group("image1/calibration").attrs.update(
                calibration_formulas=np.bytes_("GEO=0.500000*PV+-32.000000"),
                calibration_missing_data=[254],
                calibration_out_of_image=[255],
            )
            end = np.array([f"12-MAR-2021;{18 + step}:00:00.000"], "S")
            file.create_group("overview").attrs["product_datetime_end"] = end
            file["visualisation1/color_palette"] = np.ones((256, 3), np.uint8)
            file["visualisation1/color_palette"].attrs["CLASS"] = np.bytes_("PALETTE")
    rows = [[-32, -27, -22, -17, np.nan, np.nan]] * 2
    assert_read("rain*.h5", rows, HOURS[:2], "image_data")
    with reading_of({"reading": 2}):
        raw = [STORED.ravel()] * 2
        assert_read("rain*.h5", raw, [0, 1], time_dim="files", variables=["image_data"])


@pytest.mark.parametrize(("quantity", "undetected"), [("DBZH", -4), ("RATE", 0), ("VRAD", np.nan)])
def test_odim_radar_is_calibrated(quantity, undetected):
    for step in range(2):
        with h5py.File(f"scan{step}.h5", "w") as file:
            file.create_group("what").attrs.update(date="20210312", time=f"{18 + step}0000")
            file["dataset1/data1/data"] = STORED
            file["dataset1/data1/quality1/data"] = STORED
            file.create_group("dataset1/what").attrs.update(gain=9.0, nodata=255.0, undetect=0.0)
            what = file.create_group("dataset1/data1/what")
            what.attrs.update(gain=0.5, offset=-4.0, quantity=quantity)
    rows = [[undetected, 1, 6, 11, 123, np.nan]] * 2
    assert_read("scan*.h5", rows, HOURS[:2])


@pytest.mark.parametrize(
    ("attrs", "values", "is_warned"),
    [
        ({"Slope": 2.0, "Intercept": 1.0, "FillValue": 255}, [1, 21, 41, 61, 509, np.nan], False),
        ({"SCALE FACTOR": 0.1, "CodeMissingValue": "254"}, [0, 1, 2, 3, np.nan, 25.5], False),
        ({"SCALING_FACTOR": 100.0}, STORED.ravel(), True),
        ({"gain": 20.0}, STORED.ravel(), True),
    ],
)
def test_other_scalings_are_applied_or_warned_of(attrs, values, is_warned, caplog):
    with h5py.File("product.h5", "w") as file:
        file.create_dataset("u", data=[STORED] * 4).attrs.update(attrs)
    assert_read("product.h5", [values] * 4, time_dim=0)
    assert ("is not applied" in caplog.text) == is_warned


def test_a_mark_in_netcdf_is_warned_of_unless_cf_states_it_too(caplog):
    for step in range(3):
        fields = {name: ("x", U[step], {"CodeMissingValue": "-9999.9"}) for name in "uv"}
        xr.Dataset(fields).to_netcdf(f"{step}.nc", encoding={"u": {"_FillValue": -9999.9}})
    read("*.nc")
    assert "'v' has the attribute CodeMissingValue" in caplog.text
    assert "'u' has" not in caplog.text


def write_arrays(path, **arrays):
    if path.endswith(".npz"):
        np.savez(path, **arrays)
    elif path == "old.mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                pairs = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                file[name] = (pairs if np.iscomplexobj(array) else array).T
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("path", ["field.npz", "old.mat", "new.mat"])
def test_columns_are_positions_and_rounding_is_not_complex(path):
    axes = {"x": np.arange(6.0)[:, None] ** 2, "t": TIMES[:, None]}
    write_arrays(path, u=(U + 1e-8j * V).T, **axes)
    snapshots = assert_read(path, U, TIMES, "u")
    np.testing.assert_array_equal(snapshots.fields[0].coords["x"], axes["x"].ravel())
    write_arrays(path, u=(101325 + U + 0.01j * V).T, **axes)
    with pytest.raises(InputError, match="is complex"):
        read(path)


def test_a_complex_value_beyond_the_sample_is_refused_when_read(monkeypatch):
    monkeypatch.setattr(complex_arrays, "_VALUES_PER_SLICE", 6)
    with h5py.File("field.h5", "w") as file:
        file["u"] = U + 1j * (np.arange(12) == 1)[:, None]
    snapshots = read("field.h5", time_dim=0)
    with pytest.raises(InputError, match="is complex"):
        rows_of(snapshots)


@pytest.mark.parametrize("clock", ["xtime", "xtime_startDaily"])
@pytest.mark.parametrize("year", [0, 4, 2400])
def test_mpas_stamps_are_dates_of_its_calendar(clock, year):
    days = [(2, 27), (2, 28), (3, 1)]
    for step, (month, day) in enumerate(days):
        text = np.array([f"{year:04d}-{month:02d}-{day:02d}_06:00:00".ljust(64)], "S")
        variables = {"ssh": (("Time", "nCells"), U[[step]]), clock: ("Time", text)}
        dataset = xr.Dataset(variables, attrs={"config_calendar_type": "gregorian_noleap"})
        dataset.to_netcdf(f"hist{step}.nc")
    stamps = [cftime.DatetimeNoLeap(year, month, day, 6) for month, day in days]
    assert_read("hist*.nc", U[:3], stamps, "ssh")


@pytest.mark.parametrize(
    ("attrs", "stamps"),
    [
        ({"time_coverage_start": "2021-03-12T{}:00:00.0Z"}, HOURS[:3]),
        ({"start_time": "20210312T{}0000Z"}, HOURS[:3]),
        ({"RangeBeginningDate": "2021-03-12", "RangeBeginningTime": "{}:00:00.000"}, HOURS[:3]),
        ({"FileHeader": "DOI=1;\nStartGranuleDateTime=2021-03-12T{}:00:00.000Z;\n"}, HOURS[:3]),
        ({"time_coverage_start": "2021-03-12"}, [0, 1, 2]),
    ],
)
def test_times_in_attributes_count_if_they_differ(attrs, stamps):
    for step in range(3):
        stated = {key: text.format(18 + step) for key, text in attrs.items()}
        xr.Dataset({"rain": ("x", U[step])}, attrs=stated).to_netcdf(f"rain{step}.nc")
    assert_read("rain*.nc", U[:3], stamps)


def test_a_satellite_product_with_a_palette_and_groups_of_settings():
    for step in range(3):
        fields = {"sst": ("x", U[step]), "palette": (("rgb", "colour"), np.ones((3, 256), "u1"))}
        attrs = {"time_coverage_start": f"2021-03-12T{18 + step}:00:00Z"}
        xr.Dataset(fields, attrs=attrs).to_netcdf(f"sst{step}.nc")
        with netCDF4.Dataset(f"sst{step}.nc", "a") as file:
            file.createGroup("processing_control/input_parameters")
    kinds_of(assert_read("sst*.nc", U[:3], HOURS[:3], "sst"))


@pytest.mark.parametrize(
    "stamps",
    [
        "20180601T073000Z 20180601T074500Z 20180601T080003Z 20180601T081500Z",
        "201912312350 201912312355 202001010000 202001010005",
        "20180601.0730 20180601.0745 20180601.0800 20180601.0815",
        "20180101 20180201 20180301 20180401",
        "201811 201812 201901 201902",
        "2018364 2018365 2019001 2019002",
        "0007 0008 0009 0010",
    ],
)
def test_dates_in_names_are_warned_of_only_if_one_is_skipped(stamps, caplog):
    names = [f"rain_{stamp}.nc" for stamp in stamps.split()]
    assert times_in_names(names) is None
    assert not caplog.text
    times_in_names([names[0], *names[2:]])
    assert f"skips 1 time(s), first after {names[0]}" in caplog.text


def test_all_of_an_hdf5_file_is_named():
    with h5py.File("flow.h5", "w") as file:
        file.update(u=U, time=TIMES, short=V[:11], note="text", reynolds=100.0)
        file["forces"] = np.rec.fromarrays([U[:, 0], V[:, 0]], names="lift,drag")
    kinds = kinds_of(assert_read("flow.h5", U, TIMES))
    assert [kinds[name] for name in ("short", "forces")] == ["omitted"] * 2
    assert [kinds[name] for name in ("note", "reynolds")] == ["clutter"] * 2


def test_all_of_a_matlab_file_is_named():
    ragged = np.array([*V[:11], V[11, :2]], object)
    matrix = scipy.sparse.csc_array(V)
    content = {"u": U, "t": TIMES, "ragged": ragged, "matrix": matrix, "info": {"name": "run"}}
    scipy.io.savemat("flow.mat", content)
    kinds = kinds_of(assert_read("flow.mat", U, TIMES))
    assert [kinds[name] for name in ("ragged", "matrix")] == ["omitted"] * 2
    assert kinds["info/name"] == "clutter"


def test_a_matlab_file_that_crashes_scipy_is_refused():
    scipy.io.savemat("flow.mat", {"u": U})
    content = bytearray(Path("flow.mat").read_bytes())
    content[-U.nbytes - 8] = 0  # the code of the values' type
    Path("flow.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"flow\.mat cannot be read"):
        read("flow.mat", time_dim=0)


def test_all_of_an_npz_file_is_named_and_a_cut_member_is_refused():
    np.savez("flow.npz", u=U, t=TIMES, v=V.astype(object), settings={"Re": 100})
    kinds = kinds_of(assert_read("flow.npz", U, TIMES))
    assert (kinds["v"], kinds["settings"]) == ("omitted", "clutter")
    np.save("w.npy", V)
    with zipfile.ZipFile("flow.npz", "a") as archive:
        archive.writestr("w.npy", Path("w.npy").read_bytes()[:-200])
    with pytest.raises(InputError, match=r"w\.npy in .* is cut short"):
        read("flow.npz")


def test_a_classic_header_that_lists_too_much_is_refused():
    Path("flow.nc").write_bytes(b"CDF\x01" + bytes(7) + b"\x0a\x7f\xff\xff\xff")
    with pytest.raises(InputError, match="cut short"):
        read("flow.nc")


def test_all_of_a_netcdf_file_is_named():
    xr.Dataset({"u": (("time", "x"), U)}, {"time": TIMES}).to_netcdf("flow.nc")
    with netCDF4.Dataset("flow.nc", "a") as file:
        pair = file.createCompoundType(np.dtype([("lift", "f8"), ("drag", "f8")]), "pair")
        file.createVariable("forces", pair, ("time",))
        file.createVariable("bubbles", file.createVLType("f8", "sizes"), ("time",))
        file.createVariable("remark", str, ("time",))
        file["u"].setncatts({"missing_value": "none", "FillValue": -999.0})
        file.createGroup("ocean").createVariable("v", "f8", ("time", "x"))
        file.createGroup("settings").createVariable("reynolds", "f8")
    assert is_audited(open_sources("flow.nc")[0].dataset)
    kinds = kinds_of(assert_read("flow.nc", U, TIMES))
    assert [kinds[name] for name in ("forces", "bubbles", "/ocean")] == ["omitted"] * 3
    assert [kinds[name] for name in ("remark", "/settings")] == ["clutter"] * 2
