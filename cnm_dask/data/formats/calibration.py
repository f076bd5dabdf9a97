"""Scalings and marks of missing values that are stated in other ways than CF's.

    value = gain * stored + offset

Weather radars have two standards for it, ODIM's and KNMI's, and satellite products have many names.
What is certain is translated into CF's attributes. A `scale` or a `scaling_factor` multiplies in
some products and divides in others, so it is only warned of.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.hdf5_files import attributes_of, base_name
from cnm_dask.data.formats.masking import PACKING
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.role import Role
from cnm_dask.errors import InputError

log = logger(__name__)

# Beside CF's attributes, this one holds a stored value that stands for zero.
ZERO_MARK = "zero_mark"
PALETTE = Role("clutter", "it is a palette that turns stored values into colours")

# These names are in lower case, and without blanks or underscores.
_MARKS = ("fillvalue", "missingvalue", "codemissingvalue", "missingdata", "nodata", "nodatavalue")
_GAINS = ("scalefactor", "gain", "slope")
_OFFSETS = ("addoffset", "offset", "intercept")
_AMBIGUOUS_SCALES = ("scale", "scaling", "scalingfactor")
_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# As in GEO=0.5*PV+-32.0, once the blanks are removed. It captures the gain and the offset.
_KNMI_FORMULA = re.compile(rf"GEO=(?:({_DECIMAL})\*)?PV\+?({_DECIMAL})?", re.I)
# ODIM's names for amounts of rain, and for reflectivities.
_RAIN = ("RATE", "ACRR")
_REFLECTIVITY = re.compile(r"DBZ.*|T[HV]|")
_ODIM_QUALITY = re.compile(r"/dataset\d+(?:/data\d+)?/quality\d+/data")


def stated_calibration(dataset: Any) -> dict[str, Any]:
    """What an HDF5 dataset and the groups around it state, as CF's attributes."""
    if dataset.dtype.kind not in "fiu":
        return {}
    name = base_name(dataset.name)
    if name == "image_data" and "calibration" in dataset.parent:
        return _knmi_calibration(dataset)
    if name == "data" and (what := _odim_description(dataset)):
        return _odim_calibration(what, dataset.dtype)
    return _from_other_names(attributes_of(dataset), dataset.dtype)


def is_radar_quality(dataset: Any) -> bool:
    """Whether an HDF5 dataset only says how far a radar's values can be trusted."""
    name = base_name(dataset.name)
    if name == "image_data":
        return str(attributes_of(dataset.parent).get("image_geo_parameter")).startswith("QUALITY")
    if _ODIM_QUALITY.fullmatch(dataset.name):
        return True
    return name == "data" and _odim_description(dataset).get("quantity") == "QIND"


def _odim_description(dataset: Any) -> dict[str, Any]:
    """The attributes of the groups called `what` above a dataset, of which the nearest counts."""
    description: dict[str, Any] = {}
    group = dataset.parent
    while group.name != "/":
        if "what" in group:
            description = attributes_of(group["what"]) | description
        if base_name(group.name).startswith("quality"):
            break  # it is not scaled like the data that it describes
        group = group.parent
    return description


def other_calibration(attrs: Mapping[Any, Any]) -> dict[Any, float]:
    """The attributes that seem to state a scaling or a mark, under names that CF does not know."""
    stated = {}
    for key in attrs:
        is_mark = _plain_name(key) in _MARKS
        if key in PACKING or not (is_mark or _plain_name(key) in _GAINS + _AMBIGUOUS_SCALES):
            continue
        # A product with several bands may have a number for each.
        for number in map(_as_number, np.ravel(attrs[key])):
            if number is not None and np.isfinite(number) and (is_mark or number not in (0, 1)):
                stated[key] = number
    return stated


