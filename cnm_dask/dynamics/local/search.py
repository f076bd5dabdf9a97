"""Choosing a design by validation within the record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.climate import Climate, calibrated, roughly_calibrated
from cnm_dask.dynamics.local.fitted import Design, Fitted, Fitter
from cnm_dask.dynamics.local.trials import FOLDS, Trials, relative_error
from cnm_dask.runtime.schedulers import side_by_side

Ladders = Mapping[str, Sequence[float]]

_RANKS = (8, 12, 18, 27, 40, 60, 90, 128)
_MEMORIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_RIDGES = (
    1e-14,
    1e-12,
    1e-10,
    1e-8,
    1e-7,
    1e-6,
    1e-5,
    1e-4,
    3e-4,
    1e-3,
    3e-3,
    1e-2,
    3e-2,
    0.1,
    1.0,
)
_MOST_REGRESSORS = 400
_DESIGNS = 26  # that are tried with clusters
_FINALISTS, _MEMBERS = 3, 3
_ORIGINS = 480
_FAULT_COST = 0.1  # of the forecast error
_WORTHWHILE = 0.99  # clusters must lower the cost to this share


def linear_design(trials: Trials) -> Design:
    """The rank, memory and ridge with which the regression alone forecasts best."""
    total, modes = trials.library.states.shape
    ranks = sorted({min(rank, modes) for rank in _RANKS})
    memories = [memory for memory in _MEMORIES if memory <= trials.longest_past]
    error = cache(trials.linear_error)

    @cache
    def best_ridge(design: Design) -> Design:
        coarse = min((replace(design, ridge=ridge) for ridge in (1e-12, 1e-6, 1e-3)), key=error)
        return _descend(coarse, {"ridge": _RIDGES}, lambda own, _: error(own), 1)[0]

    def cost(design: Design, _: float) -> float:
        is_small = design.rank * design.memory <= min(_MOST_REGRESSORS, max(8, total // 2))
        return error(best_ridge(design)) if is_small or design == plainest else np.inf

    plainest = Design(ranks[0], 1, 0.0)
    starts = [Design(ranks[:4][-1], memory, 0.0) for memory in memories[1::2]]
    start = min([plainest, *starts], key=lambda design: cost(design, np.inf))
    return best_ridge(_descend(start, {"rank": ranks, "memory": memories}, cost, 0.999)[0])


def best_model(library: Catalog, seed: int, progress: Callable[[float], None]) -> Fitted:
    """The designs that did best on held-out parts are fitted to the whole record. Longer runs of
    those then decide.
    """
    trials = Trials(library)
    finalists = _finalists(trials, seed, progress)
    leading = library.leading(next(iter(finalists)).rank)
    fit, climate = Fitter(leading, seed), Climate(leading, trials.horizon)

    def cost(design: Design) -> float:
        steps = _run_length(climate.length, design, 3)
        model = fit(design)
        if climate.chance(steps // 2) < 0.03:
            model = calibrated(model, steps // 2, 2, seed)
        else:
            model = roughly_calibrated(model, steps // 2, climate.chance(steps // 2), seed)
        faults = climate.faults(model, steps, seed + 1)
        return _cost(finalists[design], faults) * (_WORTHWHILE if design.clusters == 1 else 1)

    costs = side_by_side(cost, finalists) if len(finalists) > 1 else [0.0]
    design = list(finalists)[np.argmin(costs)]
    few, many = (_run_length(climate.length, design, x, library.states.shape[1]) for x in (3, 10))
    steps = int(np.clip((climate.chance(1) / 0.01) ** 2, few, many))
    return calibrated(Fitter(library, seed)(design), steps, 4, seed)


def _finalists(trials: Trials, seed: int, progress: Callable[[float], None]) -> dict[Design, float]:
    """Try clusters on top of the best regression. They stay only if they forecast better, or if
    a long run needs them to look like the record. Gives the best designs' forecast errors.
    """
    linear, horizon = linear_design(trials), trials.horizon
    library = trials.library.leading(linear.rank)
    total = len(library.states)
    folds = range(FOLDS - int(np.clip(40_000 // total, 1, FOLDS)), FOLDS)
    fitters = [Fitter(library.where(trials.fold != fold), seed) for fold in folds]
    climate = Climate(fitters[0].library, horizon)
    affordable = 1e8 / horizon / (1000 + linear.rank**2 * linear.memory)
    origins = int(min(np.clip(affordable, _ORIGINS / 2, _ORIGINS), total / 2)) // len(folds)
    errors: dict[Design, float] = {}
    costs: dict[Design, float] = {}

    def error_of(models: list[Fitted], members: int, own_seed: int) -> float:
        pairs = zip(models, folds, strict=True)
        parts = [trials.squares(model, fold, origins, members, own_seed) for model, fold in pairs]
        return relative_error(np.sum(parts, axis=0))

    def cost(design: Design, to_beat: float) -> float:
        is_idle = design.context and design.candidates == 1  # with no choice, context has no say
        if design in errors or is_idle or len(errors) >= _DESIGNS:
            return costs.get(design, np.inf)
        models = [fit(design) for fit in fitters]
        errors[design] = error_of(models, _MEMBERS, seed)
        progress(len(errors) / (_DESIGNS + 5))
        if errors[design] < to_beat:  # faults only add to it
            steps = _run_length(climate.length, design, 1)
            faults = climate.faults(
                roughly_calibrated(models[0], steps // 2, climate.chance(steps // 2), seed),
                steps,
                seed + 1,
            )
            costs[design] = _cost(errors[design], faults)
        return costs.get(design, np.inf)

    ladders, size = _ladders(trials, linear, climate.length), climate.length

    def near(**wanted: float) -> Design:
        rungs = {
            name: min(ladders[name], key=lambda rung: abs(np.log(max(rung, 1e-99) / value)))
            for name, value in wanted.items()
        }
        return replace(linear, **rungs)  # type: ignore[arg-type]

    alike = {"clusters": size / 100, "candidates": 16, "whitening": 0.5}
    starts = [
        near(clusters=size / 100, local_ridge=100),  # a noisy record
        near(memory=1, clusters=size / 32, local_ridge=1e-3, candidates=16),  # a whole smooth state
        near(**alike, window=horizon / 4, relaxation=horizon, follow=horizon / 8),  # a cycle
        near(**alike, window=horizon / 2, follow=horizon / 4),  # a partly observed system
    ]
    plain = cost(linear, np.inf)
    start = min(starts, key=lambda own: cost(own, min(1.02 * plain, 1.05 * min(costs.values()))))
    if start not in costs or _descend(start, ladders, cost, 0.995)[1] > _WORTHWHILE * plain:
        return {linear: errors[linear]}
    # The best of many noisy scores is flattered, so the finalists are scored afresh.
    best = sorted(costs, key=costs.__getitem__)[:_FINALISTS]
    best += [linear] * (plain < 1.15 * costs[best[0]])
    members = int(np.clip(affordable / _ORIGINS, _MEMBERS, 24))
    return {
        own: error_of([fit(own) for fit in fitters], members, seed + 1)
        for own in dict.fromkeys(best)
    }


def _cost(error: float, faults: Mapping[str, float]) -> float:
    return error + _FAULT_COST * max(error, 0.05) * sum(faults.values())


def _run_length(length: int, design: Design, effort: int, modes: int = 0) -> int:
    """Enough steps for statistics, and fewer where a step costs much."""
    comparisons = (
        design.clusters + design.window + design.candidates * (40 if design.context else 4)
    )
    search = 8 * comparisons / design.follow
    work = 600 + design.rank**2 * design.memory + search + 10 * modes
    return max(length, int(effort * min(200_000_000 / work, 12 * length)))


def _ladders(trials: Trials, linear: Design, length: int) -> Ladders:
    longest, horizon = trials.longest_past, trials.horizon
    windows = {
        min(longest, max(1, round(horizon * x))) for x in (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 2)
    }
    return {
        "context": (
            0,
            *(x * horizon for x in (2, 4) if 8 * x * horizon < trials.library.usual_length),
        ),
        "relaxation": (horizon / 2, horizon, 3 * horizon, np.inf),
        "local_ridge": (1e-5, 1e-3, 0.1, 3, 30, 100, 300, np.inf),
        "window": sorted(windows),
        "clusters": [2**power for power in range(1, 11) if power == 1 or 2**power <= length / 16],
        "candidates": (1, 4, 16, 64),
        "follow": sorted({max(1.0, horizon * x) for x in (0, 1 / 8, 1 / 4, 1 / 2, 1)}),
        "memory": [memory for memory in _MEMORIES if memory <= linear.memory],
        "whitening": (0.0, 0.5, 1.0),
    }


def _descend(
    design: Design, ladders: Ladders, cost: Callable[[Design, float], float], enough: float
) -> tuple[Design, float]:
    """Move one setting at a time along its ladder, while that cuts the cost to `enough` of itself.

    `cost` gets the cost to beat, and may give up on a design that cannot.
    """
    least, before = cost(design, np.inf), None
    while design != before:
        before = design
        for name, rungs in ladders.items():
            start = list(rungs).index(getattr(design, name))
            for way in (rungs[start + 1 :], rungs[:start][::-1]):
                for value in way:
                    other = replace(design, **{name: value})  # type: ignore[arg-type]
                    if not (found := cost(other, enough * least)) < enough * least:
                        break
                    design, least = other, found
                if getattr(design, name) != rungs[start]:
                    break
    return design, least
