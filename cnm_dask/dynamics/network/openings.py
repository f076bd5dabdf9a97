"""Walks that go on from observed labels. NumPy only.

The table knows only mean times, but a forecast knows how long the present visit has lasted. So the
first transition is drawn from the record's visits themselves: those that share the longest history
with the present one, and lasted at least as long. From there the network takes over.
"""

import numpy as np

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import NO_VISIT, Visits, visit_starts

# Observed visits that a spline passes before time 0, so that it sets out with the right slope.
# Each further one has at most half as much say.
_KNOTS_BEHIND = 4


class Forecaster:
    """Holds the record's visits in one row, with their residence times."""

    def __init__(
        self, network: Network, labels: list[np.ndarray], elapsed: list[np.ndarray], step: float
    ) -> None:
        self._network = network
        self._step = step
        clusters = [np.full(network.order, NO_VISIT)]
        residences = [np.full(network.order, np.nan)]
        for sequence, times in zip(labels, elapsed, strict=True):
            starts = visit_starts(sequence)
            # A last visit is cut short. A gap in its place keeps histories within a trajectory.
            clusters.append(np.append(sequence[starts[:-1]], NO_VISIT))
            residences.append(np.append(np.diff(times[starts]), np.nan))
        self._cluster = np.concatenate(clusters)
        self._residence = np.concatenate(residences)
        self._has_successor = np.append(self._cluster[1:] != NO_VISIT, False)

    def walks(
        self,
        labels: np.ndarray,
        elapsed: np.ndarray,
        horizon: float,
        members: int,
        seed: np.random.SeedSequence,
    ) -> tuple[list[Visits], int]:
        """Walks with the last snapshot at time 0, and the length of the history that matched."""
        walker = self._network._walker
        streams = [np.random.default_rng(member_seed) for member_seed in seed.spawn(members)]
        starts = visit_starts(labels)[-max(self._network.order, _KNOTS_BEHIND) :]
        past = labels[starts]
        matches, matched_length = self._matches(past)
        if not matched_length:
            opening = Visits(past[-1:], np.zeros(1))
            return [walker.walk(opening, past, horizon, rng) for rng in streams], 0

        # A visit began at some time in the step before its first snapshot.
        steps_before = np.diff(elapsed, prepend=elapsed[0] - self._step)
        arrivals = elapsed[starts] - elapsed[-1] - steps_before[starts] / 2
        observed_stay = -arrivals[-1]
        lasting = matches[self._residence[matches] > observed_stay]
        if len(lasting):
            matches = lasting
        # The number of places in each matching visit at which the present may lie.
        places = np.ones(len(matches))
        if len(starts) == 1:
            # No arrival was observed, so the snapshots may lie anywhere in a long enough visit.
            places = np.ceil((self._residence[matches] - observed_stay) / self._step).clip(min=1)
        chances = places / places.sum()
        # As in the table, the state is at a centroid halfway between arrival and departure.
        past_times = ((arrivals[:-1] + arrivals[1:]) / 2)[-_KNOTS_BEHIND:]
        past_clusters = past[len(past) - 1 - len(past_times) :]

        walks = []
        for rng in streams:
            pick = rng.choice(len(matches), p=chances)
            visit = matches[pick]
            spent = observed_stay + self._step * rng.integers(places[pick])
            stay = max(self._residence[visit], spent)
            present_time = stay / 2 - spent
            next_time = stay - spent + self._residence[visit + 1] / 2
            opening = Visits(
                np.append(past_clusters, self._cluster[visit + 1]),
                np.append(past_times, [present_time, next_time]),
            )
            if opening.time[0] > 0:
                opening = self._with_approach(opening, visit, spent)
            walks.append(walker.walk(opening, self._history_at(visit + 1), horizon, rng))
        return walks, matched_length

    def _matches(self, past: np.ndarray) -> tuple[np.ndarray, int]:
        """The recorded visits that end the longest suffix of `past`, and that suffix's length."""
        matches = np.flatnonzero((self._cluster == past[-1]) & self._has_successor)
        if not len(matches):
            return matches, 0
        length = 1
        while length < min(len(past), self._network.order):
            longer = matches[self._cluster[matches - length] == past[-1 - length]]
            if len(longer) < self._network.min_count:
                break
            matches = longer
            length += 1
        return matches, length

    def _with_approach(self, opening: Visits, visit: int, spent: float) -> Visits:
        """Add where the state comes from, if that was not observed and it has yet to arrive.

        It comes as it did in the recorded `visit`, or waits at the centroid if that visit opened a
        trajectory. Without this, the flight would be extrapolated back to time 0, or a short one
        would end before its first centroid.
        """
        cluster = self._cluster[visit - 1]
        time = -spent - self._residence[visit - 1] / 2
        if cluster == NO_VISIT:
            cluster = self._cluster[visit]
            time = -spent
        return Visits(np.append(cluster, opening.cluster), np.append(time, opening.time))

    def _history_at(self, visit: int) -> np.ndarray:
        """Up to L visits that end with this one, as far back as its trajectory goes."""
        history = self._cluster[visit + 1 - self._network.order : visit + 1]
        gaps = np.flatnonzero(history == NO_VISIT)
        return history[gaps[-1] + 1 :] if len(gaps) else history
