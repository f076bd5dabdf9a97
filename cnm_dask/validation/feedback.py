"""Whether an input follows from the state, as it does in a record taken under feedback.

A state that follows a slow input also tells its next value, so a correlation proves nothing. But
an input that ignores the state is told at least as well by the earlier inputs. So each input is
predicted one step ahead in held-out folds, once from earlier inputs alone with the squared error
e_inputs, and once with the earlier states too:

    feedback share = 1 - e_states / e_inputs

This is Granger's test, by regressions on linear and nonlinear features. It is near 0 in open loop,
and near 1 if the state dictates the input.

Without noise, the input of a closed loop may be so smooth that both errors vanish. A second sign
then remains: a state that follows an input knows best the one that has just acted, but a state that
sets it knows the coming one far better. The share is then all that the state tells of the input.
"""

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.trajectories import Trajectories

# More rows cost time and hardly sharpen a share. With fewer, chance could pass for feedback.
_MOST_ROWS = 3000
_LEAST_ROWS = 60
_FOLDS = 4
# Each block of features has at most so many columns, and a column needs so many rows.
_MOST_COLUMNS = 96
_ROWS_PER_COLUMN = 12
# A longer past would cost the first rows of each trajectory, and running means stand in for it.
_LONGEST_PAST = 24
_MEAN_LENGTHS = (4, 16, 64, 256)
# A law may act late or on a rate, and so use this many states. Weaker modes hardly enter it.
_STATE_LAGS = 3
_MOST_MODES = 32
# Nonlinear features mix so many leading modes, as random features cannot fill more dimensions.
_MIXED_MODES = 6
# The bends of a law that saturates or switches. More would follow a relay more sharply.
_KNOTS = 24
# More steps would fit such a law more closely than is needed to find it.
_REFINEMENTS = 3
# An input that changes in fewer of its rows than this is held between the changes.
_HELD_CHANGES = 0.75
# So few changes are settings, and no law could be learned from them.
_LEAST_CHANGES = 10
# From noise-free records to short and noisy ones, for features of unit variance.
_RIDGES = (1e-9, 1e-5, 1e-2)
# This share of an input's variance is added to both errors. Smaller ones tell which regression
# suits a smooth signal, and not where the signal comes from.
_LEAST_ERROR = 1e-7
# So is this share of a held input's jumps, as sampling moves those of a square wave by a step.
_MISTIMED_JUMPS = 0.01
# A state sets an input if it leaves less than the first share of its variance open, and less than
# the second share of what it leaves of the last input. A response that leads comes nowhere near.
_LAW_ERROR = 0.01
_LAW_ADVANTAGE = 0.1


