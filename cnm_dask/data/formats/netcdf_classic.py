"""Whether a classic NetCDF file is whole. For a missing end, the NetCDF library gives zeros.

The header lists the dimensions, the attributes, and the variables with the offset of each. Those
along the unlimited dimension are interleaved at the end of the file, one record after the other.
"""

import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

from cnm_dask.data.formats.source import cut_short

# Tags and type codes have this many bytes, and names and values are padded to a multiple of it.
_WORD_BYTES = 4
# The bytes of a value, by the code of its type.
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
# The length that the header gives for the unlimited dimension.
_UNLIMITED = 0


def require_whole(path: Path) -> None:
    """Files of other formats, such as NetCDF-4, pass."""
    with open(path, "rb") as file:
        signature = file.read(4)
        if not signature.startswith(b"CDF"):
            return
        header = _Header(file, version=signature[3])
        if path.stat().st_size < header.end_of_data():
            raise cut_short(path)


class _Header:
    """Reads on from the signature. The versions 1, 2 and 5 differ in the width of their numbers."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The offset at which the last value ends."""
        n_records = self._read_count()
        is_streamed = n_records == 256**self._count_bytes - 1  # so the number is not known
        dim_lengths = [self._read_count() for _ in self._list_entries()]
        self._skip_attributes()

        end_of_fixed = 0
        end_of_first_record = 0
        sizes_in_record = []
        for _ in self._list_entries():
            ndim = self._read_count()
            shape = [dim_lengths[self._read_count()] for _ in range(ndim)]
            self._skip_attributes()
            size = self._read_item_bytes() * prod(length or 1 for length in shape)
            self._read_count()  # the size again, but padded, and wrong for a very large variable
            end = self._read_integer(self._offset_bytes) + size
            if shape and shape[0] == _UNLIMITED:
                sizes_in_record.append(size)
                end_of_first_record = max(end_of_first_record, end)
            else:
                end_of_fixed = max(end_of_fixed, end)
        if not sizes_in_record or not n_records or is_streamed:
            return end_of_fixed

        # A record is padded unless it has only one variable.
        if len(sizes_in_record) == 1:
            record_size = sizes_in_record[0]
        else:
            record_size = sum(map(_padded, sizes_in_record))
        return max(end_of_fixed, end_of_first_record + (n_records - 1) * record_size)

    def _read_integer(self, n_bytes: int) -> int:
        content = self._file.read(n_bytes)
        if len(content) < n_bytes:
            raise cut_short(self._file.name)
        return int.from_bytes(content, "big")

    def _read_count(self) -> int:
        return self._read_integer(self._count_bytes)

    def _read_item_bytes(self) -> int:
        return _ITEM_BYTES[self._read_integer(_WORD_BYTES)]

    def _skip(self, n_bytes: int) -> None:
        self._file.seek(_padded(n_bytes), os.SEEK_CUR)

    def _list_entries(self) -> Iterator[None]:
        """Step through a list. The caller reads each entry from after its name to its end."""
        self._read_integer(_WORD_BYTES)  # the tag that says what is listed
        for _ in range(self._read_count()):
            name_length = self._read_count()
            self._skip(name_length)
            yield

    def _skip_attributes(self) -> None:
        for _ in self._list_entries():
            item_bytes = self._read_item_bytes()
            self._skip(item_bytes * self._read_count())


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % _WORD_BYTES
