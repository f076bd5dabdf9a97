"""What VTK's reader does not tell about an EnSight case: its files, and whether they are whole.

A line of the case names a file, with a * for each digit of the step's number. Before the name may
stand the number of a time set, which lists those numbers and their times, and that of a file set,
which means that one file holds several steps.
"""

import glob
import re
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from cnm_dask.data.formats.mesh_text import ending_of

# A keyword, and all that follows its colon up to the next keyword or section.
_ENTRY = re.compile(r"^[ \t]*([a-z][\w ]*):(.*(?:\n\s*[-+.\d].*)*)", re.M)
_WORD = re.compile(r'"[^"]*"|\S+')
_STARS = re.compile(r"\*+")
# Captures the nodes of a type of element, as in hexa8 and its ghost g_hexa8.
_ELEMENT_TYPE = re.compile(r"(?:g_)?(?:bar|tria|quad|tetra|pyramid|penta|hexa)(\d+)")
# The fewest numbers that a node has, and an element of any other type.
_FEWEST_NUMBERS = {"coordinates": 3, "point": 1, "nsided": 4, "nfaced": 17}
# Each step in a file of several ends with these words.
_END_OF_STEP = b"END TIME STEP"
# Files are scanned in blocks of this size, which bounds the memory.
_BLOCK_BYTES = 1 << 22
# A binary geometry says in its first line, which has this length, that the case is binary.
_LINE_BYTES = 80


@dataclass(frozen=True)
class Entry:
    """The geometry or a variable."""

    name: str  # empty for the geometry
    pattern: str  # of its files' names
    time_set: str | None
    is_file_set: bool


