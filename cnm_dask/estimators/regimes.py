"""The methods of `CNM` that ask what its clusters mean. They serve every kind of dynamics."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from cnm_dask.estimators import analysing
from cnm_dask.estimators.compositing import Compositing
from cnm_dask.estimators.documentation import documented
from cnm_dask.estimators.fitting import held_in_memory
from cnm_dask.estimators.pod import POD, NotFittedError
from cnm_dask.runtime.paths import PathLike, locate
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
    r"""Find how long the clusters last, what leads to a target, and whether they are real.

    Times and probabilities are those of the Markov chain that the record's labels define from one
    snapshot to the next, whatever the model's `order` and `dynamics`. The clusters count as real if
    they explain more variance than those of each of 99 records of red noise.

    Parameters
    ----------
    target : int or sequence of int, optional
        The clusters to reach.
    component : str, optional
        In place of `target`, a signal such as "z", "u[3,5]" or "mode[0]". Default: the model's.
    threshold : float, optional
        The target is then `component` above this. Default: the model's, for its component.
    lead : float or timedelta, optional
        The time within which to reach the target. Default: the mean residence time, but at most
        half a trajectory.
    groups : int, optional
        The number of long-lived groups of clusters that PCCA+ forms. By default it follows from
        a gap in the chain's time scales.
    random_state : int, optional
        The seed of the bootstrap and of the noise. Default: the model's.

    Returns
    -------
    xarray.Dataset
        `share`, `residence_time` and `radius` lie along `cluster`. `transition_probability`,
        `step_probability` and `passage_time` have the dimensions `(to_cluster, cluster)`. Each has
        a 90 % interval from a block bootstrap, as `NAME_interval(..., bound)`.
        `group_label(cluster)` gives the groups. A target adds `hitting_probability(cluster)` and
        the likeliest `route(cluster, leg)`. `explained_variance`, `p_value` and `is_clustered`
        are the test against noise, and `reproducibility` says how well the clusters of the
        record's two halves agree. The result becomes `analysis_`.

    Notes
    -----
    With the probability :math:`P_{kj}` of a step from cluster :math:`j` to :math:`k`, the residence
    time :math:`\tau_j` and the passage times :math:`m_{kj}` for :math:`j \ne k` obey

    .. math:: \tau_j = \frac{\Delta t}{1 - P_{jj}}, \qquad
        m_{kj} = \Delta t + \sum_{i \ne k} m_{ki} \, P_{ij} .

    References
    ----------
    S. Roeblitz and M. Weber, "Fuzzy spectral clustering by PCCA+: application to Markov state
    models and data classification", Advances in Data Analysis and Classification 7, 147 (2013).

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
    >>> analysis = cnm.CNM(3).fit(corners).analyze(target=2)
    >>> analysis["route"].sel(cluster=0).values
    array([0, 1])
    """
    run = self._fitted
    asked = (target, component, threshold, lead, groups, random_state)
    run.analysis = analysing.analyze(run, *asked)
    return run.analysis


@documented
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
    scratch: PathLike | None = None,
) -> xr.Dataset:
    r"""Average other variables over each cluster's snapshots, in one pass over them.

    Snapshots are matched by time. If either record is daily or monthly, they are matched by
    calendar day or month, and a snapshot's partner is the mean of the source's values in it.
    Missing values are skipped point by point.

    Parameters
    ----------
    data : source
        The other record, on any grid and in any form that `fit` takes. One without times needs a
        value for each of the model's snapshots.
    name : str, default 'default'
        Its key in `composites_`, and its group in a store after the next `save`.
    lag : float or timedelta, default 0
        Take `data` this long after each snapshot, or before it if this is negative.
    {variables, time_dim, ensemble_dim, dt, storage_options}
    scratch : path or URL, optional
        A folder that all workers share, to which `data` is copied unless its chunks span all
        times. Default: that of the fit, or else Dask's temporary directory.

    Returns
    -------
    xarray.Dataset
        For each variable, its mean `NAME(cluster, ...)` with `NAME_count` and
        `NAME_standard_error`. The attribute `unmatched` counts the snapshots without a partner.

    Notes
    -----
    Neighbouring snapshots are alike, so the standard error :math:`\sigma` takes blocks of time as
    independent. For a cluster with the mean :math:`m` and :math:`n` values, of which the block
    :math:`b` holds :math:`n_b` with the sum :math:`s_b`,

    .. math:: \sigma^2 = \frac{\sum_b (s_b - n_b \, m)^2}{n^2 - \sum_b n_b^2} .

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> corners = np.tile(np.repeat([[0.0, 0], [1, 0], [1, 1]], 4, axis=0), (30, 1))
    >>> cnm.CNM(3).fit(corners).composite(corners.sum(axis=1))["data"].values
    array([0., 1., 2.])
    """
    run = self._fitted
    require_free_name(run, "composite", name, overwrite=True)
    reading = {"time_dim": time_dim, "ensemble_dim": ensemble_dim, "dt": dt}
    job = Compositing(run, data, lag, storage_options, variables, **reading)
    folder = self._scratch if scratch is None else locate(scratch, storage_options)
    with job.lazily(folder) as composite:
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
