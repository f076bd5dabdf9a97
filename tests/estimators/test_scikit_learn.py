"""scikit-learn's own checks of the estimators, and its pipelines and searches."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone, is_clusterer
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import cnm_dask as cnm
from tests.helpers import save, table, waves

ROWS = table(waves(30, shape=(2, 3)))
FRAME = pd.DataFrame(ROWS[:, :4], np.arange(30)[::-1], ["w", "u", "v", "p"])

WORDING = "It wants scikit-learn's wording. Ours is tested in this file."
SERIES = "A 1-D array is valid here, as a series of single values or as one snapshot."
NOT_APPLICABLE = {
    "check_n_features_in_after_fitting": WORDING,
    "check_complex_data": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_fit2d_1sample": WORDING,
    "check_estimator_sparse_array": "A DOK array is a dict, and is refused in a dict's words.",
    "check_estimator_sparse_matrix": "A DOK matrix is a dict, and is refused in a dict's words.",
    "check_dtype_object": "An array of objects counts as labels or dates, and not as a field.",
    "check_fit1d": SERIES,
    "check_fit2d_predict1d": SERIES,
}
NEED_ONE_CLUSTER = dict.fromkeys(
    ["check_dont_overwrite_parameters", "check_methods_subset_invariance", "check_fit2d_1feature"],
    "It sets n_clusters=1, and a network needs two clusters.",
)


@estimator_checks.parametrize_with_checks([cnm.POD(), cnm.CNM(2)])
def test_the_estimator_checks(estimator, check):
    reasons = NOT_APPLICABLE | (NEED_ONE_CLUSTER if is_clusterer(estimator) else {})
    if check.func.__name__ in reasons:
        pytest.xfail(reasons[check.func.__name__])
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_the_checks_of_names(name):
    getattr(estimator_checks, name)("POD", cnm.POD())


def test_what_the_checks_want_refused_is_refused_in_our_words():
    for rows, cause in ((ROWS + 1j, "complex"), (ROWS[:, :0], "no numbers"), (ROWS[:1], "single")):
        with pytest.raises(ValueError, match=cause):
            cnm.POD().fit(rows)
    pod = cnm.POD().fit(ROWS)
    assert pod.n_features_in_ == 12
    with pytest.raises(ValueError, match="differs"):
        pod.transform(ROWS[:, :5])


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_pipeline_gives_what_it_gives_with_pca(output):
    ours, theirs = (
        clone(make_pipeline(StandardScaler(), step).set_output(transform=output))
        for step in (cnm.POD(rank=2), PCA(2))
    )
    coefficients, expected = ours.fit_transform(FRAME), theirs.fit_transform(FRAME)
    np.testing.assert_allclose(np.abs(coefficients), np.abs(expected), atol=1e-10)
    np.testing.assert_allclose(
        ours.inverse_transform(coefficients), theirs.inverse_transform(expected)
    )
    assert ours.get_feature_names_out().tolist() == ["pod0", "pod1"]
    assert isinstance(coefficients, pd.DataFrame if output == "pandas" else xr.DataArray)
    assert output == "default" or coefficients.index.equals(FRAME.index)


@pytest.mark.parametrize("settings", [{}, {"stride": 2}])
def test_fit_transform_is_fit_and_then_transform(settings):
    record = waves(12, shape=(2, 3))
    pod = cnm.POD(rank=3, **settings)
    xr.testing.assert_allclose(pod.fit_transform(record), pod.transform(record))
    assert pod.n_features_in_ == 12


def test_outside_a_pipeline_the_fields_of_a_table_are_a_plain_dataset():
    pod = cnm.POD().fit(ROWS)
    assert type(pod.inverse_transform(pod.coefficients_)) is xr.Dataset


def test_a_search_finds_the_rank_that_a_regression_needs():
    third_coefficient = PCA(3).fit_transform(ROWS)[:, 2]
    search = GridSearchCV(make_pipeline(cnm.POD(), Ridge(1e-9)), {"pod__rank": [1, 4]}, cv=2)
    assert search.fit(ROWS, third_coefficient).best_params_ == {"pod__rank": 4}


def test_a_model_of_a_file_is_pickled(tmp_path):
    source = save(waves(30, shape=(2, 3)), tmp_path / "in.zarr")
    model = cnm.CNM(3)
    labels = model.fit_predict(source, store=tmp_path / "run.zarr")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(source), labels)
