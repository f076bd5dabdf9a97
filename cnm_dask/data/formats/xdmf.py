"""An XDMF file made fit for VTK's reader, and the check that its heavy data is all there.

VTK crashes on a grid without a mesh, takes the grids of one time as one snapshot, and gives zeros
for values that it cannot find.
"""

import re
from collections import Counter
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from cnm_dask.errors import InputError, require_package

# DOLFINx writes the namespace of XInclude with https. An XML parser then includes nothing.
_XINCLUDE_WITH_HTTPS = re.compile(rb"https(://www\.w3\.org/200[13]/XInclude)")
# A hyperslab of times or an origin has so many numbers. VTK does without the last, which
# Incompact3d leaves out of its times.
_DESCRIBING_VALUES = 3


class XdmfIndex:
    """`text` is what VTK must be given in place of the file, or None if the file will do.

    `times` is None unless `text` counts the steps in place of their times.
    """

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        content, n_mended = _XINCLUDE_WITH_HTTPS.subn(rb"http\1", path.read_bytes())
        root = ElementTree.fromstring(content.lstrip())
        _require_times(path, root)
        self.left_out = _remove_unreadable_attributes(root)
        if self.left_out and root.find(".//Attribute") is None:
            raise InputError(
                f"{path} holds {', '.join(map(repr, self.left_out))} on neither nodes nor cells. "
                "From FEniCS, save it with XDMFFile.write, and not with write_checkpoint."
            )
        self.names = {field.get("Name", "") for field in root.iter("Attribute")} - {""}
        self.constants = {
            field.get("Name", ""): "it is one value for the whole grid"
            for field in root.iter("Attribute")
            if _centre_of(field) == "grid"
        }
        self._names_by_grid: dict[str | None, set[str | None]] = {}
        for grid in root.iterfind("Domain/Grid"):
            names = self._names_by_grid.setdefault(grid.get("Name"), set())
            names.update(field.get("Name") for field in grid.iter("Attribute"))
        self.times = _count_repeated_steps(root)
        is_changed = n_mended or self.left_out or self.times
        self.text = ElementTree.tostring(root, "unicode") if is_changed else None

        self._items_at: dict[float, list[Element]] = {}
        for grid in root.iter("Grid"):
            if (time := _time_of(grid)) is not None:
                self._items_at.setdefault(time, []).extend(grid.iter("DataItem"))
        self.left_out |= _occasional_attributes(root)
        self.n_steps = len(self._items_at)
        timed = {item for items in self._items_at.values() for item in items}
        for item in root.iter("DataItem"):
            if item not in timed:
                self._require_values(item)

    def is_foreign(self, name: str, grid_name: str) -> bool:
        """Whether only other grids than this one of the top level have such an attribute."""
        names = self._names_by_grid.get(grid_name)
        return names is not None and name in self.names and name not in names

    def require_whole(self, time: float) -> None:
        """Check the heavy data of the grids at this time, as VTK knows it."""
        for item in self._items_at.get(time, ()):
            self._require_values(item)

    def _require_values(self, item: Element) -> None:
        place = (item.text or "").strip()
        if len(item) or item.get("Reference") or not item.get("Dimensions"):
            return
        n_values = prod(int(float(size)) for size in item.attrib["Dimensions"].split())
        storage = item.get("Format", "XML").upper()
        is_listed = storage == "XML" and n_values > _DESCRIBING_VALUES
        if is_listed and len(place.replace(",", " ").split()) < n_values:
            raise OSError(f"it lists fewer than the {n_values} values that it announces")
        if storage == "BINARY" and item.get("Compression", "Raw") == "Raw":
            is_char = "char" in item.get("NumberType", item.get("DataType", "")).lower()
            value_bytes = 1 if is_char else int(item.get("Precision", 4))
            end = int(item.get("Seek", 0)) + n_values * value_bytes
            if (self._folder / place).stat().st_size < end:
                raise OSError(f"{place} is cut short")
        if storage.startswith("H"):
            self._require_dataset(place, n_values)

    def _require_dataset(self, place: str, n_values: int) -> None:
        h5py = require_package("h5py", "vtk", "This format")
        file_name, _, name = map(str.strip, place.removeprefix("FILE:").rpartition(":"))
        if not (self._folder / file_name).is_file():
            raise OSError(f"{file_name} does not exist")
        try:
            file = h5py.File(self._folder / file_name, locking=False)
        except OSError as error:
            raise OSError(f"{file_name}: {error}") from error
        with file:
            dataset = file.get(name)
            if dataset is None or dataset.size < n_values:
                raise OSError(f"{file_name} lacks values of {name}")
            is_stored_here = not dataset.is_virtual and not dataset.external
            if n_values and is_stored_here and not dataset.id.get_storage_size():
                raise OSError(f"{name} in {file_name} was never written")


