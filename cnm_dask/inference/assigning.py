"""Another dataset in the model's clusters, beside the record: the group `/assigned/NAME`.

Any snapshot has a nearest centroid, however unlike the record it is. So the labels come with
measures of whether they mean anything: how much of the dataset the modes hold, how far it lies from
the centroids, and how many labels are owed to the difference between its mean and the record's.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.analysis.bootstrap import LEVEL
from cnm_dask.analysis.cluster_statistics import occupancy
from cnm_dask.analysis.record import LabelledRecord, leading_modes, without_copies
from cnm_dask.data.calendars import calendar_of
from cnm_dask.data.notices import each_once
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.inference import projecting
from cnm_dask.inference.basis import ROUNDING
from cnm_dask.inference.new_times import has_other_step, in_model_time
from cnm_dask.inference.projecting import MOST_REMOTENESS, Projection
from cnm_dask.pod.dropouts import interpolation_notice
from cnm_dask.runtime.paths import Location
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# A mean that decides more of the labels than this distorts the shares more than most models do.
_MOST_RELABELLED = 0.2
# A short dataset has another mean by chance. A bias counts from so many standard errors on.
_BIAS_ERRORS = 3
# Within this share of the record's amplitude from a centroid, a snapshot is near it, however tight
# the record's own clusters are.
_NEAR = 0.5
# With less than this share of the record's amplitude, or of its part in the modes, a dataset is
# unlike it.
_LEAST_LIKENESS = 0.5


@each_once()
def assign(
    run: Run,
    snapshots: Snapshots,
    modes: Callable[[int], xr.Dataset],
    n_modes: int,
    own_cycle: bool,
    scratch: Location | None,
) -> xr.Dataset:
    """`modes(n)` gives the leading n modes, up to `n_modes`. `CNM.assign` describes the result."""
    timeline = snapshots.timeline
    times = in_model_time(run, snapshots, np.zeros(snapshots.count))
    projection, coefficients, with_centroids = _projected(run, snapshots, modes, n_modes, scratch)
    dataset = xr.Dataset(
        {
            "coefficients": (("time", "mode"), coefficients),
            "label": ("time", projection.labels),
            "elapsed": ("time", times.elapsed),
        },
        timeline.coords() | {"mode": np.arange(n_modes)},
        {"time_step": times.step, "time_unit": run.clock.unit},
    )
    # Without modes, the products with the centroids show which members are alike.
    states = leading_modes(dataset) if n_modes else replace(times, states=with_centroids)
    labelled, _ = without_copies(states, projection.labels)
    record, _ = without_copies(leading_modes(run.pod), run.clusters["label"].values)

    seed = drawn(run.settings["random_state"])
    n_clusters = run.clusters.sizes["cluster"]
    variables = occupancy(labelled, n_clusters, seed, "dataset")
    variables |= _of_record(occupancy(record, n_clusters, seed, "record"))
    variables |= _likeness(run, projection, coefficients) | _bias(run, projection, with_centroids)
    coords = {"cluster": np.arange(n_clusters), "bound": ["lower", "upper"]}
    dataset = dataset.assign(variables).assign_coords(coords)
    for name, variable in dataset.variables.items():
        if "residence_time" in str(name):
            variable.attrs["time_unit"] = run.clock.unit

    doubts = _doubts_of_times(run, timeline.stamps, times.step) + _doubts(dataset, labelled, record)
    for doubt in doubts:
        log.warning("%s", doubt)
    attrs = {"own_cycle": int(own_cycle), "level": LEVEL, "warnings": " ".join(doubts)}
    return dataset.assign_attrs(attrs)


def _projected(
    run: Run,
    snapshots: Snapshots,
    modes: Callable[[int], xr.Dataset],
    n_modes: int,
    scratch: Location | None,
) -> tuple[Projection, np.ndarray, np.ndarray]:
    """The labels that `predict` gives, the coefficients, and the products with the centroids."""
    centroids = run.clusters["centroid"].values
    if run.stored_modes >= centroids.shape[1]:
        projection = projecting.project_on_stored_modes(run, snapshots, scratch)
        return projection, projection.products, projection.products @ centroids.T
    projection = projecting.project(run, modes, snapshots, scratch)
    coefficients = projection.products[:, :0]
    if n_modes:
        with interpolation_notice(None):  # the projection has warned of any gaps
            coefficients = projecting.coefficients_of(run, snapshots, modes(n_modes), scratch)
    return projection, coefficients, projection.products


def _of_record(variables: dict[str, Any]) -> dict[str, Any]:
    return {f"record_{name}": variable for name, variable in variables.items()}


def _likeness(run: Run, projection: Projection, coefficients: np.ndarray) -> dict[str, Any]:
    """Sizes are root mean squares, over that of the record's fluctuation."""
    total_energy = float(run.pod["total_energy"])
    energy = run.pod["energy"].values
    mean_square = projection.squared_norms.mean()
    in_modes = np.einsum("ij,ij->", coefficients, coefficients) / len(coefficients)
    # What the centroids do not hold of the record lies between them and its snapshots.
    shares = np.bincount(run.clusters["label"].values) / run.pod.sizes["time"]
    in_centroids = shares @ np.diag(projection.centroid_gram)
    return {
        "explained_variance": in_modes / mean_square if mean_square else np.nan,
        "record_explained_variance": energy[: coefficients.shape[1]].sum() / total_energy,
        "amplitude": np.sqrt(mean_square / total_energy),
        "distance": np.sqrt(projection.misfits.mean() / total_energy),
        "record_distance": np.sqrt(max(0.0, 1 - in_centroids / total_energy)),
    }


