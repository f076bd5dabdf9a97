"""The loop over time. Each step depends on the last, so it is compiled with Numba.

A step has four parts: find an analog j, carry the offset from it through the regression, keep the
result within bounds, and move the modes beyond the regression. Loops are written out and buffers
are passed in, because an array expression would allocate memory at every step.
"""

from typing import Any, NamedTuple

import numpy as np

from cnm_dask.dynamics.compiling import KEY_INCREMENT, compiled, uniform

# A step that would pass a bound goes this share of the way to it, so paths do not stick to it.
# Any share below 1 would do that, and a large one changes the step least.
_TOWARDS_BOUND = 0.8
# With seasons, analogs come from this share of the cycle on either side: two weeks of a year, or
# the same month of a monthly record.
_SEASON_REACH = 0.04
# The reach doubles until it holds so many of the pool's snapshots, and this share of them. Fewer
# would repeat themselves, as they would in the summer of a record of winters.
_LEAST_IN_SEASON = 16
_LEAST_SHARE_IN_SEASON = 0.05


class AnalogSearch(NamedTuple):
    """What finding an analog needs, as plain arrays."""

    block: int  # these two are those of the `DelayEmbedding`
    projection: np.ndarray
    centres: np.ndarray  # (feature, cluster)
    pool_rows: np.ndarray  # the pools, one after the other
    pool_starts: np.ndarray  # where each pool begins in them, and where the last one ends
    pool_phases: np.ndarray  # of those rows, ascending in each pool; empty without seasons
    features: np.ndarray  # (snapshot, feature)
    smoothed: np.ndarray  # these two come from `context_of`
    context_shifts: np.ndarray
    candidates: int
    redraw_probability: float  # at each step: one over the steps that are followed in a row


class StepTables(NamedTuple):
    """What the step from a given analog needs, as plain arrays."""

    states: np.ndarray  # the record a, as (snapshot, mode)
    cluster: np.ndarray  # k of each snapshot; negative if no step can be borrowed from it
    matrix: np.ndarray  # (leading mode or direction, history): A, and below it the directions V
    slopes: np.ndarray  # (cluster, direction, leading mode), so that B_k = V slopes[k]
    damping: float  # gamma
    radius: np.ndarray  # of each cluster: the largest offset that is carried along
    added_noise: np.ndarray  # (snapshot, leading mode): (g - 1) e(j)
    persistence: np.ndarray  # these two are used for the modes beyond the regression
    gain: np.ndarray
    low: np.ndarray  # the bounds of each mode
    high: np.ndarray


class SeasonTables(NamedTuple):
    """What the seasonal term of `seasons.py` needs. All are empty without seasons."""

    state_slope: np.ndarray  # d, as (bin of phase, mode)
    expected_slope: np.ndarray  # c, likewise
    expected: np.ndarray  # y, as (snapshot, mode)
    recorded_term: np.ndarray  # d z + c y, likewise


