"""A file for each step is parsed once, however many variables it holds."""

import os
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.formats import meshes, numpy_files, tables
from cnm_dask.pod.reading import JointPieces
from cnm_dask.runtime.graph import Graph
from tests.data.reading import read, write_table
from tests.helpers import svd_energies, table

STEPS, POINTS = 10, 3000
VALUES = np.random.default_rng(0).standard_normal((STEPS, 3, POINTS)).round(3)
RECORD = xr.Dataset({name: (("time", "point"), VALUES[:, i]) for i, name in enumerate("puv")})
# The first two files, the middle one and the last are also looked at to learn the layout.
OTHERS = [2, 3, 4, 6, 7, 8]


def write_steps(folder, suffix):
    for step, (p, u, v) in enumerate(VALUES):
        path, x, time = folder / f"step{step}.{suffix}", np.arange(POINTS) / 8, 0.1 + 0.3 * step
        if suffix == "npz":
            np.savez_compressed(path, p=p, u=u, v=v, time=time)
        elif suffix == "csv":
            write_table(path, "x,p,u,v", x, p, u, v)
        else:
            import pyvista

            mesh = pyvista.PolyData(np.column_stack([x, x, x]))
            mesh.point_data.update({"p": p, "u": u, "v": v})
            mesh.field_data["TIME"] = [time]
            mesh.save(path, binary=step % 2 == 0)
    return f"{folder}/step*.{suffix}"


def noting(log, path):
    with open(log, "a") as file:
        file.write(f"{path.stem} {os.getpid()}\n")
    return dict(np.load(path))


def counted(monkeypatch, module, name, path_of):
    calls, original = Counter(), getattr(module, name)

    def counting(*args, **options):
        calls[path_of(*args, **options)] += 1
        return original(*args, **options)

    monkeypatch.setattr(module, name, counting)
    return calls


@pytest.mark.parametrize("suffix", ["csv", "vtk", "npz"])
def test_in_a_fit_on_threads(tmp_path, monkeypatch, suffix):
    spy = {
        "csv": (tables, "lines_of", lambda path, head_only: None if head_only else path.stem),
        "vtk": (meshes, "in_helper", lambda _, files, geometry: files.paths[0].stem),
        "npz": (
            numpy_files,
            "_load_member",
            lambda archive, name: name == "u.npy" and Path(archive.filename).stem,
        ),
    }
    files, calls = write_steps(tmp_path, suffix), counted(monkeypatch, *spy[suffix])
    pod = cnm.POD(time_dim="files").fit(files)
    np.testing.assert_allclose(pod.energy_, svd_energies(table(RECORD))[:-1])
    assert [calls[f"step{step}"] for step in OTHERS] == [1] * len(OTHERS)
    if suffix != "csv":
        np.testing.assert_allclose(pod.coefficients_["time"], 0.1 + 0.3 * np.arange(STEPS))


@pytest.mark.usefixtures("forked_workers")
def test_in_a_fit_and_a_conversion_on_workers(tmp_path):
    log = tmp_path / "log"
    record = cnm.open_files(write_steps(tmp_path, "npz"), partial(noting, log))[["p", "u", "v"]]
    jobs = [
        partial(cnm.POD().fit, store=tmp_path / "run"),
        partial(cnm.convert, store=tmp_path / "a"),
    ]
    with cnm.cluster(workers=2):
        for job in jobs:
            log.unlink()
            job(record)
            names, processes = np.loadtxt(log, str).T
            assert sorted(names) == [f"step{step}" for step in range(STEPS)]
            assert str(os.getpid()) not in processes
    np.testing.assert_array_equal(table(xr.open_zarr(tmp_path / "a")), table(RECORD))


def test_a_changed_file_is_read_anew(tmp_path):
    snapshots = read(write_steps(tmp_path, "npz"), time_dim="files", stop=0.2)

    def first_u():
        graph = Graph()
        piece = JointPieces(graph, snapshots.fields, "time", (0, 1))[0]
        return graph.run("Reading", [graph.hold("read", piece)])[0][1][0]

    np.testing.assert_array_equal(first_u(), VALUES[0, 1])
    np.savez(tmp_path / "step0.npz", **dict(zip("puv", -VALUES[0], strict=True)), time=0.1)
    np.testing.assert_array_equal(first_u(), -VALUES[0, 1])


def test_fields_of_any_layout_are_read_together(tmp_path):
    load = partial(noting, tmp_path / "log")
    record = cnm.open_files(write_steps(tmp_path, "npz"), load, times=np.arange(STEPS))
    record = record.assign(
        p=2 * record["p"].chunk(time=3), u=record["u"].T, v=record["v"].variable[::-1]
    )
    snapshots, graph = read([record.isel(time=slice(4)), record.isel(time=slice(4, None))]), Graph()
    pieces = JointPieces(graph, snapshots.fields, "time", (0, 3, 7, STEPS))
    rows = graph.run("Reading", [graph.hold("read", pieces[row]) for row in range(3)])
    expected = [2 * VALUES[:, 0], VALUES[:, 1], VALUES[::-1, 2]]
    np.testing.assert_array_equal(np.concatenate(rows, axis=1), expected)
