"""Long free runs: the size of noise that keeps the record's energy, and what else is amiss."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.fitted import Fitted
from cnm_dask.dynamics.novelty import Novelty

_CHUNK_VALUES = 1_000_000
_GAINS = (0.5, 2.5)
_RARE = 0.02  # the share of the time that the record's states count as extreme
_JUDGED_MODES = 32


def free_run(model: Fitted, steps: int, seed: int) -> Iterator[np.ndarray]:
    """In chunks, from the record's first usable past."""
    first, states = model.rows[0] + 1, model.library.states
    keys = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    running = model.start(states[None, first - model.design.past : first], keys)
    size = max(1, _CHUNK_VALUES // states.shape[1])
    for done in range(0, steps, size):
        path, running = model.run(running, min(size, steps - done))
        yield path[0, 1:]


def calibrated(model: Fitted, steps: int, rounds: int, seed: int) -> Fitted:
    """Scale each mode's residuals until a run has its variance.

    The ridge damps the regression, and residuals of a fit are smaller than errors on new data.
    """
    wanted = _variances([model.library.states])
    tried: list[tuple[float, Fitted]] = []
    response, before = 2.0, None  # the power of the gain with which the energy grows
    for _ in range(rounds + 1):
        found = _variances(free_run(model, steps, seed))
        gap, total = np.abs(found - wanted).sum() / wanted.sum(), found.sum() / wanted.sum()
        tried.append((gap / 2 + abs(total - 1), model))
        if gap < 0.05 and abs(total - 1) < 0.02:
            break
        level = np.average(np.log(model.gain), weights=wanted), np.log(max(total, 1e-3))
        if before and abs(level[0] - before[0]) > 0.01:
            response = np.clip((level[1] - before[1]) / (level[0] - before[0]), 0.5, 3)
        ratio, before = np.divide(wanted, found, np.ones_like(found), where=found > 0), level
        change = np.sqrt(ratio) * np.exp(-level[1] * (1 / response - 1 / 2))
        model = model.with_gain((model.gain * change).clip(*_GAINS))
    least, best = min(tried, key=lambda trial: trial[0])
    # A small success may be chance: a chaotic system's energy hardly depends on its noise.
    return best if least < tried[0][0] - 0.025 else tried[0][1]


def roughly_calibrated(model: Fitted, steps: int, chance: float, seed: int) -> Fitted:
    """One round of `calibrated`, unchecked. An error of `chance` in the energy is left alone."""
    wanted, found = _variances([model.library.states]), _variances(free_run(model, steps, seed))
    if abs(found.sum() / wanted.sum() - 1) < 0.04 + 2 * chance:
        return model
    ratio = np.divide(wanted, found, np.ones_like(found), where=found > 0)
    return model.with_gain(np.sqrt(ratio).clip(*_GAINS))


def _variances(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """About the record's mean, which is zero."""
    sums = [(np.einsum("ij,ij->j", chunk, chunk), len(chunk)) for chunk in chunks]
    return np.sum([own for own, _ in sums], axis=0) / sum(count for _, count in sums)


class Climate:
    """The record's statistics, by which runs are judged."""

    def __init__(self, library: Catalog, horizon: int) -> None:
        library = library.leading(_JUDGED_MODES)
        self.length, self._novelty = len(library.states), Novelty(library, horizon)
        self._pieces, self._lags = library.pieces, stats.time_scales(library.pieces)[1]
        self._segment = min(max(map(len, self._pieces)), 2 * self._lags)
        means = [part.mean() for part in np.array_split(_sizes(library.states), 16)]
        self._scatter = np.std(means, ddof=1) / np.mean(means) * np.sqrt(self.length / 16)
        self._rest, self._extreme = np.quantile(_sizes(library.states), [0.5, 1 - _RARE])

    def chance(self, steps: int) -> float:
        """The relative standard error of the energy of so many steps. Bursts make it large."""
        return self._scatter / np.sqrt(steps)

    def faults(self, model: Fitted, steps: int, seed: int) -> dict[str, float]:
        """How far each measure lies beyond what chance explains. About 1 is clearly wrong."""
        path = np.concatenate([x[:, :_JUDGED_MODES] for x in free_run(model, steps, seed)])
        # Stretches as long as the record, from all over the run, show a slow drift as well.
        length = min(self.length, len(path))
        starts = np.linspace(0, len(path) - length, min(6, round(len(path) / length))).astype(int)
        twins = [path[start : start + length] for start in starts]
        curve, spectrum, chance = self._record
        rare = self._extremes(self._pieces)
        curves = np.array([stats.autocorrelation([twin], self._lags) for twin in twins])
        spectra = np.mean([stats.power_spectrum([x], self._segment, 1) for x in twins], axis=0)
        energies = np.log((curves[:, 0] / curve[0]).clip(min=1e-3))
        extremes = np.log((self._extremes([path]) + 0.05 * rare) / (1.05 * rare + 1e-12) + 1e-3)
        by_chance = 1.3 / np.sqrt(1 + rare[1] * self.length)  # the record has only so many events
        novelty = np.nan_to_num(np.log(self._novelty(twins)))
        faults = {
            "energy": (abs(energies.mean()) - 0.04 - 1.5 * self.chance(len(path))) / 0.1,
            "drift": (energies.std() - max(0.1, 2 * chance, 2 * self.chance(length))) / 0.2,
            "spectrum": stats.spectrum_gap(spectrum, spectra) - 1.2,
            "correlation": (stats.autocorrelation_error(curve, curves).mean() - max(0.02, chance))
            / 0.03,
            "extremes": (np.abs(extremes).mean() * rare.all() - max(0.12, by_chance)) / 0.6,
            "novelty": (abs(novelty) - 0.3) / 0.2,
        }
        return {name: max(0.0, float(fault)) for name, fault in faults.items()}

    @cached_property
    def _record(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A twin differs from the record by chance about 0.7 times as much as its halves do."""
        return (
            stats.autocorrelation(self._pieces, self._lags),
            stats.power_spectrum(self._pieces, self._segment, 1),
            0.7 * stats.halves_error(self._pieces, self._lags),
        )

    def _extremes(self, pieces: list[np.ndarray]) -> np.ndarray:
        """The share of the time spent in extreme states, and how often such an event begins."""
        sizes = [_sizes(piece) for piece in pieces]
        steps = sum((own > self._extreme).sum() for own in sizes)
        return np.array([steps, stats.bursts(sizes, self._extreme, self._rest)]) / sum(
            map(len, sizes)
        )


def _sizes(states: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", states, states)