@compiled
def fill_paths(
    search: AnalogSearch,
    tables: StepTables,
    seasons: SeasonTables,
    paths: np.ndarray,
    known_steps: int,
    phases: np.ndarray,
    histories: np.ndarray,
    analogs: np.ndarray,
    random_keys: np.ndarray,
    uncut_steps: np.ndarray,
) -> None:
    """Fill `paths` (member, time, mode) after its first `known_steps`, which are the past.

    `phases` is (member, time) too, or empty without seasons.
    The other arrays are those of a `LocalState`, and are updated so that a later call can go on.
    """
    states = tables.states
    cluster = tables.cluster
    rank = tables.added_noise.shape[1]
    has_seasons = len(seasons.state_slope) > 0
    seasonal = np.zeros(states.shape[1])
    offset = np.empty(histories.shape[1])
    change = np.empty(len(tables.matrix))
    features = np.empty(len(search.centres), np.float32)
    distances = np.empty(search.centres.shape[1], np.float32)

    for member in range(len(paths)):
        path = paths[member]
        history = histories[member]
        analog = analogs[member]
        key = random_keys[member]
        for now in range(known_steps - 1, len(path) - 1):
            key += KEY_INCREMENT
            must_draw = analog < 0 or cluster[analog] < 0
            must_draw = must_draw or uniform(key) < search.redraw_probability
            # If the analog lies too far away, one more is drawn, and that one must do.
            for is_retry in (False, True):
                if must_draw or is_retry:
                    _embed(search.projection, search.block, path, now, features)
                    nearest = _nearest_centre(search.centres, features, distances)
                    start = search.pool_starts[nearest]
                    stop = search.pool_starts[nearest + 1]
                    first = 0
                    count = stop - start
                    if has_seasons:
                        pool_phases = search.pool_phases[start:stop]
                        first, count = _in_season(pool_phases, phases[member, now])
                    pool = (search.pool_rows[start:stop], first, count)
                    query = (
                        search.features,
                        features,
                        search.smoothed,
                        search.context_shifts,
                        analog,
                    )
                    analog, key = _best_of_draws(query, pool, search.candidates, key)
                    if search.candidates > 1:
                        analog = _closest_approach(query, cluster, analog)
                length = _find_offset(history, states, analog, rank, offset)
                radius = tables.radius[cluster[analog]]
                if length <= radius:
                    break

            is_whole = length <= radius or uncut_steps[member] > 0
            uncut_steps[member] = max(0, uncut_steps[member] - 1)
            carried = tables.damping * (1.0 if is_whole else radius / length)
            _carry_offset(tables.matrix, tables.slopes, cluster[analog], offset, carried, change)
            if has_seasons:
                _seasonal_change(
                    seasons, phases[member, now], analog, path[now], change[:rank], seasonal
                )
                for mode in range(rank):
                    change[mode] += seasonal[mode]
            for mode in range(rank):
                change[mode] += tables.added_noise[analog, mode]

            recorded = states[analog + 1]
            share = _share_within_bounds(recorded, change, rank, tables.low, tables.high)
            _shift_history(history, offset, 1 - share * carried, rank)
            for mode in range(rank):
                history[mode] = recorded[mode] + share * change[mode]
                path[now + 1, mode] = history[mode]

            # Later modes persist, and take their residual from the same analog.
            for mode in range(rank, len(recorded)):
                persistence = tables.persistence[mode]
                residual = recorded[mode] - persistence * states[analog, mode]
                value = persistence * path[now, mode] + tables.gain[mode] * residual
                if has_seasons:
                    value += seasonal[mode]
                path[now + 1, mode] = min(max(value, tables.low[mode]), tables.high[mode])
            analog += 1
        analogs[member] = analog
        random_keys[member] = key


