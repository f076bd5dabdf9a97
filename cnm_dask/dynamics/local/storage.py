"""A local model as the group `/local`. The catalog is not stored, but rebuilt from `/pod`.

The stored names are a promise, so some differ from those in the code.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.catalog import MOST_SNAPSHOTS, Catalog
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.embedding import DelayEmbedding
from cnm_dask.dynamics.local.fitted import LocalModel, Transitions
from cnm_dask.dynamics.local.neighbourhoods import Neighbourhoods
from cnm_dask.dynamics.trajectories import Trajectories


def model_as_dataset(model: LocalModel) -> xr.Dataset:
    transitions = model.transitions
    arrays: dict[str, Any] = {
        "linear": (("history", "leading_mode"), transitions.matrix),
        "outline": (("part", "compared_mode", "feature"), transitions.embedding.projection),
        "centre": (("fine_cluster", "feature"), transitions.neighbourhoods.centres),
        "nearest": (("snapshot", "place"), transitions.neighbourhoods.nearest),
        "gain": ("mode", model.gain),
    }
    if transitions.slopes.size:
        arrays["directions"] = (("history", "direction"), transitions.directions)
        arrays["correction"] = (("fine_cluster", "direction", "leading_mode"), transitions.slopes)
    attrs = {"block": transitions.embedding.block, "most_snapshots": MOST_SNAPSHOTS}
    return xr.Dataset(asdict(model.design) | arrays, attrs=attrs)


def model_from_dataset(stored: xr.Dataset, pod: xr.Dataset) -> LocalModel:
    modes = stored.sizes["mode"]
    record = Trajectories.of_pod(pod.isel(mode=slice(modes)))
    catalog = Catalog.of_record(record, modes, stored.attrs["most_snapshots"])
    design = Design(**{field.name: stored[field.name].item() for field in fields(Design)})
    embedding = DelayEmbedding(stored.attrs["block"], stored["outline"].values)
    if "correction" in stored:
        directions = stored["directions"].values
        slopes = stored["correction"].values
    else:
        directions = np.zeros((stored.sizes["history"], 0))
        slopes = np.zeros((stored.sizes["fine_cluster"], 0, design.rank))
    transitions = Transitions(
        catalog=catalog,
        design=design,
        matrix=stored["linear"].values,
        directions=directions,
        slopes=slopes,
        embedding=embedding,
        features=embedding.features(catalog),
        neighbourhoods=Neighbourhoods(stored["centre"].values, stored["nearest"].values),
    )
    return LocalModel(transitions, stored["gain"].values)
