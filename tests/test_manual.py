"""The notebook, and the examples in the README and the docs, run as they are printed."""

import re
import shlex
import shutil
from pathlib import Path
from unittest.mock import patch

import nbformat
import numpy as np
import pytest
import typer
import xarray as xr
from nbclient import NotebookClient

import cnm_dask as cnm
from cnm_dask.cli.commands import app
from tests.helpers import era5, invoke, save, waves, write_vtk_series

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_PAGES = [*PAGES, *sorted((ROOT / "docs" / "examples").glob("*.md"))]
NEEDS_A_SERVICE = ("--cluster-config slurm", "s3://")


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """On an eighth of its record. tests/install.sh runs it whole, and checks its verdict."""
    folder = tmp_path_factory.mktemp("demo") / "cnm-demo"
    with patch("cnm_dask.cli.actions._DEMO_SNAPSHOTS", 500):
        result = invoke(f"demo -o {folder}")
    assert result.exit_code == 0, result.output
    return folder


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """The files that the examples speak of."""
    folder, record = tmp_path_factory.mktemp("sources"), waves(900)
    save(record.isel(time=slice(600)), folder / "flow.zarr")
    save(record.isel(time=slice(600, None)), folder / "held-out.zarr")
    save(record.isel(time=slice(-20, None)), folder / "recent.zarr")
    for parameter in (26, 28, 30):
        save(waves(200, seed=parameter) * parameter, folder / f"rho{parameter}.zarr")
    for name in ("piv", "out"):
        (folder / name).mkdir()
    rng = np.random.default_rng(0)
    for step in range(5):
        rows = np.column_stack([np.repeat([0, 1], 3), np.tile([0, 1, 2], 2), rng.random(6)])
        np.savetxt(folder / f"piv/frame{step}.dat", rows, header="x y u", comments="")
        rng.random((64, 64)).tofile(folder / f"out/step{step}.bin")
    dates = {"time": xr.date_range("2001-01-01", periods=900), "y": np.linspace(30, 70, 7)}
    weather = record.assign_coords(dates).rename(y="lat")
    weather.u.to_netcdf(folder / "pressure.nc")
    weather.u.convert_calendar("noleap").to_netcdf(folder / "climate-model.nc")
    weather.v.to_netcdf(folder / "rain.nc")
    era5(120).to_netcdf(folder / "era5.nc")
    write_vtk_series(folder / "series.pvd", 30)
    return folder


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    if program != "cnm-dask":  # make is running this test, and benchmarks take too long
        return
    if any(sign in line for sign in NEEDS_A_SERVICE):
        typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
        return
    words = words[: words.index(">")] if ">" in words else words
    result = invoke(" ".join(words))
    assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run_in_order(page, sources, tmp_path, monkeypatch):
    shutil.copytree(sources, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    text = "".join(code for _, code in examples(page))
    if "run.zarr" in text and "-o run.zarr" not in text.partition("run.zarr")[0] + "run.zarr":
        cnm.CNM(12, 2).fit("flow.zarr", store="run.zarr")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                run_command(line)


def test_the_demo_shows_the_papers_network_beside_local_dynamics(demo):
    share = float(cnm.CNM.load(demo / "run.zarr").validation_.energy_share)
    page = (demo / "report.html").read_text("utf-8")
    shares = re.findall(r"good:</strong> holds (\d+)% of the energy", page)
    assert len(shares) == 2 and int(shares[0]) == round(100 * share) and int(shares[1]) < 90
    assert "image/gif" in page


def test_the_notebook_draws_its_figures_without_warnings(demo):
    (folder := demo.with_name("docs")).mkdir()
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 5
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []


def test_inline_equations_survive_markdown_on_github():
    """GitHub reads escapes, emphasis, tags and table cells before it looks for equations."""
    prose = (re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S) for page in ALL_PAGES)
    equations = [found for text in prose for found in re.findall(r"\$([^$\n]+)\$", text)]
    assert equations
    assert [found for found in equations if re.search(r"\\\W|[*<|]|\W_", found)] == []


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
