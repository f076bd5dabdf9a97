"""What a fit has computed, in the form in which a `Run` holds it."""

import os
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
import xxhash

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.sources import READING, listing_digest
from cnm_dask.data.timeline import STAMP_KIND, Timeline
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.store.run import Run

# Fields on the driver are handier, but more than this might crowd it.
_LOADED_BYTES = 200_000_000


def describe_source(sources: Sequence[Any], snapshots: Snapshots) -> dict[str, Any]:
    """The attribute `source`, as far as it is known before any value is read."""
    of_state = [source for source in sources if not source.only_inputs]
    stamp_kind = snapshots.timeline.stamp_kind
    return {
        "names": [source.name for source in of_state if source.name],
        "per_file": of_state[0].per_file,
        "listing": listing_digest(of_state),
        "reading": READING,
        "snapshots": snapshots.count,
        "time_dim": snapshots.time_dim,
        "ensemble_dim": snapshots.ensemble_dim,
        "is_stamped": snapshots.timeline.is_stamped,
        **({STAMP_KIND: stamp_kind} if stamp_kind else {}),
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


def timeline_digest(timeline: Timeline) -> str:
    """A hash of each snapshot's time and trajectory."""
    return xxhash.xxh3_64_hexdigest(timeline.elapsed.tobytes() + timeline.trajectory.tobytes())


def local_paths(data: Any) -> list[str]:
    """Where the source can be found again. None is kept of URLs, which may hold secrets."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, str | os.PathLike) and "://" not in str(item) for item in items):
        return []
    return [os.path.abspath(os.path.expanduser(item)) for item in items]


def model_id(run: Run, settings: dict[str, Any], content: str) -> str:
    """A hash of the values, settings, labels and inputs. It ties a simulation to its model."""
    identity = repr((content, settings, run.time_step)).encode()
    labels = np.asarray(run.clusters.get("label"), float)
    inputs = run.inputs["value"].values.tobytes() if run.inputs else b""
    return xxhash.xxh3_64_hexdigest(identity + labels.tobytes() + inputs)


def inputs_group(rows: xr.DataArray, timeline: Timeline) -> xr.Dataset:
    """`variables` has the source's variable for each input."""
    return xr.Dataset(
        {"value": (("time", "input"), rows.values)},
        coords=timeline.coords() | {"input": rows["input"].values},
        attrs={
            "variables": rows["variable"].values.tolist(),
            "sampling_step": rows.attrs["sampling_step"],
        },
    )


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
