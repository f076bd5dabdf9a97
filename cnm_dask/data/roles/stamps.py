"""Time stamps with the names of the series that they were made of."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

# Variables with one value for each snapshot, by name.
Series = Mapping[str, xr.Variable]

# A clock moves on in more than this share of its steps. The rest allows for restarts and repeats.
_LEAST_SHARE_ONE_WAY = 0.97


class Stamps(NamedTuple):
    variable: xr.Variable
    made_of: list[str]

    @property
    def are_all_equal(self) -> bool:
        return len(np.unique(self.variable.values)) == 1


def runs_one_way(values: np.ndarray) -> bool:
    """Whether nearly all steps rise, or nearly all fall."""
    if len(values) < 2:
        return True
    rises = values[1:] > values[:-1]
    falls = values[1:] < values[:-1]
    return max(rises.mean(), falls.mean()) > _LEAST_SHARE_ONE_WAY