def unapplied(attrs: Mapping[Any, Any], cf_attrs: Mapping[Any, Any]) -> dict[Any, float]:
    """Those of `other_calibration` that CF's attributes do not state as well."""
    stated = {}
    for key, number in other_calibration(attrs).items():
        if _plain_name(key) in _MARKS:
            marks = [np.ravel(cf_attrs.get(name, [])) for name in ("_FillValue", "missing_value")]
            numbers = np.array([_as_number(mark) for mark in chain(*marks)], float)
            is_applied = np.isclose(number, numbers).any()
        else:
            is_applied = "scale_factor" in cf_attrs
        if not is_applied:
            stated[key] = number
    return stated


def warn_of_unapplied(dataset: xr.Dataset) -> None:
    """Of a decoded dataset, whose variables have CF's attributes in their encoding."""
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        if variable.dtype.kind not in "fiu":
            continue
        for key, number in unapplied(variable.attrs, variable.encoding).items():
            log.warning(
                "%r has the attribute %s = %g, which is not applied. If it scales the values or "
                "marks missing ones, state that as CF's scale_factor or missing_value, in the "
                "file or in a Dataset.",
                name,
                key,
                number,
            )


def _knmi_calibration(dataset: Any) -> dict[str, Any]:
    stated = attributes_of(dataset.parent["calibration"])
    keys = ("calibration_missing_data", "calibration_out_of_image")
    # A stored 0 is where there is no echo, even in products that call that missing.
    marks = [stated[key] for key in keys if stated.get(key)]
    formula = str(stated.get("calibration_formulas", "")).replace(" ", "")
    match = _KNMI_FORMULA.fullmatch(formula)
    if match:
        return _as_cf(match[1], match[2], marks)
    if formula or "calibration_table" in dataset.parent["calibration"]:
        raise InputError(
            f"{dataset.name} in {dataset.file.filename} is calibrated by {formula or 'a table'}, "
            "and only a gain and an offset can be applied. Apply it in a function that you pass "
            "to cnm_dask.open_files."
        )
    return _as_cf(None, None, marks)


def _odim_calibration(what: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """`nodata` marks what was not measured, and `undetect` what was too weak to be detected.

    The latter is no rain, or the bottom of a reflectivity's scale. A velocity has no value there.
    """
    marks = [what.get("nodata")]
    undetect = _as_number(what.get("undetect"))
    quantity = str(what.get("quantity", ""))
    is_bottom = dtype.kind != "f" and undetect == np.iinfo(dtype).min
    attrs = {}
    if undetect is not None and undetect != _as_number(what.get("nodata")):
        if quantity in _RAIN:
            attrs[ZERO_MARK] = undetect
        elif not (is_bottom and _REFLECTIVITY.fullmatch(quantity)):
            marks.append(undetect)
    return attrs | _as_cf(what.get("gain"), what.get("offset"), marks)


def _from_other_names(attrs: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """A gain or a slope may also describe the set-up, so it needs whole numbers and an offset."""
    stated = {_plain_name(key): value for key, value in attrs.items()}
    marks = [stated[name] for name in _MARKS if name in stated]
    gain = next((stated[name] for name in _GAINS if name in stated), None)
    offset = next((stated[name] for name in _OFFSETS if name in stated), None)
    is_packed = dtype.kind != "f" and gain is not None and offset is not None
    if "scale_factor" in attrs or not (is_packed or "scalefactor" in stated):
        return _as_cf(None, None, marks)
    return _as_cf(gain, offset, marks)


def _as_cf(gain: Any, offset: Any, marks: list[Any]) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    for key, value, neutral in (("scale_factor", gain, 1), ("add_offset", offset, 0)):
        if _as_number(value) not in (None, neutral):
            attrs[key] = _as_number(value)
    numbers = [number for number in map(_as_number, marks) if number is not None]
    if numbers:
        attrs["missing_value"] = np.unique(numbers)
    return attrs


@cache
def _plain_name(key: Any) -> str:
    return re.sub(r"[\W_]", "", str(key).lower())


def _as_number(value: Any) -> float | None:
    """None unless it is a single number, which may be written as text."""
    with suppress(TypeError, ValueError):
        return float(np.asarray(value).item())
    return None
