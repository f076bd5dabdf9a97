"""The check that everything in a file is either read or named as left out.

A reader states what the file's own index lists, with `with_inventory`. It takes that from the
header, the table of contents or a count of lines, and never from its own result. `audited` then
compares the statement with what came out:

    each listed name is a variable or a dimension, or `with_unread` gives its role;
    listed steps, levels, members or rows = those read + those left out for a stated reason.

The reader of a table whose last line is cut short might end like this:

    record = with_unread(record, {"remark": WORDS})
    rows = Count(len(lines), "time", left_out={"the last line is cut short": 1})
    return with_inventory(record, header_names, rows=rows)

`inspect` shows all that was left out. A fit warns of what has the role "omitted", which is that of
anything that could have been part of the state.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from os.path import basename

import xarray as xr

from cnm_dask.data.roles.role import Role, unread_of, with_unread
from cnm_dask.errors import InputError

UNEXPLAINED = Role("omitted", "the file lists it, but it could not be read")


class Share(str):
    """The name of some steps or rows that were left out, as opposed to that of a variable."""


@dataclass(frozen=True)
class Count:
    """How many things of one kind a file lists, and where they lie in the dataset."""

    listed: int
    dims: str | Sequence[str] = "time"  # their sizes multiply, and one that is absent counts as 1
    left_out: Mapping[str, int] = field(default_factory=dict)  # by a reason that follows "because"
    gaps: int = 0  # places along `dims` for which the file has nothing, and which hold NaN

    def read_into(self, dataset: xr.Dataset) -> int:
        dims = [self.dims] if isinstance(self.dims, str) else self.dims
        return prod(dataset.sizes.get(dim, 1) for dim in dims) - self.gaps


def with_inventory(
    dataset: xr.Dataset, names: Iterable[str] | Mapping[str, str] = (), /, **counts: Count
) -> xr.Dataset:
    """Note what the file lists. A later call adds to an earlier one.

    `names` are those of its variables, arrays or columns. A mapping leads from each to the variable
    that it was renamed to or merged into. If a file gives several datasets, a name may be stated
    on any and come out in any. Each count is of this dataset, and its keyword is a plural noun.

    The note lies in the dataset's encoding, which `xr.Dataset(...)` and `xr.merge` do not keep.
    """
    new_names = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    earlier_names, earlier_counts = dataset.encoding.get("inventory", ({}, {}))
    inventory = (earlier_names | new_names, earlier_counts | counts)
    dataset.encoding = {**dataset.encoding, "inventory": inventory}
    return dataset


def audited(file: object, datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """All that was read from one file, after the comparison with its inventory.

    A name that is unaccounted for is noted as omitted, since the rest of the file is still of use.
    A count that is off is refused, since nobody can tell which snapshots or points are affected.
    """
    known = {
        name
        for dataset in datasets
        for name in (*dataset.variables, *dataset.dims, *unread_of(dataset))
    }
    for dataset in datasets:
        if "inventory" not in dataset.encoding:
            continue
        dataset.encoding = {**dataset.encoding, "is_audited": True}
        names, counts = dataset.encoding.pop("inventory")
        lost = [name for name, new_name in names.items() if not {name, new_name} & known]
        with_unread(dataset, dict.fromkeys(lost, UNEXPLAINED))
        for things, count in counts.items():
            with_unread(dataset, _left_out(file, things, count, dataset))
    return list(datasets)


def is_audited(dataset: xr.Dataset) -> bool:
    """Whether its reader stated an inventory, and the dataset has passed the comparison."""
    return dataset.encoding.get("is_audited", False)


def _left_out(file: object, things: str, count: Count, dataset: xr.Dataset) -> dict[str, Role]:
    """The role of what the count leaves out, once the count is found to add up."""
    n_read = count.read_into(dataset)
    n_left_out = sum(count.left_out.values())
    if n_read + n_left_out != count.listed:
        explained = f" and {n_left_out} left out" if n_left_out else ""
        raise InputError(
            f"{file} lists {count.listed} {things}, but {n_read} were read{explained}. If it is "
            "cut short or damaged, write it again. Otherwise save it in another format."
        )
    if not n_left_out:
        return {}
    reasons = " or ".join(reason for reason, number in count.left_out.items() if number)
    name = Share(f"{n_left_out} of the {count.listed} {things} of {basename(str(file))}")
    return {name: Role("omitted", reasons)}
