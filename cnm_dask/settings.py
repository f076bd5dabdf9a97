"""Every setting of a fit, stated once: its default, its help text and its check.

The estimators take these as arguments, and the commands as flags. `--help` imports this module,
so it must not import the numerical packages.
"""

import inspect
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import timedelta
from functools import partial
from numbers import Integral, Real
from typing import Any

from cnm_dask.criteria import parse_criteria
from cnm_dask.errors import (
    InputError,
    require_cap,
    require_integer,
    require_number,
    require_one_of,
    require_positive,
    require_seed,
)

AUTO = "auto"
ARRAY_WEIGHTS = "<array>"  # what a store records in place of an array
_SOURCE_OF_INPUTS = "<source>"  # what a repr shows in place of one
_require_count = partial(require_cap, minimum=0)


@dataclass(frozen=True)
class Setting:
    """A `metavar` of the form "a|b" lists the choices. Without a `panel` there is no flag."""

    default: Any
    panel: str | None  # the heading under which `--help` lists the flag
    metavar: str
    text: str  # for `--help` and for docstrings
    check: Callable[[str, Any], None] | None = None
    parse: Callable[[str], Any] = str  # the flag's text into the argument
    flag: str | None = None  # where that is not the setting's name
    decides_pod: bool = False  # a stored POD is reused only if this is the same
    kind: str | None = None  # its type in docstrings, where that is not `parse`
    more: str = ""  # what docstrings add to `text`
    is_repeatable: bool = False  # whether the texts of a repeated flag are joined by commas


def setting(*description: Any, **details: Any) -> Any:
    """A field of a dataclass that carries its `Setting`, made of these arguments."""
    spec = Setting(*description, **details)
    return field(default=spec.default, metadata={"setting": spec})


def number_or_word(text: str) -> Any:
    """The checks refuse a word that they do not know."""
    return int(text) if text.strip().removeprefix("-").isdecimal() else text


def _parse_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _parse_weights(text: str) -> Any:
    if "=" not in text:
        return text
    pairs = [entry.split("=") for entry in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"Cannot read the weights {text}. Write them as u=NAME,v=NAME.")
    return {variable.strip(): name.strip() for variable, name in pairs}


def _parse_period(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _parse_periods(text: str) -> Any:
    names = cycle_names(text)
    return names[0] if len(names) == 1 else names


def cycle_names(remove_cycle: Any) -> list[Any]:
    """The distinct periods in the setting `remove_cycle`: words and numbers."""
    entries = remove_cycle.tolist() if hasattr(remove_cycle, "tolist") else remove_cycle
    if isinstance(entries, str):
        entries = [_parse_period(entry.strip()) for entry in entries.split(",")]
    if not isinstance(entries, list | tuple):
        return [] if entries is None else [entries]
    return [entry for number, entry in enumerate(entries) if entry not in entries[:number]]


def _parse_months(text: str) -> list[Any]:
    return [number_or_word(entry) for entry in text.split(",")]


def _require_cycle(name: str, value: Any) -> None:
    for entry in cycle_names(value) or [value]:
        if not (isinstance(entry, str) and entry in ("year", "day")):
            period = None if entry is True else entry
            require_positive(f"`{name}=`, unless 'year' or 'day',", period)


def _require_months(name: str, value: Any) -> None:
    months = value.tolist() if hasattr(value, "tolist") else value
    months = months if isinstance(months, Sequence) else [months]
    are_months = all(isinstance(month, Integral) and 1 <= int(month) <= 12 for month in months)
    if not months or not are_months:
        raise InputError(f"`{name}=` takes months from 1 to 12, as in `{name}=[12, 1, 2]`.")


def _require_auto_or(minimum: int, name: str, value: Any) -> None:
    if value != AUTO:
        require_integer(f"`{name}=`, unless 'auto',", value, minimum)


def _require_seed(_: str, value: Any) -> None:
    require_seed(value)


def _require_clusterer(name: str, value: Any) -> None:
    if inspect.isclass(value) or not {"fit", "fit_predict"} & set(dir(value)):
        raise InputError(
            f"{name} must be an object with fit_predict or fit, such as "
            f"sklearn.cluster.AgglomerativeClustering(20), not {value!r}."
        )


def _require_weights(name: str, value: Any) -> None:
    if isinstance(value, str) and value == ARRAY_WEIGHTS:
        raise InputError("This model's weights were an array. Pass it again with set_params.")


def _require_inputs(name: str, value: Any) -> None:
    entries = value if isinstance(value, list | tuple) else [value]
    is_blank = [isinstance(entry, str) and not entry.strip(", ") for entry in entries]
    if all(is_blank) or any(isinstance(entry, Real | None) for entry in entries):
        raise InputError(
            f"`{name}=` takes the names of variables, as in `{name}='jet,speed'`, or a source that "
            f"holds them, not {reprlib.repr(value)}."
        )


def _require_subset(name: str, value: Any) -> None:
    parse_criteria(value)


def _require_span(name: str, value: Any) -> None:
    """A timedelta is checked once the record's unit is known."""
    if not (isinstance(value, timedelta) or type(value).__name__ == "timedelta64"):
        require_positive(name, value)


def _require_share(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) <= 1):
        raise InputError(f"`{name}=` must be a share above 0 and up to 1, not {value!r}.")


