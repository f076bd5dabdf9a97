"""How much of a supposedly held-out record the model was fitted to.

Equal values prove little: a periodic or coarsely quantised record repeats its states, and another
member of an ensemble shows the same days with other digits. So stretches of the new record slide
along the fitted one, and a stretch counts as fitted if one place matches it much better than the
rest of the record does. How much better depends on what else speaks for that place:

- If the place has the stretch's own times, it was singled out beforehand, and a small lead will do.
- Otherwise it is the best of thousands, as a bare array has no times. It must then be a copy to
  rounding, or be close while no other place comes near.

Snapshots without the record's times lose a cycle or trend at the wrong phase. So a stretch is also
compared as it would be had it lost the cycle of the place that it matches best.

Stretches miss short runs that come in another order. Those are sought snapshot by snapshot, which
proves something only in a record whose own snapshots do not recur.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.dynamics.trajectories import Trajectories

# The share is known to one part in so many. The cost grows with this and with the next two.
_STRETCHES = 20
_COMPARED_ROWS = 32
COMPARED_MODES = 10
# Shorter stretches match by chance. They are cut twice as long where the record allows.
_LEAST_ROWS = 8
# The distance of a match over that of the runner-up, at the same times. Nearer to 1, members that
# share little would count as copies; lower, noise on a copy would hide it.
_SAME_TIME_RATIO = 0.85
# With fewer stretches than this, the best of many members often has that lead by chance. A clear
# lead is then needed, which trades noisy copies that are found against false warnings.
_LEAST_VOTES = 3
_CLEAR_RATIO = 0.4
# The same for a copy at any time. A noiseless cycle returns that closely to its own path with about
# this probability, and a smaller ratio would miss copies in single precision.
_COPY_RATIO = 2e-3
# The same for a near copy at any time, of a stretch whose runner-up is at least so many RMS
# fluctuations away. Unrelated stretches are 1.4 apart, and the returns of an attractor are nearer.
_NEAR_COPY_RATIO = 0.25
_UNIQUE_DISTANCE = 0.8
# Such a stretch must also move: this is the least sum of its squared steps, in the same unit. A
# short smooth arc is little more than one state, which a short record may well pass just once.
_LEAST_ACTIVITY = 3.0
# A quantised stretch can equal one place by chance, and differ from the next in a few rows. So the
# runner-up of a copy is measured without so many of its worst rows.
_CHANCE_ROWS = 3
# In RMS fluctuations. Below the first, distances are rounding in double precision; below the
# second, in single precision.
_ROUNDING = 1e-7
_EQUAL = 1e-4
# Runs of so many snapshots are sought. Longer ones recur less often, but a stride breaks them.
_RUN_LENGTHS = (1, 2, 3)
# The share of a record's runs that recur in it estimates how many unseen ones match by chance. Up
# to this share, chance stays well below what is warned of.
_MOST_RECURRING = 0.01
# So many runs give a share to about 1 %, and more would take longer.
_SOUGHT_RUNS = 2000
# Fewer copies than this may be chance, or a boundary that the two records share.
_LEAST_COPIES = 3


@dataclass(frozen=True)
class _Probe:
    """Some new states, and how many rows of the fitted record each should lie after the first."""

    states: np.ndarray
    lags: np.ndarray


class _FittedRecord:
    """Its leading coefficients, in units of their RMS fluctuation, for probes to slide along."""

    def __init__(self, fitted: Trajectories) -> None:
        states = fitted.states[:, :COMPARED_MODES]
        self.amplitude = float(np.sqrt(states.var(axis=0).sum())) or 1.0
        self.states = states / self.amplitude
        self._squares = (self.states**2).sum(axis=1)
        self.trajectories = fitted
        self._elapsed = fitted.elapsed
        self._step = fitted.step

    def match_at_time(self, probe: _Probe, row: int) -> tuple[float, float]:
        """The distance from the nearest member at the time of `row`, and from the runner-up."""
        distances = self._distances(probe)
        offsets = np.abs(self._elapsed[: len(distances)] - self._elapsed[row])
        places = np.flatnonzero(offsets <= self._step / 2)
        place = places[distances[places].argmin()]
        return distances[place], self._runner_up(probe, distances, place, spared_rows=0)

    def has_copy(self, probe: _Probe) -> bool:
        distances = self._distances(probe)
        place = int(distances.argmin())
        runner_up = self._runner_up(probe, distances, place, _CHANCE_ROWS)
        activity = (np.diff(probe.states, axis=0) ** 2).sum()
        is_unique = runner_up > _UNIQUE_DISTANCE and activity > _LEAST_ACTIVITY
        ratio = _NEAR_COPY_RATIO if is_unique else _COPY_RATIO
        return bool(distances[place] < ratio * runner_up)

    def best_place(self, probe: _Probe) -> int:
        return int(self._distances(probe).argmin())

    def _distances(self, probe: _Probe) -> np.ndarray:
        """The RMS distance of the probe from the record, for each row at which it may begin."""
        n_places = len(self.states) - probe.lags[-1]
        squares = np.zeros(n_places)
        for state, lag in zip(probe.states, probe.lags, strict=True):
            rows = slice(lag, lag + n_places)
            squares += self._squares[rows] - 2 * (self.states[rows] @ state) + state @ state
        return np.sqrt((squares / len(probe.lags)).clip(min=_ROUNDING**2))

    def _runner_up(
        self, probe: _Probe, distances: np.ndarray, place: int, spared_rows: int
    ) -> float:
        """The least distance at other times than those of `place`, in any member."""
        offsets = np.abs(self._elapsed[: len(distances)] - self._elapsed[place])
        others = np.flatnonzero(offsets > probe.lags[-1] * self._step / 2)
        if not len(others):
            return 1.0  # the distance of a typical state from the mean
        other = others[distances[others].argmin()]
        squares = ((self.states[other + probe.lags] - probe.states) ** 2).sum(axis=1)
        return float(np.sqrt(np.sort(squares)[: len(squares) - spared_rows].mean()))


def fitted_share(
    fitted: Trajectories,
    new: Trajectories,
    times_are_known: bool,
    removed_cycle: Callable[[np.ndarray], np.ndarray] | None = None,
) -> float:
    """The share of the `new` snapshots that are in the `fitted` record, or nearly so.

    The states of both are the same leading coefficients, and their times are on one clock. Unless
    `times_are_known`, the new ones only count from the start of their source. `removed_cycle`
    gives what the compared coefficients lost at some times, as (time, mode).
    """
    record = _FittedRecord(fitted)
    states = new.states[:, :COMPARED_MODES] / record.amplitude
    step_ratio = new.step / fitted.step
    stretches = _stretches(len(states), len(fitted.states), step_ratio)
    # The whole fitted record, given again, has its times even if they only count.
    times_are_known = times_are_known or len(states) == len(fitted.states)
    shares = _shares_at_same_times(record, replace(new, states=states), stretches, times_are_known)

    fitted_as_read = _as_read(fitted, removed_cycle, record.amplitude)
    new_as_read = _as_read(new, removed_cycle, record.amplitude)
    for number in np.flatnonzero(shares == 0):
        rows = stretches[number]
        probes = _probes_by_rows(states[rows], step_ratio, len(fitted.states))
        shares[number] = any(map(record.has_copy, probes))
        if removed_cycle is not None and not shares[number]:
            probes = _probes_by_rows(new_as_read.states[rows], step_ratio, len(fitted.states))
            shares[number] = any(map(record.has_copy, _in_phase(probes, fitted_as_read, record)))
    in_stretches = float(np.average(shares, weights=[len(rows) for rows in stretches]))
    return max(in_stretches, _share_in_runs(fitted_as_read, new_as_read))


def _as_read(
    record: Trajectories, removed_cycle: Callable[[np.ndarray], np.ndarray] | None, unit: float
) -> Trajectories:
    """With the compared coefficients as they were before they lost any cycle."""
    states = record.states[:, :COMPARED_MODES]
    if removed_cycle is not None:
        states = states + removed_cycle(record.elapsed)
    return replace(record, states=states / unit)


def _in_phase(
    probes: Iterator[_Probe], fitted_as_read: Trajectories, anomalies: _FittedRecord
) -> Iterator[_Probe]:
    """Probes that still hold the cycle, each less that of the place which it matches best."""
    with_cycle = _FittedRecord(fitted_as_read)
    for probe in probes:
        place = with_cycle.best_place(replace(probe, states=probe.states / with_cycle.amplitude))
        rows = place + probe.lags
        cycle = fitted_as_read.states[rows] - anomalies.states[rows]
        yield replace(probe, states=probe.states - cycle)


def _share_in_runs(fitted: Trajectories, new: Trajectories) -> float:
    """The share of the new record's short runs that are copies of exactly one fitted run."""
    from scipy.spatial import KDTree

    # A copy is nearer than `_EQUAL`, so a runner-up beyond this distance need not be found.
    reach = _EQUAL / _COPY_RATIO
    for length in _RUN_LENGTHS:
        fitted_runs = _runs(fitted, length)
        new_runs = _spread_sample(_runs(new, length))
        if not (len(fitted_runs) and len(new_runs)):
            break
        distinct_runs, counts = np.unique(fitted_runs, axis=0, return_counts=True)
        tree = KDTree(distinct_runs)
        # Each fitted run is its own nearest, so the second nearest tells whether it recurs.
        to_others, _ = tree.query(_spread_sample(distinct_runs), [2], distance_upper_bound=reach)
        is_recurring = (_spread_sample(counts) > 1) | (to_others[:, 0] < _EQUAL)
        if np.average(is_recurring, weights=_spread_sample(counts)) > _MOST_RECURRING:
            continue
        distances, _ = tree.query(new_runs, 2, distance_upper_bound=reach)
        is_copy = distances[:, 0] < _COPY_RATIO * distances[:, 1].clip(max=reach)
        return float(is_copy.mean()) if is_copy.sum() >= _LEAST_COPIES else 0.0
    return 0.0


