"""The errors that users see, and the checks that several stages share.

Messages name a setting as Python spells it, in backticks: `n_clusters=` or `scale='point'`. The
command line turns these into its own flags.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from math import isfinite
from numbers import Integral, Real
from typing import Any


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


def require_integer(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{_named(name)} must be a whole number of at least {minimum}, not {value!r}."
        )


def require_seed(seed: object) -> None:
    if seed is not None:
        require_integer("random_state", seed, minimum=0)


def require_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not isfinite(value) or value <= 0:
        raise InputError(f"{_named(name)} must be a positive number, not {value!r}.")


def require_number(name: str, value: object) -> None:
    if not isinstance(value, Real) or not isfinite(value):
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


def _named(name: str) -> str:
    """A setting's name as messages spell it. A phrase stays as it is."""
    return f"`{name}=`" if name.isidentifier() else name