@compiled
def _find_offset(
    history: np.ndarray, states: np.ndarray, analog: int, rank: int, offset: np.ndarray
) -> float:
    """Write h - H(j) into `offset`, and return its length."""
    for lag in range(len(history) // rank):
        # Unsigned indices spare Numba the check for negative ones, which would stop vectorising.
        row = np.uint64(analog - lag)
        first = np.uint64(lag * rank)
        for mode in range(np.uint64(rank)):
            offset[first + mode] = history[first + mode] - states[row, mode]
    total = 0.0
    for i in range(len(offset)):
        total += offset[i] * offset[i]
    return np.sqrt(total)


@compiled
def _carry_offset(
    matrix: np.ndarray,
    slopes: np.ndarray,
    cluster: int,
    offset: np.ndarray,
    factor: float,
    change: np.ndarray,
) -> None:
    """Write factor (A + B_k) offset into the start of `change`. Its end holds the scores on V."""
    for row in range(len(change)):
        total = 0.0
        for i in range(len(offset)):
            total += matrix[row, i] * offset[i]
        change[row] = factor * total
    rank = slopes.shape[2]
    for direction in range(slopes.shape[1]):
        score = change[rank + direction]
        for mode in range(rank):
            change[mode] += slopes[cluster, direction, mode] * score


@compiled
def _seasonal_change(
    seasons: SeasonTables,
    phase: float,
    analog: int,
    state: np.ndarray,
    change: np.ndarray,
    seasonal: np.ndarray,
) -> None:
    """Write the present seasonal term less the analog's into `seasonal`.

    The value y that is expected now is the analog's plus `change`, the carried offset. That has
    the leading modes only: c is zero for the others, whose y is a multiple of z.
    """
    bins = len(seasons.state_slope)
    row = round(phase * bins) % bins
    for mode in range(len(state)):
        seasonal[mode] = seasons.state_slope[row, mode] * state[mode]
        seasonal[mode] -= seasons.recorded_term[analog, mode]
    for mode in range(len(change)):
        expected = seasons.expected[analog, mode] + change[mode]
        seasonal[mode] += seasons.expected_slope[row, mode] * expected


@compiled
def _share_within_bounds(
    recorded: np.ndarray, change: np.ndarray, rank: int, low: np.ndarray, high: np.ndarray
) -> float:
    """How much of `change` can be added. The record lies within the bounds, so some always can."""
    share = 1.0
    for mode in range(rank):
        value = recorded[mode] + change[mode]
        if value < low[mode] or value > high[mode]:
            bound = low[mode] if value < low[mode] else high[mode]
            share = min(share, _TOWARDS_BOUND * (bound - recorded[mode]) / change[mode])
    return share


@compiled
def _shift_history(history: np.ndarray, offset: np.ndarray, lost: float, rank: int) -> None:
    """Make each state one step older, less the share of its offset that the new step has lost.

    The whole history shrinks alike, because the regression would amplify a kink in it. `offset`
    is overwritten: it serves as a buffer, since source and target overlap.
    """
    older = history[rank:]
    for i in range(len(older)):
        offset[i] = history[i] - lost * offset[i]
    for i in range(len(older)):
        older[i] = offset[i]


@compiled
def _embed(
    projection: np.ndarray, block: int, path: np.ndarray, now: int, features: np.ndarray
) -> None:
    """Write the path's features at the time `now` into `features`, as `DelayEmbedding` would."""
    for i in range(len(features)):
        features[i] = 0
    for part in range(len(projection)):
        steps = block if part else 1
        for mode in range(projection.shape[1]):
            mean = 0.0
            for step in range(steps):
                mean += path[now - part * block + step, mode]
            mean /= steps
            for i in range(len(features)):
                features[i] += mean * projection[part, mode, i]


@compiled
def _nearest_centre(centres: np.ndarray, features: np.ndarray, distances: np.ndarray) -> int:
    """`distances` is a buffer. The inner loop runs over the many centres, so that it vectorises."""
    for cluster in range(len(distances)):
        distances[cluster] = 0
    for i in range(len(features)):
        value = features[i]
        for cluster in range(len(distances)):
            difference = centres[i, cluster] - value
            distances[cluster] += difference * difference
    nearest = 0
    least = distances[0]
    for cluster in range(len(distances)):
        if distances[cluster] < least:
            nearest = cluster
            least = distances[cluster]
    return nearest


@compiled
def _in_season(pool_phases: np.ndarray, phase: float) -> tuple[int, int]:
    """The place of a pool's first snapshot near this phase, and how many there are, cyclically."""
    size = len(pool_phases)
    enough = max(_LEAST_IN_SEASON, _LEAST_SHARE_IN_SEASON * size)
    reach = _SEASON_REACH
    while reach < 0.5:
        earliest = (phase - reach) % 1
        latest = (phase + reach) % 1
        first = int(np.searchsorted(pool_phases, earliest))
        count = int(np.searchsorted(pool_phases, latest)) - first
        if latest < earliest:  # the season runs through the cycle's end
            count += size
        if count >= enough:
            return first, count
        reach *= 2
    return 0, size


@compiled
def _best_of_draws(query: Any, pool: Any, draws: int, key: Any) -> tuple[int, Any]:
    """The most similar of some snapshots drawn from a pool, and the key for the next draw.

    `pool` has its rows, and the first place and the number of those that may be drawn, cyclically.
    """
    rows, first, count = pool
    best = rows[0]
    least = np.inf
    for _ in range(min(draws, count)):
        key += KEY_INCREMENT
        place = first + int(uniform(key) * count)
        row = rows[place if place < len(rows) else place - len(rows)]
        distance = _dissimilarity(query, row)
        if distance < least:
            best = row
            least = distance
    return best, key


@compiled
def _closest_approach(query: Any, cluster: np.ndarray, row: int) -> int:
    """Slide along the record while it comes closer. Jumps in phase would blur any rhythm."""
    least = _dissimilarity(query, row)
    for direction in (1, -1):
        while 0 <= row + direction < len(cluster) and cluster[row + direction] >= 0:
            distance = _dissimilarity(query, row + direction)
            if not distance < least:
                break
            row += direction
            least = distance
    return row


@compiled
def _dissimilarity(query: Any, row: int) -> float:
    """The squared distance of a snapshot's features from the present ones, plus that of its
    context from the context of the last analog: the one followed, or the draw that was too far.
    """
    recorded_features, features, smoothed, context_shifts, followed = query
    total = np.float32(0)
    if followed >= 0:
        last = len(smoothed) - 1
        for shift in context_shifts:
            new_row = min(max(row + shift, 0), last)
            old_row = min(max(followed + shift, 0), last)
            for mode in range(smoothed.shape[1]):
                difference = smoothed[new_row, mode] - smoothed[old_row, mode]
                total += difference * difference
    for i in range(len(features)):
        difference = recorded_features[row, i] - features[i]
        total += difference * difference
    return float(total)