def _require_norm(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and float(value) >= 1):
        raise InputError(f"`{name}=` must be a number of at least 1, not {value!r}.")


# fmt: off
@dataclass(eq=False, repr=False, kw_only=True)
class DataSettings:
    variables: str | Sequence[str] | None = setting(
        None, "Data", "u,v", "The variables of the state. Default: every numeric one along time.",
        parse=_parse_names, kind="str or sequence of str",
        more="Those that are found to be clocks, counters or flags are left out; `inspect` shows "
        "which.")
    time_dim: str | int | None = setting(
        None, "Data", "NAME", "The time dimension, a bare array's axis, or 'files' if each file "
        "is one snapshot. Default: found from the data.", parse=number_or_word, kind="str or int")
    ensemble_dim: str | None = setting(
        None, "Data", "NAME", "A dimension of trajectories, or 'none'. Default: by its name.",
        more="Dimensions such as `member` and `number` are recognised. With 'none' such a "
        "dimension is part of the state.")
    dt: float | None = setting(
        None, "Data", "X", "The time between snapshots, in place of their time stamps.",
        require_positive, float, decides_pod=True)
    start: Any = setting(
        None, "Data", "TIME", "The first time to use, as a number or a date.", decides_pod=True,
        kind="float, str or date")
    stop: Any = setting(None, "Data", "TIME", "The last time to use.", decides_pod=True,
        kind="float, str or date",
        more="It is included, so '2001' takes all of that year.")
    stride: int = setting(
        1, "Data", "N", "Use every so many snapshots.", require_integer, int, decides_pod=True,
        more="With 2, every other one is left out.")
    subset: Any = setting(
        None, "Data", "NAME=A:B", "Use only this part of a coordinate, as in level=500, "
        "level=500,850 or lat=20:80. May be repeated.", _require_subset, decides_pod=True,
        kind="dict, str or sequence of str", is_repeatable=True,
        more="In a dict, a slice or a pair in a tuple is a range with both ends, and a list holds "
        "single values. Longitudes run east from the first end, in either convention. A fit's "
        "subset also applies to new snapshots.")
    missing: str = setting(
        "refuse", "Data", "refuse|drop-points|interpolate", "What to do about gaps in the data.",
        decides_pod=True,
        more="Points that are NaN in every snapshot are always left out. Any other NaN is "
        "refused, or its point is left out as well, or it is filled linearly in time. Either "
        "cure leaves out the empty snapshots that pad the shorter members of an ensemble.")
    inputs: Any = setting(
        None, "Data", "jet,speed", "The variables that drive the state and are no part of it, or a "
        "file of them.", _require_inputs, _parse_names, kind="str, sequence of str or source",
        more="The input in a row is the one that acted up to that row's time. A source that holds "
        "only inputs is matched by time. A model with inputs needs `dynamics='local'`.")

    def _check(self) -> None:
        for name in described(self):
            check_setting(name, getattr(self, name))


