"""The user's choice of the ensemble and the variables, or else what their roles give."""

from collections.abc import Sequence

import xarray as xr

from cnm_dask.data.notices import logger
from cnm_dask.data.roles.dimensions import dimension_roles, find_ensemble_dim, find_lead_dim
from cnm_dask.data.roles.role import ABSENT, BESIDE_FIELDS, EMPTY, NOT_CHOSEN, Role, unread_of
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.errors import InputError, require_one_of

log = logger(__name__)

_NOT_IN_ALL = Role("clutter", "it is empty or absent in some of the sources")
_WARNED = (EMPTY, ABSENT, _NOT_IN_ALL, BESIDE_FIELDS)
_MOST_COMPONENTS = 3


def choose_ensemble_dim(dataset: xr.Dataset, wanted: str | None, time_dim: str) -> str | None:
    if wanted is None:
        return find_ensemble_dim(dataset, time_dim)
    dims = [str(dim) for dim in dataset.dims if dim != time_dim]
    require_one_of("ensemble dimension", wanted, [*dims, "none"])
    return None if wanted == "none" else wanted


def question_other_axes(
    dataset: xr.Dataset, names: Sequence[str], time_dim: str, ensemble_dim: str | None
) -> None:
    """For when the user has named no ensemble: is an axis of the state really one?"""
    if lead := find_lead_dim(dataset[list(names)], time_dim):
        raise InputError(
            f"These are forecasts, with starts along {time_dim!r} and leads along {lead!r}. To "
            f"make each forecast a trajectory, say `time_dim={lead!r}` and "
            f"`ensemble_dim={time_dim!r}`. To put all leads into one state, say "
            "`ensemble_dim='none'`."
        )
    dims = () if ensemble_dim else dataset[names[0]].dims
    if dims[:2] == ("dim_0", time_dim) and dims[2:] and dataset.sizes["dim_0"] > _MOST_COMPONENTS:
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
        if unclear := [role.reason for role in roles.values() if role.kind == "unclear"]:
            raise InputError(unclear[0])
        roles |= _not_in_all(datasets, roles, time_dim)
        names = [name for name, role in roles.items() if role.kind == "state"]
    else:
        names = list(dict.fromkeys(wanted))
        roles |= {n: NOT_CHOSEN for n, role in roles.items() if role.kind in ("state", "unclear")}
        roles |= dict.fromkeys(names, Role("state", "it was chosen"))
    if not names:
        raise InputError(
            f"No numeric variable runs along {time_dim!r}. Name the variables with `variables=`, "
            "or the time axis with `time_dim=`."
        )
    require_variables(first, names, time_dim)
    grid = {str(n) for name in names for n, c in first[name].coords.items() if c.ndim}
    placed = {
        name: Role("position", "it is a coordinate of the state")
        for name in sorted(grid)
        if not {time_dim, ensemble_dim} & set(first[name].dims)
    }
    roles = dimension_roles(first, time_dim, ensemble_dim) | placed | roles
    roles |= {name: role for name, role in unread_of(first).items() if name not in roles}
    for role in _WARNED if wanted is None else ():
        if left := [repr(name) for name, own in roles.items() if own == role]:
            cure = " Name it in `variables=` to keep it." * (role == BESIDE_FIELDS)
            log.warning("Left out, because %s: %s.%s", role.reason, ", ".join(left), cure)
    return names, roles


def require_variables(dataset: xr.Dataset, names: Sequence[str], time_dim: str) -> None:
    for name in names:
        if name not in dataset.data_vars and (role := unread_of(dataset).get(name)):
            raise InputError(f"{name!r} cannot be a variable, because {role.reason}. Leave it out.")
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


def _not_in_all(
    datasets: Sequence[xr.Dataset], roles: dict[str, Role], time_dim: str
) -> dict[str, Role]:
    """A logger gains and loses sensors. A source that lacks a whole field is refused later."""
    first = datasets[0]
    state = {name for name, role in roles.items() if role.kind == "state"}
    lost = {n for n in state if first[n].ndim == 1 and any(n not in own for own in datasets)}
    gained = {
        str(name)
        for own in datasets[1:]
        for name in set(own.data_vars) - set(first.variables)
        if time_dim in own[name].dims and own[name].dtype.kind in "fiu"
    }
    return dict.fromkeys(sorted(gained | (lost if lost != state else set())), _NOT_IN_ALL)
