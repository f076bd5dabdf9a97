"""A sample of the model's own climate, at the times of the record."""

from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from cnm_dask.data.cycle import Cycle
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.store.run import Run

# Each member repeats the record's trajectories. Together they take about this many steps, which
# trades the time of a fit against the sampling error of what is calibrated on them.
_WANTED_STEPS = 64_000
_LEAST_MEMBERS = 8
_MOST_MEMBERS = 64
# The states that are kept of those. Each costs a product with the modes at every point.
_KEPT_STATES = 24_000
# Each part of a cycle is calibrated on its own share of them.
_KEPT_STATES_WITH_CYCLE = 64_000
# With many modes fewer are kept, since each worker holds them all.
_KEPT_VALUES = 12_000_000


@dataclass(frozen=True)
class FreeRuns:
    """States drawn at random from free runs. Each array has a row for each state."""

    amounts: np.ndarray  # of the mean, of each stored mode and of each term of the cycle
    time: np.ndarray  # on the record's clock
    lead: np.ndarray  # since its run began
    member: np.ndarray

    @classmethod
    def of(cls, run: Run, stream: int) -> Self:
        """Each `stream` is independent of the others, and of the user's simulations."""
        rng = np.random.default_rng([drawn(run.settings["random_state"]), stream])
        seed = int(rng.integers(2**63))
        record = Trajectories.of_pod(run.pod, run.pod["elapsed"].values)
        starts = [times[0] for times in record.split(record.elapsed)]
        steps = sum(record.lengths)
        members = min(max(ceil(_WANTED_STEPS / steps), _LEAST_MEMBERS), _MOST_MEMBERS)
        has_cycle = "cycle_period" in run.pod.attrs
        wanted = _KEPT_STATES_WITH_CYCLE if has_cycle else _KEPT_STATES
        kept_share = min(wanted, _KEPT_VALUES / run.stored_modes) / (members * steps)

        dynamics = run.simulator.dynamics
        identity = np.eye(run.stored_modes)
        pieces = []
        for member in range(members):
            for number, (start, length) in enumerate(zip(starts, record.lengths, strict=True)):
                leads = np.flatnonzero(rng.random(length) < kept_share) * record.step
                if not len(leads):
                    continue
                duration = max(leads[-1], record.step)
                path = dynamics.sample(duration, member * len(starts) + number, seed, time=start)
                states = path.through(identity, leads)
                pieces.append((states, start + leads, leads, np.full(len(leads), member)))

        states, time, lead, member_of_state = map(np.concatenate, zip(*pieces, strict=True))
        columns = [np.ones(len(time)), states]
        if run.cycle:
            columns.append(Cycle.of(run.cycle).at(time))
        return cls(np.column_stack(columns), time, lead, member_of_state)
