"""Feedback on simulated plants: its cost beside that of no control or of the LQR, and its speed.

python benchmarks/feedback.py [flame] [linear] [long]

Times are those of the processor, with one thread for linear algebra.
"""

import logging
import sys
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import psutil
import xarray as xr
from scipy.linalg import block_diag, solve_discrete_are
from threadpoolctl import threadpool_limits

import cnm_dask as cnm

FLAME_GOAL = {"target": 0, "penalty": 1.6, "bounds": (-0.8, 0.8)}
LONG_STEPS = 100_000
COMPARED_STEPS = 2_000


class Flame:
    """u_t = -u u_x - u_xx - u_xxxx + four Gaussian actuators, on a ring of length 22."""

    x = np.linspace(0, 22, 64, endpoint=False)
    wavenumbers = np.arange(33) * 2 * np.pi / 22
    substep = 0.125  # a quarter of the time between snapshots

    def __init__(self, seed):
        distances = abs(self.x - np.array([[1.0], [6.0], [9.5], [16.0]]))
        self.actuators = np.fft.rfft(np.exp(-(np.minimum(distances, 22 - distances) ** 2) / 2))
        self.actuators[:, 0] = 0
        self.half_growth = np.exp(self.substep / 2 * (self.wavenumbers**2 - self.wavenumbers**4))
        self.spectrum = np.fft.rfft(np.random.default_rng(seed).normal(0, 0.5, 64))
        self.spectrum[0] = 0
        for _ in range(400):
            self.step(np.zeros(4))

    def step(self, inputs):
        """By the midpoint rule with an integrating factor."""
        forcing = inputs @ self.actuators

        def change(spectrum):
            square = np.fft.rfft(np.fft.irfft(spectrum) ** 2)
            return self.substep * (forcing - 0.5j * self.wavenumbers * square)

        for _ in range(4):
            middle = self.half_growth * (self.spectrum + change(self.spectrum) / 2)
            self.spectrum = self.half_growth * (self.half_growth * self.spectrum + change(middle))
        return np.fft.irfft(self.spectrum)


@dataclass
class Linear:
    """x' = a x + b u + noise. Only the first `seen` values are noisy, recorded and costly."""

    a: np.ndarray
    b: np.ndarray
    seen: int
    penalty: float

    def gain(self):
        weights = np.diag(np.arange(len(self.a)) < self.seen).astype(float)
        penalties = self.penalty * np.eye(self.b.shape[1])
        riccati = solve_discrete_are(self.a, self.b, weights, penalties)
        return np.linalg.solve(penalties + self.b.T @ riccati @ self.b, self.b.T @ riccati @ self.a)

    def run(self, act, steps, seed):
        rng = np.random.default_rng(seed)
        state = np.zeros(len(self.a))
        rows = []
        for _ in range(steps):
            inputs = act(state)
            state = self.a @ state + self.b @ inputs
            state[: self.seen] += rng.normal(0, 0.05, self.seen)
            rows.append((state[: self.seen], inputs))
        return map(np.array, zip(*rows, strict=True))

    def cost(self, act):
        states, inputs = self.run(act, 4000, seed=1)
        return (states**2).sum(axis=1).mean() + self.penalty * (inputs**2).sum(axis=1).mean()


