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
        """Boxes of the shape `box`, of which the last along each axis may be shorter."""
        axes = zip(shape, box, strict=True)
        return cls(tuple((*range(0, length, step), length) for length, step in axes))

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The boxes' lengths along each axis, as Dask gives them."""
        return tuple(tuple(stop - start for start, stop in pairwise(cuts)) for cuts in self.edges)

    @property
    def largest(self) -> tuple[int, ...]:
        return tuple(max(sizes) for sizes in self.chunks)

    def __len__(self) -> int:
        return prod(len(cuts) - 1 for cuts in self.edges)

    def indices(self) -> Iterator[Index]:
        return product(*(range(len(cuts) - 1) for cuts in self.edges))

    def box(self, index: Index) -> Box:
        return tuple(slice(cuts[i], cuts[i + 1]) for cuts, i in zip(self.edges, index, strict=True))

    def touching(self, box: Box) -> Iterator[Index]:
        """The boxes that overlap `box`, in C order."""
        ranges = [
            range(bisect_right(cuts, span.start) - 1, bisect_left(cuts, span.stop))
            for cuts, span in zip(self.edges, box, strict=True)
        ]
        return product(*ranges)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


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
        most_units = max(1, limit // prod(box))
        # As few pieces as the limit allows, and those as even as can be.
        pieces = ceil(units / most_units)
        box[axis] = min(shape[axis], box[axis] * ceil(units / pieces))
    return tuple(box)