def _time_of(grid: Element) -> float | None:
    stamp = grid.find("Time")
    if stamp is None or stamp.get("TimeType", stamp.get("Type", "Single")) != "Single":
        return None
    return float(stamp.attrib["Value"]) if "Value" in stamp.attrib else None


def _centre_of(attribute: Element) -> str:
    return attribute.get("Center", "Node").lower()


def _temporal_collections(root: Element) -> list[Element]:
    grids = root.iter("Grid")
    return [grid for grid in grids if grid.get("CollectionType", "").lower() == "temporal"]


def _require_times(path: Path, root: Element) -> None:
    """Of steps without times, VTK gives only one."""
    for collection in _temporal_collections(root):
        n_steps = len(collection.findall("Grid"))
        if n_steps > 1 and root.find(".//Time") is None:
            raise InputError(
                f"{path} lists {n_steps} steps, but no times. Give the grid of each step its "
                'time, as in <Time Value="0.5"/>.'
            )


def _remove_unreadable_attributes(root: Element) -> dict[str, str]:
    """Such are the coefficients of finite elements in a checkpoint of FEniCS. Gives the reasons."""
    left_out = {}
    for grid in root.iter("Grid"):
        for attribute in grid.findall("Attribute"):
            if _centre_of(attribute) not in ("node", "cell", "grid"):
                left_out[attribute.get("Name", "")] = "it lies on neither the points nor the cells"
                grid.remove(attribute)
    return left_out


def _occasional_attributes(root: Element) -> dict[str, str]:
    """Those that were not written at every time, such as constants, with the reason."""
    times_by_name: dict[str, set[float]] = {}
    for grid in root.iter("Grid"):
        if (time := _time_of(grid)) is not None:
            for attribute in grid.iter("Attribute"):
                times_by_name.setdefault(attribute.get("Name", ""), set()).add(time)
    # One step fewer is what a solver leaves that was stopped between two functions.
    enough = max(map(len, times_by_name.values()), default=0) - 1
    occasional = [name for name, times in times_by_name.items() if len(times) < enough]
    return dict.fromkeys(occasional, "it was written at only some of the times")


def _count_repeated_steps(root: Element) -> list[float] | None:
    """If a collection has a time twice, as after a restart, number all steps. Gives their times."""
    stamps_by_step: dict[tuple[float, int], list[Element]] = {}
    for collection in _temporal_collections(root):
        occurrences: Counter[tuple[float, frozenset[str | None]]] = Counter()
        for grid in collection.findall("Grid"):
            if (time := _time_of(grid)) is not None:
                key = (time, frozenset(field.get("Name") for field in grid.iter("Attribute")))
                occurrences[key] += 1
                stamps = stamps_by_step.setdefault((time, occurrences[key]), [])
                stamps += grid.iter("Time")
    times = [time for time, _ in stamps_by_step]
    n_repeated = len(times) - len(set(times))
    # Where each time comes several times in a row, those grids are the parts of one snapshot.
    if not n_repeated or (times == sorted(times) and 2 * n_repeated >= len(times)):
        return None
    for step, stamps in enumerate(stamps_by_step.values()):
        for stamp in stamps:
            stamp.set("Value", str(step))
    return times
