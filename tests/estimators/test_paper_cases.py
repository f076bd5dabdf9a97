import numpy as np
import pytest

import cnm_dask as cnm
from tests.conftest import PAPER_SETTINGS

REFERENCE_VARIANCE = {
    "lorenz": 318579,
    "ecg": 2052.2,
    "kolmogorov": 1602.9,
    "boundary_layer": 159.79,
}


@pytest.mark.parametrize("case", REFERENCE_VARIANCE)
def test_inner_cluster_variance(case, paper_model):
    model = paper_model(case)
    assert model.inertia_ == pytest.approx(REFERENCE_VARIANCE[case], rel=0.01)
    assert np.unique(model.labels_).size == model.n_clusters


@pytest.mark.parametrize("case", PAPER_SETTINGS)
def test_a_long_simulation_keeps_covering_the_attractor(case, paper_model):
    model = paper_model(case)
    record = float(model.labels_.time[-1])
    network, labels = model.network_, model.labels_.values
    for seed in range(3):
        path = network.walk(50 * record, random_state=seed)
        assert set(path.cluster) >= set(network.destination)
        # Roessler's record opens with a transient, which an attractor does not return to.
        recurring = labels[len(labels) // 5 :] if case == "roessler" else network.destination
        assert set(path.cluster[path.time > 40 * record]) >= set(recurring) & set(
            network.destination
        )


@pytest.mark.parametrize(
    ("case", "limit", "replays"),
    [
        ("lorenz", 0.030, False),
        ("roessler", 0.035, False),
        ("ecg", 0.018, True),
        ("kolmogorov", 0.01, True),
        ("boundary_layer", 0.045, True),
    ],
)
def test_the_error_and_the_replay_sentence(case, limit, replays, paper_model):
    model = paper_model(case)
    assert model.validation_.autocorrelation_error <= limit
    assert ("mostly replays" in model._repr_html_()) == replays
    assert model.validation_.recurs


def test_lorenz_needs_its_high_order_and_the_markov_model_decays(paper_model):
    model = paper_model("lorenz")
    assert model.validation_.autocorrelation_error <= model.validation_.first_order_error / 2
    markov = cnm.MarkovModel.from_labels(model.labels_)
    np.testing.assert_allclose(markov.propagate(0, 5000)[-1], markov.asymptotic, atol=1e-9)


def test_kolmogorov_bursts(paper_model):
    validation = paper_model("kolmogorov").validation_
    assert validation.crossings_data == 61
    assert float(validation.bursts_model.median()) == pytest.approx(
        int(validation.bursts_data), rel=0.15
    )
