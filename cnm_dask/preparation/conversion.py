"""Any source, rewritten as Zarr in the layout that the POD reads fastest."""

import logging
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import xarray as xr
from dask.task_spec import Alias

from cnm_dask.data.anomalies import only
from cnm_dask.data.input_sources import open_records
from cnm_dask.data.prepare import Excerpt, prepare_records
from cnm_dask.data.snapshots import Field
from cnm_dask.data.timeline import Timeline
from cnm_dask.docstrings import documented
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import EmptySnapshotsError, mend
from cnm_dask.pod.plan import make_plan
from cnm_dask.pod.spatial import planned_coords
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.paths import PathLike, locate
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.schedulers import memory_per_task
from cnm_dask.runtime.scratch import Scratch, on_one_disk, require_disk
from cnm_dask.settings import DataSettings
from cnm_dask.store.output import require_apart, workspace
from cnm_dask.store.resuming import resumable
from cnm_dask.store.run_io import publish_fields, require_export_target

log = logging.getLogger(__name__)


@documented
def convert(
    data: Any,
    store: PathLike,
    *,
    variables: str | Sequence[str] | None = None,
    time_dim: str | int | None = None,
    ensemble_dim: str | None = None,
    dt: float | None = None,
    start: Any = None,
    stop: Any = None,
    stride: int = 1,
    subset: Any = None,
    missing: str = "refuse",
    inputs: Any = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write any source as a Zarr store, in the layout that is fastest to fit.

    This pays off for a record that is slow to read and will be fitted more than once, such as one
    with a text file for each snapshot. The values are not weighted or scaled, which is left to the
    fit, but cell volumes and a mesh are kept for it. With `missing='refuse'`, gaps are copied as
    they are. Any `inputs` become variables with a row for each snapshot, which the fit names again.

    Parameters
    ----------
    {data}
    store : path or URL
        The Zarr store to write.
    {variables, time_dim, ensemble_dim, dt, start, stop, stride, subset, missing, inputs}
    {overwrite, scratch, storage_options}

    Examples
    --------
    >>> import xarray as xr, cnm_dask as cnm
    >>> cnm.convert(cnm.systems.lorenz(500), "lorenz.zarr", variables=["x", "z"], stride=5)
    >>> converted = xr.open_zarr("lorenz.zarr")
    >>> sorted(converted), converted.sizes["time"]
    (['x', 'z'], 100)
    """
    settings = DataSettings(
        variables=variables,
        time_dim=time_dim,
        ensemble_dim=ensemble_dim,
        dt=dt,
        start=start,
        stop=stop,
        stride=stride,
        subset=subset,
        missing=missing,
        inputs=inputs,
    )
    Conversion(data, settings, store, overwrite, scratch, storage_options).run()


class Conversion:
    """Creating it makes every check that needs neither the data nor a cluster; `run` works."""

    def __init__(
        self,
        data: Any,
        settings: DataSettings,
        store: PathLike,
        overwrite: bool,
        scratch: PathLike | None,
        storage_options: dict[str, Any] | None,
    ) -> None:
        settings._check()
        self.missing = settings.missing
        self.overwrite = overwrite
        self.store = locate(store, storage_options)
        self.scratch = None if scratch is None else locate(scratch, storage_options)
        records, input_names = open_records(data, settings, storage_options)
        self.files = [path for sources in records for source in sources for path in source.files]
        require_apart(self.store, self.files)
        require_export_target(self.store, "conversion", overwrite)
        self.snapshots = prepare_records(records, Excerpt.of(settings, input_names))
        require_disk(self.store, self.snapshots.nbytes)

    def run(self) -> None:
        log.info("%s", self.snapshots.describe())
        try:
            self._write()
        except EmptySnapshotsError as error:
            self.snapshots = only(self.snapshots, error.kept)
            self._write()

    def _write(self) -> None:
        snapshots = self.snapshots
        plan = make_plan(snapshots, memory_per_task())
        # A copy in scratch must leave room for the output, if they share a disk.
        reserved = snapshots.nbytes if on_one_disk(self.scratch or self.store, self.store) else 0
        with (
            workspace(self.store) as work,
            resumable(work, identity=None, scratch=self.scratch, source_bytes=0) as (_, staging),
            closing(Blocks(snapshots, plan, Scratch(staging, reserved))) as blocks,
        ):
            require_access(self.files, [work.folder, staging])
            mend(blocks, self.missing, can_restart=True)
            publish_fields(work, self._dataset(blocks), "conversion", self.overwrite)

    def _dataset(self, blocks: Blocks) -> xr.Dataset:
        """The lazy dataset to write."""
        fields = {
            field.name: _lazy_field(blocks, number, field)
            for number, field in enumerate(self.snapshots.fields)
        }
        inputs = _input_variables(self.snapshots.inputs)
        dataset = xr.Dataset(fields | inputs, _time_coords(self.snapshots.timeline))
        constants = self.snapshots.constants
        return dataset.assign(
            {name: constants[name] for name in constants if name not in dataset.variables}
        )


def _lazy_field(blocks: Blocks, number: int, field: Field) -> xr.DataArray:
    """The field with this number, with a chunk for each block that the POD would read."""
    graph = Graph()
    name = graph.key("converted")[0]
    for block in blocks.of_field(graph, number):
        values = graph.hold("read", block.values)
        key: Any = (name, *block.index)
        graph.tasks[key] = Alias(key, values.key)
    array = graph.as_array(name, blocks.plan.fields[number].blocks.chunks, field.dtype)
    coords = planned_coords(field, array)
    return xr.DataArray(array, coords, ("time", *field.dims), attrs=field.attrs)


def _input_variables(rows: xr.DataArray | None) -> dict[str, Any]:
    """The columns of the inputs, as the variables from which they came."""
    if rows is None:
        return {}
    variables: dict[str, Any] = {}
    for name in dict.fromkeys(rows["variable"].values.tolist()):
        columns = rows[:, rows["variable"].values == name]
        labels = columns["label"].values
        dim = f"{name}_value"
        if any(labels):
            variables[dim] = (dim, labels)
        is_plain = len(labels) == 1 and not any(labels)
        variables[name] = (
            ("time", columns.values[:, 0]) if is_plain else (("time", dim), columns.values)
        )
    return variables


def _time_coords(timeline: Timeline) -> dict[str, xr.Variable]:
    """The coordinates along time, without those that say no more than their absence would."""
    coords = timeline.coords()
    if timeline.trajectory[-1] == 0:
        del coords["trajectory"]
    if not timeline.is_stamped and timeline.step == 1:
        del coords["time"]
    return coords
