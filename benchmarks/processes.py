"""Running a command as a whole process, and watching it and its children."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import psutil

# Smaller children only keep watch, and are no workers.
LEAST_WORKER_BYTES = 50_000_000


@dataclass
class Measured:
    seconds: float = 0.0
    total_bytes: int = 0  # the peak of the summed resident memory
    driver_bytes: int = 0
    child_bytes: int = 0  # the largest child's peak
    read_bytes: int = 0
    children: int = 0
    failure: str = ""
    log: str = ""

    def __str__(self):
        # A parent's count takes in that of its ended children, so with workers it is too high.
        read = "" if self.children > 1 else f", read {self.read_bytes / 1e9:.1f} GB"
        return self.failure or f"{self.seconds:.1f} s, peak {self.total_bytes / 1e9:.2f} GB{read}"

    def on_workers(self):
        # One child is the server of which workers are copies; a restarted worker would be one more.
        return (
            f"{self}; driver {self.driver_bytes / 1e9:.2f} GB, largest worker "
            f"{self.child_bytes / 1e9:.2f} GB, workers started {self.children - 1}"
        )


def measure(command, limit=3600):
    with tempfile.TemporaryFile("w+") as log:
        found = _watch(command, limit, log)
        log.seek(0)
        found.log = log.read()
    if found.failure:
        print(found.log, file=sys.stderr)
    return found


def _watch(command, limit, log):
    found, reads, seen, start = Measured(), {}, Counter(), time.perf_counter()
    driver = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=log)
    while driver.poll() is None:
        with suppress(psutil.Error):
            family = [driver, *driver.children(recursive=True)]
            sizes = [process.memory_info().rss for process in family]
            reads |= {process.pid: process.io_counters().read_chars for process in family}
            children = zip(family[1:], sizes[1:], strict=True)
            seen.update(child.pid for child, size in children if size > LEAST_WORKER_BYTES)
            found.total_bytes = max(found.total_bytes, sum(sizes))
            found.driver_bytes = max(found.driver_bytes, sizes[0])
            found.child_bytes = max([found.child_bytes, *sizes[1:]])
            if time.perf_counter() - start > limit:
                found.failure = f"stopped at the limit of {limit} s"
                for process in family:
                    process.kill()
        with suppress(psutil.TimeoutExpired):
            driver.wait(0.1)
    found.seconds = time.perf_counter() - start
    found.read_bytes = sum(reads.values())
    # Some imports run a short command, which is no worker.
    found.children = sum(samples > 3 for samples in seen.values())
    if driver.returncode and not found.failure:
        found.failure = f"failed with exit code {driver.returncode}"
    return found


def cnm_dask(*arguments):
    return measure([sys.executable, "-m", "cnm_dask", *arguments])
