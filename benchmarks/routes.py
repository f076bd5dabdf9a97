"""Is the planner's route the quickest, and is its estimate right? Each run is a whole process.

python benchmarks/routes.py
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import measure
from records import write_power_law

ROUNDS = 3
# A route that takes this many times as long as the other is run only once.
HOPELESS = 1.4
# Snapshots, points, the slope of the spectrum, and the ranks to ask for.
GRID = [
    (400, 400_000, 1.4, (10,)),
    (1200, 150_000, 1.4, (5, None)),
    (2500, 60_000, 1.0, (20, 200)),
    (5000, 20_000, 2.0, (30, 300)),
    (30_000, 3000, 1.4, (10,)),
    (200_000, 400, 1.4, (10,)),
    (2500, 60_000, 0.1, (20,)),
]
# The planner adds this to the iteration's seconds, so a huge one decides the route.
FORCED = """
import sys, cnm_dask.cli, cnm_dask.pod.routes as routes
routes._WORTH_ITERATING = float(sys.argv.pop(1))
cnm_dask.cli.main()
"""
BIASES = {"exact": "inf", "Krylov": "-inf"}
UNITS = {"s": 1, "min": 60}


def fit(program, record, rank):
    shutil.rmtree(store := record.with_name("run.zarr"), ignore_errors=True)
    options = ["--rank", rank] if rank else []
    found = measure([sys.executable, *program, "pod", record, "-o", store, *options])
    assert not found.failure, found.log
    return found


def compare(record, rank):
    """The chosen route runs as the command does, and the other is forced."""
    chosen = [fit(["-m", "cnm_dask"], record, rank)]
    route = "Krylov" if "Krylov" in chosen[0].log else "exact"
    others = []
    for turn in range(ROUNDS):
        if turn:
            chosen.append(fit(["-m", "cnm_dask"], record, rank))
        if rank and not (others and others[0].seconds > HOPELESS * chosen[0].seconds):
            (bias,) = (bias for name, bias in BIASES.items() if name != route)
            others.append(fit(["-c", FORCED, bias], record, rank))
    seconds = np.median([found.seconds for found in chosen])
    other = np.median([found.seconds for found in others]) if others else np.inf
    number, unit = re.search(r"POD: .*about (\d+) (\w+)", chosen[0].log).groups()
    estimate = int(number) * UNITS[unit]
    route += ", then exact" * ("too slowly" in chosen[0].log)
    return (
        f"{route} in {seconds:.1f} s, the other route {other:.1f} s; over the fastest "
        f"{seconds / min(seconds, other):.2f}; estimate {estimate} s, or {estimate / seconds:.2f}"
    )


if __name__ == "__main__":
    for snapshots, points, slope, ranks in GRID:
        with tempfile.TemporaryDirectory() as name:
            record = write_power_law(Path(name) / "record.zarr", snapshots, points, slope)
            for rank in ranks:
                title = f"{snapshots} x {points}, k^-{slope}, rank {rank}"
                print(f"{title}: {compare(record, rank)}", flush=True)
