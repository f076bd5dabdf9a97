"""Reading and writing run stores, and the fields exported from them."""

import json
import re
from collections import Counter
from collections.abc import Container
from contextlib import suppress
from math import ceil, prod
from typing import Any

import xarray as xr

from cnm_dask.__about__ import __version__
from cnm_dask.data.formats.zarr_chunks import with_chunk_files
from cnm_dask.errors import InputError
from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.internals import is_in_memory
from cnm_dask.runtime.paths import Location, can_be_listed, files_in, zarr_store
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.scratch import require_disk
from cnm_dask.runtime.spooling import in_chunks, is_spooled
from cnm_dask.store.output import (
    Workspace,
    has_unfinished_work,
    is_being_replaced,
    is_taken,
    workspace,
)
from cnm_dask.store.run import NEWEST_FORMAT, Run, holds_fields
from cnm_dask.store.writing import seal, write_groups

# A smaller variable is copied more quickly whole than through a task graph.
_STREAMED_BYTES = 1_000_000


def read_run(path: Location) -> Run:
    """Open lazily. Small variables are cached once read."""
    attrs = _run_attrs(path)
    try:
        groups = xr.open_groups(
            zarr_store(path, read_only=True, has_all_chunks=True),
            engine="zarr",
            consolidated=True,
            zarr_format=2,
            decode_times=xr.coders.CFDatetimeCoder(time_unit="us"),
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Copy it again, or repeat the run."
        ) from error
    if can_be_listed(path):
        _require_all_chunks(path)
    return Run(attrs).with_groups(
        {name.strip("/"): _unbound(group) for name, group in groups.items() if group.variables}
    )


def require_unchanged(path: Location, run: Run) -> None:
    """Zarr would read another run's chunks, or NaN for deleted ones, without a word."""
    if _root_attrs(path).get("model_id") != run.attrs["model_id"]:
        raise InputError(
            f"{path}, which holds this model, has been moved, deleted or overwritten. "
            "Load the model again."
        )


def existing_run(path: Location) -> Run | None:
    """The run that a new one would replace. Anything else at `path` is never replaced."""
    if not is_taken(path) or is_being_replaced(path):
        return None  # in the second case, taking the workspace mends the output
    if "cnm_dask_format" not in _root_attrs(path):
        raise InputError(
            f"The output {path} exists and is not a run store, so not even `overwrite=True` "
            "replaces it. Choose another output, or remove it yourself."
        )
    attrs = _run_attrs(path)
    try:
        return read_run(path)
    except InputError:
        return Run(attrs)


def exists_error(path: Location, reason: str = "") -> InputError:
    return InputError(
        f"The output {path} exists{reason}. Choose another, or replace it with `overwrite=True`."
    )


def publish_run(work: Workspace, run: Run) -> Run:
    """Write a draft, put it in the place of the output, and give the run as it reads from there."""
    require_disk(work.folder, sum(group.nbytes for group in run.groups.values()))
    groups = {name: _streamed(group) for name, group in run.groups.items()}
    fields = {name: groups.pop(name) for name in list(groups) if holds_fields(name)}
    write_groups(work.draft, fields, "Fields")
    # These come from what the driver holds, which would only be sent out to be written.
    write_groups(work.draft, groups, "Writing", local=True)
    stamp = {"cnm_dask_format": run.store_format, "cnm_dask_version": __version__}
    seal(work.draft, run.attrs | stamp)
    read_run(work.draft)  # what cannot be read back must not replace anything
    work.publish()
    return read_run(work.output)


def require_free_name(
    run: Run, kind: str, name: str, overwrite: bool, taken: Container[str] | None = None
) -> None:
    """By default, the names that are `taken` are those of the run's groups of this kind."""
    if not re.fullmatch(r"\w[\w.+=-]{0,99}", name):
        raise InputError(
            f"{name!r} cannot name a {kind}. Use letters, digits and _ . + = -, "
            "starting with a letter or digit."
        )
    taken = getattr(run, f"{kind}s") if taken is None else taken
    if name in taken and not overwrite:
        raise InputError(
            f"The {kind} {name!r} exists. Choose another `name=`, or add `overwrite=True`."
        )


def add_group(path: Location, run: Run, name: str, dataset: xr.Dataset) -> None:
    """Add or replace one group."""
    with workspace(path) as work:
        require_unchanged(path, run)
        require_disk(work.folder, dataset.nbytes)
        work.draft_from_output(without=name)
        write_groups(work.draft, {name: dataset}, "Writing", local=not holds_fields(name))
        seal(work.draft, {})
        work.publish()


