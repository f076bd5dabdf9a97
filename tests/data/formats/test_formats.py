"""One field, saved in every format."""

import pickle
import sys

import h5py
import numpy as np
import pytest
import pyvista as pv
import scipy.io
import xarray as xr
import zarr

import cnm_dask as cnm
from cnm_dask.data.sources import open_sources
from tests.helpers import invoke, svd_energies, table, waves

FIELD = waves(12, (4, 5))
TIMES, U, V = FIELD.time.values, FIELD.u.values, FIELD.v.values
X, Y = (grid.ravel() for grid in np.meshgrid(FIELD.x, FIELD.y))
ENERGIES = svd_energies(table(FIELD))[:11]
WRITERS = {}


def writer(pattern, **settings):
    return lambda write: WRITERS.setdefault(write.__name__, (write, pattern, settings))[0]


def steps():
    return zip(range(1, 13), TIMES, U, V, strict=True)


def columns(path, header, *values, **options):
    np.savetxt(
        path, np.column_stack([np.ravel(v) for v in values]), header=header, comments="", **options
    )


@writer("a.nc")
def netcdf3():
    FIELD.to_netcdf("a.nc", format="NETCDF3_64BIT")


@writer("a.nc")
def netcdf4():
    FIELD.to_netcdf("a.nc", encoding={"u": {"zlib": True, "chunksizes": (1, 4, 5)}})


@writer("a*.nc")
def netcdf_in_parts_that_share_a_step():
    for number, part in {9: slice(0, 5), 10: slice(4, 9), 11: slice(9, 12)}.items():
        FIELD.isel(time=part).to_netcdf(f"a{number}.nc")


@writer("a*.nc")
def netcdf_by_step():
    for step in range(12):
        FIELD.isel(time=[step]).to_netcdf(f"a{step}.nc")


@writer("a*.nc")
def netcdf_by_step_with_scalar_time():
    for step in range(12):
        FIELD.isel(time=step).to_netcdf(f"a{step}.nc")


@writer("a.h5")
def hdf5_arrays():
    with h5py.File("a.h5", "w") as file:
        file.update({"flow/u": U, "flow/v": V, "t": TIMES, "x": FIELD.x, "y": FIELD.y})


@writer("a.h5")
def hdf5_group_by_step():
    with h5py.File("a.h5", "w") as file:
        file["x"] = FIELD.x
        for number, time, u, v in steps():
            file.update({f"step_{number}/u": u, f"step_{number}/v": v})
            file[f"step_{number}"].attrs["time"] = time


@writer("a.h5")
def hdf5_named_by_time():
    with h5py.File("a.h5", "w") as file:
        for _, time, u, v in steps():
            file.update({f"u/{time:g}": u, f"v/{time:g}": v})


@writer("a.npy", time_dim=-1, dt=0.5)
def npy_in_fortran_order():
    np.save("a.npy", np.asfortranarray(np.moveaxis(np.stack([U, V], 1), 0, -1)))


@writer("a_*.npy", time_dim="files")
def npy_by_step():
    for _, time, u, v in steps():
        np.save(f"a_{time:.1e}.npy", [u, v])


@writer("a.npz")
def npz():
    np.savez_compressed("a.npz", u=U, v=V, t=TIMES, settings={"re": 100})


@writer("a.mat")
def matlab5_struct():
    scipy.io.savemat("a.mat", {"flow": {"u": U.T, "v": V.T}, "t": TIMES, "note": "text"})


@writer("a.mat")
def matlab73():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.update({"u": U, "v": V, "t": TIMES[:, None]})
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@writer("a.csv")
def one_table():
    names = ",".join(["time", *(f"probe{i}" for i in range(40))])
    columns("a.csv", names, TIMES, *table(FIELD).T, delimiter=",")


@writer("a*.dat", dt=0.5)
def piv_with_rows_in_any_order():
    for number, _, u, v in steps():
        order = np.random.default_rng(number).permutation(20)
        values = (column.ravel()[order] for column in (X, Y, u, v))
        columns(f"a{number}.dat", "x[mm]\ty[mm]\tu[m/s]\tv[m/s]\t", *values, delimiter="\t")


@writer("a.*.csv")
def paraview_csv():
    header = '"Time","U:0","U:1","vtkOriginalPointIds","Points:0","Points:1","Points:2"'
    for number, time, u, v in steps():
        values = (X * 0 + time, u, v, X * number, X + Y**2, Y, X * Y)
        columns(f"a.{number}.csv", header, *values, delimiter=",")


