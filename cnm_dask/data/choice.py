"""The user's choice of the ensemble and the variables, or else what their roles give."""

from collections.abc import Sequence

import xarray as xr

from cnm_dask.data.accounting import Share
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.clocks import holds_dates
from cnm_dask.data.roles.dimensions import dimension_roles, find_ensemble_dim, find_lead_dim
from cnm_dask.data.roles.role import (
    ABSENT,
    BESIDE_FIELDS,
    EMPTY,
    NOT_CHOSEN,
    NOT_IN_FIRST,
    Role,
    unread_of,
)
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.weights import MOST_COMPONENTS
from cnm_dask.errors import InputError, require_one_of

log = logger(__name__)

_NOT_IN_ALL = Role("clutter", "it is empty or absent in some of the sources")
# A variable that is left out for one of these reasons may well have been wanted.
_WARNED_ROLES = (EMPTY, ABSENT, _NOT_IN_ALL, BESIDE_FIELDS)
_CURES = {
    BESIDE_FIELDS: "Name it in `variables=` to keep it.",
    NOT_IN_FIRST: "To keep it, leave out the files that lack it.",
}
# A warning names this many, to stay readable. `inspect` lists them all.
_MOST_NAMED = 20


def choose_ensemble_dim(dataset: xr.Dataset, wanted: str | None, time_dim: str) -> str | None:
    """The dimension whose entries are trajectories. Without `wanted`, it is looked for."""
    if wanted is None:
        return find_ensemble_dim(dataset, time_dim)
    dims = [str(dim) for dim in dataset.dims if dim != time_dim]
    require_one_of("ensemble dimension", wanted, [*dims, "none"])
    return None if wanted == "none" else wanted


def question_other_axes(
    dataset: xr.Dataset, names: Sequence[str], time_dim: str, ensemble_dim: str | None
) -> None:
    """Refuse or warn if an axis of the state looks like an ensemble that the user did not name."""
    if lead := find_lead_dim(dataset[list(names)], time_dim):
        raise InputError(
            f"These are forecasts, with starts along {time_dim!r} and leads along {lead!r}. To "
            f"make each forecast a trajectory, say `time_dim={lead!r}` and "
            f"`ensemble_dim={time_dim!r}`. To put all leads into one state, say "
            "`ensemble_dim='none'`."
        )
    if find_lead_dim(dataset, "") == time_dim:
        for dim in dataset[names[0]].dims:
            if dim != time_dim and dataset.sizes[dim] > 1 and holds_dates(dataset[dim]):
                log.warning(
                    "All starts along %r are taken as parts of one state. To make each forecast "
                    "a trajectory, say `ensemble_dim=%r`.",
                    dim,
                    dim,
                )
    if ensemble_dim:
        return
    dims = dataset[names[0]].dims
    has_axis_before_time = len(dims) > 2 and dims[:2] == ("dim_0", time_dim)
    if has_axis_before_time and dataset.sizes["dim_0"] > MOST_COMPONENTS:
        log.warning(
            "The axis before time is taken as part of the state. If it holds %d separate runs, "
            "say `ensemble_dim='dim_0'`; if not, `ensemble_dim='none'` ends this warning.",
            dataset.sizes["dim_0"],
        )


