"""The checked description of a record: its fields, times, trajectories and weights."""

from cnm_dask.snapshots.prepare import Selection, prepare, prepare_records
from cnm_dask.snapshots.record import Field, Snapshots
from cnm_dask.snapshots.timeline import Timeline

__all__ = ["Field", "Selection", "Snapshots", "Timeline", "prepare", "prepare_records"]
