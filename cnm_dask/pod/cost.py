"""What a plan will take, said before any data is read."""

from math import prod

from dask.utils import format_bytes

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.plan import COPIES_TO_READ, Plan
from cnm_dask.pod.timing import in_words
from cnm_dask.runtime.grid import Box, Grid, extent, grow
from cnm_dask.runtime.paths import Location
from cnm_dask.runtime.scratch import free_bytes, require_disk

# What is staged at one time: a box of whole blocks for each of some fields, by their number.
Round = dict[int, Box]

# A worker that has imported what our tasks need, before it holds any data.
_INTERPRETER_BYTES = 250_000_000
# Anomalies are float64, which is so much more for each value than a float32 source has.
_ANOMALY_BYTES = 4
# Each round reads the source again.
_MOST_ROUNDS = 20
# Of the free disk. The rest is left for checkpoints and for others.
_USABLE_SHARE = 0.95


def whole_round(snapshots: Snapshots, plan: Plan) -> Round:
    """All of each field that is read in tiles."""
    return {
        number: tuple(slice(0, length) for length in (as_read(snapshots).count, *field.shape))
        for number, field in enumerate(snapshots.fields)
        if plan.fields[number].tiles
    }


def round_bytes(snapshots: Snapshots, windows: Round) -> int:
    return sum(
        prod(extent(box)) * snapshots.fields[number].dtype.itemsize
        for number, box in windows.items()
    )


def staging_rounds(
    snapshots: Snapshots, plan: Plan, folder: Location, reserved: int
) -> list[Round]:
    """As few rounds as fit into `folder`, whose disk must keep `reserved` bytes free."""
    whole = whole_round(snapshots, plan)
    total = round_bytes(snapshots, whole)
    room = _USABLE_SHARE * (free_bytes(folder) - reserved)
    if total <= room:
        return [whole]
    require_disk(folder, reserved + total / _MOST_ROUNDS / _USABLE_SHARE)
    rounds: list[Round]
    if plan.route == "covariance":
        # A task takes a stretch of time from all fields at once, so the first field sets the cuts.
        first, first_box = next(iter(whole.items()))
        share = round_bytes(snapshots, {first: first_box}) / total
        rounds = [
            {number: (times, *box[1:]) for number, box in whole.items()}
            for times, *_ in _windows(snapshots, plan, first, first_box, share * room)
        ]
    else:
        rounds = [
            {number: window}
            for number, box in whole.items()
            for window in _windows(snapshots, plan, number, box, room)
        ]
    require_disk(folder, reserved + max(round_bytes(snapshots, windows) for windows in rounds))
    return rounds


def _windows(snapshots: Snapshots, plan: Plan, number: int, box: Box, room: float) -> list[Box]:
    """A field's whole `box`, cut between blocks into parts of at most `room` bytes."""
    most_values = int(room) // snapshots.fields[number].dtype.itemsize
    shape = extent(box)
    grid = Grid.regular(shape, grow(shape, plan.fields[number].blocks.largest, most_values))
    return [grid.box(index) for index in grid.indices()]


def describe_cost(
    snapshots: Snapshots, plan: Plan, rounds: list[Round], output_bytes: int
) -> list[tuple[str, str]]:
    """The lines of a dry run, each as a heading and its text."""
    worker_bytes = _INTERPRETER_BYTES + _task_bytes(snapshots, plan)
    memory = f"about {format_bytes(worker_bytes)} for a worker with one thread"
    if plan.held_by:
        memory += f", and {format_bytes(as_read(snapshots).nbytes)} in all to keep the source"
    scratch = "none"
    if plan.staged:
        scratch = format_bytes(max(round_bytes(snapshots, windows) for windows in rounds))
    return [
        ("Route", plan.describe()),
        ("Time", f"{in_words(plan.seconds)} for the POD and its fields"),
        ("Passes", _describe_passes(snapshots, plan, len(rounds))),
        ("Memory", memory),
        ("Scratch", scratch),
        ("Output", f"about {format_bytes(output_bytes)}"),
    ]


def _task_bytes(snapshots: Snapshots, plan: Plan) -> int:
    extra_bytes = _ANOMALY_BYTES if isinstance(snapshots, Anomalies) else 0
    largest_block = max(
        prod(grid.largest) * (field.dtype.itemsize + extra_bytes)
        for field, field_plan in zip(snapshots.fields, plan.fields, strict=True)
        for grid in (field_plan.blocks, field_plan.tiles or field_plan.blocks)
    )
    return max(COPIES_TO_READ * largest_block, plan.matrix_bytes)


def _describe_passes(snapshots: Snapshots, plan: Plan, n_rounds: int) -> str:
    """The count includes the last pass, which makes the fields."""
    if plan.route == "krylov":
        passes = "about 8"
    elif plan.route == "gram":
        passes = str(len(plan.bands))
    else:
        has_stretches = len(plan.fields[0].blocks.chunks[0]) > 1
        fits_cycle_first = isinstance(snapshots, Anomalies) and has_stretches
        passes = "4" if fits_cycle_first else "3"
    if plan.held_by:
        return f"1 over the source, {passes} in memory"
    if not plan.staged:
        return passes
    if n_rounds == 1:
        return f"1 over the source, {passes} over the staged copy"
    return f"{passes}, each staged in {n_rounds} rounds because scratch space is short"