@dataclass(eq=False, repr=False, kw_only=True)
class PodSettings(DataSettings):
    rank: int | None = setting(
        None, "POD", "R", "The number of coefficients to keep. Default: all.",
        require_cap, int, decides_pod=True,
        more="Distances between snapshots are then those in the leading modes.")
    n_modes: int = setting(
        16, "POD", "N", "The number of spatial modes to store.", _require_count, int, "modes",
        more="It does not limit the coefficients.")
    weights: Any = setting(
        None, "POD", "NAME", "The size of each cell: a variable, 'grid' or 'coslat'; or one for "
        "each variable, as in `weights={'u': 'a', 'v': 'b'}`.",
        _require_weights, _parse_weights, decides_pod=True, kind="str, array or dict",
        more="They weigh the inner product, and are 1 by default. 'grid' takes the spacing of the "
        "coordinates, and 'coslat' the cosine of the latitude. An array shaped like one snapshot "
        "also serves.")
    scale: str = setting(
        "none", "POD", "none|variable|point", "Give each variable or point unit variance.",
        decides_pod=True,
        more="Use it if units differ. Fields are still returned in physical units.")
    precision: str = setting(
        "double", "POD", "double|single", "The precision of the POD's products. Single is quicker, "
        "and drops the modes that are too weak for it.", decides_pod=True,
        more="It gives each energy to a millionth of the largest, whatever the field's mean.")
    remove_cycle: str | float | Sequence[str | float] | None = setting(
        None, "Anomalies", "PERIOD", "Remove this cycle at each point: 'year', 'day', a period in "
        "the record's time unit, or several, as in `remove_cycle=['year', 'day']`.",
        _require_cycle, _parse_periods, decides_pod=True, is_repeatable=True,
        kind="{'year', 'day'}, float or a list of them",
        more="A short cycle may change along a long one. Fields are then anomalies, and "
        "`add_cycle` undoes that.")
    harmonics: int = setting(
        3, "Anomalies", "N", "The number of harmonics in each cycle.", require_cap, int,
        decides_pod=True)
    detrend: bool = setting(
        False, "Anomalies", "", "Remove a linear trend at each point.", parse=bool,
        decides_pod=True)
    months: int | Sequence[int] | None = setting(
        None, "Anomalies", "12,1,2", "Keep only these months. Each season is then a trajectory.",
        _require_months, _parse_months, decides_pod=True, kind="int or sequence of int",
        more="The cycle and the trend are fitted before that, to all months.")


@dataclass(eq=False, repr=False)
class ModelSettings(PodSettings):
    n_clusters: int | str = setting(
        10, "Model", "K", "The number K of centroids, or 'auto'.",
        partial(_require_auto_or, 2), number_or_word, "clusters", kind="int or 'auto'",
        more="The method `select` explains how 'auto' chooses it.")
    order: int | str = setting(
        1, "Model", "L", "The number L of past visits that decide the next, or 'auto'.",
        partial(_require_auto_or, 1), number_or_word, kind="int or 'auto'",
        more="A visit is an unbroken stay in one cluster.")
    _: KW_ONLY
    random_state: int | None = setting(
        0, "Model", "S", "The seed. The same input and seed give the same result.",
        _require_seed, int, "seed",
        more="None draws a fresh one.")
    clusterer: Any = setting(
        None, None, "", "An object with fit_predict or fit, to use in place of k-means.",
        _require_clusterer, kind="object",
        more="It is given the coefficients, and decides the number of clusters.")
    interpolation: str = setting(
        "spline", "Model", "spline|linear", "The network's flight between centroids.",
        more="A spline is smooth, but can overshoot the centroids.")
    min_count: int = setting(
        1, "Model", "C", "Use the longest history seen this often. 1 is the paper's model.",
        require_cap, int,
        more="Raise it if a model of high order only replays its record.")
    max_lag: float | None = setting(
        None, "Validation", "T", "Score the autocorrelation up to this lag. Default: about ten "
        "periods.", _require_span, float, kind="float or timedelta")
    component: str | None = setting(
        None, "Validation", "NAME", "The signal whose density and bursts are compared, such as z, "
        "u[3,5] or mode[0].",
        more="By default it is the first value if a snapshot has at most ten, and otherwise the "
        "leading coefficient.")
    threshold: float | None = setting(
        None, "Validation", "X", "A burst is a rise of that signal above this. Default: the mean "
        "plus three standard deviations.", require_number, float)
    dynamics: str = setting(
        "network", "Model", "network|local|markov", "What moves the state: the paper's network, "
        "local dynamics with a continuous state, or a Markov chain.",
        more="Local dynamics keep the energy that lies between the centroids, and forecast from "
        "the observed state itself.")
    resolve: float | None = setting(
        None, "Model", "SHARE", "For local dynamics: store modes that hold this share of the "
        "energy. Default: 0.99, or less if those would take more room than the source.",
        _require_share, float,
        more="With inputs the default also stores up to 32 modes for a share of 0.9999.")
    bounds: str = setting(
        AUTO, "Model", "auto|none", "For local dynamics: keep a variable such as rain within the "
        "bounds that the record shows.",
        more="It then also keeps its mean and its share of values at a bound. With 'none' every "
        "field is a plain sum of modes.")

    def _check(self) -> None:
        super()._check()
        if self.clusterer is not None and AUTO in (self.n_clusters, self.order):
            raise InputError('"auto" works with k-means only. Give the order as a number.')


