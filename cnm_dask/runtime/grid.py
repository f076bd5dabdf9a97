"""Cutting an array into boxes."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil, prod

Box = tuple[slice, ...]
Index = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """The positions of the cuts along each axis, from 0 to the axis's length."""

    edges: tuple[tuple[int, ...], ...]

    @classmethod
    def regular(cls, shape: Sequence[int], box: Sequence[int]) -> "Grid":
        return cls(tuple((*range(0, n, step), n) for n, step in zip(shape, box, strict=True)))

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(b - a for a, b in pairwise(axis)) for axis in self.edges)

    @property
    def largest(self) -> tuple[int, ...]:
        return tuple(max(sizes) for sizes in self.chunks)

    def __len__(self) -> int:
        return prod(len(axis) - 1 for axis in self.edges)

    def indices(self) -> Iterator[Index]:
        return product(*(range(len(axis) - 1) for axis in self.edges))

    def box(self, index: Index) -> Box:
        return tuple(slice(axis[i], axis[i + 1]) for axis, i in zip(self.edges, index, strict=True))

    def touching(self, box: Box) -> Iterator[Index]:
        """The boxes that overlap `box`, in C order."""
        spans = zip(self.edges, box, strict=True)
        return product(
            *(
                range(bisect_right(axis, s.start) - 1, bisect_left(axis, s.stop))
                for axis, s in spans
            )
        )


def extent(box: Box) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in box)


def overlap(first: Box, second: Box) -> Box:
    pairs = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def grow(shape: Sequence[int], unit: Sequence[int], limit: int) -> tuple[int, ...]:
    """A box of whole units with at most `limit` values (one unit at least), last axis first."""
    box = [min(step, length) for step, length in zip(unit, shape, strict=True)]
    for axis in reversed(range(len(box))):
        units = ceil(shape[axis] / box[axis])
        pieces = ceil(units / max(1, limit // prod(box)))
        box[axis] = min(shape[axis], box[axis] * ceil(units / pieces))
    return tuple(box)
