"""A subset is what xarray selects, and nothing else is read."""

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.criteria import parse_criteria
from cnm_dask.data import subset_reading
from cnm_dask.data.anomalies import only
from cnm_dask.data.formats.lazy import LazyArray, as_variable
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from cnm_dask.fitting.fit import Fit
from cnm_dask.settings import PodSettings
from tests.helpers import era5, invoke, svd_energies, table, write_vtk_series
from tests.pod.routes import force_route

ATLANTIC = {"level": 500, "lat": (20, 80), "lon": slice(-80, 40)}
FLAGS = "--subset level=500 --subset lat=20:80 --subset lon=-80:40"


def east_of(dataset, west, east):
    moved = dataset.assign_coords(longitude=(dataset.longitude - west) % 360 + west)
    return moved.sortby("longitude").sel(longitude=slice(west, east))


def atlantic(dataset):
    return east_of(dataset.sel(pressure_level=500, latitude=slice(80, 20)), -80, 40)


def field_of(shape, dims, **coords):
    values = np.random.default_rng(1).standard_normal((12, *shape))
    return xr.Dataset({"u": (("time", *dims), values)}, coords)


def curvilinear():
    """A sheared global grid, whose edge lies at about 0 degrees."""
    row, column = np.mgrid[:9, :18]
    lat = (("j", "i"), -60.0 + 15 * row + 8 * np.sin(column / 3), {"units": "degrees_north"})
    lon = (("j", "i"), (20.0 * column + 2 * row + 1) % 360, {"units": "degrees_east"})
    return field_of(row.shape, "ji", TLAT=lat, TLONG=lon)


def taken(source, subset, number=0):
    """A variable as it is read."""
    snapshots = prepare(open_sources(source), Excerpt(subset=subset))
    field = snapshots.fields[number]
    parts = [part.compute() for part in field.parts]
    return xr.DataArray(xr.Variable.concat(parts, snapshots.time_dim), field.coords)


def assert_same(actual, expected):
    xr.testing.assert_equal(actual, expected.drop_vars(expected.coords.keys() - actual.coords))


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    path = tmp_path_factory.mktemp("subset") / "era5.nc"
    era5().to_netcdf(path, encoding={"z": {"chunksizes": (6, 1, 3, 4), "zlib": True}})
    return path


@pytest.fixture(scope="module")
def store(download):
    path = download.with_name("pod.zarr")
    assert invoke(f"pod {download} {FLAGS} --weights coslat --modes 24 -o {path}").exit_code == 0
    return path


@pytest.mark.parametrize("route", ["gram", "covariance", "bands", "krylov"])
def test_every_route_gives_the_pod_of_xarrays_selection(route, tmp_path, monkeypatch, small_blocks):
    record = era5({"gram": 20, "covariance": 60}.get(route, 130))
    subset = ATLANTIC
    expected = atlantic(record)
    if route in ("bands", "krylov"):
        subset = "lon=-80:40"
        expected = east_of(record, -80, 40)
    record.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"z": {"chunks": (40, 1, 5, 6)}})
    small_blocks(4_000 if subset is ATLANTIC else 40_000)
    force_route(monkeypatch, route)
    fit = Fit(tmp_path / "a.zarr", PodSettings(subset=subset, rank=3, n_modes=1))
    run = fit.run()
    assert fit.plan.route == route.replace("bands", "gram")
    assert (fit.plan.band_count > 1) == (route == "bands")
    np.testing.assert_allclose(run.pod.energy, svd_energies(table(expected, "valid_time"))[:3])
    xr.testing.assert_allclose(run.mean.z, expected.z.astype(float).mean("valid_time"))


@pytest.mark.parametrize(
    "subset",
    [
        ATLANTIC,
        ["plev=500", "Latitude=80:20", "longitude=280:40"],
        "level=500.0,lat=20:80,lon=-80:40",
        {"pressure_level": np.float32(500), "lat": "20:80", "lon": (-85, 45)},
    ],
)
def test_spellings_and_conventions_give_one_region(subset):
    for record in (era5(), east_of(era5(), -180, 180), atlantic(era5())):
        assert_same(taken(record, subset), atlantic(era5()).z)