def feedback_shares(record: Trajectories, inputs: np.ndarray) -> np.ndarray:
    """For each of `inputs` (time, input), which all vary. NaN if the record is too short."""
    inputs = _standardised(inputs)
    steps_before = np.concatenate([np.arange(len(piece)) for piece in record.split(inputs)])
    past = int(np.clip(np.median(steps_before) // 2, _STATE_LAGS, _LONGEST_PAST))
    rows = np.flatnonzero(steps_before >= past)
    if len(rows) < _LEAST_ROWS:
        return np.full(inputs.shape[1], np.nan)
    summaries = _summaries_of_the_past(record, inputs)
    shares = np.maximum(
        _shares_at(rows, record, inputs, summaries, past), _shares_of_laws(rows, record, inputs)
    )
    # A law that is slower than the sampling shows only in the rows in which its input changes.
    for number, series in enumerate(inputs.T):
        changes = rows[series[rows] != series[rows - 1]]
        if len(changes) < _LEAST_CHANGES:
            shares[number] = 0
        elif _LEAST_ROWS <= len(changes) < _HELD_CHANGES * len(rows):
            at_changes = _shares_at(changes, record, inputs, summaries, past)
            shares[number] = max(shares[number], at_changes[number])
    return shares


def _shares_at(
    rows: np.ndarray, record: Trajectories, inputs: np.ndarray, summaries: np.ndarray, past: int
) -> np.ndarray:
    """By Granger's test, in these rows."""
    rows, width = _sample(rows)
    targets = inputs[rows]
    input_lags = int(np.clip(width // inputs.shape[1], 2, past))
    modes = record.states[:, : min(_MOST_MODES, width)]
    states = _lagged(modes, rows, int(np.clip(width // modes.shape[1], 1, _STATE_LAGS)))
    earlier = np.hstack([_lagged(inputs, rows, input_lags), summaries[rows]])
    mixed_inputs = _random_features(_lagged(inputs, rows, _STATE_LAGS), width // 2)
    mixed_states = _random_features(modes[rows - 1, :_MIXED_MODES], width)
    blocks = {
        "inputs": earlier,
        "bent inputs": np.hstack([_bends(earlier, targets, width), mixed_inputs]),
        "states": states,
        "bent states": np.hstack([_bends(states, targets, width), mixed_states]),
    }
    regressions = _Regressions(blocks, targets, record.chronology.folds(_FOLDS)[rows])
    from_inputs = regressions.least_errors(["inputs"], ["inputs", "bent inputs"])
    with_states = regressions.least_errors(
        ["states"], ["states", "bent states"], ["inputs", "states"], list(blocks)
    )
    is_held = (np.diff(inputs, axis=0) != 0).mean(axis=0) < _HELD_CHANGES
    jumps = is_held * ((targets - inputs[rows - 1]) ** 2).mean(axis=0)
    errors = np.array([with_states, from_inputs]) + _LEAST_ERROR + _MISTIMED_JUMPS * jumps
    overall = errors[0].sum(axis=0) / errors[1].sum(axis=0)
    # The gain must show in most folds too, so that no single event decides it.
    typical = np.median(errors[0] / errors[1], axis=0)
    return (1 - np.maximum(overall, typical)).clip(min=0)


def _shares_of_laws(rows: np.ndarray, record: Trajectories, inputs: np.ndarray) -> np.ndarray:
    """What the last state tells of each input, or 0 if it knows the one before nearly as well."""
    rows, width = _sample(rows)
    states = record.states[rows - 1, : min(_MOST_MODES, width)]
    folds = record.chronology.folds(_FOLDS)[rows]

    def error(targets: np.ndarray) -> np.ndarray:
        blocks = {"states": states, "bent states": _bends(states, targets, width, _REFINEMENTS)}
        regressions = _Regressions(blocks, targets, folds)
        return regressions.least_errors(["states"], list(blocks)).mean(axis=0) + _LEAST_ERROR

    coming = error(inputs[rows])
    is_law = coming < np.minimum(_LAW_ERROR, _LAW_ADVANTAGE * error(inputs[rows - 1]))
    # Under a periodic input, a state may be in phase with the coming value by chance.
    gaps = np.array([np.mean((_one_period_away(series) - series) ** 2) for series in inputs.T])
    return np.where(is_law & (gaps > _LAW_ERROR), 1 - coming, 0)


def _sample(rows: np.ndarray) -> tuple[np.ndarray, int]:
    """As many of the rows as are worth their time, and the columns that they allow a block."""
    if len(rows) > _MOST_ROWS:
        # Evenly spaced rows could keep step with the input.
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    return rows, min(_MOST_COLUMNS, len(rows) // _ROWS_PER_COLUMN)


class _Regressions:
    """Ridge regressions of the targets on blocks of features, scored in held-out folds."""

    def __init__(
        self, blocks: dict[str, np.ndarray], targets: np.ndarray, folds: np.ndarray
    ) -> None:
        features = [_standardised(block) for block in blocks.values()]
        # The constant belongs to every regression, and has no block.
        design = np.hstack([np.ones((len(targets), 1)), *features])
        self._block_names = np.repeat(["", *blocks], [1, *(block.shape[1] for block in features)])
        self._parts = [(design[folds == fold], targets[folds == fold]) for fold in range(_FOLDS)]
        self._grams = np.array([x.T @ x for x, _ in self._parts]) / len(targets)
        self._moments = np.array([x.T @ y for x, y in self._parts]) / len(targets)
        self._count = len(targets)

    def least_errors(self, *choices: list[str]) -> np.ndarray:
        """As (fold, target), for the ridge and the choice of blocks that suit each target best."""
        errors = np.array([self._errors(names, ridge) for names in choices for ridge in _RIDGES])
        best = errors.sum(axis=1).argmin(axis=0)
        return np.take_along_axis(errors, best[None, None], axis=0)[0]

    def _errors(self, names: list[str], ridge: float) -> np.ndarray:
        columns = np.flatnonzero(np.isin(self._block_names, ["", *names]))
        grams = self._grams[:, columns[:, None], columns]
        moments = self._moments[:, columns]
        penalty = ridge * np.eye(len(columns))
        weights = np.linalg.solve(
            grams.sum(axis=0) - grams + penalty, moments.sum(axis=0) - moments
        )
        squares = [
            ((x[:, columns] @ matrix - y) ** 2).sum(axis=0)
            for (x, y), matrix in zip(self._parts, weights, strict=True)
        ]
        return np.array(squares) * _FOLDS / self._count


def _summaries_of_the_past(record: Trajectories, inputs: np.ndarray) -> np.ndarray:
    """What else the earlier inputs tell of each row, and the state might seem to tell instead."""
    from scipy.signal import lfilter

    previous = np.roll(inputs, 1, axis=0)
    columns = []
    for length in _MEAN_LENGTHS:
        smoothing = [1 / length], [1, 1 / length - 1]
        pieces = [lfilter(*smoothing, piece, axis=0) for piece in record.split(previous)]
        columns.append(np.vstack(pieces))
    for series in inputs.T:
        columns += [_one_period_away(series), _continued_wave(series), _repeated_jumps(series)]
    if record.is_uneven:
        # The slope times the step. The first rows of a trajectory are wrong, and never used.
        steps = np.concatenate([np.diff(t, prepend=t[0] - 1) for t in record.split(record.elapsed)])
        change = previous - np.roll(previous, 1, axis=0)
        columns.append(change * (steps / np.roll(steps, 1))[:, None])
    return np.column_stack(columns)


def _one_period_away(series: np.ndarray) -> np.ndarray:
    """The series at the lag at which it repeats itself best. Its first period takes the second."""
    curve = stats.autocorrelation([series[:, None]], len(series) // 2)
    if curve.min() >= 0:
        return np.zeros(len(series))
    lags = np.arange(len(curve))
    # The mean square of the difference at each lag, which is exactly 0 at a period.
    sums = np.append(0, np.cumsum(series**2))
    gaps = (sums[-1] - sums[lags] + sums[-1 - lags]) / (len(series) - lags) - 2 * curve
    shortest = int(np.argmax(curve < 0))
    period = shortest + int(gaps[shortest:].argmin())
    return np.concatenate([series[period : 2 * period], series[:-period]])


def _continued_wave(series: np.ndarray) -> np.ndarray:
    """The change that a sine through the last few values would make, which follows a sweep.

    The changes d of a sine obey d(t) = c d(t - 1) - d(t - 2), with c = 2 cos(frequency).
    """
    changes = np.diff(series, prepend=series[0])
    last, second, third, fourth = (np.roll(changes, lag) for lag in (1, 2, 3, 4))
    products = (last + third) * second + (second + fourth) * third
    squares = second**2 + third**2
    factor = np.divide(products, squares, out=np.zeros(len(series)), where=squares > 0)
    return factor.clip(-2, 2) * last - second


def _repeated_jumps(series: np.ndarray) -> np.ndarray:
    """The jump that is due if a held series keeps its rhythm, or is a step early, or late."""
    rows = np.arange(len(series))
    changes = np.diff(series, prepend=series[0])
    jumps = np.append(0, np.flatnonzero(changes))
    last = (jumps.searchsorted(rows) - 1).clip(min=0)
    before, twice_before = (jumps[(last - back).clip(min=0)] for back in (1, 2))
    overdue = (rows - jumps[last]) - (before - twice_before)
    return changes[before, None] * (overdue[:, None] >= np.arange(-1, 2))


def _bends(values: np.ndarray, targets: np.ndarray, width: int, refinements: int = 0) -> np.ndarray:
    """Hinges along each target's linear law, whose sums are any clipped or switching form of it.

    Each refinement is a Gauss-Newton step that turns the law's direction to suit its bends.
    """
    design = np.column_stack([_standardised(values), np.ones(len(values))])
    count = int(np.clip(width // targets.shape[1], 2, _KNOTS))
    levels = np.arange(count) / count
    bends = []
    for target, law in zip(targets.T, (design @ _solved(design, targets)).T, strict=True):
        for _ in range(refinements):
            hinges = _hinges(law, levels)
            weights = _solved(np.column_stack([hinges, design[:, -1]]), target)
            slopes = (hinges > 0) @ weights[:-1]
            residuals = target - hinges @ weights[:-1] - weights[-1]
            law = law + design @ _solved(slopes[:, None] * design, residuals)
        bends.append(_hinges(law, levels))
    return np.hstack(bends)


def _hinges(law: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """By how much the law exceeds each of these quantiles of itself."""
    return (law[:, None] - np.quantile(law, levels)).clip(min=0)


def _solved(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design.T @ design, design.T @ targets, rcond=None)[0]


def _random_features(values: np.ndarray, count: int) -> np.ndarray:
    """Smooth functions of the rows, whose sums come near any other."""
    rng = np.random.default_rng(0)
    values = values - values.mean(axis=0)
    size = np.sqrt(values.var(axis=0).sum()) or 1.0
    directions = rng.standard_normal((values.shape[1], count)) / size
    return np.tanh(values @ directions + rng.standard_normal(count))


def _lagged(values: np.ndarray, rows: np.ndarray, lags: int) -> np.ndarray:
    """The `lags` rows before each of `rows`, side by side."""
    return np.hstack([values[rows - lag] for lag in range(1, lags + 1)])


def _standardised(columns: np.ndarray) -> np.ndarray:
    deviations = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
