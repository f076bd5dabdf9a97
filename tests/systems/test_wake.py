import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

from cnm_dask import InputError
from cnm_dask.systems import Wake


def test_the_wake_follows_the_equation_of_its_docstring():
    record = Wake(-0.1, noise=0).record(15, inputs=[1, -0.5])
    x = record["x"].values
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    mu = -0.1 + 0.5 + np.sqrt((1 - 1j) / 200).real
    jets = 0.2 * np.exp(-(x**2) / 4.5) - 0.1 * np.exp(-((x - 6) ** 2) / 4.5)

    def rate(_, a):
        transport = np.fft.ifft((-2j * k - (1 - 1j) * k**2) * np.fft.fft(a))
        return transport + (mu - x**2 / 200 - (1 + 0.5j) * abs(a) ** 2) * a + jets

    exact = solve_ivp(rate, (0, 15), 0j * x, t_eval=np.arange(1, 16), rtol=1e-6).y.T.real
    np.testing.assert_allclose(record["v"], exact, atol=0.03 * abs(exact).max())


def test_shedding_begins_at_zero_growth():
    below, above = (Wake(g, noise=0).record(600, 0)["v"][-100:].std() for g in (-0.01, 0.01))
    assert below < 1e-4 and above > 0.05


def test_steps_and_records_continue_each_other():
    inputs = np.random.default_rng(0).uniform(-1, 1, (6, 2))
    plant = Wake()
    stepped = [plant.step(row) for row in inputs[:3]]
    rest = plant.record(3, inputs[3:])
    np.testing.assert_array_equal([*stepped, *rest["v"].values], Wake().record(6, inputs)["v"])
    assert rest["time"].values.tolist() == [3, 4, 5]


def test_bounded_feedback_can_hold_the_steady_state():
    calm = Wake(-0.05, noise=0).record(400, np.random.default_rng(0).normal(0, 1e-3, (400, 2)))
    modes = np.linalg.svd(calm["v"].values, full_matrices=False)[2][:12]
    states = calm["v"].values @ modes.T
    step = np.linalg.lstsq(np.c_[states[:-1], calm["b"][1:]], states[1:], rcond=None)[0].T
    a, b = np.exp(0.1) * step[:, :12], step[:, 12:]
    cost = solve_discrete_are(a, b, np.eye(12), np.eye(2))
    gain = np.linalg.solve(np.eye(2) + b.T @ cost @ b, b.T @ cost @ a) @ modes
    plant = Wake()
    snapshot = shedding = plant.step()
    for _ in range(150):
        snapshot = plant.step(np.clip(-gain @ snapshot, -1, 1))
    assert snapshot @ snapshot < 1e-2 * shedding @ shedding


@pytest.mark.parametrize("inputs", [[1, 2, 3], [np.nan, 0]])
def test_wrong_inputs_are_refused(inputs):
    with pytest.raises(InputError, match="inputs"):
        Wake().step(inputs)
