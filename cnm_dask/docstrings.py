"""What several docstrings share, written once and copied into each of them."""

import inspect
import re
import textwrap
from typing import TypeVar

from cnm_dask.settings import described

_Documented = TypeVar("_Documented")

# Each argument's type and description. Those of settings are in `settings`. A prefix sets apart an
# argument that has another's name and a meaning of its own.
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
    "new.data": (
        "source",
        "Snapshots of the fitted variables, in any form that `fit` takes. They must hold the "
        "fitted points, at the same level and in the same unit. The order of the points, the "
        "convention of longitude, the calendar, and the names of the axes and of a single variable "
        "may differ. Up to a tenth of the points may be masked.",
    ),
    "own_cycle": (
        "bool, default False",
        "Whether to remove the snapshots' own mean, and their own cycle and trend of the kind that "
        "the fit removed, in place of the record's. This takes out a dataset's bias.",
    ),
    "forecast.dt": (
        "float or timedelta, optional",
        "The time between these snapshots, in place of their stamps. Default: the model's `dt`.",
    ),
    "new.subset": (
        "dict, str or sequence of str, optional",
        "The part of these snapshots to use, written as for a fit. The model's own subset applies "
        "to the coordinates that this does not name.",
    ),
    "composite.subset": (
        "dict, str or sequence of str, optional",
        "The part of `data` to average, written as for a fit. The model's own subset does not "
        "apply, as a composite may cover any region.",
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
    "sensors.dt": (
        "float or timedelta, optional",
        "The time between the readings, in place of their stamps. They then count from 0.",
    ),
    "plot.model": ("CNM", "A fitted model."),
    "plot.pod.model": ("POD or CNM", "A fitted decomposition or model."),
    "plot.ax": ("matplotlib.axes.Axes, optional", "Where to draw. Default: a new figure."),
    "plot.panels.ax": (
        "matplotlib.axes.Axes, optional",
        "A subplot, whose place the panels take. Default: a new figure.",
    ),
    "plot.variable": ("str, optional", "The variable to draw. Default: the first by name."),
    "plot.at": (
        "dict, optional",
        'The indices of a slice, as in {"z": 3}. Default: a vector\'s first component, and the '
        "middle of any axis beyond two.",
    ),
    "plot.clusters": ("sequence of int, optional", "Those to show. Default: all."),
    "plot.modes": ("pair of int", "The POD modes across and up."),
}

# Passages that are copied as they stand.
_PASSAGES = {
    "plot.returns_axes": """
        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """,
    "plot.returns_panels": """
        Returns
        -------
        list of matplotlib.axes.Axes
            One for each cluster, or a single one if the variable is one number.
        """,
    "plot.examples_with_wave": """
        Examples
        --------
        >>> import numpy as np, cnm_dask as cnm
        >>> wave = np.sin(np.arange(12) - 0.5 * np.arange(60)[:, None])
        """,
}

# With its indent, a description then fits into the 88 columns that docstrings usually have.
_TEXT_WIDTH = 84


def documented(item: _Documented) -> _Documented:
    """Replace each line of the form "{store, overwrite}" in a docstring by those entries.

    The line "{settings}" stands for every setting of an estimator, inherited or not. A line with
    the name of a passage, such as "{plot.returns_axes}", stands for that passage.
    """

    def entries(line: re.Match[str]) -> str:
        if line[1] in _PASSAGES:
            return inspect.cleandoc(_PASSAGES[line[1]]).rstrip()
        names = line[1].split(", ")
        if names == ["settings"]:
            names = list(inspect.signature(item).parameters)  # type: ignore[arg-type]
        return "\n".join(map(_entry, names))

    text = inspect.cleandoc(item.__doc__ or "")
    item.__doc__ = re.sub(r"^\{([\w., ]+)\}$", entries, text, flags=re.MULTILINE)
    return item


def _entry(name: str) -> str:
    """The lines of one argument under "Parameters"."""
    kind, text = _SHARED.get(name) or _of_setting(name)
    argument = name.rpartition(".")[2]
    lines = textwrap.wrap(text, _TEXT_WIDTH, break_on_hyphens=False)
    return "\n    ".join([f"{argument} : {kind}", *lines])


def _of_setting(name: str) -> tuple[str, str]:
    """A setting's type with its default, and its description."""
    setting = described()[name]
    if "|" in setting.metavar:
        kind = "{" + ", ".join(map(repr, setting.metavar.split("|"))) + "}"
    else:
        kind = setting.kind or setting.parse.__name__
    default = "optional" if setting.default is None else f"default {setting.default!r}"
    return f"{kind}, {default}", f"{setting.text} {setting.more}"
