"""The designs that the search may try, and those from which it starts.

Neighbouring values differ about twofold, and ridges thirtyfold, as their optimum is broad.
"""

from dataclasses import replace

from cnm_dask.dynamics.descent import Grid
from cnm_dask.dynamics.driven.clusters import input_directions
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.excitation import is_periodic
from cnm_dask.dynamics.driven.folds import Folds

RIDGES = (1e-12, 1e-10, 3e-8, 1e-6, 3e-5, 1e-3, 3e-2, 1.0)
LOCAL_RIDGES = (1e-13, 3e-11, 1e-9, 3e-8, 1e-6, 3e-5, 1e-3, 3e-2, 1.0)
_RANKS = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MEMORIES = (1, 2, 4, 8, 16, 32, 64)
_INPUT_MEMORIES = (1, 2, 3, 5, 9, 17, 33, 65, 97)
_CLUSTER_GRID: Grid = {
    "width": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
    "directions": (1, 2, 4, 8, 12, 16, 24, 32),
    "clusters": (4, 8, 16, 32, 64, 128),
    "window": (1, 2, 4, 8, 16),
    "input_weight": (0.0, 0.25, 1.0),
    "whitening": (0.0, 0.5, 1.0),
}
# The sums of a design take time and memory in proportion to the square of its regressors.
_MOST_HISTORY = 800
_MOST_REGRESSORS = 1_500
# The first designs are of middling size, from where either end is a few moves away.
_FIRST_RANK = 24
_FIRST_HISTORY = 450
_FIRST_RIDGE = 3e-5
# Even a sine tells the effects of two inputs in a row apart.
_PERIODIC_INPUTS = 2
# The modes that a fit stores for inputs, a delay of a few steps, and a ridge above rounding.
_SCREENED_RANK = 32
_SCREENED_INPUTS = 5
_SCREENING_RIDGE = 1e-10
# So many snapshots give each of 64 clusters several for each of its slopes.
_LONG_RECORD = 4_000


def linear_grid(folds: Folds) -> Grid:
    modes = folds.record.catalog.states.shape[1]
    longest_inputs = _longest_inputs(folds)
    return {
        "memory": [memory for memory in _MEMORIES if memory <= folds.longest_past],
        "input_memory": [memory for memory in _INPUT_MEMORIES if memory <= longest_inputs],
        "rank": [*(rank for rank in _RANKS if rank < modes), modes],
    }


def _longest_inputs(folds: Folds) -> int:
    """The past of a condition or a periodic input only repeats its present.

    A long one would let the inputs alone fit the record, with any response at other frequencies.
    """
    record = folds.record
    varying = record.inputs[:, record.inputs.any(axis=0) & ~record.is_condition]
    if not varying.size:
        return 1
    return _PERIODIC_INPUTS if is_periodic(varying).all() else folds.longest_past + 1


def cluster_grid(folds: Folds) -> Grid:
    settings = {**_CLUSTER_GRID, **linear_grid(folds)}
    if not _may_cluster_inputs(folds):
        del settings["input_weight"]
    return settings


def linear_starts(folds: Folds) -> list[Design]:
    """One for each memory of the inputs, the shortest first."""
    settings = linear_grid(folds)
    rank = int(max(rank for rank in settings["rank"] if rank <= _FIRST_RANK))
    memory = min(2, folds.longest_past)
    return [Design(rank, memory, int(count), _FIRST_RIDGE) for count in settings["input_memory"]]


def screening_design(folds: Folds) -> Design:
    """A linear one with many modes and a short past, whose ridge spares even the weak modes."""
    settings = linear_grid(folds)
    rank = max(rank for rank in settings["rank"] if rank <= _SCREENED_RANK)
    input_memory = max(count for count in settings["input_memory"] if count <= _SCREENED_INPUTS)
    return Design(int(rank), min(2, folds.longest_past), int(input_memory), _SCREENING_RIDGE)


def cluster_starts(folds: Folds, linear: Design) -> list[Design]:
    """Three kinds of plant, between which no path of small gains need lead."""
    common = replace(linear, rank=min(linear.rank, _FIRST_RANK), ridge=_FIRST_RIDGE)
    # The whole state is seen, and the linear model's memory only made up for its nonlinearity.
    smooth = replace(common, memory=1, clusters=32, directions=16, width=2.0, local_ridge=1e-9)
    if linear.input_memory <= linear.memory + 1:
        smooth = replace(smooth, input_memory=min(2, linear.input_memory))
    # A part of the state is seen, and its past tells the rest.
    partly_seen = replace(common, window=2, clusters=16, directions=8, local_ridge=1e-6)
    # It has regimes, or an actuator that saturates.
    switching = replace(
        common,
        window=int(max(w for w in _CLUSTER_GRID["window"] if w <= max(1, folds.horizon / 4))),
        clusters=64 if len(folds.record.inputs) >= _LONG_RECORD else 16,
        directions=4,
        width=0.5,
        input_weight=float(_may_cluster_inputs(folds)),
        local_ridge=3e-5,
    )
    inputs = folds.record.inputs.shape[1]
    return [_with_room(design, inputs) for design in (smooth, partly_seen, switching)]


def _with_room(design: Design, inputs: int) -> Design:
    """Clusters do what a linear model needed a long memory for, so a start may give that up."""
    while design.history_size(inputs) > _FIRST_HISTORY:
        if design.memory > 1 and design.state_size >= design.input_memory * inputs:
            design = replace(design, memory=design.memory // 2)
        elif design.input_memory > 1:
            shorter = _INPUT_MEMORIES[_INPUT_MEMORIES.index(design.input_memory) - 1]
            design = replace(design, input_memory=shorter)
        else:
            break
    while not is_allowed(design, inputs) and design.clusters > _CLUSTER_GRID["clusters"][0]:
        design = replace(design, clusters=design.clusters // 2)
    return design


def with_ridges_of(tuned: Design, design: Design) -> Design:
    """A wider cluster needs a larger correction for the same effect, and so a smaller ridge."""
    place = LOCAL_RIDGES.index(tuned.local_ridge)
    place += (design.width < tuned.width) - (design.width > tuned.width)
    local_ridge = LOCAL_RIDGES[min(max(place, 0), len(LOCAL_RIDGES) - 1)]
    return replace(design, ridge=tuned.ridge, local_ridge=local_ridge)


def plain(design: Design, inputs: int) -> Design:
    """What designs share that differ only in their ridges, or in settings without an effect."""
    window = min(design.window, max(design.memory, design.input_memory - 1))
    directions = _state_directions(design)
    whitening = design.whitening if directions > 1 or inputs > 1 else 0.0
    return replace(
        design, window=window, directions=directions, whitening=whitening, ridge=0, local_ridge=0
    )


def _regressors(design: Design, inputs: int) -> int:
    """At most so many, besides the constant."""
    if design.clusters == 1:
        return design.history_size(inputs)
    scores = _state_directions(design) + input_directions(design, inputs)
    return design.history_size(inputs) + design.clusters * (scores + 1)


def is_allowed(design: Design, inputs: int) -> bool:
    is_smallest = design.input_memory == 1 and design.memory <= 2
    is_small = design.history_size(inputs) <= _MOST_HISTORY or is_smallest
    return is_small and (design.clusters == 1 or _regressors(design, inputs) <= _MOST_REGRESSORS)


def _state_directions(design: Design) -> int:
    return min(design.directions, min(design.window, design.memory) * design.rank)


def _may_cluster_inputs(folds: Folds) -> bool:
    """Only held-out conditions can show that clusters of a condition say nothing between them."""
    return folds.held_out_conditions > 0 or not folds.record.is_condition.any()
