"""What a fit has learned: the groups of a run store, as plain xarray datasets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from cnm_dask.base.clock import Clock
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.network import Network

FIELD_GROUPS = ("mean", "modes", "centroids", "weights")


@dataclass(frozen=True, eq=False)
class Run:
    """`attrs` and `groups` are laid out as in docs/run-format.md. Fields may be lazy."""

    attrs: dict[str, Any]
    groups: dict[str, xr.Dataset]

    @property
    def has_model(self) -> bool:
        return "network" in self.groups

    @property
    def stored_modes(self) -> int:
        return self.groups["modes"].sizes["mode"] if "modes" in self.groups else 0

    @property
    def time_step(self) -> float:
        return self.groups["pod"].attrs["time_step"]

    @cached_property
    def clock(self) -> Clock:
        pod = self.groups["pod"]
        return Clock.for_stamps(pod["time"].values, pod.attrs["time_unit"])

    @cached_property
    def network(self) -> Network:
        self.require_model()
        centroids = self.groups["clusters"]["centroid"].values
        return Network.from_dataset(self.groups["network"], centroids)

    def names(self, kind: str) -> list[str]:
        """Of the stored simulations, or of the forecasts."""
        prefix = f"{kind}s/"
        return sorted(name.removeprefix(prefix) for name in self.groups if name.startswith(prefix))

    def named(self, kind: str, name: str) -> xr.Dataset:
        self.require_model()
        require_one_of(kind, name, self.names(kind))
        return self.groups[f"{kind}s/{name}"]

    def require_model(self) -> None:
        if not self.has_model:
            raise InputError(
                "This store holds a POD but no network model. Add one with `cnm-dask run` "
                "(CNM.fit in Python), giving the same source and this store."
            )

    def in_source_layout(self, fields: xr.Dataset, time_first: bool = False) -> xr.Dataset:
        """Give time the name, and each field the axis order and precision, of the source."""
        source = self.attrs["source"]
        for name, layout in source["fields"].items():
            dims = ["time" if dim == source["time_dim"] else dim for dim in layout["dims"]]
            field = fields[name].transpose(
                ..., *([] if time_first else dims), missing_dims="ignore"
            )
            fields[name] = field.astype("float32") if layout["dtype"] == "float32" else field
        has_time = "time" in fields.coords or "time" in fields.dims
        return fields.rename(time=source["time_dim"]) if has_time else fields
