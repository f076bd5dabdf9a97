"""Score all predictors on a schedule of forecasts, and lay the result out as `/skill`."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.interface import Dynamics, Training
from cnm_dask.runtime.progress import report_progress
from cnm_dask.validation.skill import predictors
from cnm_dask.validation.skill.held_out import Event, HeldOut
from cnm_dask.validation.skill.intervals import (
    CONFIDENCE,
    Measure,
    differences,
    splits_of_forecasts,
)
from cnm_dask.validation.skill.schedule import Schedule
from cnm_dask.validation.skill.scores import (
    Scores,
    climatology_scores,
    event_share,
    persistence_scores,
    scores_of,
)

log = logging.getLogger(__name__)

PREDICTORS = ("model", "persistence", "climatology", "markov", "linear", "analog")
# A smaller error is rounding, and the spread over it would mean nothing.
_LEAST_ERROR = 1e-6


def forecast_skill(
    training: Training,
    dynamics: Dynamics,
    held: HeldOut,
    schedule: Schedule,
    event: Event,
    members: int,
    seed: int,
) -> xr.Dataset:
    """`CNM.skill` describes the result."""
    scores = _score_all(training, dynamics, held, schedule, event, members, seed)
    measures = _measures(scores, held, schedule, float(training.pod["total_energy"]))
    error = measures["error"].mean()
    spread = measures.pop("spread").mean()
    ratio = np.divide(spread, error, np.full_like(error, np.nan), where=error > _LEAST_ERROR)
    # A few members show less than the whole spread, and their mean has an error of its own.
    ratio[0] *= np.sqrt((members + 1) / max(1, members - 1))

    dims = ("predictor", "lead")
    variables: dict[str, Any] = {
        "error": (dims, error),
        "spread": ("lead", spread[0]),
        "spread_over_error": (dims, ratio),
        "crps": (dims, measures["crps"].mean(), {"component": event.component}),
        "brier_score": (dims, measures["brier_score"].mean(), event.attrs),
        "event_share": event_share(held, schedule, event),
    }
    splits = splits_of_forecasts(schedule, measures["error"])
    for name, measure in measures.items():
        variables |= _difference_variables(name, *differences(measure, splits, seed))
    coords = {
        "predictor": list(PREDICTORS),
        "rival": list(PREDICTORS[1:]),
        "lead": schedule.leads,
        "bound": ["lower", "upper"],
    }
    attrs = {
        "forecasts": len(schedule.origins),
        "members": members,
        "random_state": seed,
        "blocks": int(splits[0].max()) + 1,
        "confidence": CONFIDENCE,
    }
    return xr.Dataset(variables, coords, attrs)


def _score_all(
    training: Training,
    dynamics: Dynamics,
    held: HeldOut,
    schedule: Schedule,
    event: Event,
    members: int,
    seed: int,
) -> list[Scores]:
    """In the order of `PREDICTORS`, with NaN for a rival that is left out."""
    model = predictors.model_predictions(dynamics, held, schedule, event, members, seed)
    markov = predictors.markov_predictions(training, held, schedule, event)
    energy = float(training.pod["total_energy"])
    scores = {
        "model": scores_of(model, held.model_fields, held, schedule, event),
        "markov": scores_of(markov, held.model_fields, held, schedule, event),
    }
    tuned = predictors.tuned_predictions(training, held, schedule, event, members, seed)
    if not tuned:
        log.warning(
            "The linear and the analog rival are left out: they need stored modes (`n_modes=`), "
            "and a fitted record well longer than the horizon."
        )
    for name, predictions in tuned.items():
        scores[name] = scores_of(predictions, held.modes, held, schedule, event)
    report_progress("Forecasts", 1.0)
    scores["persistence"] = persistence_scores(held, schedule, event)
    scores["climatology"] = climatology_scores(held, schedule, event, energy)
    return [scores.get(name) or Scores.filled_with(np.nan, schedule) for name in PREDICTORS]


def _measures(
    scores: list[Scores], held: HeldOut, schedule: Schedule, energy: float
) -> dict[str, Measure]:
    """The scores of all predictors at the leads, by their names in the result."""

    def at_leads(name: str) -> np.ndarray:
        return np.array([schedule.at_leads(getattr(of_one, name)) for of_one in scores])

    def over_energy(name: str) -> np.ndarray:
        squares = [schedule.at_leads(getattr(of_one, name), is_square=True) for of_one in scores]
        return np.array(squares) / energy

    of_state = schedule.weights_at_leads(held.coverage)
    of_signal = schedule.weights_at_leads(~np.isnan(held.true_signal))
    error_from_sampling = over_energy("squared_error_from_sampling")
    nothing = np.zeros(())
    return {
        "error": Measure(over_energy("squared_error"), error_from_sampling, of_state, True),
        "spread": Measure(over_energy("variance"), nothing, of_state, True),
        "crps": Measure(at_leads("crps"), nothing, of_signal),
        "brier_score": Measure(at_leads("brier"), at_leads("brier_from_sampling"), of_signal),
    }


def _difference_variables(
    name: str, difference: np.ndarray, interval: np.ndarray
) -> dict[str, Any]:
    """The last lead of both arrays is the mean over the leads."""
    return {
        f"{name}_difference": (("rival", "lead"), difference[:, :-1]),
        f"{name}_difference_interval": (("rival", "lead", "bound"), interval[:, :-1]),
        f"mean_{name}_difference": ("rival", difference[:, -1]),
        f"mean_{name}_difference_interval": (("rival", "bound"), interval[:, -1]),
    }
