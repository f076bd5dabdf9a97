"""What VTK's reader does not tell about a Nek5000 run: its files, their times, and their state."""

import re
from dataclasses import dataclass
from math import prod
from pathlib import Path

# A field file has a header of text, a number that shows the byte order, the number of each element,
# and then the values.
_HEADER_BYTES = 132
_BYTE_ORDER_BYTES = 4
_ELEMENT_NUMBER_BYTES = 4
_FIELD_LETTERS = re.compile(rb"([XUPT]*)(?:S(\d\d))?")


def field_files(path: Path) -> list[Path]:
    """The file of each step that a .nek5000 file describes."""
    text = path.read_text(errors="replace")
    template = re.findall(r"filetemplate:\s*(\S+)", text, re.I)[0]
    first_step = int(re.findall(r"firsttimestep:\s*(\d+)", text, re.I)[0])
    n_steps = int(re.findall(r"numtimesteps:\s*(\d+)", text, re.I)[0])
    # The template's last number is the step. Those before it count parallel files from 0.
    zeros = (0,) * (template.count("%") - 1)
    steps = range(first_step, first_step + n_steps)
    return [path.parent / (template % (*zeros, step)) for step in steps]


@dataclass(frozen=True)
class Header:
    """What a field file says of itself."""

    dimension: int
    time: float
    fields: bytes  # as in UPTS02, without the mesh
    n_files: int  # among which the elements of this step are shared
    size: int  # in bytes, if it is whole


def read_header(path: Path) -> Header:
    with open(path, "rb") as file:
        text = file.read(_HEADER_BYTES)
    if len(text) < _HEADER_BYTES:
        raise OSError(f"{path.name} is cut short")
    if not text.startswith(b"#std"):
        raise OSError(f"{path.name} is no binary field file of Nek5000")
    _, value_bytes, nx, ny, nz, n_elements, _, time, _, _, n_files, *rest = text.split()
    # As in XUPTS02: the vectors X and U, the scalars P and T, and two passive scalars.
    letters = _FIELD_LETTERS.match(b"".join(rest))
    assert letters
    dimension = 2 if int(nz) == 1 else 3
    values_per_point = sum(dimension if letter in b"XU" else 1 for letter in letters[1])
    values_per_point += int(letters[2] or 0)
    points_per_element = prod(map(int, (nx, ny, nz)))
    element_bytes = _ELEMENT_NUMBER_BYTES + points_per_element * values_per_point * int(value_bytes)
    size = _HEADER_BYTES + _BYTE_ORDER_BYTES + int(n_elements) * element_bytes
    return Header(dimension, float(time), letters[0].lstrip(b"X"), int(n_files), size)


def require_whole(path: Path, first: Header) -> None:
    """VTK's reader expects the first file's fields in each, and reads on past the end of one."""
    header = read_header(path)
    if path.stat().st_size < header.size:
        raise OSError(f"{path.name} is cut short")
    if not header.fields.startswith(first.fields):
        raise OSError(
            f"{path.name} holds the fields {header.fields.decode()} and not {first.fields.decode()}"
        )
