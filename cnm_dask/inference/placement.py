"""Placing sensors in a fitted field. `pod.greedy_places` has the method."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.errors import InputError, require_integer, require_one_of, require_size
from cnm_dask.inference.allowed_places import allowed_places
from cnm_dask.pod.greedy_places import Places, greedy_places
from cnm_dask.pod.left_out import LeftOut
from cnm_dask.pod.mode_blocks import ModeBlocks
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Sensors that explain this much of the stored modes' energy are chosen by ever finer differences.
_EXHAUSTED_SHARE = 0.9
# If the stored modes hold less of the energy than this, further ones would change those choices.
_ENOUGH_STORED_SHARE = 0.9


def place_sensors(
    run: Run, count: int, noise: float | Mapping[str, float] | None = None, where: Any = None
) -> xr.Dataset:
    """The group `/placement`."""
    require_integer("count", count)
    if not run.stored_modes:
        raise InputError(
            "Sensors are placed by the stored modes, and there are none. Fit again with `n_modes=`."
        )
    allowed = allowed_places(run, where)
    stated_noise = _noise_of_variables(run, noise, list(allowed))
    left_out = LeftOut.of(run.pod, run.modes, run.settings["scale"])
    blocks = ModeBlocks(run.modes, run.weights, allowed)
    places = greedy_places(run.pod, blocks, left_out, stated_noise, count)
    if len(places.points) < count:
        raise InputError(
            f"{count} sensors are asked for, but only {len(places.points)} values are allowed and "
            "not masked. Ask for fewer, or allow more with `where=`."
        )
    placement = _described(run, places)
    stored_share = placement.attrs["stored_share"]
    explained = placement["explained"].values[-1]
    if _EXHAUSTED_SHARE * stored_share < explained and stored_share < _ENOUGH_STORED_SHARE:
        log.warning(
            "These sensors explain nearly all of the %d stored modes, which hold %.0f %% of the "
            "energy. Fit with a larger `n_modes=` to place them for the rest too.",
            run.stored_modes,
            100 * stored_share,
        )
    return placement


def _noise_of_variables(run: Run, noise: Any, allowed: list[str]) -> np.ndarray:
    """In the order of the modes' variables, with NaN for the default."""
    layouts = run.source["fields"]
    names = {layout["source_name"]: name for name, layout in layouts.items()}
    if noise is None:
        noise = {}
    elif not isinstance(noise, Mapping):
        units = {run.mean[name].attrs.get("units") for name in allowed} - {None}
        if len(units) > 1 and noise != 0:
            raise InputError(
                f"One `noise=` cannot serve variables in {' and '.join(sorted(map(str, units)))}. "
                "Give one for each variable, or choose the variables with `where=`."
            )
        noise = dict.fromkeys(names, noise)
    for name, value in noise.items():
        require_one_of("variable", name, names)
        require_size("noise", value)
        if value < 0:
            raise InputError(f"`noise=` is a standard deviation, and cannot be {value!r}.")
    return np.array([noise.get(layouts[name]["source_name"], np.nan) for name in run.modes], float)


def _described(run: Run, places: Places) -> xr.Dataset:
    stored_names = list(run.modes)
    labels = []
    variables = []
    positions: list[dict[str, Any]] = []
    for number, flat_index in zip(places.points.variable, places.points.index, strict=True):
        mean = run.mean[stored_names[number]]
        index = np.unravel_index(flat_index, mean.shape) if mean.ndim else ()
        name = run.source["fields"][mean.name]["source_name"]
        labels.append(f"{name}[{','.join(map(str, index))}]" if index else name)
        variables.append(name)
        point = mean[index]
        positions.append({str(key): point[key].values[()] for key in point.coords})

    errors = places.errors
    total_energy = errors.left_out.total_energy
    placement = xr.Dataset(
        {
            "explained": ("sensor", places.gains.cumsum() / total_energy),
            "flat_index": ("sensor", places.points.index),
            "noise": ("sensor", errors.noise(places.points)),
            "left_out": ("sensor", np.sqrt(errors.left_out_variance(places.points))),
        },
        coords={"sensor": labels, "variable": ("sensor", variables)},
        attrs={"stored_share": 1 - errors.left_out.amount / total_energy},
    )
    for key in dict.fromkeys(key for position in positions for key in position):
        name = f"source_{key}" if key in placement.variables else key
        values = _with_blanks([position.get(key) for position in positions])
        placement.coords[name] = ("sensor", values, run.mean[key].attrs)
    return placement


def _with_blanks(values: list[Any]) -> np.ndarray:
    """A sensor whose variable lacks a coordinate has NaN for it, or an empty text."""
    known = np.array([value for value in values if value is not None])
    if known.dtype.kind not in "fiu":
        return np.array(["" if value is None else str(value) for value in values])
    return np.array([np.nan if value is None else value for value in values])
