"""What a fit has computed, in the form in which a `Run` holds it."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
import xxhash

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import READING, listing_digest
from cnm_dask.data.timeline import Timeline
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.store.run import Run

# Fields on the driver are handier, but more than this might crowd it.
_LOADED_BYTES = 200_000_000


def describe_source(sources: Sequence[Any], snapshots: Snapshots) -> dict[str, Any]:
    """The attribute `source`, as far as it is known before any value is read."""
    return {
        "names": [source.name for source in sources if source.name],
        "per_file": sources[0].per_file,
        "listing": listing_digest(sources),
        "reading": READING,
        "snapshots": snapshots.count,
        "time_dim": snapshots.time_dim,
        "ensemble_dim": snapshots.ensemble_dim,
        "is_stamped": snapshots.timeline.is_stamped,
        "fields": {
            field.name: {
                "source_name": field.source_name,
                "dims": list(field.parts[0].dims),
                "shape": list(field.shape),
                "dtype": field.dtype.name,
            }
            for field in snapshots.fields
        },
    }


def model_id(run: Run, settings: dict[str, Any], content: str) -> str:
    """A hash of the values, the settings and the labels. It ties a simulation to its model."""
    identity = repr((content, settings, run.time_step)).encode()
    labels = np.asarray(run.clusters.get("label"), float)
    return xxhash.xxh3_64_hexdigest(identity + labels.tobytes())


def pod_group(decomposition: Decomposition, timeline: Timeline) -> xr.Dataset:
    energy = decomposition.energy
    return xr.Dataset(
        {
            "coefficients": (("time", "mode"), decomposition.coefficients),
            "elapsed": ("time", timeline.elapsed),
            "energy": ("mode", energy),
            "total_energy": decomposition.total_energy,
            "residual": decomposition.residual,
        },
        coords=timeline.coords() | {"mode": np.arange(len(energy))},
        attrs={
            "time_step": timeline.step,
            "time_unit": timeline.clock.unit,
            "variances": decomposition.variances,
        },
    )


def held_in_memory(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Without a store, small fields come to the driver and large ones stay on the workers."""
    scheduler = collection_scheduler()
    if sum(group.nbytes for group in groups.values()) <= _LOADED_BYTES:
        return dask.compute(groups, scheduler=scheduler)[0]
    persisted = dask.persist(*groups.values(), scheduler=scheduler)
    # Staged files must outlast the tasks that read them.
    dask.compute([group.count() for group in persisted], scheduler=scheduler)
    return dict(zip(groups, persisted, strict=True))
