import errno
import logging
import os
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.store.output import workspace
from tests.helpers import file_hashes, save, waves


@pytest.fixture
def source(tmp_path):
    return save(waves(), tmp_path / "in.zarr", time=1)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


def test_plain_xarray_opens_the_documented_format(store):
    dataset = waves().expand_dims(component=["p", "q"], axis=-1)
    dataset.time.attrs["units"] = "seconds"
    dataset.u.attrs["range"] = np.array([0, 9])
    cnm.CNM(5, 2, n_modes=4).fit(dataset, store=store)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = xr.open_datatree(store, engine="zarr").load()
    assert tree.attrs["cnm_dask_format"] == 1
    assert tree.attrs["settings"]["n_clusters"] == 5
    space = ("y", "x", "component")
    for name, dims in {
        "pod/coefficients": ("time", "mode"),
        "pod/energy": ("mode",),
        "mean/u": space,
        "modes/u": ("mode", *space),
        "centroids/v": ("cluster", *space),
        "clusters/label": ("time",),
        "clusters/centroid": ("cluster", "mode"),
        "network/history": ("transition", "lag"),
        **{f"network/{n}": ("transition",) for n in ("destination", "count", "probability")},
        "network/transition_time": ("transition",),
        "simulations/default/coefficients": ("member", "time", "mode"),
    }.items():
        assert tree[name].dims == dims
    assert tree["clusters/label"].dtype.kind == tree["network/history"].dtype.kind == "i"
    assert tree["centroids/u"].attrs == {"units": "m/s", "range": [0, 9]}


def test_a_loaded_model_works_without_the_source(source, store):
    fitted = cnm.CNM(6, 2, weights="grid").fit(source, store=store)
    expected = fitted.reconstruct(fitted.simulate(50.0, members=2)).compute()
    shutil.rmtree(source)
    model = cnm.CNM.load(store)
    assert model.get_params() == fitted.get_params()
    xr.testing.assert_identical(model.reconstruct(model.simulate(50.0, members=2)), expected)
    np.testing.assert_array_equal(model.predict(waves()), model.labels_)
    np.testing.assert_allclose(model.transform(waves()), model.coefficients_[:, :16], atol=1e-10)
    with pytest.raises(cnm.InputError, match="needs 59 modes, but the store holds 16"):
        model.inverse_transform(model.coefficients_)


def test_save_writes_what_fit_would(store, tmp_path):
    cnm.CNM(5).fit(waves(), store=store)
    cnm.CNM(5).fit(waves()).save(tmp_path / "saved.zarr")
    cnm.CNM.load(store).save(tmp_path / "copy.zarr")
    for other in ("saved.zarr", "copy.zarr"):
        xr.testing.assert_identical(
            *(xr.open_datatree(p, engine="zarr") for p in (store, tmp_path / other))
        )


@pytest.mark.parametrize("chunks", [None, {}])
def test_the_xarray_backend(store, chunks):
    model = cnm.CNM(5).fit(waves(), store=store)
    expected = model.reconstruct(model.simulate()).compute()
    fields = xr.open_dataset(store, engine="cnm_dask", chunks=chunks)
    assert not fields.u.variable._in_memory
    selection = {"member": 0, "time": slice(3, 30, 4), "y": [5, 1], "x": [2, 3]}
    xr.testing.assert_allclose(fields.isel(selection), expected.isel(selection))
    xr.testing.assert_identical(fields.compute(), expected)


