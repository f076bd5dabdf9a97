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
from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.neighbourhoods import Neighbourhoods
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.transitions import Transitions
from cnm_dask.dynamics.trajectories import Trajectories

# Earlier releases would run a model without its seasons, or rebuild another catalog for it.
_FORMAT_3 = 3


def model_as_dataset(model: LocalModel, record: Trajectories) -> xr.Dataset:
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
    attrs: dict[str, Any] = {"block": transitions.embedding.block, "most_snapshots": MOST_SNAPSHOTS}
    if record.chronology.has_alike_members:
        attrs |= {"catalog": "by time", "store_format": _FORMAT_3}
    if seasons := model.seasons:
        arrays["seasonal_mean"] = (("phase", "mode"), seasons.mean)
        arrays["seasonal_amplitude"] = (("phase", "mode"), seasons.amplitude)
        arrays["seasonal_state_slope"] = (("phase", "mode"), seasons.state_slope)
        arrays["seasonal_expected_slope"] = (("phase", "mode"), seasons.expected_slope)
        attrs |= {"period": seasons.period, "steps_per_cycle": seasons.steps_per_cycle}
        attrs["store_format"] = _FORMAT_3
    return xr.Dataset(asdict(model.design) | arrays, attrs=attrs)


def stored_catalog(stored: xr.Dataset, pod: xr.Dataset) -> Catalog:
    """The one from which the stored model learned."""
    modes = stored.sizes["mode"]
    record = Trajectories.of_pod(pod.isel(mode=slice(modes)))
    return Catalog.of_record(
        record, modes, stored.attrs["most_snapshots"], "catalog" in stored.attrs
    )


def model_from_dataset(stored: xr.Dataset, catalog: Catalog) -> LocalModel:
    seasons = None
    if "seasonal_amplitude" in stored:
        seasons = Seasons(
            period=stored.attrs["period"],
            steps_per_cycle=stored.attrs["steps_per_cycle"],
            mean=stored["seasonal_mean"].values,
            amplitude=stored["seasonal_amplitude"].values,
            state_slope=stored["seasonal_state_slope"].values,
            expected_slope=stored["seasonal_expected_slope"].values,
        )
        catalog = seasons.standardised_catalog(catalog)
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
        seasons=seasons,
    )
    return LocalModel(transitions, stored["gain"].values)
