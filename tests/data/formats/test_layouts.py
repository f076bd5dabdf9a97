"""Records that are spread over files, groups, links and cells."""

import fcntl
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from PIL import Image
from scipy.io import savemat

import cnm_dask as cnm
from cnm_dask.data.sources import listing_digest, open_sources
from tests.data.reading import HOURS, TIMES, U, V, X, assert_read, read, write_table

pytestmark = pytest.mark.usefixtures("here")
RECORD = xr.Dataset({"u": (("time", "x"), U), "v": (("time", "x"), V)}, {"time": TIMES})
BOTH = np.c_[U, V]


def test_a_file_for_each_variable_however_they_are_split(caplog):
    u, v = (
        RECORD[[n]].assign_coords(height=h, x=h + np.arange(6)) for n, h in (("u", 2), ("v", 9))
    )
    u.isel(time=slice(5)).to_netcdf("u_1.nc")
    u.isel(time=slice(5, 12)).to_netcdf("u_2.nc")
    v.isel(time=slice(1, 12)).to_netcdf("v_1.nc")
    xr.Dataset({"area": ("x", X)}, {"x": u.x}).to_netcdf("area.nc")
    assert assert_read("*.nc", BOTH[1:], TIMES[1:]).fields[1].dims == ("x_v",)
    assert "1 time(s) are not in the files of all" in caplog.text
    snapshots = assert_read("*.nc", U, TIMES, variables=["u"], weights="area")
    np.testing.assert_array_equal(snapshots.fields[0].weights[0], X)


def test_variables_at_other_times_are_refused_with_advice_that_works():
    RECORD[["u"]].to_netcdf("u.nc")
    RECORD[["v"]].assign_coords(time=TIMES + 0.1).to_netcdf("v.nc")
    with pytest.raises(cnm.InputError, match=r"`variables=\['u'\]`.*`dt=`"):
        read("*.nc")
    assert_read("*.nc", BOTH, dt=1)


def test_a_file_for_each_variable_and_step():
    for step in range(3):
        write_table(f"u_{step}.csv", "x,u", range(6), U[step])
        write_table(f"v_{step}.csv", "x,v", range(6), V[step])
    assert_read("*.csv", BOTH[:3])
    assert_read("*_2.csv", BOTH[2:3])


def test_the_two_versions_of_era5_are_merged():
    is_final = RECORD.time < 2
    both = xr.concat([RECORD.where(is_final), RECORD.where(~is_final)], "expver")
    both.assign_coords(expver=[1, 5]).to_netcdf("a.nc")
    assert_read("a.nc", BOTH, TIMES)
    assert_read(xr.open_dataset("a.nc", chunks={"time": 5}), BOTH, TIMES)


@pytest.mark.parametrize(
    ("groups", "rows"), [(("run1", "run2"), np.r_[U, V]), (("bottom", "top"), BOTH)]
)
def test_netcdf_groups_inherit_their_time(groups, rows):
    RECORD.coords.to_dataset().to_netcdf("a.nc")
    for group, values in zip(groups, (U, V), strict=True):
        xr.Dataset({"u": (("time", "x"), values)}).to_netcdf("a.nc", "a", group=group)
    assert assert_read("a.nc", rows).timeline.step == 0.25


