"""The methods of `CNM` that ask what its clusters mean. They serve every kind of dynamics."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from cnm_dask.estimators import analysing
from cnm_dask.estimators.compositing import Compositing
from cnm_dask.estimators.fitting import held_in_memory
from cnm_dask.estimators.pod import POD, NotFittedError
from cnm_dask.store.run_io import require_free_name
from cnm_dask.store.writing import portable


def analyze(
    self: POD,
    target: int | Sequence[int] | None = None,
    *,
    component: str | None = None,
    threshold: float | None = None,
    lead: float | None = None,
    groups: int | None = None,
    random_state: int | None = None,
) -> xr.Dataset:
    """How long the clusters last, what leads to a target, and whether they are more than noise.

    Times and probabilities are those of the Markov chain that the record's labels define from
    one step to the next. Groups come from PCCA+ (Roeblitz and Weber, 2013).

    Parameters
    ----------
    target : int or sequence of int, optional
        The clusters to reach.
    component : str, optional
        In place of `target`: a signal such as "z", "u[3,5]" or "mode[0]". Default: the model's.
    threshold : float, optional
        The target is then `component` above this. Default: the model's, for its component.
    lead : float or timedelta, optional
        The time within which to reach the target. Default: the mean residence time, but at most
        half a trajectory.
    groups : int, optional
        The number of long-lived groups. Default: by the gap in the chain's time scales.
    random_state : int, optional
        The seed of the bootstrap and the surrogates. Default: the model's.

    Returns
    -------
    xarray.Dataset
        `share`, `residence_time` and `radius` by `cluster`; `transition_probability`,
        `step_probability` and `passage_time` by `(to_cluster, cluster)`; each with a 90 %
        block-bootstrap `NAME_interval(..., bound)`. `group_label(cluster)`. For a target,
        `hitting_probability(cluster)` and `route(cluster, leg)`. `reproducibility`,
        `explained_variance`, `p_value` and `is_clustered`. It becomes `analysis_`, and reaches
        a store with the next `save`.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> square = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
    >>> analysis = cnm.CNM(3).fit(square).analyze(target=2)
    >>> analysis["route"].sel(cluster=0).values
    array([0, 1])
    """
    run = self._fitted
    asked = (target, component, threshold, lead, groups, random_state)
    run.analysis = analysing.analyze(run, *asked)
    return run.analysis


def composite(
    self: POD,
    data: Any,
    *,
    name: str = "default",
    lag: float = 0,
    variables: str | Sequence[str] | None = None,
    time_dim: str | int | None = None,
    ensemble_dim: str | None = None,
    dt: float | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """The mean of other variables over each cluster's snapshots, in one pass over them.

    Snapshots are matched by time. If either record is daily or monthly, they are matched by
    calendar day or month, and a snapshot's partner is the mean of the source's values in it.
    Missing values are skipped point by point. The standard error treats blocks of time as
    independent, and not snapshots.

    Parameters
    ----------
    data : path, xarray, pandas, NumPy or Dask object, or a list of them
        The other record, on any grid. One without times needs a value for each snapshot.
    name : str
        Its key in `composites_`, and its group in a store after the next `save`.
    lag : float or timedelta
        Take `data` this long after each snapshot, or before it if negative.
    variables, time_dim, ensemble_dim, dt, storage_options : optional
        How to read `data`, as for a fit.

    Returns
    -------
    xarray.Dataset
        For each variable, `NAME(cluster, ...)`, `NAME_count` and `NAME_standard_error`. The
        attribute `unmatched` counts the snapshots that found no partner.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> square = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
    >>> cnm.CNM(3).fit(square).composite(square.sum(axis=1))["data"].values
    array([0., 1., 2.])
    """
    run = self._fitted
    require_free_name(run, "composite", name, overwrite=True)
    reading = {"time_dim": time_dim, "ensemble_dim": ensemble_dim, "dt": dt}
    job = Compositing(run, data, lag, storage_options, variables, **reading)
    with job.lazily(self._scratch) as composite:
        run.composites |= held_in_memory({name: composite})
    return portable(run.composites[name])


def last_analysis(self: POD) -> xr.Dataset:
    """The result of the last `analyze`."""
    if not self._fitted.analysis:
        raise NotFittedError("The model has not been analysed. Call analyze first.")
    return self._fitted.analysis


def composites(self: POD) -> dict[str, xr.Dataset]:
    """The results of `composite`, by name."""
    return {name: portable(group) for name, group in self._fitted.composites.items()}
