"""The loop over time. Each step depends on the last, so it is compiled with Numba."""

from typing import Any, NamedTuple

import numba
import numpy as np

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


class Stepper(NamedTuple):
    """Everything that a step needs, as plain arrays. See `Fitted` for their meaning."""

    states: np.ndarray
    cluster: np.ndarray  # of each snapshot; -1 if no step can be borrowed from it
    linear: np.ndarray  # (mode or direction, history): the map, and below it the directions
    corrections: np.ndarray
    persistence: np.ndarray
    gain: np.ndarray
    extra: np.ndarray  # added to each snapshot's next step, to give its residual another size
    block: int
    projection: np.ndarray
    centres: np.ndarray  # (feature, cluster)
    features: np.ndarray
    smoothed: np.ndarray
    context: np.ndarray
    pool_start: np.ndarray
    pool: np.ndarray
    candidates: int
    redraw: float
    damping: float
    radius: np.ndarray  # of each cluster: the largest offset that is carried along
    low: np.ndarray
    high: np.ndarray


def _compiled(function: Any) -> Any:
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to keep the compiled code in
        return numba.njit(**options)(function)


@_compiled
def advance(
    own: Stepper,
    paths: np.ndarray,
    first: int,
    history: np.ndarray,
    at: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Fill `paths` (member, time, mode) from time `first` on. What precedes that is their past.

    `history` is what the regression sees, `at` the snapshot that each member follows or -1, and
    `keys` the state of its random numbers. All three are updated, so a later call can go on.
    """
    states, linear, extra, low, high = own.states, own.linear, own.extra, own.low, own.high
    rank, size, cluster, corrections = (
        extra.shape[1],
        history.shape[1],
        own.cluster,
        own.corrections,
    )
    offset, moved = np.empty(size), np.empty(len(linear))
    feature = np.empty(len(own.centres), np.float32)
    scores = np.empty(own.centres.shape[1], np.float32)
    for member in range(len(paths)):
        path, past, j, key = paths[member], history[member], at[member], keys[member]
        for now in range(first - 1, len(path) - 1):
            key += _INCREMENT
            is_stale = j < 0 or cluster[j] < 0 or _uniform(key) < own.redraw
            for attempt in range(2):
                if is_stale or attempt:
                    _outline(own.projection, own.block, path, now, feature)
                    near = _nearest(own.centres, feature, scores)
                    pool = own.pool[own.pool_start[near] : own.pool_start[near + 1]]
                    likeness = (own.features, feature, own.smoothed, own.context, j)
                    j, key = _drawn(likeness, pool, own.candidates, key)
                    if own.candidates > 1:
                        j = _in_phase(likeness, cluster, j)
                distance, radius = _offset(past, states, j, rank, offset), own.radius[cluster[j]]
                if distance <= radius:
                    break
            kept = own.damping * (1.0 if distance <= radius else radius / distance)
            for row in range(len(moved)):
                total = 0.0
                for i in range(size):
                    total += linear[row, i] * offset[i]
                moved[row] = kept * total
            for direction in range(corrections.shape[1]):
                slope, amount = corrections[cluster[j], direction], moved[rank + direction]
                for mode in range(rank):
                    moved[mode] += slope[mode] * amount

            # The record lies within the bounds, so a small enough offset does too. The whole
            # history shrinks alike, because the regression would amplify a kink in it.
            share, ahead = 1.0, states[j + 1]
            for mode in range(rank):
                moved[mode] += extra[j, mode]
                value = ahead[mode] + moved[mode]
                if value < low[mode] or value > high[mode]:
                    bound = low[mode] if value < low[mode] else high[mode]
                    share = min(share, 0.8 * (bound - ahead[mode]) / moved[mode])
            older, shrunk = past[rank:], 1 - share * kept
            for i in range(size - rank):
                offset[i] = past[i] - shrunk * offset[i]
            for i in range(size - rank):
                older[i] = offset[i]
            for mode in range(rank):
                past[mode] = path[now + 1, mode] = ahead[mode] + share * moved[mode]
            for mode in range(rank, len(ahead)):
                residual = ahead[mode] - own.persistence[mode] * states[j, mode]
                value = own.persistence[mode] * path[now, mode] + own.gain[mode] * residual
                path[now + 1, mode] = min(max(value, low[mode]), high[mode])
            j += 1
        at[member], keys[member] = j, key


@_compiled
def _outline(
    projection: np.ndarray, block: int, path: np.ndarray, now: int, feature: np.ndarray
) -> None:
    for i in range(len(feature)):
        feature[i] = 0
    for part in range(len(projection)):
        steps = block if part else 1
        for mode in range(projection.shape[1]):
            total = 0.0
            for step in range(steps):
                total += path[now - part * block + step, mode]
            total /= steps
            for i in range(len(feature)):
                feature[i] += total * projection[part, mode, i]


@_compiled
def _nearest(centres: np.ndarray, feature: np.ndarray, scores: np.ndarray) -> int:
    for other in range(len(scores)):
        scores[other] = 0
    for i in range(len(feature)):
        value = feature[i]
        for other in range(len(scores)):
            scores[other] += (centres[i, other] - value) * (centres[i, other] - value)
    best, least = 0, scores[0]
    for other in range(len(scores)):
        if scores[other] < least:
            best, least = other, scores[other]
    return best


@_compiled
def _drawn(likeness: Any, pool: np.ndarray, count: int, key: Any) -> tuple[int, Any]:
    """The most similar of `count` snapshots drawn from a pool, and the key for the next draw."""
    best, least = pool[0], np.inf
    for _ in range(min(count, len(pool))):
        key += _INCREMENT
        j = pool[int(_uniform(key) * len(pool))]
        distance = _distance(likeness, j)
        if distance < least:
            best, least = j, distance
    return best, key


@_compiled
def _in_phase(likeness: Any, cluster: np.ndarray, j: int) -> int:
    """Slide along the record to its closest approach. Jumps in phase would blur any rhythm."""
    least = _distance(likeness, j)
    for way in (1, -1):
        while 0 <= j + way < len(cluster) and cluster[j + way] >= 0:
            distance = _distance(likeness, j + way)
            if not distance < least:
                break
            j, least = j + way, distance
    return j


@_compiled
def _distance(likeness: Any, j: int) -> float:
    """Of a snapshot from the present state, and of its context from that of the one followed."""
    features, feature, smoothed, context, followed = likeness
    total, last = np.float32(0), len(smoothed) - 1
    for shift in context[: len(context) * (followed >= 0)]:
        ours, theirs = min(max(j + shift, 0), last), min(max(followed + shift, 0), last)
        for mode in range(smoothed.shape[1]):
            gap = smoothed[ours, mode] - smoothed[theirs, mode]
            total += gap * gap
    for i in range(len(feature)):
        total += (features[j, i] - feature[i]) * (features[j, i] - feature[i])
    return float(total)


@_compiled
def _offset(past: np.ndarray, states: np.ndarray, j: int, rank: int, offset: np.ndarray) -> float:
    """Of a history from the record's at `j`. Returns its length."""
    for lag in range(len(past) // rank):
        row, first = np.uint64(j - lag), np.uint64(lag * rank)  # unsigned, so never wrapped around
        for mode in range(np.uint64(rank)):
            offset[first + mode] = past[first + mode] - states[row, mode]
    total = 0.0
    for i in range(len(offset)):
        total += offset[i] * offset[i]
    return np.sqrt(total)


@_compiled
def _uniform(bits: Any) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), whose whole state is one counter."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