def _bias(run: Run, projection: Projection, with_centroids: np.ndarray) -> dict[str, Any]:
    """Only the part of the mean that lies in the span of the centroids can change a label."""
    gram = projection.centroid_gram
    mean = with_centroids.mean(axis=0)
    squared_bias = mean @ np.linalg.pinv(gram, ROUNDING, hermitian=True) @ mean
    unbiased, _ = projecting.nearest_centroids(
        with_centroids - mean, projection.squared_norms, gram
    )
    return {
        "bias": np.sqrt(max(0.0, squared_bias) / float(run.pod["total_energy"])),
        "relabelled_share": np.mean(unbiased != projection.labels),
    }


def _doubts_of_times(run: Run, stamps: np.ndarray, step: float) -> list[str]:
    """Sentences on why the dataset's statistics may not compare with the record's."""
    doubts = []
    if run.settings.get("months") is not None and calendar_of(stamps) is None:
        doubts.append(
            "The dataset has no dates, so all of it is used, and not only the model's months. "
            "Give it dates and no `dt=`, or select those months."
        )
    if has_other_step(run, step):
        doubts.append(
            f"The dataset's snapshots are {step:.4g} apart, and the record's {run.time_step:.4g}. "
            "A shorter step shows more brief visits, so the residence times do not compare. Sample "
            "both alike (`stride=`)."
        )
    return doubts


def _doubts(dataset: xr.Dataset, labelled: LabelledRecord, record: LabelledRecord) -> list[str]:
    """Sentences on why the labels may say nothing of the dataset's regimes."""
    value = {name: float(variable) for name, variable in dataset.items() if not variable.ndim}
    doubts = []
    memory = max(1.0, record.memory * record.step / labelled.step)
    chance_bias = np.sqrt(2 * memory / labelled.chronology.span)
    if value["relabelled_share"] > _MOST_RELABELLED and value["bias"] > _BIAS_ERRORS * chance_bias:
        doubts.append(
            f"The dataset's mean differs from the record's by {value['bias']:.2g} of the record's "
            f"amplitude, which decides {value['relabelled_share']:.0%} of the labels. To compare "
            "the variability alone, remove its own mean with `own_cycle=True`."
        )
    if value["distance"] > max(_NEAR, MOST_REMOTENESS * value["record_distance"]):
        doubts.append(
            f"The dataset lies {value['distance']:.2g} of the record's amplitude from its nearest "
            f"centroids, and the record {value['record_distance']:.2g}, so its labels say little. "
            "Check its variable, unit and mean."
        )
    elif value["amplitude"] < _LEAST_LIKENESS:
        doubts.append(
            f"The dataset has only {value['amplitude']:.2g} of the record's amplitude, so its "
            "labels say little. Check its unit, and that it is no mean over members or time."
        )
    elif value["explained_variance"] < _LEAST_LIKENESS * value["record_explained_variance"]:
        doubts.append(
            f"The modes hold only {value['explained_variance']:.0%} of the dataset's variance, and "
            f"{value['record_explained_variance']:.0%} of the record's, so its labels say little."
        )
    return doubts
