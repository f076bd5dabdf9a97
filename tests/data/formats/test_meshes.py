"""Records on meshes, as solvers write them."""

import json
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import pyvista as pv

import cnm_dask as cnm
from cnm_dask.data.sources import listing_digest, open_sources
from tests.data.reading import TIMES, U, V, X, Y, assert_read, read, rows_of

pytestmark = pytest.mark.usefixtures("here")
STEPS = range(3)


def box(values):
    grid = pv.ImageData(dimensions=(7, 2, 2), spacing=(0.5,) * 3).cast_to_unstructured_grid()
    grid.cell_data["p"] = values
    return grid


def assert_covers(source, file):
    before = listing_digest(open_sources(source))
    Path(file).touch()
    assert listing_digest(open_sources(source)) != before


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_the_time_that_a_file_states(suffix):
    for step in STEPS:
        (grid := box(U[step])).field_data["TimeValue"] = np.float32([0.1 * step])
        grid.save(f"a_{100 * step}.{suffix}")
    assert_read("a_*", U[:3], [0, 0.1, 0.2])


def test_lists_of_files_and_links(here):
    for step in STEPS:
        for part, values in enumerate((U, V)):
            box(values[step]).translate((3 * part, 0, 0)).save(f"{part}_{step}.vtu")
        (here / f"link{step}.vtu").symlink_to(Path(f"1_{step}.vtu").absolute())
    files = [{"name": f"0_{step}.vtu", "time": TIMES[step]} for step in STEPS]
    Path("a.vtu.series").write_text(json.dumps({"files": files}))
    entry = '<DataSet timestep="{1}" part="{0}" file="{0}_{1}.vtu"/>'
    entries = "".join(entry.format(part, step) for part in (0, 1) for step in STEPS)
    Path("a.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    (here / "elsewhere").mkdir()
    (here / "elsewhere" / "latest.pvd").symlink_to(here / "a.pvd")
    assert_read("a.vtu.series", U[:3], TIMES[:3])
    assert_read("elsewhere/latest.pvd", np.c_[U, V][:3], STEPS)
    assert_read("link*.vtu", V[:3])


def test_patches_add_no_volume_and_rewritten_pieces_are_noticed():
    for step in STEPS:
        wall = pv.Plane(i_resolution=1, j_resolution=1)
        wall.clear_data()
        wall.cell_data["p"] = V[step, :1]
        pv.MultiBlock([box(U[step]), wall]).save(f"a{step}.vtm")
    (field,) = assert_read("a*.vtm", np.c_[U, V][:3, :7], weights="volume").fields
    np.testing.assert_allclose(field.weights[0], [0.125] * 6 + [0])
    assert_covers("a*.vtm", "a1/a1_0.vtu")


def test_hidden_cells_do_not_count():
    for step in STEPS:
        (grid := box(U[step])).cell_data["vtkGhostType"] = np.uint8([32, 8, 0, 0, 0, 0])
        grid.point_data["vtkGhostType"] = np.uint8(2 * (grid.points[:, 0] == 3))
        grid.save(f"a{step}.vtu")
    assert_read("a*.vtu", U[:3, 2:5])


def test_transient_and_single_vtkhdf():
    def write(name, values, times=None):
        with h5py.File(name, "w") as file:
            root = file.create_group("VTKHDF")
            root.attrs.update({"Version": (2, 0), "Type": np.bytes_("ImageData")})
            root.attrs.update({"WholeExtent": (0, 2, 0, 1, 0, 1), "Direction": np.eye(3).ravel()})
            root.attrs.update({"Origin": np.zeros(3), "Spacing": np.ones(3)})
            root["PointData/u"] = values.reshape(*values.shape[:-1], 2, 2, 3)
            if times is not None:
                root.update({"Steps/Values": times, "Steps/PointDataOffsets/u": STEPS})
                root["Steps"].attrs["NSteps"] = 3

    both = np.c_[U, V]
    for part in (0, 1):
        write(f"a{part}.vtkhdf", both[3 * part :][:3], TIMES[3 * part :][:3])
        write(f"b{part}.vtkhdf", both[part])
    assert_read("a?.vtkhdf", both[:6], TIMES[:6])
    assert_read("b?.vtkhdf", both[:2])


def test_ensight():
    def lines(values):
        return "".join(f"{value:12.5e}\n" for value in values)

    start = f"part\n{1:10d}\n"
    points = f"coordinates\n{6:10d}\n{lines([*X, *Y, *0 * X])}"
    cells = f"tria3\n{2:10d}\n" + "".join(f"{n:10d}" + "\n" * (n % 3 == 0) for n in range(1, 7))
    Path("a.geo").write_text(f"a\nb\nnode id off\nelement id off\n{start}cut\n{points}{cells}")
    for step in STEPS:
        Path(f"a.0{step}.p").write_text(f"p\n{start}coordinates\n{lines(U[step])}")
    Path("a.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\n"
        "scalar per node: 1 p a.**.p\nTIME\ntime set: 1\nnumber of steps: 3\n"
        "filename start number: 0\nfilename increment: 1\ntime values: 0.1 0.2 0.3\n"
    )
    assert_read("a.case", U[:3], [0.1, 0.2, 0.3])
    assert_covers("a.case", "a.01.p")


def test_exodus():
    with netCDF4.Dataset("a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"version": np.float32(8), "api_version": np.float32(8), "title": "a"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"time_step": None, "num_dim": 2, "num_nodes": 6, "num_elem": 2, "num_el_blk": 1}
        sizes |= {"num_el_in_blk1": 2, "num_nod_per_el1": 4, "num_nod_var": 1, "len_name": 33}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, kind, dims, values in (
            ("time_whole", "f8", "time_step", TIMES),
            ("coordx", "f8", "num_nodes", X),
            ("coordy", "f8", "num_nodes", Y),
            ("eb_status", "i4", "num_el_blk", [1]),
            ("eb_prop1", "i4", "num_el_blk", [1]),
            ("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", [[1, 2, 3, 4], [3, 4, 5, 6]]),
            ("vals_nod_var1", "f8", "time_step num_nodes", U),
            ("name_nod_var", "S1", "num_nod_var len_name", [[b"p", *[b""] * 32]]),
        ):
            file.createVariable(name, kind, dims.split())[:] = np.array(values, kind)
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = "QUAD4"
    assert_read("a.e", U, TIMES, "p")


def test_nek5000_in_a_plane():
    Path("a.nek5000").write_text("filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 3\n")
    for step in STEPS:
        header = f"#std 4  2  2  1 1 1 {TIMES[step]:.13E} {step} 0 1 XU".ljust(132).encode()
        values = np.float32([0, 1, 0, 1, 0, 0, 1, 1, *U[step, :4], *V[step, :4]])
        tags = np.float32(6.54321).tobytes() + np.int32(1).tobytes()
        Path(f"a0.f0000{step + 1}").write_bytes(header + tags + values.tobytes())
    assert_read("a.nek5000", np.stack([U[:3, :4], V[:3, :4]], -1).reshape(3, 8), TIMES[:3])
    assert_covers("a.nek5000", "a0.f00002")
    Path("a0.f00003").write_bytes(header + tags + values[:-1].tobytes())
    with pytest.raises(cnm.InputError, match="f00003 is cut short"):
        rows_of(read("a.nek5000"))


def test_xdmf_with_a_collection_for_each_function():
    def item(shape, values):
        return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'

    mesh = f'<Topology TopologyType="Triangle" NumberOfElements="2">{item("2 3", range(6))}'
    mesh += f'</Topology><Geometry GeometryType="XY">{item("6 2", np.c_[X, Y])}</Geometry>'
    grids = f"<Grid>{mesh}</Grid>"
    for name, values in (("u", U), ("v", V)):
        grids += '<Grid GridType="Collection" CollectionType="Temporal">'
        for step in STEPS:
            field = f'<Attribute Name="{name}">{item(6, values[step])}</Attribute>'
            grids += f'<Grid>{mesh}<Time Value="{step}"/>{field}</Grid>'
        grids += "</Grid>"
    Path("a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')
    assert_read("a.xdmf", np.c_[U, V][:3], STEPS)


def test_a_field_that_one_openfoam_time_lacks_is_not_taken_from_another():
    def put(name, kind, body):
        (path := Path("case", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"FoamFile {{ format ascii; class {kind}; object {path.name}; }}\n{body}\n")

    put("system/controlDict", "dictionary", "deltaT 1; writeControl timeStep; writeInterval 1;")
    for name, kind, body in (
        ("points", "vectorField", "4((0 0 0)(1 0 0)(0 1 0)(0 0 1))"),
        ("faces", "faceList", "4(3(0 2 1) 3(0 1 3) 3(0 3 2) 3(1 2 3))"),
        ("owner", "labelList", "4(0 0 0 0)"),
        ("neighbour", "labelList", "0()"),
        ("boundary", "polyBoundaryMesh", "1(walls {type wall; nFaces 4; startFace 0;})"),
    ):
        put(f"constant/polyMesh/{name}", kind, body)
    body = (
        "dimensions [0 0 0 0 0 0 0]; internalField uniform {}; boundaryField {{walls {{type a;}}}}"
    )
    for name in ("1/p", "1/T", "2/T", "3/p", "3/T"):
        put(name, "volScalarField", body.format(name[0]))
    assert_read("case", [[1], [2], [3]], variables=["T"])
    with pytest.raises(cnm.InputError, match="at time 2 has no variable 'p'"):
        rows_of(read("case"))