def require_export_target(path: Location, kind: str, overwrite: bool) -> None:
    """Only the same kind of output is replaced: a conversion may be the only copy of a record."""
    if is_being_replaced(path):
        return
    if is_taken(path) and _root_attrs(path).get("cnm_dask_export") != kind:
        raise InputError(
            f"The output {path} exists and is not an earlier {kind}, so not even `overwrite=True` "
            "replaces it. Choose another output, or remove it yourself."
        )
    if is_taken(path) and not overwrite:
        raise exists_error(path)


def export_fields(path: Location, fields: xr.Dataset, kind: str, overwrite: bool) -> None:
    with workspace(path) as work:
        publish_fields(work, fields, kind, overwrite)


def publish_fields(work: Workspace, fields: xr.Dataset, kind: str, overwrite: bool) -> None:
    require_export_target(work.output, kind, overwrite)
    require_disk(work.folder, fields.nbytes)
    require_access([], [work.folder])
    write_groups(work.draft, {"": _streamed(fields)}, "Writing")
    seal(work.draft, {"cnm_dask_export": kind, "cnm_dask_version": __version__})
    work.publish()


def is_from_store(group: xr.Dataset) -> bool:
    """Whether the group was read, and not computed by this process."""
    return any("preferred_chunks" in variable.encoding for variable in group.values())


def _unbound(group: xr.Dataset) -> xr.Dataset:
    """Forget how it is encoded here, which would not suit wherever the user writes it."""
    for variable in group.variables.values():
        chunks = variable.encoding.get("preferred_chunks")
        variable.encoding = {} if chunks is None else {"preferred_chunks": chunks}
        # Reading the chunk files directly is quicker. If xarray has changed, it reads them itself.
        with suppress(AttributeError):
            variable._data = with_chunk_files(variable._data)
    return group


def _streamed(group: xr.Dataset) -> xr.Dataset:
    """Make large variables that are still on disk Dask arrays, to copy them chunk by chunk."""
    group = group.copy()
    for variable in group.variables.values():
        is_on_disk = variable.chunks is None and not is_in_memory(variable)
        if is_on_disk and variable.nbytes > _STREAMED_BYTES:
            variable.data = as_chunked(variable)
        elif variable.ndim == 2 and is_in_memory(variable) and is_spooled(variable.data):
            variable.data = in_chunks(variable.data)
    return group


def _require_all_chunks(path: Location) -> None:
    """Every chunk is written, so a missing one means that a copy of the store was cut short."""
    places = (name.rpartition("/") for name in files_in(path))
    chunks = Counter(folder for folder, _, name in places if name[0] != ".")
    for key, meta in json.loads((path / ".zmetadata").read_bytes())["metadata"].items():
        if not key.endswith(".zarray"):
            continue
        folder = key.rpartition("/")[0]
        axes = zip(meta["shape"], meta["chunks"], strict=True)
        expected = prod(ceil(length / chunk) for length, chunk in axes)
        if chunks[folder] < expected:
            raise InputError(
                f"{path} is incomplete: {folder} has {chunks[folder]} of {expected} "
                "chunks. Copy the store again, or repeat the run."
            )


def _root_attrs(path: Location) -> dict[str, Any]:
    """Of a Zarr store of version 2 or 3. Anything else has none."""
    for name, key in ((".zattrs", None), ("zarr.json", "attributes")):
        try:
            content = json.loads((path / name).read_bytes())
        except InputError:
            raise
        except (OSError, ValueError):
            continue
        return content.get(key, {}) if key else content
    return {}


def _run_attrs(path: Location) -> dict[str, Any]:
    """Raises unless this is a finished run store of a known format."""
    attrs = _root_attrs(path)
    version = attrs.get("cnm_dask_format")
    if version is None and has_unfinished_work(path):
        raise InputError(f"{path} is unfinished. Wait for its run to end, or start that again.")
    if version is None:
        state = "is not a finished run store" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Give the output of `CNM.fit` or `POD.fit`.")
    if version not in range(1, NEWEST_FORMAT + 1):
        raise InputError(
            f"{path} has run format {version}, newer than format {NEWEST_FORMAT}, which "
            f"cnm-dask {__version__} knows. Upgrade cnm-dask."
        )
    return attrs
