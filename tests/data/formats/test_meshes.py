"""Records on meshes, as solvers write them."""

import json
import os
import re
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
# A solver went back from its fourth step, and wrote the last two again.
RESTARTED = TIMES[[0, 1, 2, 3, 2, 3, 4, 5]]
FINAL = [0, 1, 4, 5, 6, 7]


def box(values):
    grid = pv.ImageData(dimensions=(7, 2, 2), spacing=(0.5,) * 3).cast_to_unstructured_grid()
    grid.cell_data["p"] = values
    return grid


def cut(file, n_bytes):
    os.truncate(file, Path(file).stat().st_size - n_bytes)


def assert_refused(source, message):
    with pytest.raises(cnm.InputError, match=message):
        rows_of(read(source))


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
                root.update({"Steps/Values": times, "Steps/PointDataOffsets/u": range(len(times))})
                root["Steps"].attrs["NSteps"] = len(times)

    both = np.c_[U, V]
    for part in (0, 1):
        write(f"a{part}.vtkhdf", both[3 * part :][:3], TIMES[3 * part :][:3])
        write(f"b{part}.vtkhdf", both[part])
    assert_read("a?.vtkhdf", both[:6], TIMES[:6])
    assert_read("b?.vtkhdf", both[:2])
    write("c.vtkhdf", both[:8], RESTARTED)
    assert_read("c.vtkhdf", both[FINAL], TIMES[:6])


def test_a_legacy_file_of_text_that_is_cut():
    for step in STEPS:
        box(U[step]).save(f"a{step}.vtk", binary=False)
    cut("a1.vtk", 12)
    assert_refused("a*.vtk", "a1.vtk is cut short")


@pytest.mark.parametrize(
    "ending",
    ["FIELD f 1\nu 1 6 double {}", "FIELD f 1\nu 1 6 double\n{}\nMETADATA\nCOMPONENT_NAMES\nu\n\n"],
)
def test_a_whole_legacy_file_is_not_taken_for_a_cut_one(ending):
    head = "# vtk DataFile Version 4.2\na\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\n"
    for step in STEPS:
        values = ending.format(" ".join(map(str, U[step])))
        Path(f"a{step}.vtk").write_text(
            f"{head}ORIGIN 0 0 0\nSPACING 1 1 1\nPOINT_DATA 6\n{values}\n"
        )
    assert_read("a*.vtk", U[:3])


def test_what_the_blocks_and_the_first_step_lack_is_named(caplog):
    for step in STEPS:
        volume = box(U[step])
        volume.field_data["lift"] = [1.0]
        if step:
            volume.cell_data["mean"] = V[step]
        pv.MultiBlock({"inside": volume, "inlet": pv.Line()}).save(f"a{step}.vtm")
    assert_read("a*.vtm", U[:3])
    assert "'mean'" in caplog.text
    listed = str(cnm.inspect("a*.vtm"))
    assert all(name in listed for name in ("lift", "mean", "block inlet"))


def write_ensight(times, binary=False):
    def encoded(*items):
        content = b""
        for item in items:
            if isinstance(item, str):
                content += item.encode().ljust(80) if binary else f"{item}\n".encode()
            elif binary:
                content += np.asarray(item, "i4" if isinstance(item, list) else "f4").tobytes()
            elif isinstance(item, list):
                content += ("".join(f"{number:10d}" for number in item) + "\n").encode()
            else:
                content += "".join(f"{value:12.5e}\n" for value in item).encode()
        return content

    head = ["C Binary"] * binary + ["a", "b", "node id off", "element id off", "part", [1], "cut"]
    cells = ["tria3", [2], [1, 2, 4], [3, 5, 6]]
    Path("a.geo").write_bytes(encoded(*head, "coordinates", [6], X, Y, 0 * X, *cells))
    for step in range(len(times)):
        Path(f"a.0{step}.p").write_bytes(encoded("p", "part", [1], "coordinates", U[step]))
        Path(f"a.0{step}.q").write_bytes(encoded("q", "part", [1], "coordinates", V[step]))
    numbering = "filename start number: 0\nfilename increment: 1\ntime values:"
    Path("a.case").write_text(
        "FORMAT\ntype: ensight gold\n\nGEOMETRY\nmodel: a.geo\n\nVARIABLE\n"
        "scalar per node: 2 p a.**.p\nscalar per node: 1 q a.**.q\n\nTIME\n"
        f"time set: 1\nnumber of steps: 2\n{numbering} 0.1 0.3\n"
        f"time set: 2\nnumber of steps: {len(times)}\n{numbering}\n{' '.join(map(str, times))}\n"
    )


