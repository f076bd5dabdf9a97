"""Plots of a fitted model.

Each takes the model and optional Matplotlib axes, and returns axes. `animation` returns a GIF.
"""

from cnm_dask.plots.curves import (
    autocorrelation,
    cluster_probabilities,
    density,
    pod_spectrum,
    power_spectrum,
    time_series,
)
from cnm_dask.plots.feedback import feedback_law
from cnm_dask.plots.fields import centroid_field, mean_field, mode_field
from cnm_dask.plots.movies import animation
from cnm_dask.plots.prediction import control_autocorrelation, skill
from cnm_dask.plots.regimes import centroid_maps, composite_maps, regime_network
from cnm_dask.plots.responses import condition_energy, response
from cnm_dask.plots.sensors import sensor_count, sensor_estimate, sensor_places
from cnm_dask.plots.structure import network_graph, phase_portrait, selection_map, transition_matrix

__all__ = [
    "animation",
    "autocorrelation",
    "centroid_field",
    "centroid_maps",
    "cluster_probabilities",
    "composite_maps",
    "condition_energy",
    "control_autocorrelation",
    "density",
    "feedback_law",
    "mean_field",
    "mode_field",
    "network_graph",
    "phase_portrait",
    "pod_spectrum",
    "power_spectrum",
    "regime_network",
    "response",
    "selection_map",
    "sensor_count",
    "sensor_estimate",
    "sensor_places",
    "skill",
    "time_series",
    "transition_matrix",
]
