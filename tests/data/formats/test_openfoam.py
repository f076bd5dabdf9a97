"""A lid-driven cavity on a graded mesh, computed by OpenFOAM where that is installed."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import pyvista as pv

import cnm_dask as cnm
from tests.helpers import invoke, svd_energies

CASE = {
    "system/blockMeshDict": """
        vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 .1) (1 0 .1) (1 1 .1) (0 1 .1));
        blocks (hex (0 1 2 3 4 5 6 7) (10 8 1) simpleGrading (4 0.25 1));
        boundary (lid {type wall; faces ((3 7 6 2));}
            walls {type wall; faces ((0 4 7 3) (2 6 5 1) (1 5 4 0));}
            sides {type empty; faces ((0 3 2 1) (4 5 6 7));});""",
    "system/controlDict": """application icoFoam; startFrom startTime; startTime 0; stopAt endTime;
        endTime 3; deltaT 0.02; writeControl timeStep; writeInterval 5; writePrecision 9;""",
    "system/fvSchemes": """ddtSchemes {default Euler;} gradSchemes {default Gauss linear;}
        divSchemes {default Gauss linear;} laplacianSchemes {default Gauss linear orthogonal;}
        interpolationSchemes {default linear;} snGradSchemes {default orthogonal;}""",
    "system/fvSolution": """PISO {nCorrectors 2; pRefCell 0; pRefValue 0;}
        solvers {"p.*" {solver PCG; preconditioner DIC; tolerance 1e-9; relTol 0;}
            U {solver PBiCGStab; preconditioner DILU; tolerance 1e-9; relTol 0;}}""",
    "system/decomposeParDict": """numberOfSubdomains 2; method simple;
        simpleCoeffs {n (2 1 1); delta 0.001;}""",
    "constant/transportProperties": "nu [0 2 -1 0 0 0 0] 0.01;",
    "0/U": """dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {
        lid {type fixedValue; value uniform (1 0 0);} walls {type noSlip;} sides {type empty;}}""",
    "0/p": """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {
        lid {type zeroGradient;} walls {type zeroGradient;} sides {type empty;}}""",
}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    if not shutil.which("icoFoam"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "OpenFOAM is not installed"
        )
    whole, split = (tmp_path_factory.mktemp("foam") / name for name in ("whole", "split"))
    for name, body in CASE.items():
        kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
        header = f"version 2.0;\nformat ascii;\nclass {kind};\nobject {name.split('/')[1]};"
        (whole / name).parent.mkdir(parents=True, exist_ok=True)
        (whole / name).write_text(f"FoamFile\n{{\n{header}\n}}\n{body}\n")

    def foam(case, *line):
        environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
        subprocess.run(line, cwd=case, env=environment, check=True)

    foam(whole, "blockMesh")
    foam(whole, "icoFoam")
    shutil.copytree(whole, split)
    foam(split, "decomposePar", "-time", "0:")
    for folder in split.glob("[0-9]*"):
        shutil.rmtree(folder)
    return whole, split


def velocity(case, time):
    listed = (case / f"{time:g}" / "U").read_text().split("boundaryField")[0]
    return np.array([row.split() for row in re.findall(r"^\((.+)\)$", listed, re.M)], float)


def test_a_case_whole_and_decomposed(cases, monkeypatch):
    fields = np.array([velocity(cases[0], step / 10) for step in range(1, 31)])
    widths, heights = np.geomspace(1, 4, 10), np.geomspace(1, 0.25, 8)
    volumes = 0.1 * np.outer(heights / heights.sum(), widths / widths.sum()).ravel()
    expected = svd_energies((fields * np.sqrt(volumes)[:, None]).reshape(30, -1))
    exported = []
    for case in cases:
        monkeypatch.chdir(case)
        result = invoke("run . -o run.zarr --variables U --weights volume --clusters 4")
        assert result.exit_code == 0, result.stderr
        model = cnm.CNM.load("run.zarr")
        np.testing.assert_allclose(model.energy_[:3], expected[:3], rtol=1e-4)
        np.testing.assert_allclose(model.labels_.time, np.arange(1, 31) / 10)

        invoke("export run.zarr -o centroids.pvd --fields centroids")
        reader = pv.get_reader("centroids.pvd")
        reader.set_active_time_value(2)
        grid = reader.read()[0]
        x, y, _ = grid.cell_centers().points.round(4).T
        exported.append(grid.cell_data["U"][np.lexsort((x, y))])
        np.testing.assert_allclose(exported[-1], fields[model.labels_ == 2].mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(*exported, atol=1e-6)


def test_a_truncated_field_is_named(cases, tmp_path):
    case = shutil.copytree(cases[0], tmp_path / "case")
    (case / "1.5" / "U").write_bytes((case / "1.5" / "U").read_bytes()[:2000])
    with pytest.raises(cnm.InputError, match=r"case at time 1\.5"):
        cnm.POD().fit(case)