def spiral(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def linear_plants():
    rng = np.random.default_rng(0)
    coupled = rng.standard_normal((12, 12))
    coupled *= 0.97 / abs(np.linalg.eigvals(coupled)).max()
    resonant = block_diag(spiral(0.995, 0.9), spiral(0.99, 0.13))
    delayed = np.eye(13, k=1) + np.diag([0.95, *[0] * 12])
    return {
        "ten inputs": Linear(coupled, rng.normal(0, 0.1, (12, 10)), 12, 3),
        "two resonances": Linear(resonant, np.c_[[0.1, 0, 0.05, 0]], 4, 20),
        "slow": Linear(np.array([[0.995, 0.02], [0, 0.98]]), np.c_[[0, 0.05]], 2, 5),
        "integrating": Linear(np.array([[1, 0.1], [0, 0.9]]), np.c_[[0, 0.1]], 2, 1),
        "delay of 12 steps": Linear(delayed, np.eye(13)[:, -1:], 1, 0.1),
        "unstable": Linear(np.array([[1.15, 0.3], [0, 0.9]]), np.c_[[0, 1.0]], 2, 1),
    }


def fitted(states, inputs):
    record = xr.Dataset({"u": (("time", "x"), states), "b": (("time", "actuator"), inputs)})
    return cnm.CNM(20, dynamics="local", inputs="b").fit(record)


def linear_ratio(plant):
    """An unstable plant is recorded under feedback, with the random inputs on top."""
    rng = np.random.default_rng(2)
    gain = plant.gain()
    holding = gain * (abs(np.linalg.eigvals(plant.a)).max() > 1)
    model = fitted(*plant.run(lambda x: rng.uniform(-1, 1, len(gain)) - holding @ x, 4000, seed=0))
    controller = model.controller(0, penalty=plant.penalty, bounds=(-100, 100))
    cost = plant.cost(lambda x: controller(x[: plant.seen]))
    return cost / plant.cost(lambda x: -gain @ x), controller.horizon


def linear():
    for name, plant in linear_plants().items():
        ratio, horizon = linear_ratio(plant)
        print(f"{name}: {ratio:.3f} times the LQR's cost, horizon {horizon:g}", flush=True)


@cache
def flame_model():
    """With its record, in which each input is held for four steps."""
    inputs = np.random.default_rng(0).uniform(-0.8, 0.8, (3000, 4)).repeat(4, axis=0)
    plant = Flame(0)
    states = np.array([plant.step(row) for row in inputs])
    return fitted(states, inputs), states


def flame_run(act, steps, seed):
    """Gives the cost of each step, and the seconds of each decision."""
    plant = Flame(seed)
    field = plant.step(np.zeros(4))
    for _ in range(steps):
        began = time.process_time()
        inputs = act(field)
        seconds = time.process_time() - began
        field = plant.step(inputs)
        yield field @ field + FLAME_GOAL["penalty"] * inputs @ inputs, seconds


def flame_cost(act, reset=lambda: None):
    """The median over five starts of the mean cost from step 100 on, and all decisions' times."""
    runs = []
    for seed in range(1, 6):
        reset()
        runs.append(list(flame_run(act, 400, seed)))
    costs, seconds = np.transpose(runs, (2, 0, 1))
    return np.median(costs[:, 100:].mean(axis=1)), seconds


def timing(seconds):
    median, slow = 1e3 * np.quantile(seconds, [0.5, 0.999])
    return f"a decision takes {median:.1f} ms, and 99.9 % at most {slow:.1f} ms"


def flame():
    model, states = flame_model()
    free, _ = flame_cost(lambda _: np.zeros(4))
    rng = np.random.default_rng(0)
    for noise in (None, 0.1, 0.3):

        def seen(field, noise=noise):
            return field if noise is None else rng.normal(field[..., ::8], noise * states.std())

        if noise:
            model.learn_sensors(seen(states), name="taps")
        began = time.process_time()
        controller = model.controller(**FLAME_GOAL, sensors=noise and "taps")
        building = time.process_time() - began
        cost, seconds = flame_cost(lambda u, act=controller: act(seen(u)), controller.reset)
        expected = controller.expected["cost"] / controller.expected["uncontrolled_cost"]
        print(
            f"flame from {f'8 sensors with noise {noise}' if noise else 'the field'}: "
            f"{cost / free:.3f} of the cost is left, {float(expected):.3f} on the model; horizon "
            f"{controller.horizon:g}, built in {building:.1f} s, {timing(seconds)}",
            flush=True,
        )


def long():
    model, _ = flame_model()
    run = flame_run(model.controller(**FLAME_GOAL), LONG_STEPS + COMPARED_STEPS, seed=1)
    part = LONG_STEPS // 5
    for done in range(part, LONG_STEPS + 1, part):
        costs, seconds = np.fromiter(run, (float, 2), part).T
        memory = psutil.Process().memory_info().rss / 1e6
        print(
            f"to step {done}: cost {costs.mean():.3f}, {timing(seconds)}, {memory:.1f} MB",
            flush=True,
        )
    # A machine's speed drifts, so the old controller and a new one take turns.
    new_run = flame_run(model.controller(**FLAME_GOAL), COMPARED_STEPS, seed=1)
    old, new = np.array(list(zip(run, new_run, strict=True)))[:, :, 1].T
    print(f"After that {timing(old)}; with a new controller {timing(new)}")


if __name__ == "__main__":
    logging.getLogger("cnm_dask").setLevel(logging.ERROR)
    parts = {"flame": flame, "linear": linear, "long": long}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