def _runs(record: Trajectories, length: int) -> np.ndarray:
    """A row for every `length` consecutive snapshots of a trajectory, with their states in it."""
    firsts = np.arange(len(record.states) - length + 1)
    firsts = firsts[record.trajectory[firsts] == record.trajectory[firsts + length - 1]]
    return np.hstack([record.states[firsts + lag] for lag in range(length)])


def _spread_sample(runs: np.ndarray) -> np.ndarray:
    count = min(len(runs), _SOUGHT_RUNS)
    return runs[np.linspace(0, len(runs) - 1, count).round().astype(int)]


def _shares_at_same_times(
    record: _FittedRecord, new: Trajectories, stretches: list[np.ndarray], times_are_known: bool
) -> np.ndarray:
    """The share of each stretch that the fitted record holds at the stretch's own times."""
    shares = np.zeros(len(stretches))
    distances = np.zeros(len(stretches))
    runners_up = np.zeros(len(stretches))
    trajectory = np.full(len(stretches), -1)
    for number, rows in enumerate(stretches):
        pairing = _paired_by_time(record.trajectories, new, rows)
        if pairing is None:
            continue
        new_rows, fitted_rows, shares[number] = pairing
        probe = _Probe(new.states[new_rows], fitted_rows - fitted_rows[0])
        distances[number], runners_up[number] = record.match_at_time(probe, fitted_rows[0])
        trajectory[number] = new.trajectory[new_rows[0]]

    is_paired = trajectory >= 0
    leads = distances < _SAME_TIME_RATIO * runners_up
    leads_clearly = distances < _CLEAR_RATIO * runners_up
    for number in np.unique(trajectory[is_paired]):
        paired = trajectory == number
        # One stretch may lead by chance, so most of a trajectory's must. If it has too few, most
        # of the whole record's must as well, or else the lead must be clear.
        is_alike = _is_majority(leads[paired])
        if paired.sum() < _LEAST_VOTES:
            is_confirmed = is_paired.sum() >= _LEAST_VOTES and _is_majority(leads[is_paired])
            is_alike = is_alike and (is_confirmed or leads_clearly[paired].all())
        # No place stands out in a record that repeats itself exactly. Only the times can tell.
        is_equal = times_are_known and distances[paired].max() < _EQUAL
        if not (is_alike or is_equal):
            shares[paired] = 0.0
    return shares


