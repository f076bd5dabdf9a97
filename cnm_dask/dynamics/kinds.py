"""The kinds of dynamics. Each is stored in the group of its own name."""

from cnm_dask.dynamics.idle_inputs import DrivenUnlessIdle
from cnm_dask.dynamics.interface import Dynamics
from cnm_dask.dynamics.local.model import LocalDynamics
from cnm_dask.dynamics.markov import MarkovDynamics
from cnm_dask.dynamics.network.model import NetworkDynamics

KINDS: dict[str, type[Dynamics]] = {
    "network": NetworkDynamics,
    "markov": MarkovDynamics,
    "local": LocalDynamics,
    "driven": DrivenUnlessIdle,
}


def kind_name(setting: str, has_inputs: bool) -> str:
    """Local dynamics with inputs are a kind of their own."""
    return "driven" if has_inputs and setting == "local" else setting