def test_files_are_read_where_no_lock_can_be_had():
    RECORD.to_netcdf("a.nc")
    with h5py.File("a.h5", "w") as file:
        file.update({"u": U, "v": V, "t": TIMES})
    for name in ("a.nc", "a.h5"):
        with open(name, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            assert_read(name, BOTH, TIMES)


def test_samples_in_hdf5():
    samples = np.stack([U, V])
    with h5py.File("groups.h5", "w") as file:
        for number in (0, 1):
            file.update({f"000{number}/data": samples[number], f"000{number}/grid/t": TIMES})
    with h5py.File("pdebench.h5", "w") as file:
        file.update({"tensor": samples, "x-coordinate": X, "t-coordinate": [*TIMES, 3.25]})
    for name in ("groups.h5", "pdebench.h5"):
        assert_read(name, np.r_[U, V], np.r_[TIMES, TIMES])
    velocity = np.stack([-samples], -1)
    with h5py.File("well.h5", "w") as file:
        file.update({"dimensions/time": TIMES, "dimensions/x": X, "scalars/Re": 9.0})
        file.update({"t0_fields/p": samples, "t1_fields/u": velocity, "t0_fields/c": U[:2]})
        file["t0_fields/c"].attrs["time_varying"] = False
    np.savez("a.npz", p=samples, u=velocity.repeat(2, -1), t=TIMES)
    assert_read("well.h5", np.r_[np.c_[U, -U], np.c_[V, -V]], np.r_[TIMES, TIMES], "p,u")
    assert read("a.npz", ensemble_dim="dim_0").size == 18


def write_virtual():
    layout = h5py.VirtualLayout((12, 6), "f8")
    for part in (0, 1):
        with h5py.File(f"part{part}.h5", "w") as file:
            file["u"] = U[part::2]
        layout[part::2] = h5py.VirtualSource(f"part{part}.h5", "u", (6, 6))
    with h5py.File("v.h5", "w") as file:
        file["values"] = V
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
        file.update({"t": TIMES, "v": h5py.ExternalLink("v.h5", "values")})


@pytest.mark.parametrize("held", ["a.h5", "part0.h5", "v.h5"])
def test_linked_files_are_read_while_open_and_belong_to_the_source(held):
    write_virtual()
    before = listing_digest(open_sources("a.h5"))
    with h5py.File(held, "r+") as file:
        assert_read("a.h5", BOTH, TIMES)
        file.attrs["note"] = "rewritten"
    assert listing_digest(open_sources("a.h5")) != before


def test_an_absent_part_of_a_virtual_dataset_is_missing(here, caplog):
    write_virtual()
    (here / "part1.h5").unlink()
    assert_read("a.h5", np.where(np.arange(12)[:, None] % 2, np.nan, U), variables=["u"])
    assert "part1.h5" in caplog.text


@pytest.mark.parametrize("options", [{}, {"chunks": (5, 6)}, {"fillvalue": -9999}])
def test_what_a_stopped_writer_left_in_hdf5_is_missing(options):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", U.shape, "f8", **options)[:8] = U[:8]
        file["zero"] = 0 * U
    assert_read("a.h5", np.c_[np.r_[U[:8], np.nan * U[8:]], 0 * U], time_dim=0)


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "meant"),
    [
        ("u1", {"valid_range": np.uint8([0, 100]), "scale_factor": 0.5}, [8, 251], [4, np.nan]),
        ("i1", {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}, [-6, -5], [250, np.nan]),
        ("f4", {"valid_range": [0.0, 9.0], "scale_factor": 2.0}, [8, -999], [16, np.nan]),
        ("i2", {"missing_value": 1e37, "scale_factor": 0.5}, [0, 2], [0, 1]),
        ("f4", {"missing_value": 1e20}, [1, 1e20], [1, np.nan]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
def test_what_netcdf_calls_missing(dtype, attrs, stored, meant):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 1)
        (u := file.createVariable("u", dtype, ("time", "x")))[:] = np.array(stored, dtype)
        u.setncatts(attrs)
    assert_read("a.nc", np.c_[meant])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["u", "uv"])
def test_a_classic_file_is_whole_until_a_value_is_cut(form, names, here):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.setncatts({"mode": "forecast", "variables": "u"})
        file.createDimension("time"), file.createDimension("x", 3)
        for name in names:
            file.createVariable(name, "i2", ("time", "x"))[:] = np.ones((5, 3))
    assert_read("a.nc", np.ones((5, 3 * len(names))))
    (here / "a.nc").write_bytes((here / "a.nc").read_bytes()[:-3])
    with pytest.raises(cnm.InputError, match="cut short"):
        read("a.nc")


def cells(arrays):
    column = np.empty((len(arrays), 1), object)
    column[:, 0] = [np.reshape(array, (2, -1)) for array in arrays]
    return column


