"""Whether a mesh's file of text holds all the numbers that its last heading announces.

For those that are missing, VTK's readers of the legacy format and of EnSight leave in their arrays
whatever was in memory, and say nothing.
"""

import mmap
import re
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

# A line that begins with a word which is no number.
_HEADING = re.compile(rb"\n[ \t]*(?!(?i:nan|inf|infinity)\s)([A-Za-z_][^\n]*)")
_WORD = re.compile(rb"\S+")
# Words are counted in blocks of this size, which bounds the memory.
_BLOCK_BYTES = 1 << 22
# The keywords of the legacy format that the name of an array follows.
_ATTRIBUTES = ("SCALARS", "COLOR_SCALARS", "VECTORS", "NORMALS", "TENSORS", "TENSORS6")
# A legacy file says in its third line whether it is text. That lies within so many bytes.
_HEAD_BYTES = 400


@dataclass(frozen=True)
class Ending:
    headings: list[list[str]]  # the words of the last two
    first_word: bytes  # after the last heading
    n_words: int  # after the last heading


def ending_of(path: Path) -> Ending:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        last = deque(((match[1], match.end()) for match in _HEADING.finditer(text)), maxlen=2)
        start = last[-1][1] if last else 0
        first_word = next((match[0] for match in _WORD.finditer(text, start)), b"")
        n_words = 0
        for offset in range(start, len(text), _BLOCK_BYTES):
            # With one byte of the next block, so that a word which begins there is seen to.
            is_ink = np.frombuffer(text[offset : offset + _BLOCK_BYTES + 1], np.uint8) > ord(" ")
            n_words += int(np.count_nonzero(is_ink[1:] & ~is_ink[:-1]))
    return Ending([line.decode(errors="replace").split() for line, _ in last], first_word, n_words)


def require_whole_legacy(path: Path, mesh: Any) -> None:
    """Check a .vtk file against the mesh that VTK has made of it."""
    with open(path, "rb") as file:
        if b"ASCII" not in map(bytes.strip, file.read(_HEAD_BYTES).upper().splitlines()[2:4]):
            return
    ending = ending_of(path)
    before, words = ending.headings
    n_values = ending.n_words
    if words[0].upper() == "LOOKUP_TABLE" and len(words) <= 2:
        words = before
    else:
        # The first values may share the heading's line.
        n_values += len(words[3 if words[0].upper() in _ATTRIBUTES else 4 :])
    if len(words) == 1:  # the name of a component, in the metadata that follows the values
        return
    name = unquote(words[1] if words[0].upper() in _ATTRIBUTES else words[0])
    sizes = [arrays[name].size for arrays in (mesh.point_data, mesh.cell_data) if name in arrays]
    if n_values < min(sizes, default=0):
        raise OSError(f"{path.name} is cut short")
