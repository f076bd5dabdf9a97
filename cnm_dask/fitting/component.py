"""The one signal that validation looks at closely: a mode's coefficient, or a value of a field."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.pod.blocks import Blocks
from cnm_dask.runtime.graph import Graph

# Up to so many values are named quantities, of which the first means more than a mode does.
_FEW_VALUES = 10


@dataclass(frozen=True)
class Component:
    name: str
    units: str
    field: int | None  # None for a mode
    index: tuple[int, ...]

    def read(self, blocks: Blocks) -> np.ndarray | None:
        """A field's value over time, from the blocks that hold it. A mode's is not known yet."""
        if self.field is None:
            return None
        graph = Graph()
        pieces = []
        for block in blocks.of_field(graph, self.field):
            pairs = list(zip(self.index, block.box[1:], strict=True))
            if all(span.start <= i < span.stop for i, span in pairs):
                inside = tuple(i - span.start for i, span in pairs)
                pieces.append(graph.add("component", _pick, block.values, inside))
        return np.concatenate(graph.run("Component", pieces))

    def of_modes(self, coefficients: np.ndarray) -> np.ndarray:
        require_one_of("mode", self.index[0], range(coefficients.shape[1]))
        return coefficients[:, self.index[0]]


LEADING_MODE = Component("mode[0]", "", None, (0,))


def parse_component(text: str | None, snapshots: Snapshots) -> Component:
    """`z`, `u[3,5]` or `mode[2]`. Default: a short series' first value, else the leading mode."""
    if text is None and snapshots.size > _FEW_VALUES:
        return LEADING_MODE
    shapes = {field.source_name: field.shape for field in snapshots.fields}
    component = component_among(text, shapes)
    if component.field is None:
        return component
    units = snapshots.fields[component.field].attrs.get("units", "")
    return replace(component, units=str(units))


def component_among(text: str | None, shapes: dict[str, tuple[int, ...]]) -> Component:
    """The component that `text` names, given the shape of a snapshot of each variable."""
    names = list(shapes)
    name, index = _name_and_index(text, shapes)
    label = f"{name}[{','.join(map(str, index))}]" if index else name
    if name == "mode" and len(index) == 1:
        return Component(label, "", None, index)
    require_one_of("component", name, [*names, "mode[0]"])
    shape = shapes[name]
    if len(index) != len(shape) or any(i >= n for i, n in zip(index, shape, strict=True)):
        example = f"{name}[{','.join('0' * len(shape))}]" if shape else name
        raise InputError(
            f"The component {label} is no single value: a snapshot of {name!r} has the shape "
            f"{shape}. Give an index for each axis, as in {example}."
        )
    return Component(label, "", names.index(name), index)


def _name_and_index(
    text: str | None, shapes: dict[str, tuple[int, ...]]
) -> tuple[str, tuple[int, ...]]:
    if text is None:
        name, shape = next(iter(shapes.items()))
        return name, (0,) * len(shape)
    match = re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", str(text))
    if match is None or text in shapes:  # a variable's own name may end in brackets
        return text, ()
    return match[1], tuple(map(int, match[2].split(",")))


def _pick(block: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    return np.moveaxis(block, 0, -1)[index].astype(np.float64)
