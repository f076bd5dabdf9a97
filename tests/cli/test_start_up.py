"""What the command leaves out in order to start quickly."""

import subprocess
import sys

import pytest

import cnm_dask as cnm
from tests.helpers import save, waves

HEAVY = {"deeptime", "distributed", "matplotlib", "numba", "scipy", "sklearn", "sparse"}


def output_of(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_pod_alone_imports_no_heavy_package(tmp_path):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
    source = save(waves(), tmp_path / "in.zarr", x=4)
    main = listing + "from cnm_dask.cli import main; main()"
    modules = output_of(main, "pod", source, "-o", tmp_path / "run.zarr").splitlines()[-1].split()
    assert "xarray" in modules
    assert not HEAVY & set(modules)


def test_the_list_of_commands_is_the_same_without_their_options():
    whole = "from cnm_dask.cli.commands import app; app(prog_name='cnm-dask')"
    assert output_of("from cnm_dask.cli import main; main()", "-h") == output_of(whole, "-h")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the workers start in Dask's way")
def test_a_commands_workers_are_copies_of_one_server(tmp_path):
    source = save(waves(), tmp_path / "in.zarr", x=4)
    method = "dask.config.get('distributed.worker.multiprocessing-method')"
    listing = f"import atexit, dask; atexit.register(lambda: print({method})); "
    main = listing + "from cnm_dask.cli import main; main()"
    output = output_of(main, "pod", source, "-o", tmp_path / "run.zarr", "--workers", 1)
    assert output.splitlines()[-1] == "forkserver"
    energies = cnm.POD.load(tmp_path / "run.zarr").energy_
    assert energies.equals(cnm.POD().fit(source).energy_)
