"""What a fit has learned, and the one list of the groups that a run store can hold."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.data.restamping import Stamping
from cnm_dask.dynamics.interface import Dynamics, Training
from cnm_dask.dynamics.kinds import KINDS, kind_name
from cnm_dask.dynamics.network.table import Network
from cnm_dask.dynamics.simulation import Simulator
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.store.bounded import within_bounds
from cnm_dask.validation.measures import completed
from cnm_dask.validation.verdict import Check, checks

# Earlier readers would take the POD of a subset for that of the whole source.
_SUBSET_FORMAT = 3


def _group(*, holds_fields: bool = False, store_format: int = 1) -> Any:
    """`store_format` is the oldest whose readers would not misread a store with this group."""
    metadata = {"holds_fields": holds_fields, "format": store_format}
    return field(default_factory=xr.Dataset, metadata=metadata)


def _collection(*, holds_fields: bool = False) -> Any:
    """Any number of groups below one path, each with a name that the user chose."""
    return field(default_factory=dict, metadata={"collection": True, "holds_fields": holds_fields})


@dataclass(eq=False)
class Run:
    """Laid out as in docs/run-format.md. An absent group is empty, and so false."""

    attrs: dict[str, Any]
    pod: xr.Dataset = _group()
    mean: xr.Dataset = _group(holds_fields=True)
    modes: xr.Dataset = _group(holds_fields=True)
    weights: xr.Dataset = _group(holds_fields=True)
    centroids: xr.Dataset = _group(holds_fields=True)
    cycle: xr.Dataset = _group(holds_fields=True, store_format=2)
    bounds: xr.Dataset = _group(holds_fields=True, store_format=3)
    mesh: xr.Dataset = _group()
    inputs: xr.Dataset = _group(store_format=3)
    clusters: xr.Dataset = _group()
    network: xr.Dataset = _group()
    local: xr.Dataset = _group(store_format=2)
    driven: xr.Dataset = _group(store_format=3)
    markov: xr.Dataset = _group(store_format=2)
    validation: xr.Dataset = _group()
    selection: xr.Dataset = _group()
    skill: xr.Dataset = _group()
    control: xr.Dataset = _group()
    tuning: xr.Dataset = _group()
    analysis: xr.Dataset = _group()
    placement: xr.Dataset = _group()
    composites: dict[str, xr.Dataset] = _collection(holds_fields=True)
    assigned: dict[str, xr.Dataset] = _collection()
    simulations: dict[str, xr.Dataset] = _collection()
    forecasts: dict[str, xr.Dataset] = _collection()
    sensors: dict[str, xr.Dataset] = _collection()
    estimates: dict[str, xr.Dataset] = _collection()
    others: dict[str, xr.Dataset] = field(default_factory=dict)  # such as a later release's

    def with_groups(self, groups: dict[str, xr.Dataset]) -> Self:
        """A copy with further groups, given by their paths in the store."""
        copies: dict[str, Any] = {
            name: dict(getattr(self, name)) for name in (*_COLLECTION_NAMES, "others")
        }
        run = replace(self, **copies)
        for path, group in groups.items():
            collection, _, name = path.partition("/")
            if collection in _COLLECTION_NAMES and name:
                getattr(run, collection)[name] = group
            elif path in _GROUP_NAMES:
                setattr(run, path, group)
            else:
                run.others[path] = group
        return run

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """Those that are present, by their paths."""
        groups = {name: getattr(self, name) for name in _GROUP_NAMES if getattr(self, name)}
        for collection in _COLLECTION_NAMES:
            for name, group in getattr(self, collection).items():
                groups[f"{collection}/{name}"] = group
        return groups | self.others

    @property
    def store_format(self) -> int:
        """The oldest format that can hold this run, so that most releases can read it."""
        formats = [_FORMATS[name] for name in _GROUP_NAMES if getattr(self, name)]
        # A group says so itself if this one needs a later format than others of its kind.
        formats += [getattr(self, name).attrs.get("store_format", 1) for name in _GROUP_NAMES]
        if self.attrs.get("settings", {}).get("subset"):
            formats.append(_SUBSET_FORMAT)
        return max(formats)

    @property
    def settings(self) -> dict[str, Any]:
        return self.attrs["settings"]

    @property
    def source(self) -> dict[str, Any]:
        return self.attrs["source"]

    @property
    def stored_modes(self) -> int:
        return self.modes.sizes.get("mode", 0)

    @property
    def time_step(self) -> float:
        return self.pod.attrs["time_step"]

    @property
    def dynamics_name(self) -> str:
        """Also the name of the group in which they are stored."""
        return kind_name(self.settings.get("dynamics", "network"), bool(self.inputs))

    @property
    def dynamics_type(self) -> type[Dynamics]:
        """It tells what the dynamics can do, without loading them."""
        return KINDS[self.dynamics_name]

    @cached_property
    def clock(self) -> Clock:
        return Clock.for_stamps(self.pod["time"].values, self.pod.attrs["time_unit"])

    @property
    def stamping(self) -> Stamping:
        return Stamping.of_run(self.source, self.pod["time"].values)

    @cached_property
    def table(self) -> Network:
        self.require_model()
        return Network.from_dataset(self.network, self.clusters["centroid"].values)

    @property
    def training(self) -> Training:
        return Training(self.pod, self.clusters, self.settings, self.inputs)

    @cached_property
    def simulator(self) -> Simulator:
        self.require_model()
        dynamics = self.dynamics_type.from_dataset(getattr(self, self.dynamics_name), self.training)
        return Simulator(dynamics, self.pod, self.clock, self.attrs["model_id"])

    @cached_property
    def measures(self) -> xr.Dataset:
        """`/validation`, with what an earlier release did not store."""
        return completed(self.validation, self.pod, self.clusters)

    @property
    def checks(self) -> list[Check]:
        """Those of the verdict."""
        energy = self.pod["energy"].values
        total = float(self.pod["total_energy"])
        return checks(
            self.measures,
            is_continuous=self.dynamics_type.is_continuous,
            order=self.network.sizes["lag"],
            rank_share=energy.sum() / total,
            stored_share=energy[: self.stored_modes].sum() / total,
            has_cycle=bool(self.cycle.attrs.get("period")),
            keeps_bounds=bool(self.bounds),
        )

    @property
    def basis(self) -> tuple[xr.Dataset, xr.Dataset | None]:
        """The fields of which a path is made, and the mean if they do not include it."""
        if self.dynamics_type.is_continuous:
            return self.modes, self.mean
        return self.centroids, None

    def fields_of(self, simulation: xr.Dataset) -> xr.Dataset:
        """Lazy fields (member, time, ...), within the bounds of any variable that has some."""
        fields = self.simulator.fields(simulation, *self.basis)
        # The maps suit sums of modes, and not the network that a report shows beside those.
        if not self.bounds or not self.dynamics_type.is_continuous:
            return fields
        return within_bounds(fields, self.bounds, self.cycle, self.clock)

    def direct_transitions(self) -> xr.Dataset:
        """The probability Q and the mean time T from cluster to cluster, over all histories."""
        table = self.table
        size = self.clusters.sizes["cluster"]
        counts = np.zeros((size, size))
        times = np.zeros((size, size))
        pairs = table.destination, table.history[:, -1]
        np.add.at(counts, pairs, table.count)
        np.add.at(times, pairs, table.count * table.transition_time)
        dims = ("to_cluster", "cluster")
        unit = {"time_unit": self.clock.unit}
        variables = {
            "count": (dims, counts.astype(np.int64)),
            "probability": (dims, counts / counts.sum(axis=0).clip(min=1)),
            "transition_time": (dims, times / np.where(counts, counts, np.nan), unit),
        }
        return xr.Dataset(variables, dict.fromkeys(dims, np.arange(size)))

    def named(self, kind: str, name: str) -> xr.Dataset:
        """A stored "simulation" or "forecast"."""
        self.require_model()
        stored = getattr(self, f"{kind}s")
        require_one_of(kind, name, sorted(stored))
        return stored[name]

    def require_model(self) -> None:
        if not self.network:
            raise InputError(
                "This store holds a POD but no network model. Add one with `CNM.fit`, giving the "
                "same source and this store."
            )

    def in_source_layout(self, values: xr.Dataset, time_first: bool = False) -> xr.Dataset:
        """Give time the name, and each field the axis order and precision, of the source."""
        time_dim = self.source["time_dim"]
        for name, layout in self.source["fields"].items():
            dims = ["time" if dim == time_dim else dim for dim in layout["dims"]]
            last_dims = [] if time_first else dims
            array = values[name].transpose(..., *last_dims, missing_dims="ignore")
            values[name] = array.astype("float32") if layout["dtype"] == "float32" else array
        has_time = "time" in values.coords or "time" in values.dims
        return values.rename(time=time_dim) if has_time else values


_METADATA = {entry.name: entry.metadata for entry in fields(Run)}
_FORMATS = {name: about["format"] for name, about in _METADATA.items() if "format" in about}
_GROUP_NAMES = list(_FORMATS)
_COLLECTION_NAMES = [name for name, about in _METADATA.items() if "collection" in about]
_NAMES_WITH_FIELDS = [name for name, about in _METADATA.items() if about.get("holds_fields")]
NEWEST_FORMAT = max(_FORMATS.values())


def holds_fields(path: str) -> bool:
    """Whether the group may be too large for the driver."""
    return path.partition("/")[0] in _NAMES_WITH_FIELDS
