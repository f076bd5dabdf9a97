"""Sources of example data: the systems of the paper, and a plant with actuators."""

from cnm_dask.systems.attractors import lorenz, roessler
from cnm_dask.systems.kolmogorov import kolmogorov_flow
from cnm_dask.systems.wake import Wake

__all__ = ["Wake", "kolmogorov_flow", "lorenz", "roessler"]
