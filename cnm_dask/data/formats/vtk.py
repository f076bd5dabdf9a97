"""Files of meshes that VTK reads, each of which holds one snapshot or one part of one."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cnm_dask.data.formats.meshes import as_one_grid, checked_vtk, exact, mesh_record, time_steps
from cnm_dask.data.formats.numbering import by_number, times_in_paths
from cnm_dask.data.formats.source import Source, naming
from cnm_dask.data.formats.vtk_parts import index_at, parts_of, series_entries
from cnm_dask.data.roles import names
from cnm_dask.errors import InputError

_HEAD_BYTES = 2000
_LEGACY_SCALAR = re.compile(rb"\n(\w+) 1 1 (float|double)\r?\n")


@dataclass(frozen=True)
class _Files:
    """The parts of one snapshot."""

    paths: tuple[Path, ...]

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))

    def grid(self, pyvista: Any) -> Any:
        return as_one_grid(pyvista.MultiBlock([_reader(pyvista, p).read() for p in self.paths]))


def open_vtk_files(paths: list[Path]) -> Source:
    paths = by_number(paths)
    indexes = [index_at(path) for path in paths]
    files = _parts(indexes)
    record = mesh_record([_Files((path,)) for path in indexes], _times(paths, indexes))
    return Source(record, files, f"{paths[0].name} to {paths[-1].name}", per_file=True)


def open_collection(path: Path) -> Source:
    """A .pvd file. Entries of one time are the parts of one snapshot."""
    entries = [
        (float(node.get("timestep", 0)), tuple(map(node.get, ("group", "part", "name"))), node)
        for node in ElementTree.parse(path).iter("DataSet")
    ]
    # After a restart a time comes again, and the same part with it.
    seen, steps = Counter[Any](), dict[Any, list[Path]]()
    for time, part, node in entries:
        seen[time, part] += 1
        steps.setdefault((time, seen[time, part]), []).append(path.parent / node.attrib["file"])
    return _listed(path, [(time, files) for (time, _), files in steps.items()])


def open_series(path: Path) -> Source:
    """ParaView's list of files and times, in JSON."""
    return _listed(path, [(time, [file]) for time, file in series_entries(path)])


def _listed(path: Path, steps: Sequence[tuple[float, list[Path]]]) -> Source:
    if not steps:
        raise InputError(f"{path} lists no files. Check that its writer finished.")
    files = _parts([path])
    record = mesh_record([_Files(tuple(own)) for _, own in steps], [time for time, _ in steps])
    return Source(record, files, path.name)


def _parts(paths: list[Path]) -> tuple[Path, ...]:
    files = []
    for path in paths:
        with naming(path):
            files += parts_of(path)
    return tuple(files)


def _reader(pyvista: Any, path: Path) -> Any:
    """PyVista's own `read` follows links, and the target of one may have no suffix."""
    return pyvista.get_reader(str(path))


def _times(paths: list[Path], indexes: list[Path]) -> np.ndarray | None:
    """Those that the files state, or else those in their names."""
    if len(paths) < 2:
        return None
    first = _time_in(indexes[0])
    last = None if first is None else _time_in(indexes[-1])
    if first is None or last is None or first == last:
        return times_in_paths(paths)
    named = times_in_paths(paths, quietly=True)
    # That spares opening every file.
    if named is not None and np.allclose(named[[0, -1]], [first, last], 1e-6, 0):
        return named
    heads = [_time_in_head(indexes[place]) for place in (0, -1)]
    stated = map(_time_in_head, indexes[1:-1]) if heads == [first, last] else repeat(None)
    inner = zip(indexes[1:-1], stated, strict=False)
    times = [first, *(_time_in(path) if time is None else time for path, time in inner), last]
    if None in times:
        raise InputError(
            f"{paths[times.index(None)]} has no time, unlike {paths[0]}. Leave it out."
        )
    return exact(times)


def _time_in(path: Path) -> float | None:
    with naming(path), checked_vtk() as pyvista:
        reader = _reader(pyvista, path)
        # The reader of the legacy format announces time 0 for every file.
        if path.suffix.lower() != ".vtk" and len(stated := time_steps(reader)) == 1:
            return stated[0]
        fields = reader.read().field_data
        stamps = [np.ravel(fields[name]) for name in fields if names.is_clock(name)]
    return next((float(own[0]) for own in stamps if own.size == 1 and own.dtype.kind == "f"), None)


def _time_in_head(path: Path) -> float | None:
    """A legacy file gives its time before its mesh, but VTK would parse all of it."""
    with naming(path), open(path, "rb") as file:
        head = file.read(2 * _HEAD_BYTES)  # so that the value after a match is whole
        for found in _LEGACY_SCALAR.finditer(head[:_HEAD_BYTES].partition(b"\nPOINT")[0]):
            if names.is_clock(found[1].decode()):
                dtype, rest = ">f4" if found[2] == b"float" else ">f8", head[found.end() :]
                if head.splitlines()[2].strip().upper() == b"BINARY":
                    return float(np.frombuffer(rest, dtype, 1)[0])
                return float(np.array(float(rest.split()[0]), dtype))
    return None
