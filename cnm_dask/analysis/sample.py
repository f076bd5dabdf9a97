"""A small sample of a record that is even in time, and laid out as surrogates need it.

An episode is an unbroken stretch of time, such as one winter, or one run of an ensemble whose
members are independent. Members that are alike share an episode. Episodes of the same shape form a
stack, which is an array of the record's rows as (episode, time, member).
"""

from math import ceil

import numpy as np

from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics.trajectories import Trajectories

# The sample's step is as long as the record's steps for this share of the time. A shorter one
# would repeat snapshots, which look like clusters, and a longer one would waste them.
_RESOLVED_SHARE = 0.9
# Trajectories whose lengths or times agree to this share pass for the same season.
_SAME_SEASON = 0.9
# Episodes are cut to the shortest in their stack, which costs each at most the rest of this
# share. A higher one would give smaller stacks, in which there is less to mix.
_LEAST_KEPT_SHARE = 0.75
# Keeps a time that lies exactly on an edge on its later side, in any unit.
_ROUNDING = 1e-6

Episode = list[np.ndarray]  # the rows of each member


def even_sample(record: Trajectories, most_points: int) -> list[np.ndarray]:
    """Stacks that together hold about `most_points` rows, or fewer."""
    duration = record.chronology.duration
    episodes = _episodes(_stretches(record), record.chronology)
    episodes = episodes[:: ceil(len(episodes) / most_points)]

    spacing = float(np.quantile(duration, _RESOLVED_SHARE, weights=duration, method="inverted_cdf"))
    n_times = sum(duration[members[0]].sum() for members in episodes) / spacing
    # Alike members add less than further times do, so they are the first to go.
    n_members = max(1, int(most_points / n_times))
    spacing *= ceil(n_times / most_points)

    tables = []
    for members in episodes:
        columns = [_at_even_times(rows, duration[rows], spacing) for rows in members[:n_members]]
        length = min(map(len, columns))
        tables.append(np.column_stack([column[:length] for column in columns]))
    return _stacks(tables)


def _stretches(record: Trajectories) -> list[np.ndarray]:
    """The rows of each trajectory, joined across the short gaps that missing snapshots leave.

    Such fragments carry on one path, and would look like independent evidence if kept apart.
    Seasons stay apart however short their gaps are. They show by their equal lengths.
    """
    pieces = record.split(np.arange(len(record.elapsed)))
    lengths = np.array([record.chronology.duration[rows].sum() for rows in pieces])
    is_whole = lengths >= _SAME_SEASON * lengths.max()
    if lengths[is_whole].sum() >= lengths.sum() / 2:
        return pieces
    starts = np.array([rows[0] for rows in pieces[1:]])
    gaps = (record.elapsed[starts] - record.elapsed[starts - 1]) / record.step
    is_joined = (gaps > 0) & (gaps < lengths.mean() + 1)
    return np.split(np.arange(len(record.elapsed)), starts[~is_joined])


def _episodes(stretches: list[np.ndarray], chronology: Chronology) -> list[Episode]:
    """In order of time. A stretch that shows only part of another's time is left out."""

    def ticks_of(rows: np.ndarray) -> range:
        start = chronology.position[rows[0]] + _ROUNDING
        stop = start + chronology.duration[rows].sum()
        return range(round(start), max(round(stop), round(start) + 1))

    ticks = [ticks_of(rows) for rows in stretches]
    # For each mean step of the record, the stretch that leads its episode.
    leader_at = np.full(max(span.stop for span in ticks), -1)
    episodes: dict[int, Episode] = {}
    for number in np.argsort([-len(span) for span in ticks], kind="stable"):
        leaders = leader_at[ticks[number].start : ticks[number].stop]
        leader = leaders[len(leaders) // 2]
        if np.mean(leaders < 0) >= _SAME_SEASON:
            leaders[:] = number
            episodes[number] = [stretches[number]]
        elif leader >= 0 and np.sum(leaders == leader) >= _SAME_SEASON * len(ticks[leader]):
            episodes[leader].append(stretches[number])
    return [episodes[number] for number in sorted(episodes, key=lambda n: ticks[n].start)]


def _at_even_times(rows: np.ndarray, duration: np.ndarray, spacing: float) -> np.ndarray:
    """The nearest snapshots. Interpolated states would lie between regimes, where none was seen."""
    ends = np.cumsum(duration)
    count = max(1, int(ends[-1] / spacing + _ROUNDING))
    times = ends[-1] / 2 + spacing * (np.arange(count) - (count - 1) / 2)
    return rows[np.searchsorted(ends, times + _ROUNDING).clip(max=len(rows) - 1)]


def _stacks(tables: list[np.ndarray]) -> list[np.ndarray]:
    """Gather tables of (time, member) that have nearly one shape, and keep their order."""
    stacks = []
    while tables:
        longest, n_members = max(table.shape for table in tables)
        alike = []
        others = []
        for table in tables:
            if table.shape[1] == n_members and len(table) >= _LEAST_KEPT_SHARE * longest:
                alike.append(table)
            else:
                others.append(table)
        length = min(map(len, alike))
        stacks.append(np.array([table[:length] for table in alike]))
        tables = others
    return stacks
