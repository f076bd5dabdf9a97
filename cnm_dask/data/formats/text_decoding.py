"""The lines of a text file, whatever its encoding and its line ends."""

import codecs
import re
from pathlib import Path

from cnm_dask.data.formats.source import require_loadable
from cnm_dask.errors import InputError

# The head of a file. It must hold the header and some rows, but is read from each file of a series.
_HEAD_BYTES = 2_000_000
# The memory that we allow for a file's text and its lines, in bytes for each byte of the file.
_MEMORY_PER_BYTE = 3
# Enough to see the zero bytes of UTF-16 in a file without a byte-order mark.
_SNIFFED_BYTES = 200
# UTF-16 has its zero bytes at the odd places or at the even ones. A file in which one side does not
# have this many times as many as the other is binary.
_LEAST_ZERO_RATIO = 10
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHIC_TO_ASCII = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")


def lines_of(path: Path, head_only: bool) -> list[str]:
    """All lines of the file, or with `head_only` the whole lines in its head."""
    text = _read_text(path, head_only).translate(_TYPOGRAPHIC_TO_ASCII)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def looks_like_text(start: bytes) -> bool:
    """Whether a file that begins with these bytes is text."""
    if _marked_encoding(start):
        return True
    return not _CONTROL_CHARACTER.search(start)


def _read_text(path: Path, head_only: bool) -> str:
    if not head_only:
        require_loadable(path, _MEMORY_PER_BYTE * path.stat().st_size)
    with open(path, "rb") as file:
        raw = file.read(_HEAD_BYTES if head_only else -1)
    encoding = _marked_encoding(raw) or _unmarked_utf16(path, raw[:_SNIFFED_BYTES])
    try:
        # The head may end in the middle of a character.
        text = raw.decode(encoding or "utf-8-sig", errors="replace" if head_only else "strict")
    except UnicodeDecodeError:
        # Digits are the same in all code pages, so a wrong guess can only garble a name.
        text = raw.decode(encoding or "cp1252", errors="replace")
    if head_only and len(raw) == _HEAD_BYTES:
        return text.rpartition("\n")[0]  # the last line is cut off
    return text


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(path: Path, start: bytes) -> str | None:
    """The kind of UTF-16 that the zero bytes point to, or None if there are none."""
    if b"\0" not in start:
        return None
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if min(odd_zeros, even_zeros) > max(odd_zeros, even_zeros) / _LEAST_ZERO_RATIO:
        raise InputError(f"{path} is not a text file. Check its format and its suffix.")
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