@dataclass(eq=False, repr=False, kw_only=True)
class ControlSettings(ModelSettings):
    method: str = setting(
        "map", "Control", "map|paper", "Move the cases' paths to the interpolated mean, covariance "
        "and frequency, or propagate a state as in the paper.")
    n_neighbors: int = setting(
        1, "Control", "N", "For 'paper': how many near centroids of each case steer a step.",
        require_cap, int, "neighbors")
    norm: float = setting(
        2.0, "Control", "P", "For 'paper': the p of the p-norm that finds the near centroids.",
        _require_norm, float)
    correction: bool = setting(
        False, "Control", "", "For 'paper': move each state between the cases' closest snapshots.",
        parse=bool)
    tune: bool = setting(
        False, "Control", "", "For 'paper': choose the neighbours, the norm and the correction on "
        "a held-out case.", parse=bool)

    def _check(self) -> None:
        if self.inputs is not None:
            raise InputError(
                "CNMc blends two records at fixed settings, and takes no `inputs=`. To learn from "
                "inputs or from many conditions, use `CNM.fit` with `dynamics='local'`."
            )
        super()._check()
        if self.remove_cycle is not None or self.detrend or self.months is not None:
            raise InputError(
                "CNMc cannot take `remove_cycle=`, `detrend=` or `months=`: each case has a cycle "
                "of its own, and none is known for the prediction. Pass the cases as anomalies."
            )
        is_steered = self.n_neighbors != 1 or self.norm != 2 or self.correction
        if self.method == "map" and (is_steered or self.tune):
            raise InputError(
                "Neighbours, norm, correction and tuning belong to the paper's method. Add "
                "`method='paper'`, or leave them out."
            )
        if self.tune and is_steered:
            raise InputError("Tuning chooses neighbours, norm and correction. Leave those out.")
        if self.method == "paper" and AUTO in (self.n_clusters, self.order):
            raise InputError("The paper's method needs the clusters and the order as numbers.")
# fmt: on


def described(settings: Any = ControlSettings) -> dict[str, Setting]:
    """The settings of a class by name. By default, all that there are."""
    return {entry.name: entry.metadata["setting"] for entry in fields(settings)}


def check_setting(name: str, value: Any) -> None:
    """Raise an InputError unless the setting of this name can have this value."""
    spec = described()[name]
    is_unset = value is None and spec.default is None
    if "|" in spec.metavar:
        require_one_of(f"`{name}=` called", value, spec.metavar.split("|"))
    elif spec.check and not is_unset:
        spec.check(name, value)


def recorded(settings: PodSettings) -> dict[str, Any]:
    """The settings as a store keeps them: objects are described, not saved."""
    values = {name: getattr(settings, name) for name in described(settings)}
    weights = settings.weights
    specs = weights.values() if isinstance(weights, Mapping) else [weights]
    if not all(spec is None or isinstance(spec, str) for spec in specs):
        values["weights"] = ARRAY_WEIGHTS
    if periods := cycle_names(settings.remove_cycle):
        values["remove_cycle"] = periods if len(periods) > 1 else periods[0]
    if isinstance(values["months"], range):
        values["months"] = list(values["months"])
    inputs = settings.inputs if isinstance(settings.inputs, list | tuple) else [settings.inputs]
    if not all(isinstance(entry, str | None) for entry in inputs):
        values["inputs"] = _SOURCE_OF_INPUTS
    if values.get("clusterer") is not None:
        values["clusterer"] = repr(values["clusterer"])
    # Without a subset, the model's id is that which earlier releases gave it.
    if criteria := parse_criteria(values.pop("subset")):
        values["subset"] = {criterion.name: criterion.spelled for criterion in criteria}
    return values


def pod_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those that, with the source, decide the POD. One that a store predates has its default."""
    return {
        name: stored.get(name, spec.default)
        for name, spec in described().items()
        if spec.decides_pod
    }