class EnSightCase:
    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self._text = re.sub(r"(?m)(?:^\s*|[ \t])#.*", "", path.read_text(errors="replace"))
        self._lines = [_key_and_words(*groups) for groups in _ENTRY.findall(self._text)]
        self._time_sets: dict[str | None, dict[str, list[str]]] = {}
        self.entries: list[Entry] = []
        self.unsupported: list[str] = []  # variables that lie on neither nodes nor elements
        time_set: dict[str, list[str]] = {}
        for key, words in self._lines:
            if key == "time set":
                time_set = self._time_sets.setdefault(words[0], {})
            elif key == "file set":
                time_set = {}
            elif key == "model" or " per " in key:
                self._add_entry(key, words)
            else:
                time_set[key.removesuffix(" file")] = self._listed(key, words)

    def files(self) -> list[Path]:
        """All that exist and that a word of a line may name."""
        files = []
        for key, words in self._lines:
            if key in ("model", "measured") or " per " in key or key.endswith(" file"):
                for word in words:
                    pattern = glob.escape(word).replace("[*]", "[0-9]")
                    names = sorted(glob.glob(pattern, root_dir=self._folder))
                    files += [self._folder / name for name in names]
        return [file for file in files if file.is_file()]

    def times_of(self, entry: Entry) -> list[float]:
        """Empty for what does not change."""
        time_set = self._time_set_of(entry)
        times = time_set.get("time values", [])
        n_steps = int(time_set.get("number of steps", [len(times)])[0])
        if len(times) < n_steps:
            raise OSError("it lists fewer times than steps")
        return [float(time) for time in times[:n_steps]]

    def altered(self, times: list[float], new_times: list[float], dropped: Container[str]) -> str:
        """The text of the case with other times in place of these, and without some variables."""

        def altered_line(match: re.Match[str]) -> str:
            key, words = _key_and_words(*match.groups())
            if " per " in key and words[-2] in dropped:
                return ""
            if not key.startswith("time values"):
                return match[0]
            listed = list(map(float, self._listed(key, words)))
            # VTK reads nothing before the first time of the geometry, which may have another set.
            is_main = listed[: len(times)] == times
            listed = new_times if is_main else [min(listed[0], new_times[0]), *listed[1:]]
            return "time values:\n" + "\n".join(map(str, listed))

        return _ENTRY.sub(altered_line, self._text)

    def require_whole(self, entry: Entry, step: int) -> None:
        """For what a file lacks, VTK's reader gives zeros or the values of another step.

        On one mesh, a variable takes as many bytes at each step, or in text as many lines.
        """
        if entry.is_file_set:
            if (
                "*" not in entry.pattern
                and _count(self._folder / entry.pattern, _END_OF_STEP) <= step
            ):
                raise OSError(f"{entry.pattern} is cut short")
            return
        n_steps = len(self.times_of(entry))
        if not entry.name:
            self.require_whole_geometry(step)
        if n_steps < 2 or not entry.name:
            return
        file = self._file_at(entry, step)
        other = self._file_at(entry, 0 if step else 1)
        if other.exists() and self._length(file) < self._length(other):
            names = (path.relative_to(self._folder) for path in (file, other))
            raise OSError("{} is cut short, or has another mesh than {}".format(*names))

    def require_whole_geometry(self, step: int) -> None:
        """Text must have the numbers that its last count announces. VTK checks a binary file."""
        if self._is_binary or self._geometry.is_file_set:
            return
        file = self._file_at(self._geometry, step)
        ending = ending_of(file)
        keyword = ending.headings[-1][0] if ending.headings else ""
        element_type = _ELEMENT_TYPE.fullmatch(keyword)
        n_each = int(element_type[1]) if element_type else _FEWEST_NUMBERS.get(keyword)
        if n_each and ending.n_words <= n_each * int(ending.first_word or 0):
            raise OSError(f"{file.name} is cut short")

    @property
    def _geometry(self) -> Entry:
        for entry in self.entries:
            if not entry.name:
                return entry
        raise OSError("it names no geometry")

    @cached_property
    def _is_binary(self) -> bool:
        with open(self._file_at(self._geometry, 0), "rb") as file:
            return b"binary" in file.read(_LINE_BYTES).lower()

    def _listed(self, key: str, words: list[str]) -> list[str]:
        """A long list of times or numbers may stand in a file of its own."""
        return (self._folder / words[0]).read_text().split() if key.endswith(" file") else words

    def _add_entry(self, key: str, words: list[str]) -> None:
        if "change_coords_only" in words:
            words = words[: words.index("change_coords_only")]
        if key.startswith(("constant", "complex")) or "measured" in key:
            self.unsupported += [word for word in words if not word.isdecimal()][:1]
            return
        *sets, pattern = words
        name = "" if key == "model" else sets.pop()
        # Some solvers give the number of a file set, and define none.
        is_file_set = len(sets) > 1 and any(key == "file set" for key, _ in self._lines)
        self.entries.append(Entry(name, pattern, sets[0] if sets else None, is_file_set))

    def _time_set_of(self, entry: Entry) -> dict[str, list[str]]:
        if entry.time_set is None and "*" in entry.pattern:
            return next(iter(self._time_sets.values()), {})
        return self._time_sets.get(entry.time_set, {})

    def _file_at(self, entry: Entry, step: int) -> Path:
        time_set = self._time_set_of(entry)
        if "filename numbers" in time_set:
            number = int(time_set["filename numbers"][step])
        else:
            start = int(time_set.get("filename start number", [0])[0])
            number = start + step * int(time_set.get("filename increment", [1])[0])
        return self._folder / _STARS.sub(lambda stars: f"{number:0{len(stars[0])}d}", entry.pattern)

    def _length(self, file: Path) -> int:
        """Its bytes if the case is binary, and otherwise its whole lines."""
        return file.stat().st_size if self._is_binary else _count(file, b"\n")


def _key_and_words(key: str, rest: str) -> tuple[str, list[str]]:
    return " ".join(key.split()), [word.strip('"') for word in _WORD.findall(rest)]


def _count(path: Path, marker: bytes) -> int:
    status = path.stat()
    return _count_once(path, marker, (status.st_size, status.st_mtime_ns))


@lru_cache
def _count_once(path: Path, marker: bytes, version: tuple[int, int]) -> int:
    """How often the marker occurs in this version of the file."""
    count = 0
    carried = b""  # too short for a marker, but it may be the start of one
    with open(path, "rb") as file:
        while block := file.read(_BLOCK_BYTES):
            block = carried + block
            count += block.count(marker)
            carried = block[len(block) - len(marker) + 1 :]
    return count
