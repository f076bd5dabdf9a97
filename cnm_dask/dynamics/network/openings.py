"""Walks that go on from observed labels. NumPy only."""

import numpy as np

from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.network.visits import Visits, visit_starts

_KNOTS_BEHIND = 4


class Forecaster:
    """The table knows only mean times. So the first transition is drawn from the record's own
    visits: those that share the longest history with the present one, and lasted at least as long
    as it already has. From there the network takes over.
    """

    def __init__(
        self, network: Network, labels: list[np.ndarray], elapsed: list[np.ndarray], step: float
    ) -> None:
        self._network, self._step = network, step
        clusters, residences = [], []
        for own, times in zip(labels, elapsed, strict=True):
            starts = visit_starts(own)
            # A last visit is cut short, and -1 keeps histories from spanning two trajectories.
            clusters.append(np.append(own[starts[:-1]], -1))
            residences.append(np.append(np.diff(times[starts]), np.nan))
        self._cluster = np.concatenate([np.full(network.order, -1), *clusters])
        self._residence = np.concatenate([np.full(network.order, np.nan), *residences])
        self._has_successor = np.append(self._cluster[1:] >= 0, False)

    def walks(
        self,
        labels: np.ndarray,
        elapsed: np.ndarray,
        horizon: float,
        members: int,
        seed: np.random.SeedSequence,
    ) -> tuple[list[Visits], int]:
        """Walks with the last snapshot at time 0, and the length of the history that matched."""
        starts = visit_starts(labels)[-max(self._network.order, _KNOTS_BEHIND) :]
        # A visit began at some time in the step before its first snapshot.
        past, entered = labels[starts], elapsed[starts] - elapsed[-1] - self._step / 2
        matches, length = self._matches(past)
        streams = [np.random.default_rng(own) for own in seed.spawn(members)]
        if not length:
            now = Visits(past[-1:], np.zeros(1))
            return [self._network._walker.walk(now, past, horizon, rng) for rng in streams], 0
        seen = -entered[-1]
        lasting = matches[self._residence[matches] > seen]
        matches = lasting if len(lasting) else matches
        places = np.ones(len(matches))
        if len(starts) == 1:
            # No arrival was observed, so the snapshots may lie anywhere in a long enough visit.
            places = np.ceil((self._residence[matches] - seen) / self._step).clip(min=1)
        chances = places / places.sum()
        # As in the table, the state is at a centroid halfway between arrival and departure.
        centres = ((entered[:-1] + entered[1:]) / 2)[-_KNOTS_BEHIND:]
        behind, walks = past[len(past) - 1 - len(centres) :], []
        for rng in streams:
            pick = rng.choice(len(matches), p=chances)
            visit, spent = matches[pick], seen + self._step * rng.integers(places[pick])
            stay, following = max(self._residence[visit], spent), self._residence[visit + 1]
            times = np.append(centres, [stay / 2 - spent, stay - spent + following / 2])
            opening = Visits(np.append(behind, self._cluster[visit + 1]), times)
            history = self._cluster[visit + 2 - self._network.order : visit + 2]
            history = history[np.flatnonzero(np.append(-1, history) < 0)[-1] :]
            walks.append(self._network._walker.walk(opening, history, horizon, rng))
        return walks, length

    def _matches(self, past: np.ndarray) -> tuple[np.ndarray, int]:
        matches = np.flatnonzero((self._cluster == past[-1]) & self._has_successor)
        length = int(len(matches) > 0)
        while 0 < length < min(len(past), self._network.order):
            longer = matches[self._cluster[matches - length] == past[-1 - length]]
            if len(longer) < self._network.min_count:
                break
            matches, length = longer, length + 1
        return matches, length