@pytest.mark.parametrize("opened", [lambda path: path, xr.open_zarr], ids=["path", "dataset"])
def test_a_pod_is_reused_while_the_values_match(opened, source, store, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    expected = cnm.CNM(5, n_modes=20).fit(waves())
    cnm.POD(n_modes=20).fit(source, store=store)
    with monkeypatch.context() as patch:
        patch.delattr("cnm_dask.fitting.fit.decompose")
        model = cnm.CNM(5).fit(opened(source), store=store)
        xr.testing.assert_allclose(model.modes_, expected.modes_)
        xr.testing.assert_equal(model.labels_, expected.labels_)
        cnm.CNM(7).fit(opened(source), store=store, overwrite=True)
    assert caplog.text.count("POD: reused") == 2

    shutil.copy(source / "u" / "3.0.0", source / "u" / "9.0.0")
    changed = cnm.CNM(7).fit(opened(source), store=store, overwrite=True)
    xr.testing.assert_allclose(changed.energy_, cnm.POD().fit(source).energy_)
    assert not np.allclose(changed.energy_[:5], expected.energy_[:5])


@pytest.mark.parametrize(
    ("first", "second", "data", "message"),
    [
        (cnm.CNM(4), cnm.CNM(5), waves(), "exists.*`overwrite=True`"),
        (cnm.POD(), cnm.POD(), waves(), "exists.*`overwrite=True`"),
        (cnm.POD(), cnm.CNM(scale="point"), waves(), "differs in: scale"),
        (cnm.POD(), cnm.CNM(), waves(seed=1), "other values"),
        (cnm.POD(weights=waves().x), cnm.CNM(weights=waves().x ** 2), waves(), "other values"),
    ],
)
def test_nothing_is_replaced_without_overwrite(first, second, data, message, store, tmp_path):
    first.fit(waves(), store=store)
    before = file_hashes(tmp_path)
    with pytest.raises(cnm.InputError, match=message):
        second.fit(data, store=store)
    assert file_hashes(tmp_path) == before


def test_a_failed_write_leaves_the_earlier_run_and_no_new_one(store, tmp_path, monkeypatch):
    cnm.CNM(4).fit(waves(), store=store)
    before = file_hashes(tmp_path)

    def full_disk(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("cnm_dask.store.run_io.seal", full_disk)
    for path in (store, tmp_path / "new.zarr"):
        with pytest.raises(cnm.InputError, match="disk filled up"):
            cnm.CNM(5).fit(waves(), store=path, overwrite=True)
    assert file_hashes(tmp_path) == before


def test_a_run_stranded_between_the_two_renames_is_put_back(store, tmp_path):
    cnm.CNM(4).fit(waves(), store=store)
    partial = tmp_path / "run.zarr.partial"
    partial.mkdir()
    (partial / "lock").touch()
    os.rename(store, partial / "replaced")
    with pytest.raises(cnm.InputError, match="unfinished"):
        cnm.CNM.load(store)
    with pytest.raises(cnm.InputError, match="exists"):
        cnm.CNM(5).fit(waves(), store=store)
    assert cnm.CNM.load(store).n_clusters == 4


def test_a_second_writer_is_refused(store):
    with workspace(store), pytest.raises(cnm.InputError, match="Another process"):
        cnm.POD().fit(waves(), store=store)


def test_a_half_copied_store_is_noticed(store):
    cnm.CNM(4).fit(waves(), store=store)
    (store / "centroids" / "u" / "0.0.0").unlink()
    with pytest.raises(cnm.InputError, match="centroids/u has 0 of 1 chunks"):
        cnm.CNM.load(store)


def test_a_model_whose_store_was_overwritten_says_so(store):
    model = cnm.CNM(4).fit(waves(), store=store)
    cnm.CNM(4).fit(waves(seed=1), store=store, overwrite=True)
    for use in (model.simulate, lambda: model.inertia_, lambda: model.mean_):
        with pytest.raises(cnm.InputError, match="overwritten"):
            use()


def test_no_output_goes_inside_another_store(source):
    with pytest.raises(cnm.InputError, match="inside the store"):
        cnm.POD().fit(waves()).save(source / "run.zarr")


def test_interval_coordinates_are_stored_as_text(store):
    binned = waves().groupby_bins("x", [-1, 1, 4]).mean()
    assert cnm.POD().fit(binned, store=store).mean_.x_bins.values.tolist() == ["(-1, 1]", "(1, 4]"]
