"""How a model answers to its inputs: in time after a change, and in the long run at a condition."""

import numpy as np
import xarray as xr

from cnm_dask.docstrings import documented
from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.interface import DynamicsWithInputs, Observed
from cnm_dask.errors import InputError, require_one_of, require_steps
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.schedulers import collection_scheduler
from cnm_dask.store.run import Run

# The recorded states from which responses start, and the share of them that a band holds.
_STARTS = 40
_BAND = (0.1, 0.9)
# A response is shown for this share of the validated lags: two periods, or eight decay times.
_SHOWN_LAGS = 0.2
_FEWEST_STEPS = 10
_MOST_STEPS = 500
# No plot can show more, so a longer `duration` is most likely in the wrong unit.
_MOST_ASKED_STEPS = 1_000_000
# The energy is simulated at so many conditions, with so many members and steps. More take longer.
_CONDITIONS = 15
_MEMBERS = 4
_LONGEST_RUN = 3000
# The first part of such a run is the way from a recorded condition to the new one.
_TRANSIENT_SHARE = 0.2


@documented
def response(
    model: Model,
    ax: Axes | None = None,
    *,
    input: str | None = None,
    impulse: bool = False,
    duration: float | None = None,
    variable: str | None = None,
    at: dict[str, int] | None = None,
) -> Axes:
    """How one value of the state answers to a step or an impulse in each input.

    From each of 40 recorded states, the model runs without noise, once with the inputs at their
    means and once with one of them changed by its standard deviation. The plot shows the difference
    per unit of the input. A line is the median over the states, and its band holds 80 % of them, so
    a linear model has no band. A condition starts from its recorded value.

    Parameters
    ----------
    model : CNM
        One that was fitted with `inputs`.
    {plot.ax}
    input : str, optional
        The input to change. Default: each one that varied in the record.
    impulse : bool
        Change the input for one step only.
    duration : float or timedelta, optional
        The time to show. Default: about two periods, or eight decay times.
    {plot.variable}
    at : dict, optional
        The indices of the value, as in {"x": 30}. Default: where it answers most strongly.

    {plot.returns_axes}

    Examples
    --------
    >>> import numpy as np, xarray as xr, cnm_dask as cnm
    >>> push = np.random.default_rng(0).normal(size=100)
    >>> answer = np.convolve(push, [1, 0.5])[:100]
    >>> record = xr.Dataset({"y": ("time", answer), "push": ("time", push)})
    >>> model = cnm.CNM(2, dynamics="local", inputs="push").fit(record)
    >>> line = cnm.plots.response(model, impulse=True).lines[0]
    >>> line.get_ydata()[1:3].round(1).tolist()
    [1.0, 0.5]
    """
    run = result_of(model, "driven")
    names = _chosen(run, input, "input_varies", "an input that varied")
    if duration is None:
        steps = int(np.clip(_SHOWN_LAGS * run.validation.sizes["lag"], _FEWEST_STEPS, _MOST_STEPS))
    else:
        span = run.clock.span(duration)
        require_steps("duration", span, run.time_step, _MOST_ASKED_STEPS)
        steps = max(1, round(span / run.time_step))
    responses = _responses(run, names, steps, impulse)
    name, at_modes = _shown_value(run, variable, at or {}, responses)

    ax = style.axes_or_new(ax)
    time = np.arange(steps + 1) * run.time_step
    for input_name, curves in zip(names, responses @ at_modes, strict=True):
        (line,) = ax.plot(time, np.median(curves, axis=0), lw=1.5, label=style.label(input_name))
        band = np.quantile(curves, _BAND, axis=0)
        ax.fill_between(time, *band, color=line.get_color(), alpha=0.2, lw=0)
    ax.axhline(0, color=style.MARKOV, lw=0.6, zorder=0)
    change = "impulse" if impulse else "step"
    ax.set_xlabel(style.label(f"time since the {change}", run.clock.unit))
    ax.set_ylabel(style.label(f"change of {name} per unit of input"))
    style.legend_above(ax)
    return ax


@documented
def condition_energy(model: Model, ax: Axes | None = None, *, input: str | None = None) -> Axes:
    """The energy of the fluctuation against an operating condition, beside the recorded cases.

    Each energy is that about the mean at its own condition. The model's line is the median of four
    simulations, in a band that holds them all. Other conditions stay at the values that most cases
    share, and only those cases are shown.

    Parameters
    ----------
    model : CNM
        One that was fitted with an input that is constant within each trajectory.
    {plot.ax}
    input : str, optional
        The condition along the axis. Default: the first.

    {plot.returns_axes}

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> wave = np.sin(np.arange(3) - 0.5 * np.arange(60)[:, None])
    >>> model = cnm.CNM(2, dynamics="local", inputs="speed").fit({1: wave, 2: 2 * wave})
    >>> cnm.plots.condition_energy(model).get_xlabel()
    'speed'
    """
    run = result_of(model, "driven")
    name = _chosen(run, input, "input_is_condition", "a condition")[0]
    cases = _cases_along(run.validation, name)
    recorded = cases["case_input"].sel(input=name).values
    # Where no two cases share the other conditions, the whole range is still of interest.
    whole_range = run.validation["case_input"].sel(input=name).values
    values = np.linspace(whole_range.min(), whole_range.max(), _CONDITIONS)
    energies = [
        _energies_at(run, cases["case_input"][np.abs(recorded - value).argmin()], name, value)
        for value in values
    ]

    ax = style.axes_or_new(ax)
    ax.plot(recorded, cases["case_energy_data"], "o", color=style.RECORD, label="record", zorder=3)
    curves = xr.DataArray(np.transpose(energies), {"value": values}, ("member", "value"))
    style.draw_members(ax, curves, style.MODEL, "model")
    ax.set(xlabel=style.label(name), ylabel="energy")
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax


def _chosen(run: Run, name: str | None, measure: str, kind: str) -> list[str]:
    """The named input, or all for which the measure is true. `kind` says what those are."""
    names = list(map(str, run.validation["input"].values[run.validation[measure].values]))
    if not names:
        raise InputError(f"This plot needs {kind}, and the model has none.")
    if name is None:
        return names
    require_one_of("such input as", name, names)
    return [name]


def _dynamics(run: Run) -> DynamicsWithInputs:
    dynamics = run.simulator.dynamics
    assert isinstance(dynamics, DynamicsWithInputs)
    return dynamics


def _responses(run: Run, names: list[str], steps: int, is_impulse: bool) -> np.ndarray:
    """The change of the coefficients per unit of each input, as (input, start, step, mode)."""
    dynamics = _dynamics(run)
    inputs = run.inputs["value"].values
    means = inputs.mean(axis=0)
    deviations = inputs.std(axis=0)
    is_condition = run.validation["input_is_condition"].values
    columns = run.inputs.indexes["input"].get_indexer(names)
    responses = []
    for observed in _recorded_starts(run):
        assert observed.inputs is not None
        level = np.where(is_condition, observed.inputs[-1], means)
        # Towards the mean, a condition stays within the learned range.
        changes = np.where(level > means, -deviations, deviations)[columns]
        sequences = np.tile(level, (1 + len(names), steps, 1))
        for sequence, column, change in zip(sequences[1:], columns, changes, strict=True):
            sequence[: 1 if is_impulse else steps, column] += change
        paths = dynamics.mean_paths(
            dynamics.start(observed, 1, np.random.SeedSequence(0)), sequences
        )
        responses.append((paths[1:] - paths[0]) / changes[:, None, None])
    return np.pad(np.stack(responses, axis=1), ((0, 0), (0, 0), (1, 0), (0, 0)))


def _recorded_starts(run: Run) -> list[Observed]:
    """Snapshots from all over the record, each with as much past as the model can use."""
    training = run.training
    record = training.labelled
    past = run.simulator.dynamics.warm_up(record.states)
    pieces = record.split(np.arange(len(record.states)))
    ends = np.concatenate([rows[min(past, len(rows) - 1) :] for rows in pieces])
    return [training.observed_at(end, past) for end in thinned(ends, _STARTS)]


def _shown_value(
    run: Run, variable: str | None, at: dict[str, int], responses: np.ndarray
) -> tuple[str, np.ndarray]:
    """The name of one value of a field, and that value in each mode."""
    variables = sorted(map(str, run.modes.data_vars))
    variable = variables[0] if variable is None else variable
    require_one_of("variable", variable, variables)
    modes = run.modes[variable]
    dims = modes.dims[1:]
    for dim, index in at.items():
        require_one_of("dimension", dim, dims)
        require_one_of(f"index along {dim}", index, range(modes.sizes[dim]))
    if open_dims := [dim for dim in dims if dim not in at]:
        # The strongest pattern in the responses stands for all, so that one field is formed.
        rows = responses.reshape(-1, responses.shape[-1])
        pattern = xr.DataArray(np.linalg.eigh(rows.T @ rows)[1][:, -1], dims="mode")
        lazy = xr.DataArray(as_chunked(modes.variable, "mode"), dims=modes.dims).isel(at)
        size = abs(xr.dot(lazy, pattern)).fillna(0)
        strongest = size.data.argmax().compute(scheduler=collection_scheduler())
        at = at | dict(
            zip(map(str, open_dims), np.unravel_index(strongest, size.shape), strict=True)
        )
    name = f"{variable}[{','.join(str(at[str(dim)]) for dim in dims)}]" if dims else variable
    at_modes = modes.isel(at).values
    if np.isnan(at_modes).any():
        raise InputError(f"{name} is masked. Choose another value with `at=`.")
    return name, at_modes


def _cases_along(validation: xr.Dataset, name: str) -> xr.Dataset:
    """The largest set of cases that differ only in this condition."""
    others = validation["case_input"].drop_sel(input=name).fillna(0).values
    _, group = np.unique(
        np.column_stack([others, np.zeros(len(others))]), axis=0, return_inverse=True
    )
    return validation.isel(case=group == np.bincount(group).argmax())


def _energies_at(run: Run, case: xr.DataArray, name: str, value: float) -> list[float]:
    """Of members that repeat a trajectory of the case, but with this value of one condition."""
    dynamics = _dynamics(run)
    record = run.training.labelled
    pieces = record.split(run.inputs["value"].values)
    is_free = np.isnan(case.values)
    number = next(n for n, rows in enumerate(pieces) if (is_free | (rows[0] == case.values)).all())
    steps = min(record.lengths[number], _LONGEST_RUN)
    inputs = np.where(case["input"].values == name, value, dynamics.inputs_of(number, steps))
    driven = dynamics.with_inputs(inputs)
    times = np.arange(int(_TRANSIENT_SHARE * steps), steps + 1) * record.step
    members = number + len(pieces) * np.arange(_MEMBERS)
    paths = (
        driven.sample(times[-1], int(member), run.settings["random_state"]) for member in members
    )
    return [path.through(dynamics.points, times).var(axis=0).sum() for path in paths]
