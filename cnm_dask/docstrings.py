"""Arguments that several functions take, described once and copied into their docstrings."""

import inspect
import re
import textwrap
from typing import TypeVar

from cnm_dask.settings import described

_Documented = TypeVar("_Documented")

# Each argument's type and description. The settings carry theirs with them. A prefix sets apart an
# argument that has a setting's name and another meaning.
_SHARED = {
    "data": (
        "source",
        "The snapshots. A source is a path, URL or glob, an xarray or pandas object, a NumPy or "
        "Dask array, or a list of these with an entry for each trajectory.",
    ),
    "y": ("None", "It is ignored, and exists because scikit-learn's pipelines pass it."),
    "store": (
        "path or URL, optional",
        "The run store, a Zarr store to which the workers write the result. A POD that is already "
        "there is reused if its source and settings match. Without a store, the fields of the "
        "result stay in memory.",
    ),
    "overwrite": ("bool, default False", "Whether to replace an earlier result at that place."),
    "scratch": (
        "path or URL, optional",
        "A folder that all workers share. The source is copied there if its chunks or files do "
        "not suit the computation. By default the copy goes beside the store, or without a store "
        "into Dask's temporary directory.",
    ),
    "storage_options": (
        "dict, optional",
        "What fsspec needs to open the URLs among the arguments, such as `{'anon': True}`.",
    ),
    "forecast.dt": (
        "float or timedelta, optional",
        "The time between these snapshots, in place of their stamps. Default: the model's `dt`.",
    ),
    "forecast.component": (
        "str, optional",
        "The signal that defines the event, such as 'z', 'u[3,5]' or 'mode[0]'. Default: the "
        "model's.",
    ),
    "forecast.threshold": (
        "float, optional",
        "The event is `component` above this. Default: the model's, for its component.",
    ),
    "forecast.random_state": ("int, optional", "The seed of the paths. Default: the model's."),
}


def documented(item: _Documented) -> _Documented:
    """Replace each line of the form "{store, overwrite}" in a docstring by those entries.

    The line "{settings}" stands for every setting of an estimator, inherited or not.
    """

    def entries(line: re.Match[str]) -> str:
        names = line[1].split(", ")
        if names == ["settings"]:
            names = list(inspect.signature(item).parameters)  # type: ignore[arg-type]
        return "\n".join(map(_entry, names))

    text = inspect.cleandoc(item.__doc__ or "")
    item.__doc__ = re.sub(r"^\{([\w., ]+)\}$", entries, text, flags=re.MULTILINE)
    return item


def _entry(name: str) -> str:
    kind, text = _SHARED.get(name) or _of_setting(name)
    lines = textwrap.wrap(text, 84, break_on_hyphens=False)
    return "\n    ".join([f"{name.rpartition('.')[2]} : {kind}", *lines])


def _of_setting(name: str) -> tuple[str, str]:
    own = described()[name]
    choices = f"{{{repr(own.metavar.split('|'))[1:-1]}}}" if "|" in own.metavar else None
    default = "optional" if own.default is None else f"default {own.default!r}"
    kind = choices or own.kind or own.parse.__name__
    return f"{kind}, {default}", f"{own.text} {own.more}"
