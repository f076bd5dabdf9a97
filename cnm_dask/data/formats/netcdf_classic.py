"""Whether a classic NetCDF file is whole. For a missing end, the NetCDF library gives zeros."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO

from cnm_dask.errors import InputError

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def require_whole(path: Path) -> None:
    with open(path, "rb") as file:
        signature = file.read(4)
        if signature[:3] == b"CDF" and path.stat().st_size < _Header(file, signature[3]).end():
            raise InputError(f"{path} is cut short. Write it again, or leave it out.")


class _Header:
    """Of the versions 1, 2 and 5, which differ in the width of counts and offsets."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self._file = file
        self._count, self._offset = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end(self) -> int:
        """Where the last value ends."""
        records = self._number()
        is_streamed = records == 256**self._count - 1
        lengths = [self._number() for _ in self._named()]
        self._skip_attributes()
        fixed, growing = [0], []
        for _ in self._named():
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _ITEM_SIZES[self._number(4)] * prod(length or 1 for length in shape)
            self._number()
            end = self._number(self._offset) + size
            if shape[:1] == [0]:
                growing.append((size, end))
            else:
                fixed.append(end)
        if not growing or not records or is_streamed:
            return max(fixed)
        # A record is padded unless it has only one variable.
        stride = growing[0][0] if len(growing) == 1 else sum(n + -n % 4 for n, _ in growing)
        return max(*fixed, *(end + (records - 1) * stride for _, end in growing))

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(self._file.read(width or self._count), "big")

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def _named(self) -> Iterator[None]:
        self._number(4)
        for _ in range(self._number()):
            self._skip(self._number())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named():
            self._skip(_ITEM_SIZES[self._number(4)] * self._number())
