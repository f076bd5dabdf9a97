"""A model with inputs as the group `/driven`. The stored names are a promise."""

from dataclasses import asdict, fields
from typing import Any

import xarray as xr

from cnm_dask.data.cycle import Cycle
from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenModel
from cnm_dask.dynamics.driven.learning import Findings
from cnm_dask.dynamics.driven.members import Plant
from cnm_dask.dynamics.driven.noise import Noise
from cnm_dask.dynamics.driven.scaling import InputScaling


def as_dataset(plant: Plant, findings: Findings) -> xr.Dataset:
    model = plant.model
    arrays: dict[str, Any] = {
        "matrix": (("regressor", "leading_mode"), model.matrix),
        "fallback": (("history", "leading_mode"), model.fallback),
        "projection": (("history", "score"), model.clusters.projection),
        "radius": model.clusters.radius,
        "cluster_exponent": (("score_or_one", "soft_cluster"), model.clusters.exponents),
        "residual": (("step", "mode"), model.noise.residuals),
        "region_exponent": (("score_or_one", "region"), model.noise.exponents),
        "region_noise": (("region", "mode"), model.noise.size),
        "follow": model.follow,
        "persistence": ("mode", model.persistence),
        "extreme": (("bound", "mode"), model.extremes),
        "input_offset": (("term", "input"), plant.scaling.amplitudes),
        "input_factor": ("input", plant.scaling.factor),
    }
    variables = asdict(model.design) | arrays | as_measures(findings)
    return xr.Dataset(variables, attrs=plant.scaling.cycle.attrs)


def as_measures(findings: Findings) -> dict[str, Any]:
    return {
        "explained_by_inputs": findings.explained_by_inputs,
        "input_gain": ("input", findings.input_gain),
        "input_acts": ("input", findings.input_acts),
        "input_is_tested": ("input", findings.input_is_tested),
        "held_out_conditions": findings.held_out_conditions,
    }


def from_dataset(stored: xr.Dataset, step: float) -> tuple[Plant, Findings]:
    values = {name: variable.values for name, variable in stored.items()}
    model = DrivenModel(
        design=Design(**{field.name: values[field.name].item() for field in fields(Design)}),
        clusters=SoftClusters(
            values["projection"], float(values["radius"]), values["cluster_exponent"]
        ),
        matrix=values["matrix"],
        fallback=values["fallback"],
        noise=Noise(values["residual"], values["region_exponent"], values["region_noise"]),
        follow=float(values["follow"]),
        persistence=values["persistence"],
        extremes=values["extreme"],
    )
    scaling = InputScaling(Cycle.of(stored), values["input_offset"], values["input_factor"])
    findings = Findings(
        explained_by_inputs=float(values["explained_by_inputs"]),
        input_gain=values["input_gain"],
        input_acts=values["input_acts"],
        input_is_tested=values["input_is_tested"],
        held_out_conditions=int(values["held_out_conditions"]),
    )
    return Plant(model, scaling, step), findings
