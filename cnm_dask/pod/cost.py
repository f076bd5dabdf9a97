"""What a plan will take, said before any data is read."""

from math import prod

from dask.utils import format_bytes

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.timing import in_words
from cnm_dask.runtime.grid import Box, Grid, extent, grow
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.scratch import free_bytes, require_disk

# What is staged at one time: a box of whole blocks for each of some fields, by their number.
Round = dict[int, Box]

_INTERPRETER_BYTES = 250_000_000
# Each round reads the source again.
_MOST_ROUNDS = 20
_USABLE_SHARE = 0.95


def whole_round(snapshots: Snapshots, plan: Plan) -> Round:
    return {
        number: tuple(slice(0, length) for length in (as_read(snapshots).count, *field.shape))
        for number, field in enumerate(snapshots.fields)
        if plan.fields[number].tiles
    }


def round_bytes(snapshots: Snapshots, windows: Round) -> int:
    return sum(prod(extent(box)) * snapshots.fields[n].dtype.itemsize for n, box in windows.items())


def staging_rounds(
    snapshots: Snapshots, plan: Plan, folder: Location, reserved: int
) -> list[Round]:
    """As few rounds as fit into `folder`, whose disk must keep `reserved` bytes free."""
    whole, room = whole_round(snapshots, plan), _USABLE_SHARE * (free_bytes(folder) - reserved)
    total = round_bytes(snapshots, whole)
    if total <= room:
        return [whole]
    require_disk(folder, reserved + total / _MOST_ROUNDS / _USABLE_SHARE)
    rounds = []
    for number, box in whole.items():
        # On the covariance route a task takes a stretch of time from all fields at once.
        share = round_bytes(snapshots, {number: box}) / total if plan.route == "covariance" else 1
        limit = int(share * room) // snapshots.fields[number].dtype.itemsize
        grid = Grid.regular(
            extent(box), grow(extent(box), plan.fields[number].blocks.largest, limit)
        )
        windows = [grid.box(index) for index in grid.indices()]
        if plan.route == "covariance":
            rounds = [{n: (times, *all_[1:]) for n, all_ in whole.items()} for times, *_ in windows]
            break
        rounds += [{number: window} for window in windows]
    require_disk(folder, reserved + max(round_bytes(snapshots, windows) for windows in rounds))
    return rounds


def describe_cost(
    snapshots: Snapshots, plan: Plan, rounds: list[Round], output_bytes: int
) -> list[tuple[str, str]]:
    is_anomalies = isinstance(snapshots, Anomalies)
    block = max(
        prod(grid.largest) * (field.dtype.itemsize + 4 * is_anomalies)
        for field, own in zip(snapshots.fields, plan.fields, strict=True)
        for grid in (own.blocks, own.tiles or own.blocks)
    )
    task = max(3 * block, plan.matrix_bytes)
    counts = {"gram": len(plan.bands), "covariance": 3, "krylov": "about 8"}
    if is_anomalies and len(plan.fields[0].blocks.edges[0]) > 2:
        counts["covariance"] = 4
    passes, scratch = str(counts[plan.route]), "none"
    if plan.staged:
        scratch = format_bytes(max(round_bytes(snapshots, windows) for windows in rounds))
        if len(rounds) == 1:
            passes = f"1 over the source, {passes} over the staged copy"
        else:
            passes += f", each staged in {len(rounds)} rounds because scratch space is short"
    memory = f"about {format_bytes(_INTERPRETER_BYTES + task)} for a worker with one thread"
    if plan.held_by:
        memory += f", and {format_bytes(as_read(snapshots).nbytes)} in all to keep the source"
        passes = f"1 over the source, {counts[plan.route]} in memory"
    return [
        ("Route", plan.describe()),
        ("Time", f"{in_words(plan.seconds)} for the POD and its fields"),
        ("Passes", passes),
        ("Memory", memory),
        ("Scratch", scratch),
        ("Output", f"about {format_bytes(output_bytes)}"),
    ]