def test_ranges_and_lists_along_axes():
    record = era5()
    centred = east_of(record, -180, 180)
    cyclic = xr.concat([record, east_of(record, 360, 360)], "longitude")
    westward = {"longitude": slice(None, None, -1)}
    for source, subset, expected in [
        (centred, "lon=150:-150", east_of(record, 150, 210)),
        (record, "lon=-180:180", centred),
        (cyclic, "lon=-40:40", east_of(record, -40, 40)),
        (record[westward], "lon=-40:40", east_of(record, -40, 40)[westward]),
        (record, "lon=-20,40", centred.sel(longitude=[-20, 40])),
        (record, "lat=:0", record.sel(latitude=slice(0, None))),
        (record, {"level": [250, 850]}, record.sel(pressure_level=[250, 850])),
        (record.chunk(latitude=3), {"level": [500]}, record.sel(pressure_level=[500])),
    ]:
        assert_same(taken(source, subset), expected.z)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_rounded_ends_are_included(dtype, unit):
    record = field_of([11], "x", x=(np.arange(11) * 0.1 * unit).astype("f4").astype(dtype))
    assert_same(taken(record, {"x": (0.1 * unit, 0.3 * unit)}), record.u[:, 1:4])
    assert_same(taken(record, {"x": 0.7 * unit}), record.u[:, 7])
    assert taken(record, {"x": (0.1001 * unit, 0.2999 * unit)}).sizes["x"] == 1


def test_labels_durations_and_indices():
    lead = pd.to_timedelta([0, 12, 24], "h")
    record = field_of([3, 3, 5], ["probe", "lead", "k"], probe=["a", "b", "c"], lead=lead)
    expected = record.u.sel(probe=["b", "c"], lead=lead[2]).isel(k=slice(1, 4))
    assert_same(taken(record, {"probe": "b:", "lead": lead[2], "k": (1, 3)}), expected)
    assert parse_criteria("start=2001-01-01T06:00:2002")[0].values == ("2001-01-01T06:00", "2002")


@pytest.mark.parametrize("opened", ["path", "memory", "dask"])
def test_a_curvilinear_region_is_masked_and_in_one_piece(opened, tmp_path):
    record = curvilinear()
    record.to_netcdf(tmp_path / "a.nc")
    source = {"path": tmp_path / "a.nc", "memory": record, "dask": record.chunk(i=5)}[opened]
    lon = (record.TLONG + 180) % 360 - 180
    inside = (abs(record.TLAT) <= 30) & (abs(lon) <= 50)
    expected = record.assign_coords(TLONG=lon).where(inside.variable).roll(i=9, roll_coords=True)
    expected = expected.dropna("i", how="all").dropna("j", how="all")
    assert expected.u.isnull().any()
    pod = cnm.POD(subset="lat=-30:30,lon=-50:50").fit(source)
    xr.testing.assert_allclose(pod.mean_.u, expected.u.mean("time"))
    for snapshots in (source, expected):
        np.testing.assert_allclose(pod.transform(snapshots), pod.coefficients_, atol=1e-10)


def test_staggered_grids_and_scattered_points_are_cut_alike():
    lon, lat = np.random.default_rng(2).uniform([0, -90], [360, 90], (80, 2)).T
    radians = {"units": "radian"}
    points = field_of(
        [80],
        ["cell"],
        clon=("cell", np.deg2rad(lon), radians),
        clat=("cell", np.deg2rad(lat), radians),
    )
    inside = (lat >= 0) & ((lon >= 300) | (lon <= 60))
    np.testing.assert_array_equal(taken(points, "lat=0:90,lon=-60:60"), points.u[:, inside])

    stacked = era5().stack(point=("latitude", "longitude"))
    assert taken(stacked, ATLANTIC).longitude.values[:7].tolist() == [0, 20, 40, -80, -60, -40, -20]

    record = field_of([6], ["lat"], lat=np.arange(6.0))
    record["v"] = field_of([5], ["lat_v"], lat_v=np.arange(5) + 0.5).u
    assert taken(record, "lat=1:3", number=1).lat_v.values.tolist() == [1.5, 2.5]


def test_members_are_chosen_within_and_among_sources():
    record = field_of([4, 3], ["number", "x"], number=[10, 11, 12, 13])
    record["jet"] = record.u.sum("x")
    expected = np.concatenate([record.u.sel(number=11), record.u.sel(number=12)])
    fields = record[["u"]]
    halves = [fields.isel(number=[0, 1]), fields.isel(number=[2, 3])]
    for source in (fields, halves, [fields.isel(number=k) for k in range(4)]):
        np.testing.assert_array_equal(taken(source, "member=11:12"), expected)
    reading = cnm.inspect(fields, subset="number=11,12", inputs=record[["jet"]])
    np.testing.assert_allclose(reading._record.inputs[:, 0], expected.sum(axis=1))

    pod = cnm.POD(subset="number=11").fit(fields)
    assert len(pod.transform(fields)) == 12
    assert len(pod.transform(fields.sel(number=[12, 13]))) == 24


