"""The files behind an index file. A source's identity must cover all that is read."""

import glob
import json
import re
from contextlib import ExitStack
from math import prod
from pathlib import Path
from xml.etree import ElementTree

from cnm_dask.data.formats.hdf5_files import files_behind, numeric_datasets, open_hdf5
from cnm_dask.errors import InputError

_XML_INDEXES = (".vtm", ".vtmb", ".vtpd", ".vtpc", ".pvtu", ".pvti", ".pvtr", ".pvts")
_NEK_KEYS = ("firsttimestep", "numtimesteps")
HDF_SUFFIXES = (".vtkhdf", ".hdf")


def index_at(path: Path) -> Path:
    """A link to an index stands either among its parts, or apart from them."""
    if not path.is_symlink():
        return path
    try:
        is_among = bool(parts := _listed(path)) and all(part.exists() for part in parts)
    except (OSError, ElementTree.ParseError):
        is_among = False
    return path if is_among or path.resolve().suffix != path.suffix else path.resolve()


def parts_of(path: Path) -> list[Path]:
    """The file itself, and all that it leads to."""
    found = [path]
    for part in _listed(path):
        if not part.exists():
            raise InputError(f"{part}, which {path.name} lists, does not exist. Restore it.")
        found += [part] if part.suffix in (".h5", ".hdf") else parts_of(part)
    return list(dict.fromkeys(found))


def _listed(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    if suffix in (*_XML_INDEXES, ".pvd"):
        nodes = ElementTree.parse(path).iter()
        return [path.parent / n for node in nodes if (n := node.get("file") or node.get("Source"))]
    if suffix == ".series":
        return [file for _, file in series_entries(path)]
    if suffix in (".xdmf", ".xmf"):
        pattern = r"([^<>\s:\"']+\.(?:h5|hdf5?|bin|raw|dat|xdmf|xmf|xml))\b"
        named = sorted(set(re.findall(pattern, path.read_text(errors="replace"))))
        return [file for name in named if (file := path.parent / name).exists() and file != path]
    if suffix in (".case", ".encas"):
        return _ensight_parts(path)
    if suffix == ".nek5000":
        return nek_files(path)
    if suffix in HDF_SUFFIXES:
        with ExitStack() as opened:
            datasets = numeric_datasets(opened.enter_context(open_hdf5(path)), opened)
            return [file for file in files_behind(datasets.values()) if file != path]
    return []


def series_entries(path: Path) -> list[tuple[float, Path]]:
    entries = json.loads(path.read_text("utf-8"))["files"]
    return [(float(entry["time"]), path.parent / entry["name"]) for entry in entries]


def _ensight_parts(path: Path) -> list[Path]:
    """The last word of a line names a file, with a * for each digit of the step."""
    text = path.read_text(errors="replace")
    lines = re.findall(r"(?m)^\s*(?:model|measured|\w[\w ]* per \w[\w ]*|[\w ]+ file):(.*)", text)
    words = [word.strip('"') for line in lines for word in re.findall(r'"[^"]*"|\S+', line)]
    patterns = (glob.escape(word).replace("[*]", "[0-9]") for word in words)
    matches = (name for own in patterns for name in sorted(glob.glob(own, root_dir=path.parent)))
    return [file for name in matches if (file := path.parent / name).is_file()]


def nek_files(path: Path) -> list[Path]:
    text = path.read_text(errors="replace").lower()
    template = re.findall(r"(?i)filetemplate:\s*(\S+)", path.read_text(errors="replace"))[0]
    first, count = (int(re.findall(rf"{key}:\s*(\d+)", text)[0]) for key in _NEK_KEYS)
    folders = (0,) * (template.count("%") - 1)
    return [path.parent / (template % (*folders, step)) for step in range(first, first + count)]


def nek_dimensions(path: Path) -> int:
    """2 or 3. Also checks the files, since VTK's reader reads on past the end of a cut one."""
    for file in nek_files(path):
        with open(file, "rb") as opened:
            _, word, *shape, elements, _, _, _, _, _, fields = opened.read(132).split()[:12]
        dimensions = 2 if int(shape[2]) == 1 else 3
        count = sum(dimensions if code in b"XU" else 1 for code in fields.partition(b"S")[0])
        count += int(fields.partition(b"S")[2] or 0)
        size = int(elements) * (4 + count * int(word) * prod(map(int, shape)))
        if file.stat().st_size < 136 + size:
            raise InputError(f"{file} is cut short. Write it again, or leave it out.")
    return dimensions