@writer("a*.tec")
def tecplot():
    for number, time, u, v in steps():
        header = f'VARIABLES = "X", "Y",\n"U" "V"\nZONE I=5, J=4, SOLUTIONTIME={time}\n F=POINT'
        columns(f"a{number}.tec", header, X, Y, u, v)


def vtk_files(name):
    for number, time, u, v in steps():
        grid = pv.ImageData(dimensions=(5, 4, 1)).cast_to_unstructured_grid()
        grid["velocity"] = np.column_stack([u.ravel(), v.ravel(), 0 * X])
        grid.save(name.format(number=number, time=time))


@writer("a_*.vtk")
def vtk_glob():
    vtk_files("a_{time:g}.vtk")


@writer("a.pvd")
def pvd():
    vtk_files("a{number}.vtu")
    rows = "".join(f'<DataSet timestep="{t}" file="a{n}.vtu"/>' for n, t, *_ in steps())
    with open("a.pvd", "w") as file:
        file.write(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')


@writer("a.xdmf")
def xdmf():
    def item(key, shape):
        kind = 'NumberType="Float" Precision="8" Format="HDF"'
        return f'<DataItem Dimensions="{shape}" {kind}>a.h5:/{key}</DataItem>'

    grids = ""
    with h5py.File("a.h5", "w") as file:
        file["points"] = np.column_stack([X, Y, 0 * X])
        for number, time, u, v in steps():
            file.update({f"u{number}": u, f"v{number}": v})
            grids += (
                f'<Grid><Time Value="{time}"/><Topology TopologyType="2DSMesh" Dimensions="4 5"/>'
                f'<Geometry GeometryType="XYZ">{item("points", "20 3")}</Geometry>'
                + "".join(
                    f'<Attribute Name="{n}">{item(f"{n}{number}", "4 5")}</Attribute>' for n in "uv"
                )
                + "</Grid>"
            )
    with open("a.xdmf", "w") as file:
        series = f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
        file.write(f'<?xml version="1.0"?><Xdmf Version="2.0"><Domain>{series}</Domain></Xdmf>')


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_pod(kind):
    write, pattern, settings = WRITERS[kind]
    write()
    pod = cnm.POD(**settings).fit(pattern)
    np.testing.assert_allclose(pod.energy_, ENERGIES, rtol=1e-9)
    np.testing.assert_array_equal(pod.coefficients_.time, TIMES)
    assert not pod.coefficients_.trajectory.any()
    np.testing.assert_allclose(pod.transform(pattern), pod.coefficients_, atol=1e-9)
    (source, *_) = open_sources(pattern, settings.get("time_dim"))
    xr.testing.assert_equal(pickle.loads(pickle.dumps(source.dataset)), source.dataset)


@pytest.mark.parametrize("kind", ["piv_with_rows_in_any_order", "pvd", "hdf5_group_by_step"])
def test_conversion_keeps_the_pod_the_times_and_the_grid(kind, small_blocks):
    small_blocks(1000)
    write, pattern, settings = WRITERS[kind]
    write()
    result = invoke(f"convert {pattern} -o data.zarr" + " --dt 0.5" * bool(settings))
    assert result.exit_code == 0, result.stderr
    converted, direct = cnm.POD().fit("data.zarr"), cnm.POD(**settings).fit(pattern)
    xr.testing.assert_allclose(converted.coefficients_, direct.coefficients_)
    xr.testing.assert_allclose(converted.mean_, direct.mean_)
    assert "Scratch      none" in invoke("pod data.zarr -o run.zarr --dry-run").stdout
    assert ("volume" in xr.open_zarr("data.zarr")) == (kind == "pvd")
    assert "exists" in invoke(f"convert {pattern} -o data.zarr").stderr


def test_conversion_keeps_trajectories_apart():
    cnm.convert([FIELD, FIELD.isel(time=slice(7))], "data.zarr")
    assert np.bincount(cnm.POD().fit("data.zarr").coefficients_.trajectory).tolist() == [12, 7]


def test_a_grid_and_its_units_are_rebuilt():
    piv_with_rows_in_any_order()
    mean = cnm.POD().fit("a*.dat").mean_
    xr.testing.assert_allclose(mean, FIELD.mean("time").transpose("x", "y"))
    assert (mean.u.units, mean.x.units) == ("m/s", "mm")


def test_any_files_with_a_function_that_reads_one():
    for number, _, u, v in steps():
        np.array([u, v]).tofile(f"a{number}.raw")
    record = cnm.open_files("a*.raw", lambda path: np.fromfile(path).reshape(2, 4, 5), times=TIMES)
    np.testing.assert_allclose(cnm.POD().fit(record).energy_, ENERGIES, rtol=1e-9)
    np.testing.assert_array_equal(record["data"][[7, 2], 1, 1:3], V[[7, 2], 1:3])


def test_a_large_member_of_an_npz_is_not_loaded(monkeypatch):
    monkeypatch.setattr("cnm_dask.data.formats.numpy_files._MAPPED_BYTES", 1000)
    np.savez("a.npz", t=TIMES, u=U)
    u = open_sources("a.npz")[0].dataset.u
    assert not u.variable._in_memory
    np.testing.assert_array_equal(u[3:, 1], U[3:, 1])


@pytest.mark.parametrize(
    ("kind", "victim"),
    [
        ("netcdf3", "a.nc"),
        ("netcdf_by_step", "a7.nc"),
        ("netcdf_in_parts_that_share_a_step", "a10.nc"),
        ("hdf5_arrays", "a.h5"),
        ("npy_by_step", "a_2.0e+00.npy"),
        ("npz", "a.npz"),
        ("matlab5_struct", "a.mat"),
        ("piv_with_rows_in_any_order", "a7.dat"),
        ("pvd", "a7.vtu"),
        ("vtk_glob", "a_2.5.vtk"),
    ],
)
@pytest.mark.parametrize("lost", [40, 300])
def test_a_truncated_file_is_named(kind, victim, lost, tmp_path):
    write, pattern, settings = WRITERS[kind]
    write()
    (tmp_path / victim).write_bytes((tmp_path / victim).read_bytes()[:-lost])
    with pytest.raises(cnm.InputError) as caught:
        cnm.POD(**settings).fit(pattern)
    assert victim in str(caught.value)


@pytest.mark.parametrize("fault", ["cut", "shape", "mesh"])
def test_one_bad_file_among_a_thousand_is_named(fault, tmp_path):
    grid = pv.ImageData(dimensions=(3, 2, 1)).cast_to_unstructured_grid()
    grid["p"] = np.arange(6.0)
    grid.save("model.vtu")
    good = (tmp_path / "model.vtu").read_bytes()
    for number in range(1000):
        (tmp_path / f"a{number}.vtu").write_bytes(good)
    if fault == "cut":
        (tmp_path / "a617.vtu").write_bytes(good[:-200])
    else:
        (grid.extract_cells(0) if fault == "shape" else grid.translate([0.01, 0, 0])).save(
            "a617.vtu"
        )
    result = invoke("pod a*.vtu -o run.zarr")
    assert (result.exit_code, "a617.vtu" in result.stderr) == (2, True)


def test_an_unclear_time_axis_is_asked_for():
    np.save("a.npy", U)
    zarr.save_array("a.zarr", U)
    columns("a.txt", "", TIMES, U[:, 0, 0])
    for source in ("a.npy", "a.zarr", "a.txt", ["a.npy", "a.npy"], ["a.txt", "a.txt"]):
        with pytest.raises(cnm.InputError, match="`time_dim="):
            cnm.POD().fit(source)
    np.testing.assert_array_equal(
        cnm.POD(time_dim="column_0").fit("a.txt").coefficients_.time, TIMES
    )


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", data=np.array([Trap()]))
    for source in ("a.npy", "a.npz"):
        with pytest.raises(cnm.InputError, match=r"pickled|no array of numbers"):
            cnm.POD(time_dim=0).fit(source)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("kind", ["npz", "matlab5_struct", "one_table"])
def test_what_can_only_be_read_whole_has_a_limit(kind, monkeypatch):
    write, pattern, _ = WRITERS[kind]
    write()
    monkeypatch.setattr("cnm_dask.data.formats.source.driver_memory", lambda: 20)
    with pytest.raises(cnm.InputError, match="can only be read at once"):
        cnm.POD().fit(pattern)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("netcdf4", "netCDF4", "netcdf"), ("matlab73", "h5py", "hdf5"), ("pvd", "pyvista", "vtk")],
)
def test_a_missing_extra_gives_the_install_command(kind, module, extra, monkeypatch):
    write, pattern, _ = WRITERS[kind]
    write()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cnm.InputError, match=rf"pip install 'cnm-dask\[{extra}\]'"):
        cnm.POD().fit(pattern)