def test_weights_may_lie_on_the_whole_grid_or_the_cut_one():
    record = era5()
    area = np.exp(record.z[0].drop_vars(["valid_time", "expver"]))
    cut = atlantic(area)
    expected = svd_energies(table(atlantic(record), "valid_time") * np.sqrt(cut.values.ravel()))
    for weights in ("area", area, area.values, {"z": area[1]}, cut, cut.values):
        pod = cnm.POD(subset=ATLANTIC, weights=weights).fit(record.assign(area=area))
        np.testing.assert_allclose(pod.energy_[:5], expected[:5], rtol=1e-5)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("level=600", "no 600. Choose from 850, 500, 250 hPa"),
        ("level=500,600", "no 600"),
        ("lat=91:95", "nothing in that range. Choose from 90, 70, .*, -90"),
        ("lattitude=3", "Did you mean 'latitude'.*pressure_level, latitude, longitude"),
        ("time=2001:2002", "`start=` and `stop=`"),
        ("z=0:1", "changes with time"),
        ("lat=20N:80N", "holds numbers"),
        ("lon=-80:", "needs both ends"),
        ("lat=20:80:2", "Cannot read"),
        ("lat", "Cannot read"),
        (["lat=1:2", "lat=3:4"], "twice"),
        ("lat=0:40,latitude=0:50", "twice"),
        ("number=3", "no 3"),
    ],
)
def test_mistakes_are_named(subset, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.inspect(era5(), subset=subset)


def test_a_level_that_a_refusal_offers_can_be_chosen():
    record = field_of((2, 3), ("lev", "x"), lev=[524.687174707651, 992.556095123291])  # CAM's
    with pytest.raises(cnm.InputError, match="Choose from") as refusal:
        taken(record, "lev=500")
    offered = str(refusal.value).partition("Choose from ")[2].split(",")[0]
    np.testing.assert_array_equal(taken(record, f"lev={offered}"), record.u[:, 0])


def test_indices_of_longitudes_do_not_go_round():
    record = field_of((720,), ("lon",))
    np.testing.assert_array_equal(taken(record, "lon=400:402"), record.u[:, 400:403])


def test_new_snapshots_keep_a_rim_that_is_rounded_otherwise():
    record = field_of((4,), ("lat",), lat=[0.0, 10, 20, 30])
    pod = cnm.POD(subset="lat=10:30").fit(record)
    coefficients = pod.transform(record.assign_coords(lat=record.lat + 1e-6))
    np.testing.assert_allclose(coefficients, pod.coefficients_, atol=1e-10)


def test_empty_ambiguous_and_split_regions_are_refused():
    with pytest.raises(cnm.InputError, match=r"No point has .* 'TLAT' runs from -6"):
        cnm.inspect(curvilinear(), subset="lat=66:90,lon=250:300")
    with pytest.raises(cnm.InputError, match="may mean 'TLAT' or 'ULAT'"):
        cnm.inspect(curvilinear().assign_coords(ULAT=lambda grid: grid.TLAT + 1), subset="lat=0:9")
    with pytest.raises(cnm.InputError, match=r"two separate pieces.*lon=-60:20"):
        cnm.inspect(atlantic(era5()), subset="lon=20:-60")


def test_the_store_remembers_it(store, download):
    pod = cnm.POD.load(store)
    assert pod.get_params()["subset"] == {"lat": "20:80", "level": "500", "lon": "-80:40"}
    assert xr.open_zarr(store).attrs["cnm_dask_format"] == 3
    assert "lat=20:80, level=500, lon=-80:40" in invoke(f"info {store}").output
    cut = atlantic(era5())
    for snapshots in (download, east_of(era5(), -180, 180), cut, cut.z.values):
        np.testing.assert_allclose(pod.transform(snapshots), pod.coefficients_, atol=1e-10)
    with pytest.raises(cnm.InputError, match="500"):
        pod.transform(era5().sel(pressure_level=850))
    with pytest.raises(cnm.InputError, match="differs in: subset"):
        cnm.CNM(3, subset=ATLANTIC | {"level": 850}, weights="coslat").fit(download, store=store)


def test_a_stored_range_of_indices_is_applied_once():
    values = np.random.default_rng(3).standard_normal((2, 9, 12))
    pod = cnm.POD(time_dim=2, subset={"dim_0": 1, "dim_1": (2, 5)}).fit(values)
    for snapshots in (values, values[1, 2:6]):
        np.testing.assert_allclose(pod.transform(snapshots), pod.coefficients_, atol=1e-10)


def test_conversions_composites_and_sensors_take_it(store, download, tmp_path):
    cnm.convert(download, tmp_path / "a.zarr", subset=ATLANTIC)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr").z, atlantic(era5()).z)

    model = cnm.CNM(2, subset=ATLANTIC).fit(download)
    composite = model.composite(download, subset="level=850")
    expected = era5().z[:, 0][model.labels_.values == 1].mean("valid_time")
    np.testing.assert_allclose(composite.z[1], expected, atol=1e-6)

    is_west = era5().longitude > 180
    assert (model.place_sensors(2, where=is_west).longitude < 0).all()


def test_a_box_of_a_mesh_is_exported_on_its_cells(tmp_path):
    import pyvista

    series = write_vtk_series(tmp_path / "flow.pvd", 6)
    cnm.convert(series, tmp_path / "a.zarr", subset="x=1:3")
    pod = cnm.POD(subset="x=2:3", weights="volume").fit(tmp_path / "a.zarr")
    pod.export(pod.mean_, tmp_path / "mean.pvd")
    mean = np.mean([pyvista.read(tmp_path / f"flow{step}.vtu")["U"] for step in range(6)], axis=0)
    grid = pyvista.read(tmp_path / "mean" / "cnm_000000.vtu")
    x, y, _ = grid.points.T.astype(int)
    assert grid.n_cells == 4
    np.testing.assert_allclose(grid["U"], np.where(x[:, None] >= 2, mean[4 * y + x], np.nan))


@pytest.mark.parametrize("opened", [None, {"chunks": None}, {"chunks": {}}])
def test_other_chunks_of_zarr_may_be_damaged(opened, tmp_path):
    path = tmp_path / "a.zarr"
    era5().to_zarr(path, zarr_format=2, encoding={"z": {"chunks": (24, 1, 5, 3)}})
    for file in (path / "z").glob("0.*"):
        if file.name not in ("0.1.0.0", "0.1.0.4", "0.1.0.5"):
            file.write_bytes(b"damaged")
    source = xr.open_zarr(path, **opened) if opened else path
    np.testing.assert_array_equal(taken(source, ATLANTIC), atlantic(era5()).z)
    with pytest.raises(Exception, match=r"wrong size|[Dd]ecompress"):
        taken(source, ATLANTIC | {"level": 850})


@pytest.mark.parametrize("suffix", ["nc", "h5"])
def test_other_chunks_of_a_series_of_hdf5_files_may_be_damaged(suffix, tmp_path):
    import h5py

    record = era5().drop_vars("expver")
    for number in range(2):
        path = tmp_path / f"part{number}.{suffix}"
        part = record.isel(valid_time=slice(12 * number, 12 * number + 12))
        part.to_netcdf(path, encoding={"z": {"chunksizes": (12, 1, 5, 3), "zlib": True}})
        with h5py.File(path, "r+") as file:
            for corner in [(0, 0, 0, 0), (0, 1, 5, 0), (0, 1, 0, 3), (0, 1, 0, 9)]:
                file["z"].id.write_direct_chunk(corner, b"damaged")
    pod = cnm.POD(subset=ATLANTIC).fit(f"{tmp_path}/part*")
    np.testing.assert_allclose(pod.mean_.z, atlantic(record).z.mean("valid_time"), atol=1e-6)
    with pytest.raises(cnm.InputError, match="cannot be read"):
        cnm.POD(subset="level=500").fit(f"{tmp_path}/part*")


@pytest.mark.parametrize("chunks", [None, (2, 500)])
def test_scattered_indices_are_read_in_bounded_runs(chunks, monkeypatch):
    monkeypatch.setattr(subset_reading, "_BOX_BYTES", 16_000)
    values = np.arange(6 * 30_000.0).reshape(6, -1)
    sizes = []

    def read(key):
        sizes.append(values[key].size)
        return values[key]

    variable = as_variable(("time", "point"), LazyArray(read, values.shape, float, chunks))
    indices = np.r_[29_990:30_000, 0:3_000:7]
    part = subset_reading.picked(variable, {"point": indices}, "time")
    np.testing.assert_array_equal(part, values[:, indices])
    assert max(sizes) <= 2_000
    assert sum(sizes) <= 6 * 3_010
    np.testing.assert_array_equal(part[3, ::2], values[3, indices[::2]])


def test_months_within_one_netcdf_chunk_are_read_together(tmp_path):
    record = era5(100)
    record.to_netcdf(tmp_path / "a.nc", encoding={"z": {"chunksizes": (100, 1, 5, 9)}})
    kept = np.arange(100) % 30 < 10
    (part,) = only(prepare(open_sources(tmp_path / "a.nc"), Excerpt()), kept).fields[0].parts
    np.testing.assert_array_equal(part, record.z[kept])


def test_a_file_with_strings_is_not_left_open_and_its_fields_are_not_mapped(download, monkeypatch):
    """HDF5 crashes if such a file is open twice, and a map costs much memory."""
    (source,) = open_sources(download)
    monkeypatch.setattr("cnm_dask.data.formats.netcdf_files.mmap", None)
    np.testing.assert_array_equal(source.dataset.z[0], era5().z[0])
    assert str(download) not in [file.path for file in psutil.Process().open_files()]


def test_an_open_end_of_longitudes_is_the_edge_of_the_grid():
    record = era5()
    assert_same(taken(record, "lon=100:"), record.z.sel(longitude=slice(100, None)))
    assert_same(taken(record, "lon=:100"), record.z.sel(longitude=slice(100)))