def _is_majority(votes: np.ndarray) -> bool:
    return bool(votes.mean() > 0.5)


def _stretches(n_new: int, n_fitted: int, step_ratio: float) -> list[np.ndarray]:
    """Runs of new rows, each short enough to have several places in the fitted record."""
    rows_per_fitted_row = max(1, round(1 / step_ratio))
    shortest = 2 * _LEAST_ROWS * rows_per_fitted_row
    longest = max(_LEAST_ROWS, n_fitted // 4) * rows_per_fitted_row
    count = max(1, min(_STRETCHES, n_new // shortest), n_new // longest)
    return np.array_split(np.arange(n_new), count)


def _paired_by_time(
    fitted: Trajectories, new: Trajectories, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Some of these new rows, the rows of one fitted trajectory at their times, and their share.

    None if too few have a partner. Of several trajectories in `rows`, the longest stands for all.
    """
    rows = rows[new.trajectory[rows] == np.bincount(new.trajectory[rows]).argmax()]
    times = new.elapsed[rows]
    slack = fitted.step / 2
    is_within = (fitted.elapsed >= times[0] - slack) & (fitted.elapsed <= times[-1] + slack)
    if not is_within.any():
        return None
    longest = np.bincount(fitted.trajectory[is_within]).argmax()
    candidates = np.flatnonzero(is_within & (fitted.trajectory == longest))
    candidate_times = fitted.elapsed[candidates]

    # Two snapshots are partners if each is the other's nearest, whichever record is the finer.
    nearest_fitted = _nearest(candidate_times, times)
    is_paired = _nearest(times, candidate_times)[nearest_fitted] == np.arange(len(rows))
    paired = np.flatnonzero(is_paired)
    if len(paired) < _LEAST_ROWS:
        return None
    is_covered = (times >= candidate_times[0] - slack) & (times <= candidate_times[-1] + slack)
    paired = paired[_compared_rows(len(paired))]
    return rows[paired], candidates[nearest_fitted[paired]], float(is_covered.mean())


def _compared_rows(count: int) -> np.ndarray:
    """Those of a stretch of `count` rows that stand for it, evenly spread."""
    return np.linspace(0, count - 1, min(count, _COMPARED_ROWS)).round().astype(int)


def _nearest(ascending: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `times`, the index of the nearest in `ascending`."""
    return ((ascending[:-1] + ascending[1:]) / 2).searchsorted(times)


def _probes_by_rows(states: np.ndarray, step_ratio: float, n_fitted: int) -> Iterator[_Probe]:
    """A stretch row for row, and as it would lie if one record had been read with a stride."""
    layouts = [(np.arange(len(states)), 1)]
    if round(step_ratio) > 1:
        layouts.append((np.arange(len(states)), round(step_ratio)))
    stride = round(1 / step_ratio)
    if 1 < stride <= len(states) // _LEAST_ROWS:
        layouts += [(np.arange(first, len(states), stride), 1) for first in range(stride)]
    for rows, fitted_rows_per_row in layouts:
        compared = _compared_rows(len(rows))
        lags = compared * fitted_rows_per_row
        if len(compared) >= _LEAST_ROWS and lags[-1] < n_fitted:
            yield _Probe(states[rows[compared]], lags)
