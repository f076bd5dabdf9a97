import dask.array as da
import numpy as np
import pytest
import zarr

import cnm_dask as cnm
from tests.helpers import save, svd_energies, table, waves

DATASET = waves(20)[["u"]]
VALUES = DATASET.u.values


def written(path, write):
    write(path)
    return path


FORMS = {
    "dataset": lambda folder: DATASET,
    "data array": lambda folder: DATASET.u,
    "unnamed data array": lambda folder: DATASET.u.rename(None),
    "stacked": lambda folder: DATASET.stack(point=("y", "x")),
    "numpy": lambda folder: VALUES,
    "big-endian": lambda folder: VALUES.astype(">f8"),
    "dask": lambda folder: da.from_array(VALUES, chunks=(3, (2, 5), 4)),
    "zarr 2": lambda folder: save(DATASET, folder / "a.zarr", time=1),
    "zarr 3": lambda folder: written(
        folder / "a", lambda p: DATASET.to_zarr(p, consolidated=False)
    ),
    "bare zarr": lambda folder: written(folder / "a", lambda p: zarr.save_array(p, VALUES)),
    "npz": lambda folder: written(folder / "a.npz", lambda p: np.savez(p, data=VALUES, dt=0.5)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_pod(form, tmp_path):
    source = FORMS[form](tmp_path)
    pod = cnm.POD(time_dim=0 if form == "bare zarr" else None).fit(
        source, store=tmp_path / "run.zarr"
    )
    np.testing.assert_allclose(pod.energy_, svd_energies(table(DATASET))[:19], rtol=1e-9)
    np.testing.assert_allclose(pod.transform(source), pod.coefficients_, atol=1e-9)


def test_npz_gives_the_time_step(tmp_path):
    np.testing.assert_array_equal(
        cnm.POD().fit(FORMS["npz"](tmp_path)).coefficients_.time, DATASET.time
    )


def test_time_can_be_any_axis_of_a_bare_array():
    pod = cnm.POD(time_dim=-1).fit(np.moveaxis(VALUES, 0, -1))
    np.testing.assert_allclose(pod.mean_["data"], VALUES.mean(axis=0))


def test_undecoded_fill_values_and_packing_are_decoded():
    packed = (DATASET.u * 1000).round().astype("int16")
    packed[:, 0, 0] = -999
    packed.attrs = {"scale_factor": 0.001, "_FillValue": -999}
    mean = cnm.POD().fit(packed).mean_.u.values.ravel()
    assert np.isnan(mean[0])
    np.testing.assert_allclose(mean[1:], VALUES.mean(axis=0).ravel()[1:], atol=1e-3)


def test_a_glob_is_sorted_by_number(tmp_path):
    for number in (10, 2):
        np.savez(tmp_path / f"part{number}.npz", data=VALUES[:number], dt=1)
    trajectory = cnm.POD().fit(str(tmp_path / "part*.npz")).coefficients_.trajectory
    assert np.bincount(trajectory).tolist() == [2, 10]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_text("1,2,3"), "cannot be read"),
        (lambda path: np.savez(path, u=VALUES), "Which axis of 'u'"),
        (lambda path: np.savez(path, data=np.array([{}, {}])), "holds pickled objects"),
        (lambda path: np.savez(path, data=VALUES, dt=-1), "one positive number"),
    ],
)
def test_unusable_files(write, message, tmp_path):
    with pytest.raises(cnm.InputError, match=message):
        cnm.POD().fit(written(tmp_path / "a.npz", write))


def test_a_damaged_chunk_is_reported(tmp_path):
    source = save(DATASET, tmp_path / "a.zarr", time=5)
    (source / "u" / "1.0.0").write_bytes(b"cut short, but longer than a header")
    with pytest.raises(cnm.InputError, match=r"chunk of 'u'.* cannot be read"):
        cnm.POD().fit(source)


def test_the_path_of_one_array_keeps_its_names_and_packing(tmp_path):
    encoding = {"u": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -1}}
    DATASET.transpose(..., "time").to_zarr(tmp_path / "a.zarr", encoding=encoding, zarr_format=2)
    mean = cnm.POD().fit(tmp_path / "a.zarr" / "u").mean_.u
    np.testing.assert_allclose(mean, VALUES.mean(axis=0), atol=1e-3)
