"""The check, before long work, that every worker sees the same files as the driver."""

import time
import uuid
from collections.abc import Sequence

from cnm_dask.errors import InputError
from cnm_dask.runtime import remote
from cnm_dask.runtime.paths import Location, remove_file, write_whole
from cnm_dask.runtime.schedulers import active_client

# A network file system may go on answering from its cache for a moment.
_ATTEMPTS = 4
_PAUSE_SECONDS = 0.5


def require_access(sources: Sequence[Location], folders: Sequence[Location]) -> None:
    """Workers must read `sources` (the first and last are tried) and write to `folders`."""
    if (client := active_client()) is None:
        return
    workers = list(remote.wait_for_workers(client, 1))
    remote.greet(client, workers)
    if len(sources) > 2:
        sources = [sources[0], sources[-1]]
    sources = [path for path in sources if path.exists()]
    probes = [folder / f"probe-{uuid.uuid4().hex}" for folder in folders]
    try:
        for probe in probes:
            write_whole(probe, [b"driver"])
        problems = remote.on_workers(client, workers, _access_problem, sources, probes)
        for worker, problem in problems.items():
            if problem:
                raise InputError(
                    f"The worker {worker} {problem}. Every worker must see the source, the output "
                    "and `scratch=` under the same paths as this process, with the same rights."
                )
    finally:
        for probe in probes:
            remove_file(probe)


def _access_problem(sources: list[Location], probes: list[Location]) -> str:
    """What this worker cannot do, or "". It reads each probe, and writes a file beside it."""
    for _ in range(_ATTEMPTS):
        try:
            for source in sources:
                task = f"read {source}"
                if source.is_dir():
                    next(source.iterdir(), None)
                else:
                    source.open("rb").close()
            for probe in probes:
                task = f"share the folder {probe.parent}"
                probe.read_bytes()
                reply = probe.with_name(f"probe-{uuid.uuid4().hex}")
                write_whole(reply, [b"worker"])
                remove_file(reply)
        except Exception as error:  # each fsspec package has errors of its own
            problem = f"cannot {task} ({type(error).__name__})"
            time.sleep(_PAUSE_SECONDS)
        else:
            return ""
    return problem