def choose_variables(
    datasets: Sequence[xr.Dataset],
    wanted: Sequence[str] | None,
    time_dim: str,
    ensemble_dim: str | None,
) -> tuple[list[str], dict[str, Role]]:
    """The names of the state, and the role of all that the sources hold."""
    first = datasets[0]
    roles = variable_roles(first, time_dim, ensemble_dim)
    if wanted is None:
        for role in roles.values():
            if role.kind == "unclear":
                raise InputError(role.reason)
        roles |= _not_in_all(datasets, roles, time_dim)
        names = [name for name, role in roles.items() if role.kind == "state"]
    else:
        names = list(dict.fromkeys(wanted))
        candidates = [name for name, role in roles.items() if role.kind in ("state", "unclear")]
        roles |= dict.fromkeys(candidates, NOT_CHOSEN)
        roles |= dict.fromkeys(names, Role("state", "it was chosen"))
    if not names:
        raise InputError(
            f"No numeric variable runs along {time_dim!r}. Name the variables with `variables=`, "
            "or the time axis with `time_dim=`."
        )
    require_variables(first, names, time_dim)

    positions = _position_roles(first, names, time_dim, ensemble_dim)
    roles = dimension_roles(first, time_dim, ensemble_dim) | positions | roles
    for dataset in datasets:
        for name, role in unread_of(dataset).items():
            roles.setdefault(name, role)
    _warn_of_left_out(roles, are_variables_chosen=wanted is not None)
    return names, roles


def require_variables(dataset: xr.Dataset, names: Sequence[str], time_dim: str) -> None:
    """Each name must be that of a variable which holds real numbers along time."""
    for name in names:
        if name not in dataset.data_vars and name in unread_of(dataset):
            role = unread_of(dataset)[name]
            cure = _CURES.get(role, "Leave it out.")
            raise InputError(f"{name!r} cannot be a variable, because {role.reason}. {cure}")
        require_one_of("variable", name, dataset.data_vars)
        variable = dataset[name]
        if time_dim not in variable.dims:
            raise InputError(
                f"Variable {name!r} has no time axis {time_dim!r}. Leave it out of the variables."
            )
        if variable.dtype.kind == "c":
            raise InputError(
                f"Variable {name!r} is complex. Save its real and imaginary parts as two variables."
            )
        if variable.dtype.kind not in "fiub" or variable.size == 0:
            raise InputError(f"Variable {name!r} holds no numbers. Leave it out of the variables.")


def _position_roles(
    dataset: xr.Dataset, names: Sequence[str], time_dim: str, ensemble_dim: str | None
) -> dict[str, Role]:
    """The roles of the state's coordinates that are the same at all times and in all members."""
    positions = {
        str(coordinate.name)
        for name in names
        for coordinate in dataset[name].coords.values()
        if coordinate.ndim and not {time_dim, ensemble_dim} & set(coordinate.dims)
    }
    return dict.fromkeys(sorted(positions), Role("position", "it is a coordinate of the state"))


def _warn_of_left_out(roles: dict[str, Role], are_variables_chosen: bool) -> None:
    """Who has chosen the variables hears only of the steps or rows that those have lost."""
    names_by_role: dict[Role, list[str]] = {}
    for name, role in roles.items():
        if isinstance(name, Share):
            names_by_role.setdefault(role, []).append(name)
        elif not are_variables_chosen and (role.kind == "omitted" or role in _WARNED_ROLES):
            names_by_role.setdefault(role, []).append(repr(name))
    for role, names in names_by_role.items():
        listed = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            listed += f" and {len(names) - _MOST_NAMED} more"
        log.warning(f"Left out, because {role.reason}: {listed}. {_CURES.get(role, '')}".rstrip())


def _not_in_all(
    datasets: Sequence[xr.Dataset], roles: dict[str, Role], time_dim: str
) -> dict[str, Role]:
    """The roles of the series that only some sources have, as when a logger gains a sensor.

    A source that lacks a whole field, or the whole state, is refused later.
    """
    first = datasets[0]
    state = {name for name, role in roles.items() if role.kind == "state"}
    lost = {
        name
        for name in state
        if first[name].ndim == 1 and any(name not in dataset for dataset in datasets)
    }
    if lost == state:
        lost = set()
    gained = {
        str(name)
        for dataset in datasets[1:]
        for name in set(dataset.data_vars) - set(first.variables)
        if time_dim in dataset[name].dims and dataset[name].dtype.kind in "fiu"
    }
    return dict.fromkeys(sorted(gained | lost), _NOT_IN_ALL)