@pytest.mark.parametrize("binary", [False, True])
def test_ensight(binary, caplog):
    write_ensight(RESTARTED, binary)
    assert_read("a.case", U[FINAL], TIMES[:6])
    write_ensight([0.1, 0.2, 0.3], binary)
    assert_read("a.case", U[:3], [0.1, 0.2, 0.3])
    assert "other times" in caplog.text
    assert_covers("a.case", "a.01.p")
    cut("a.02.p", 4)
    assert_refused("a.case", r"a\.02\.p is cut short.*`stop=0\.2`")
    assert_read("a.case", U[:2], stop=0.2)
    cut("a.geo", 12)
    assert_refused("a.case", "cut short")


def test_ensight_with_comments_a_spare_time_and_a_file_set_that_is_not_defined():
    write_ensight([0.1, 0.2, 0.3])
    text = Path("a.case").read_text().replace("a.geo", "2 1 a.geo").replace(".p", ".p # pressure")
    Path("a.case").write_text(text.rstrip() + " 0.4\n")
    assert_read("a.case", U[:3], [0.1, 0.2, 0.3])


def write_exodus(times):
    """Two blocks of one element each, of which only the first has a stress."""
    with netCDF4.Dataset("a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"version": np.float32(8), "api_version": np.float32(8), "title": "a"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"time_step": None, "num_dim": 2, "num_nodes": 6, "num_elem": 2, "num_el_blk": 2}
        sizes |= {"num_el_in_blk1": 1, "num_nod_per_el1": 4, "num_nod_var": 1, "len_name": 33}
        sizes |= {"num_el_in_blk2": 1, "num_nod_per_el2": 4, "num_elem_var": 1}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, kind, dims, values in (
            ("time_whole", "f8", "time_step", times),
            ("coordx", "f8", "num_nodes", X),
            ("coordy", "f8", "num_nodes", Y),
            ("eb_status", "i4", "num_el_blk", [1, 1]),
            ("eb_prop1", "i4", "num_el_blk", [1, 2]),
            ("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", [[1, 2, 3, 4]]),
            ("connect2", "i4", "num_el_in_blk2 num_nod_per_el2", [[3, 4, 5, 6]]),
            ("vals_nod_var1", "f8", "time_step num_nodes", U[: len(times)]),
            ("vals_elem_var1eb1", "f8", "time_step num_el_in_blk1", V[: len(times), :1]),
            ("elem_var_tab", "i4", "num_el_blk num_elem_var", [[1], [0]]),
            ("name_elem_var", "S1", "num_elem_var len_name", [[b"s", *[b""] * 32]]),
            ("name_nod_var", "S1", "num_nod_var len_name", [[b"p", *[b""] * 32]]),
        ):
            file.createVariable(name, kind, dims.split())[:] = np.array(values, kind)
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = "QUAD4"
        file["connect2"].elem_type = "QUAD4"


def test_exodus(caplog):
    write_exodus(RESTARTED)
    # Each block has its own copy of the nodes that they share.
    assert_read("a.e", U[FINAL][:, [0, 1, 2, 3, 2, 3, 4, 5]], TIMES[:6], "p")
    assert "only some blocks" in caplog.text
    assert_read("a.e", np.c_[V[FINAL, 0], [np.nan] * 6], variables=["s"])
    cut("a.e", 8)
    assert_refused("a.e", "cut short")


@pytest.mark.parametrize(("times", "steps"), [(TIMES[:3], [0, 1, 2]), (RESTARTED, FINAL)])
def test_nek5000_in_a_plane(times, steps, capfd):
    template = f"filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {len(times)}\n"
    Path("a.nek5000").write_text(template)
    for step, time in enumerate(times):
        header = f"#std 4  2  2  1 1 1 {time:.13E} {step} 0 1 {'U' if step else 'XU'}"
        mesh = [] if step else [0, 1, 0, 1, 0, 0, 1, 1]
        values = np.float32([*mesh, *U[step, :4], *V[step, :4]])
        tags = np.float32(6.54321).tobytes() + np.int32(1).tobytes()
        Path(f"a0.f0000{step + 1}").write_bytes(
            header.ljust(132).encode() + tags + values.tobytes()
        )
    expected = np.stack([U[steps, :4], V[steps, :4]], -1).reshape(-1, 8)
    assert_read("a.nek5000", expected, TIMES[: len(steps)])
    assert not capfd.readouterr().out
    assert_covers("a.nek5000", "a0.f00002")
    cut("a0.f00002", 4)
    assert_refused("a.nek5000", "f00002 is cut short")


def write_dolfinx(times, storage="HDF"):
    """As DOLFINx does: the mesh once, and a collection whose steps include it."""

    def item(name, values):
        values = np.asarray(values, float)
        if storage == "HDF":
            file[name] = values
        values.tofile(f"{name}.bin")
        place = f"a.h5:/{name}" if storage == "HDF" else f"{name}.bin"
        shape = " ".join(map(str, values.shape))
        return f'<DataItem Dimensions="{shape}" Format="{storage}" Precision="8">{place}</DataItem>'

    include = (
        "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]"
        '/*[self::Topology or self::Geometry])"/>'
    )
    with h5py.File("a.h5", "w") as file:
        points = item("points", np.c_[X, Y])
        steps = "".join(
            f'<Grid>{include}<Time Value="{time}"/><Attribute Name="u" Center="Node">'
            f"{item(f'u{step}', U[step, :, None])}</Attribute></Grid>"
            for step, time in enumerate(times)
        )
    Path("a.xdmf").write_text(
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
        '<Grid GridType="Uniform"><Topology TopologyType="Triangle" NumberOfElements="2">'
        '<DataItem Dimensions="2 3" NumberType="Int">0 1 3 2 4 5</DataItem></Topology>'
        f'<Geometry GeometryType="XY">{points}</Geometry></Grid>'
        f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )


@pytest.mark.parametrize("storage", ["HDF", "Binary"])
def test_xdmf_of_dolfinx_and_its_heavy_data(storage):
    write_dolfinx(RESTARTED, storage)
    assert_read("a.xdmf", U[FINAL], TIMES[:6])
    cut("u7.bin", 8)
    with h5py.File("a.h5", "a") as file:
        file.pop("u7", None)
    assert_refused("a.xdmf", r"at time 1\.5 .*u7")


def test_a_function_that_was_written_once_is_left_out(caplog):
    write_dolfinx(TIMES[:3])
    constant = '<Attribute Name="k"><DataItem Dimensions="6">1 2 3 4 5 6</DataItem></Attribute>'
    text = Path("a.xdmf").read_text()
    Path("a.xdmf").write_text(text.replace("</Attribute>", f"</Attribute>{constant}", 1))
    assert_read("a.xdmf", U[:3])
    assert "only some of the times" in caplog.text


def test_mesh_tags_before_the_functions_of_dolfinx():
    write_dolfinx(TIMES[:3])
    with h5py.File("a.h5", "a") as file:
        file["cells"] = [[0, 1, 3], [2, 4, 5]]
        file["line"] = [[0, 1]]
    head, collection, tail = re.split(
        '(<Grid GridType="Collection".*</Grid>)', Path("a.xdmf").read_text()
    )
    head = head.replace(">0 1 3 2 4 5", ' Format="HDF">a.h5:/cells')
    tags = (
        '<Grid Name="walls"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
        '<Topology TopologyType="PolyLine" NumberOfElements="1" NodesPerElement="2">'
        '<DataItem Dimensions="1 2" NumberType="Int" Format="HDF">a.h5:/line</DataItem></Topology>'
        '<Attribute Name="walls" Center="Cell"><DataItem Dimensions="1" NumberType="Int">1'
        "</DataItem></Attribute></Grid>"
    )
    grids = head.replace("<Grid ", '<Grid Name="mesh" ') + tags
    grids += collection.replace("<Grid ", '<Grid Name="u" ')
    Path("a.xdmf").write_text(grids + tail)
    assert_read("a.xdmf", U[:3])
    assert "block walls" in str(cnm.inspect("a.xdmf"))


def test_xdmf_files_of_one_snapshot_without_a_time():
    for step in STEPS:
        Path(f"a{step}.xdmf").write_text(
            '<Xdmf><Domain><Grid><Topology TopologyType="2DCoRectMesh" Dimensions="2 3"/>'
            '<Geometry GeometryType="ORIGIN_DXDY"><DataItem Dimensions="2">0 0</DataItem>'
            '<DataItem Dimensions="2">1 1</DataItem></Geometry><Attribute Name="u">'
            f'<DataItem Dimensions="2 3">{" ".join(map(str, U[step]))}</DataItem>'
            "</Attribute></Grid></Domain></Xdmf>"
        )
    assert_read("a*.xdmf", U[:3])


def test_xdmf_of_incompact3d_which_does_not_count_its_times(caplog):
    steps = "".join(
        '<Grid><Topology TopologyType="2DCoRectMesh" Dimensions="2 3"/>'
        '<Geometry GeometryType="ORIGIN_DXDY"><DataItem Dimensions="2">0 0</DataItem>'
        '<DataItem Dimensions="2">1 1</DataItem></Geometry><Attribute Name="u">'
        f'<DataItem Dimensions="2 3">{" ".join(map(str, U[step]))}</DataItem></Attribute>'
        '<Attribute Name="Re" Center="Grid"><DataItem Dimensions="1">9</DataItem></Attribute>'
        "</Grid>"
        for step in STEPS
    )
    text = '<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal">{}</Grid>'
    text += "</Domain></Xdmf>"
    times = '<Time TimeType="HyperSlab"><DataItem Dimensions="3">0 0.5</DataItem></Time>'
    Path("a.xdmf").write_text(text.format(times + steps))
    assert_read("a.xdmf", U[:3], [0, 0.5, 1])
    assert "Left out" not in caplog.text
    Path("a.xdmf").write_text(text.format(steps))
    assert_refused("a.xdmf", "3 steps, but no times")


def test_a_checkpoint_of_fenics_is_refused_with_advice():
    write_dolfinx(TIMES[:3])
    Path("a.xdmf").write_text(Path("a.xdmf").read_text().replace('"Node"', '"Other"'))
    assert_refused("a.xdmf", "write_checkpoint")


def test_a_crash_of_vtk_is_an_error_that_names_the_file():
    write_dolfinx(TIMES[:3])
    Path("b.xdmf").write_text(Path("a.xdmf").read_text().replace("XInclude", "Unknown"))
    assert_refused("b.xdmf", r"b\.xdmf .*crashed.*write it again")
    assert_read("a.xdmf", U[:3])


def test_an_export_escapes_names():
    for step in STEPS:
        (grid := box(U[step])).rename_array("p", "k&<eps>")
        grid.save(f"a{step}.vtk")
    pod = cnm.POD().fit("a*.vtk")
    pod.export(pod.mean_, "mean.pvd")
    ((name, mean),) = pod.mean_.items()
    np.testing.assert_allclose(pv.read("mean/cnm_000000.vtu").cell_data[name], mean)
    assert "&" in name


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
