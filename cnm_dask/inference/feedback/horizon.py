"""The horizon that does best in a rehearsal."""

import numpy as np

from cnm_dask.inference.feedback.planner import Planner
from cnm_dask.inference.feedback.rehearsal import Rehearsal

_SHORTEST_HORIZON = 2
_LONGEST_HORIZON = 512
# A horizon's steps times the work of each, which keeps a decision to a few milliseconds. Whatever
# its size, a step has an overhead. Slopes that are the same in all decisions save most of the work.
_MOST_WORK = 1_500_000
_STEP_OVERHEAD = 5_000
_LINEAR_SAVING = 8
# The share of the cost that a horizon must save to replace another. On a nonlinear model the runs
# differ more by chance, and a plan that outlasts the time scale easily loses its way.
_LINEAR_GAIN = 0.01
_NONLINEAR_GAIN = 0.05
_LONG_NONLINEAR_GAIN = 0.25
# In runs so short, a worse linear law can do better by about this share.
_LUCK = 0.3
# The search on a nonlinear model begins near this share of the time scale, or half a period. A
# shorter horizon that does as well in a few runs may yet fail from other starts.
_FIRST_SHARE = 0.25


def best_planner(rehearsal: Rehearsal) -> Planner:
    """Horizons double up to the plant's time scale, and beyond it while that pays."""
    if not rehearsal.actuators.is_steered.any():
        return rehearsal.planner(_SHORTEST_HORIZON)
    belief = rehearsal.belief
    work = _MOST_WORK * (_LINEAR_SAVING if belief.is_linear else 1)
    longest = min(_LONGEST_HORIZON, work / (belief.step_work + _STEP_OVERHEAD))
    search = _linear_search if belief.is_linear else _nonlinear_search
    return search(rehearsal, longest)


def _linear_search(rehearsal: Rehearsal, longest: float) -> Planner:
    best = previous = rehearsal.planner(_SHORTEST_HORIZON)
    least = previous_score = rehearsal.score(best)
    while 2 * previous.steps <= longest:
        planner = rehearsal.planner(2 * previous.steps)
        score = rehearsal.score(planner)
        is_long = planner.steps >= rehearsal.dynamics.time_scale
        if score < least - _LINEAR_GAIN * abs(least):
            best = planner
            least = score
        elif is_long and abs(score - previous_score) <= _LINEAR_GAIN * abs(score):
            # The law tends to the best one as the horizon grows. A shorter one that did a little
            # better was lucky.
            return previous if score < least + _LUCK * abs(least) else best
        previous = planner
        previous_score = score
    return best


def _nonlinear_search(rehearsal: Rehearsal, longest: float) -> Planner:
    """If no longer horizon than the first one pays, they halve while that does."""
    time_scale = rehearsal.dynamics.time_scale
    first = 2 ** round(np.log2(max(_SHORTEST_HORIZON, _FIRST_SHARE * min(time_scale, longest))))
    best = rehearsal.planner(first)
    least = rehearsal.score(best)

    def pays(steps: int) -> bool:
        nonlocal best, least
        gain = _LONG_NONLINEAR_GAIN if steps > time_scale else _NONLINEAR_GAIN
        to_beat = least - gain * abs(least)
        planner = rehearsal.planner(steps)
        score = rehearsal.score(planner, to_beat)
        if score < to_beat:
            best = planner
            least = score
        return best is planner

    steps = 2 * first
    while steps <= longest and (pays(steps) or steps <= time_scale):
        steps *= 2
    while _SHORTEST_HORIZON < best.steps <= first and pays(best.steps // 2):
        pass
    return best
