"""The files behind an index file. A source's identity must cover all that is read."""

import json
import re
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

from cnm_dask.data.formats.ensight import EnSightCase
from cnm_dask.data.formats.hdf5_files import files_behind, numeric_datasets, open_hdf5
from cnm_dask.data.formats.nek5000 import field_files
from cnm_dask.errors import InputError

HDF_SUFFIXES = (".vtkhdf", ".hdf")
_XML_INDEXES = (".pvd", ".vtm", ".vtmb", ".vtpd", ".vtpc", ".pvtu", ".pvti", ".pvtr", ".pvts")
_FILE_IN_XDMF = re.compile(r"([^<>\s:\"']+\.(?:h5|hdf5?|bin|raw|dat|xdmf|xmf|xml))\b")


def index_at(path: Path) -> Path:
    """The path from which an index finds its parts: a link that lies among them, or its target."""
    if not path.is_symlink():
        return path
    try:
        parts = _listed_in(path)
        is_among_parts = bool(parts) and all(part.exists() for part in parts)
    except (OSError, ElementTree.ParseError):
        is_among_parts = False
    # Without its suffix, the target would find no reader.
    if is_among_parts or path.resolve().suffix != path.suffix:
        return path
    return path.resolve()


def parts_of(path: Path) -> list[Path]:
    """The file itself, and all that it leads to."""
    files = [path]
    for part in _listed_in(path):
        if not part.exists():
            raise InputError(
                f"{part}, which {path.name} lists, does not exist. Restore it, or take it off "
                "that list."
            )
        files += [part] if part.suffix in (".h5", ".hdf") else parts_of(part)
    return list(dict.fromkeys(files))


def series_entries(path: Path) -> list[tuple[float, Path]]:
    """The times and files in ParaView's .series file."""
    entries = json.loads(path.read_text("utf-8"))["files"]
    return [(float(entry["time"]), path.parent / entry["name"]) for entry in entries]


def _listed_in(path: Path) -> list[Path]:
    """The files that this one names. Empty if it is no index."""
    suffix = path.suffix.lower()
    if suffix in _XML_INDEXES:
        names = [node.get("file") or node.get("Source") for node in ElementTree.parse(path).iter()]
        return [path.parent / name for name in names if name]
    if suffix == ".series":
        return [file for _, file in series_entries(path)]
    if suffix in (".xdmf", ".xmf"):
        return _listed_in_xdmf(path)
    if suffix in (".case", ".encas"):
        return EnSightCase(path).files()
    if suffix == ".nek5000":
        return field_files(path)
    if suffix in HDF_SUFFIXES:
        with ExitStack() as open_files:
            datasets = numeric_datasets(open_files.enter_context(open_hdf5(path)), open_files)
            return [file for file in files_behind(datasets.values()) if file != path]
    return []


def _listed_in_xdmf(path: Path) -> list[Path]:
    """Names may stand anywhere in the text, so whatever looks like one and exists counts."""
    names = set(_FILE_IN_XDMF.findall(path.read_text(errors="replace")))
    files = [path.parent / name for name in sorted(names)]
    return [file for file in files if file.exists() and file != path]
