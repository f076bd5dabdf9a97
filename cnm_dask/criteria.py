"""How a subset is spelled. Each of its criteria names a coordinate, and values or a range of it.

Values stay text until they meet their coordinate, which decides whether 0001 is a number or a
label. The settings import this module, so it must not import the numerical packages.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

from cnm_dask.errors import InputError

# A comma parts two criteria only before a name, as it also parts the values of one.
_NEXT_CRITERION = re.compile(r",(?=[^,=]+=)")
# Any colon but those in the time of day of a date.
_RANGE_COLON = re.compile(r"(?<!-\d\d[T ]\d\d)(?<!-\d\d[T ]\d\d:\d\d):|:(?=\d{4})")


@dataclass(frozen=True)
class Criterion:
    """A range has its two ends as `values`, of which an open one is empty."""

    name: str
    kind: Literal["value", "list", "range"]
    values: tuple[str, ...]
    is_stored: bool = False  # whether it comes from a fit, so that the data may be cut already

    @property
    def spelled(self) -> str | list[str]:
        """What a store records, and `parse_criteria` reads again."""
        return list(self.values) if self.kind == "list" else ":".join(self.values)

    def __str__(self) -> str:
        text = ",".join(self.values) if self.kind == "list" else self.spelled
        return f"{self.name}={text}"


def parse_criteria(subset: Any) -> list[Criterion]:
    """The criteria of the setting `subset`, in order of their names."""
    if subset is None:
        return []
    if isinstance(subset, Mapping):
        pairs = list(subset.items())
    else:
        entries = subset if isinstance(subset, list | tuple) else [subset]
        pairs = [pair for entry in entries for pair in _pairs_in(entry)]
    criteria = [_criterion(str(name).strip(), choice) for name, choice in pairs]
    names = [criterion.name for criterion in criteria]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"`subset=` names {name!r} twice. Give one range, or one list as in "
                "`subset='level=500,850'`."
            )
    return sorted(criteria, key=lambda criterion: criterion.name)


def _pairs_in(entry: Any) -> list[tuple[str, str]]:
    parts = _NEXT_CRITERION.split(entry) if isinstance(entry, str) else [""]
    triples = [part.partition("=") for part in parts]
    if not all(name.strip() and equals for name, equals, _ in triples):
        raise _unreadable(repr(entry))
    return [(name, text) for name, _, text in triples]


def _criterion(name: str, choice: Any) -> Criterion:
    if isinstance(choice, str):
        criterion = _from_text(name, choice.strip())
    elif isinstance(choice, slice):
        steps = () if choice.step is None else (choice.step,)
        criterion = Criterion(name, "range", _texts((choice.start, choice.stop, *steps)))
    elif isinstance(choice, tuple) and len(choice) == 2:
        criterion = Criterion(name, "range", _texts(choice))
    elif isinstance(choice, Iterable) and getattr(choice, "ndim", None) != 0:
        criterion = Criterion(name, "list", _texts(choice))
    else:
        criterion = Criterion(name, "value", _texts([choice]))
    values = criterion.values
    if not (len(values) == 2 if criterion.kind == "range" else values and all(values)):
        raise _unreadable(str(criterion))
    return criterion


def _from_text(name: str, text: str) -> Criterion:
    if "," in text:
        entries = [entry.strip() for entry in text.removesuffix(",").split(",")]
        return Criterion(name, "list", tuple(entries))
    ends = tuple(end.strip() for end in _RANGE_COLON.split(text))
    return Criterion(name, "range" if len(ends) > 1 else "value", ends)


def _texts(values: Iterable[Any]) -> tuple[str, ...]:
    return tuple(map(_text, values))


def _text(value: Any) -> str:
    """As it would be typed in a shell."""
    if hasattr(value, "coords"):
        value = value.values[()]  # an entry of an xarray coordinate
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, Real):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def _unreadable(text: str) -> InputError:
    return InputError(
        f"Cannot read the subset {text}. Give a value as in `subset='level=500'`, a list as in "
        "`subset='level=500,850'`, or the two ends of a range as in `subset='lat=20:80'`."
    )
