"""A decision about one variable, and how a reader passes on what a format's header states."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import xarray as xr

Kind = Literal[
    "state",
    "input",
    "time",
    "counter",
    "flag",
    "position",
    "ensemble",
    "clutter",
    "omitted",  # it could have been state, so a fit warns of it
    "unclear",
]


class Role(NamedTuple):
    """What a variable is, with the reason that the user is shown. Only the state is modeled."""

    kind: Kind
    reason: str


EMPTY = Role("clutter", "it is empty")
ABSENT = Role("clutter", "the header names it, but the rows lack it")
NOT_IN_FIRST = Role("omitted", "the first file lacks it")
WORDS = Role("clutter", "it holds no numbers")
BESIDE_FIELDS = Role("clutter", "it is a single value beside fields")
DERIVED_FROM_VELOCITY = Role("clutter", "it is derived from the velocity")
NOT_CHOSEN = Role("clutter", "it is not among the chosen variables")
TEMPERATURE = Role("state", "it goes up and down, so it is no clock")
STAMPS = Role("time", "it gives the time stamps")
INPUT = Role("input", "it was chosen to drive the state")
CONDITION = Role("input", "it is a condition, as it is constant within each trajectory")
BESIDE_INPUTS = Role("clutter", "it lies in a source of inputs")


def declare_role(variable: xr.Variable, role: Role) -> None:
    """Fix a variable's role, so that it is not guessed. Earlier copies are not affected."""
    variable.encoding = {**variable.encoding, "role": role}


def declared_role(variable: xr.Variable) -> Role | None:
    """The role that `declare_role` has fixed, if any."""
    return variable.encoding.get("role")


def with_unread(dataset: xr.Dataset, roles: Mapping[str, Role]) -> xr.Dataset:
    """Note what the file holds that did not become a variable."""
    dataset.encoding = {**dataset.encoding, "unread": unread_of(dataset) | dict(roles)}
    return dataset


def unread_of(dataset: xr.Dataset) -> dict[str, Role]:
    """What `with_unread` has noted."""
    return dataset.encoding.get("unread", {})
