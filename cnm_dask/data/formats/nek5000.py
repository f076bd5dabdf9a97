"""What VTK's reader does not tell about a Nek5000 run: its files, and whether they are whole."""

import re
from math import prod
from pathlib import Path

from cnm_dask.data.formats.source import cut_short

# A field file has a header of text, a number that shows the byte order, the number of each element,
# and then the values.
_HEADER_BYTES = 132
_BYTE_ORDER_BYTES = 4
_ELEMENT_NUMBER_BYTES = 4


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


def checked_dimension(path: Path) -> int:
    """2 or 3. This also checks the files, since VTK's reader reads on past the end of a cut one."""
    for file in field_files(path):
        dimension, size = _dimension_and_size(file)
        if file.stat().st_size < size:
            raise cut_short(file)
    return dimension


def _dimension_and_size(path: Path) -> tuple[int, int]:
    """The dimension of space, and the bytes that the field file should have."""
    with open(path, "rb") as file:
        words = file.read(_HEADER_BYTES).split()
    _, value_bytes, nx, ny, nz, n_elements, _, _, _, _, _, contents = words[:12]
    dimension = 2 if int(nz) == 1 else 3
    # As in XUPTS02: the vectors X and U, the scalars P and T, and two passive scalars.
    letters, _, n_passive = contents.partition(b"S")
    values_per_point = sum(dimension if letter in b"XU" else 1 for letter in letters)
    values_per_point += int(n_passive or 0)
    points_per_element = prod(map(int, (nx, ny, nz)))
    element_bytes = _ELEMENT_NUMBER_BYTES + points_per_element * values_per_point * int(value_bytes)
    return dimension, _HEADER_BYTES + _BYTE_ORDER_BYTES + int(n_elements) * element_bytes
