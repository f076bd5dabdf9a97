"""Every model has a table of transitions, but only the network may be refused for it."""

import numpy as np
import pytest

import cnm_dask as cnm
from tests.helpers import waves


def drifts():
    """Short trajectories that each pass once from one side to the other."""
    ramp = np.linspace(-1, 1, 6)[:, None] * [1, 2]
    return list(ramp + 0.02 * np.random.default_rng(0).standard_normal((12, 6, 2)))


@pytest.mark.parametrize(("dynamics", "order"), [("local", 3), ("markov", "auto")])
def test_a_record_without_a_complete_transition(dynamics, order, tmp_path):
    with pytest.raises(cnm.InputError, match="visit"):
        cnm.CNM(2, order).fit(drifts())
    cnm.CNM(2, order, dynamics=dynamics).fit(drifts(), store=tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")
    assert model.reconstruct(model.simulate(4))["data"].notnull().all()
    assert not model.network_.probability.size
    assert not model.transition_probability_.any()
    assert np.isnan(model.validation_.first_order_error)
    assert model._repr_html_()
    with pytest.raises(cnm.InputError, match="no transitions to walk"):
        model.network_.walk(1)


@pytest.mark.parametrize("n_clusters", [4, "auto"])
def test_an_order_that_is_too_high_is_lowered(n_clusters):
    model = cnm.CNM(n_clusters, 500, dynamics="markov").fit(waves())
    visits = 1 + np.count_nonzero(np.diff(model.labels_))
    assert model.order_ == visits - 2
