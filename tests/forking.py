"""Processes that start in milliseconds, as copies of one that has the heavy imports behind it."""

import multiprocessing

_IMPORTED = [
    "cnm_dask.estimators.cnm",
    "cnm_dask.pod.averaging",
    "dask_ml.cluster",
    "distributed",
    "scipy.cluster.vq",
]


def start(script, folder="."):
    """Run Python code in `folder`. Gives the `multiprocessing.Process`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_IMPORTED)
    code = f"import os\nos.chdir({str(folder)!r})\n{script}"
    process = context.Process(target=exec, args=(code, {}), daemon=True)
    process.start()
    return process


def start_dask(role, *options, folder="."):
    """As `dask scheduler` or `dask worker`, on loopback."""
    words = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    words += map(str, options)
    return start(f"from distributed.cli.dask_{role} import main\nmain({words})", folder)


def exit_code(process):
    process.join()
    return process.exitcode
