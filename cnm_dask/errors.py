"""The errors that users see, and the checks that several stages share.

Messages name a setting as Python spells it, in backticks: `n_clusters=` or `scale='point'`. The
command line turns these into its own flags.
"""

import sys
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from math import inf
from numbers import Integral, Real
from typing import Any

# Requests beyond these are most likely slips, such as a duration in the wrong unit.
_MOST_OF_ANYTHING = 10**9
_MOST_MEMBERS = 100_000
MOST_IN_INT64 = 10**18  # the limit of a count that costs nothing, but that NumPy must hold
_MOST_MODEL_STEPS = 10**10  # over all members, whatever the step of the output
# No unit makes a time or a size larger than this or smaller than its inverse. Within that range,
# their squares and ratios do not overflow.
_LARGEST_SIZE = 1e100


class InputError(ValueError):
    """The data, a setting or a path cannot be used. The message names the cause and the cure.

    It is a `ValueError`. A command that meets it exits with the code 2.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> try:
    ...     cnm.POD(rank=0).fit(cnm.systems.lorenz(100))
    ... except cnm.InputError as error:
    ...     print(error)
    `rank=` must be a whole number of at least 1, not 0.
    """


class ClusterError(RuntimeError):
    """The Dask cluster failed or never came up.

    A fit from paths to a store keeps its finished work, so the same call resumes it. This is a
    `RuntimeError`. A command that meets it exits with the code 1.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> try:
    ...     pod = cnm.POD().fit(cnm.systems.lorenz(100), store="pod.zarr")
    ... except cnm.ClusterError as error:
    ...     print("The cluster failed:", error)
    """


def require_package(module: str, extra: str, purpose: str) -> Any:
    """Import a dependency that only one of the extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module} ({error}). Install it: pip install 'cnm-dask[{extra}]'"
        ) from error


def require_at_most(what: str, amount: Any, limit: float, unit: str, cure: str) -> None:
    """The refusal of every absurd size. `what` is an argument's name or a phrase."""
    if not amount <= limit:
        raise InputError(
            f"{_named(what)} asks for {_amount(amount)}, which is past the limit of "
            f"{f'{_amount(limit)} {unit}'.rstrip()}. {cure}"
        )


def require_integer(
    name: str, value: Any, minimum: int = 1, maximum: float = _MOST_OF_ANYTHING
) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{_named(name)} must be a whole number of at least {minimum}, not {value!r}."
        )
    require_at_most(name, value, maximum, "", "Lower it.")


def require_cap(name: str, value: Any, minimum: int = 1) -> None:
    """A whole number whose size costs nothing, so that a huge one may stand for "all"."""
    require_integer(name, value, minimum, maximum=_LARGEST_SIZE)


def require_seed(seed: object) -> None:
    if seed is not None:
        require_integer("random_state", seed, minimum=0, maximum=inf)


def require_members(members: Any, minimum: int = 1) -> None:
    require_integer("members", members, minimum, maximum=inf)
    require_at_most("members", members, _MOST_MEMBERS, "members", "Lower it.")


def require_steps(name: str, span: Any, step: float, most: int = _MOST_OF_ANYTHING) -> None:
    """Refuse a span of time that is not positive, or that holds too many steps."""
    require_positive(name, span)
    cure = "Lower it, and check that it is in the record's time unit."
    require_at_most(name, round(span / step), most, f"steps of {step:.4g}", cure)


def require_model_steps(request: str, steps: float, cure: str) -> None:
    """Refuse work that takes so many of a model's steps, over all its paths."""
    require_at_most(request, steps, _MOST_MODEL_STEPS, "of the model's own steps in all", cure)


def require_positive(name: str, value: Any) -> None:
    if not _is_finite(value) or value <= 0:
        raise InputError(f"{_named(name)} must be a positive number, not {value!r}.")
    require_size(name, value)
    if float(value) < 1 / _LARGEST_SIZE:
        raise InputError(f"{_named(name)} is {value:g}, too small in any unit. Raise it.")


def require_size(name: str, value: Any) -> None:
    """A time or an amplitude, which may be zero or negative."""
    require_number(name, value)
    require_at_most(name, abs(float(value)), _LARGEST_SIZE, "", "Check its unit.")


def require_number(name: str, value: object) -> None:
    if not _is_finite(value):
        raise InputError(f"{_named(name)} must be a number, not {value!r}.")


def require_one_of(kind: str, value: object, known: Iterable[object]) -> None:
    """Refuse a value that is not among the known ones. `kind` says what it is, as "variable"."""
    if isinstance(known, range) and known and value not in known:
        raise InputError(f"There is no {kind} {value!r}. Choose from {known[0]} to {known[-1]}.")
    known = list(known)
    if value in known:
        return
    names = [str(name) for name in known]
    by_lower_case = {name.lower(): name for name in names}
    matches = get_close_matches(str(value).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[matches[0]]!r}?" if matches else ""
    raise InputError(
        f"There is no {kind} {value!r}.{hint} Choose from: {', '.join(names) or '(none)'}."
    )


def _is_finite(value: Any) -> bool:
    """Python's integers can be too large for a float, and then count as infinite."""
    if isinstance(value, Integral):
        return abs(int(value)) <= sys.float_info.max
    return isinstance(value, Real) and abs(float(value)) < inf


def _amount(number: Any) -> str:
    """In full up to a million, and then as a power of ten."""
    if not _is_finite(number):
        return "infinitely many"
    return f"{number:,.0f}" if number < 1e6 else f"{number:.3g}"


def _named(name: str) -> str:
    """A setting's name as messages spell it. A phrase stays as it is."""
    return f"`{name}=`" if name.isidentifier() else name
