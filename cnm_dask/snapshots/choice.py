"""Which dimension is an ensemble, and which variables are the state."""

from collections.abc import Sequence

import xarray as xr

from cnm_dask.base.time_axis import stamp_variable
from cnm_dask.errors import InputError, require_one_of

_ENSEMBLE_NAMES = ("member", "member_id", "ensemble", "realization", "realisation", "trajectory")


def choose_ensemble_dim(dataset: xr.Dataset, wanted: str | None, time_dim: str) -> str | None:
    dims = [str(dim) for dim in dataset.dims if dim != time_dim]
    if wanted is None:
        return next((dim for dim in dims if dim.lower() in _ENSEMBLE_NAMES), None)
    require_one_of("ensemble dimension", wanted, [*dims, "none"])
    return None if wanted == "none" else wanted


def choose_variables(dataset: xr.Dataset, wanted: Sequence[str] | None, time_dim: str) -> list[str]:
    names = _state_variables(dataset, time_dim) if wanted is None else list(dict.fromkeys(wanted))
    if not names:
        raise InputError(
            f"No numeric variable runs along {time_dim!r}. Name the variables with --variables, "
            "or the time axis with --time-dim."
        )
    for name in names:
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
    return names


def _state_variables(dataset: xr.Dataset, time_dim: str) -> list[str]:
    described = " ".join(
        str(variable.attrs.get(role, ""))
        for variable in dataset.variables.values()
        for role in ("bounds", "climatology", "grid_mapping", "cell_measures")
    ).split()

    def is_state(name: str, variable: xr.DataArray) -> bool:
        return (
            time_dim in variable.dims
            and variable.dtype.kind in "fiuc"
            and name not in described
            and name != stamp_variable(dataset, time_dim)
            and not name.lower().endswith(("_bnds", "_bounds"))
            and not {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        )

    # Sorted, because a store lists its arrays in no fixed order.
    return sorted(str(name) for name, v in dataset.data_vars.items() if is_state(str(name), v))
