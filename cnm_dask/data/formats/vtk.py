"""Files of meshes that VTK reads, each of which holds one snapshot or one part of one."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cnm_dask.data.formats.meshes import as_decimal_times, in_helper, mesh_record
from cnm_dask.data.formats.numbering import by_number, times_in_paths
from cnm_dask.data.formats.source import Source, naming
from cnm_dask.data.formats.vtk_parts import index_at, parts_of, series_entries
from cnm_dask.data.formats.vtk_readers import Files, single_numbers
from cnm_dask.data.roles import names
from cnm_dask.errors import InputError

# A legacy file's time is looked for in this much of it. A time further on is found by VTK, slowly.
_HEAD_BYTES = 2000
# Captures the name and the type of a field with one value.
_LEGACY_SCALAR = re.compile(rb"\n(\w+) 1 1 (float|double)\r?\n")
# A time in a file and in its name count as the same to this share, which single precision keeps.
_TIME_TOLERANCE = 1e-6


def open_vtk_files(paths: list[Path]) -> Source:
    """A file for each snapshot, which may be an index of its parts."""
    paths = by_number(paths)
    targets = [index_at(path) for path in paths]
    files = _with_their_parts(targets)
    record = mesh_record([Files((target,)) for target in targets], _times(paths, targets))
    return Source(record, files, f"{paths[0].name} to {paths[-1].name}", per_file=True)


def open_pvd(path: Path) -> Source:
    """ParaView's list of files and times, in XML. Entries of one time are parts of one snapshot."""
    # After a restart a time comes again, and the same part with it. That begins a new snapshot.
    occurrences: Counter[Any] = Counter()
    snapshots: dict[tuple[float, int], list[Path]] = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        time = float(entry.get("timestep", 0))
        part = (entry.get("group"), entry.get("part"), entry.get("name"))
        occurrences[time, part] += 1
        files = snapshots.setdefault((time, occurrences[time, part]), [])
        files.append(path.parent / entry.attrib["file"])
    return _open_listed(path, [(time, files) for (time, _), files in snapshots.items()])


def open_series(path: Path) -> Source:
    """ParaView's list of files and times, in JSON."""
    return _open_listed(path, [(time, [file]) for time, file in series_entries(path)])


def _open_listed(path: Path, steps: Sequence[tuple[float, list[Path]]]) -> Source:
    if not steps:
        raise InputError(f"{path} lists no files. Check that its writer finished.")
    files = _with_their_parts([path])
    snapshots = [Files(tuple(parts)) for _, parts in steps]
    times = [time for time, _ in steps]
    return Source(mesh_record(snapshots, times), files, path.name)


def _with_their_parts(paths: list[Path]) -> tuple[Path, ...]:
    files = []
    for path in paths:
        with naming(path):
            files += parts_of(path)
    return tuple(files)


def _times(paths: list[Path], targets: list[Path]) -> np.ndarray | None:
    """The times that the files `targets` state, or else those in the names of `paths`.

    The first and the last file show whether a quicker way than parsing each gives the same times.
    """
    if len(paths) < 2:
        return None
    first = _parsed_time(targets[0])
    last = None if first is None else _parsed_time(targets[-1])
    if first is None or last is None or first == last:
        return times_in_paths(paths)
    named = times_in_paths(paths, quietly=True)
    if named is not None and np.allclose(named[[0, -1]], [first, last], _TIME_TOLERANCE, atol=0):
        return named

    heads_agree = [_time_in_head(targets[0]), _time_in_head(targets[-1])] == [first, last]
    times: list[float | None] = [first]
    for target in targets[1:-1]:
        time = _time_in_head(target) if heads_agree else None
        times.append(_parsed_time(target) if time is None else time)
    times.append(last)
    if None in times:
        raise InputError(
            f"{paths[times.index(None)]} has no time, unlike {paths[0]}. Leave it out."
        )
    return as_decimal_times(times)


def _parsed_time(path: Path) -> float | None:
    """The time that VTK's reader announces, or else that of a field named like a clock."""
    with naming(path):
        announced, numbers = in_helper(single_numbers, path)
    clocks = (value for name, value in numbers.items() if names.is_clock(name))
    return next(clocks, announced)


def _time_in_head(path: Path) -> float | None:
    """A legacy file gives its time before its mesh, but VTK would parse all of it."""
    with naming(path), open(path, "rb") as file:
        head = file.read(2 * _HEAD_BYTES)  # so that the value after a match is whole
        before_mesh = head[:_HEAD_BYTES].partition(b"\nPOINT")[0]
        for match in _LEGACY_SCALAR.finditer(before_mesh):
            name, type_name = match.groups()
            if not names.is_clock(name.decode()):
                continue
            dtype = ">f4" if type_name == b"float" else ">f8"
            rest = head[match.end() :]
            is_binary = head.splitlines()[2].strip().upper() == b"BINARY"
            if is_binary:
                return float(np.frombuffer(rest, dtype, count=1)[0])
            return float(np.array(float(rest.split()[0]), dtype))  # rounded as VTK would
    return None