def test_matlab_cells_and_struct_arrays():
    saved = {"x": cells([X] * 12), "u_original": cells(U), "v_original": cells(V)}
    saved |= {"typevector_original": cells(1.0 * (U > 0)), "u_smoothed": cells([[]] * 12)}
    savemat("a.mat", saved)
    assert_read("a.mat", BOTH, names="u_original,v_original")
    savemat("a.mat", saved | {"u_filtered": cells(V), "v_filtered": cells(U)})
    with pytest.raises(cnm.InputError, match=r"or `variables=\['u_filtered', 'v_filtered'\]`"):
        read("a.mat")
    assert_read("a.mat", np.c_[V, U], variables=["u_filtered", "v_filtered"])
    frames = np.array(list(zip(U, TIMES, strict=True)), [("u", object), ("t", object)])
    savemat("b.mat", {"frames": frames})
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        parts = [
            file.create_dataset(f"#refs#/{n}", data=u.reshape(2, 3).T) for n, u in enumerate(U)
        ]
        file.create_dataset("u", data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
        file["t"] = TIMES[:, None]
    with open("c.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("b.mat", "c.mat"):
        assert_read(name, U, TIMES)


def test_zarr_in_a_zip_file_and_on_a_web_server(here):
    class Quiet(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    RECORD.to_zarr("a.zarr", zarr_format=2)
    for folders in (("a.zarr",), (".", "a.zarr")):
        assert_read(shutil.make_archive("packed", "zip", *folders), BOTH, TIMES)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=here)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert_read(url := f"http://127.0.0.1:{server.server_port}/a.zarr", BOTH, TIMES)
            assert listing_digest(open_sources(url)) is None
        finally:
            server.shutdown()


def test_zarr_arrays_that_xarray_did_not_write():
    marked, masked = np.where(U > 1, -9999, U), np.where(U > 1, np.nan, U)
    zarr.create_array("bare.zarr", data=marked, zarr_format=2, fill_value=-9999)
    assert_read("bare.zarr", masked, time_dim=0)
    group = zarr.open_group("a.zarr", mode="w")
    group.create_array("u", data=marked, dimension_names=["step", "x"]).attrs["_FillValue"] = -9999
    group.create_array("t", data=TIMES, dimension_names=["step"])
    assert_read("a.zarr", masked, TIMES)
    group.create_array("parameters", data=X)
    with pytest.raises(cnm.InputError, match=r"such as .*a\.zarr/u"):
        read("a.zarr")
    assert_read("a.zarr/u", masked, TIMES)


def test_links_are_ordered_by_their_own_names(here):
    for step in range(12):
        with open(f"object{5 * step % 12}", "wb") as file:
            np.save(file, U[step])
        (here / f"frame{step}.npy").symlink_to(file.name)
    assert_read("frame*.npy", U, time_dim="files")


def test_camera_frames():
    counts = (10_000 + 1000 * U).astype("u2")
    first, *others = frames = [Image.fromarray(row.reshape(2, 3)) for row in counts]
    first.save("stack.tif", save_all=True, append_images=others)
    for step, frame in enumerate(frames):
        frame.save(f"frame{step}.png")
    assert_read("stack.tif", counts)
    assert_read("frame*.png", counts)


def test_grib_of_short_forecasts_and_two_kinds_of_level(here):
    import eccodes

    with open("a.grib", "wb") as file:
        for step in range(12):
            start = (HOURS[step] - step % 6).item()
            for name, values in (("2t", U), ("msl", V)):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = {"Ni": 3, "Nj": 2, "shortName": name, "step": step % 6, "bitsPerValue": 24}
                keys |= {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
                eccodes.codes_set_key_vals(message, keys)
                eccodes.codes_set_values(message, values[step])
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    assert_read("a.grib", np.c_[V, U], HOURS, "msl,t2m")
    assert [path.name for path in here.iterdir()] == ["a.grib"]
    (here / "a.grib").write_bytes((here / "a.grib").read_bytes()[:-20])
    with pytest.raises(cnm.InputError, match="cut short"):
        read("a.grib")
