"""GRIB messages that cfgrib alone would drop, mix or refuse."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask.data.earlier_reading import reading_of
from tests.data.reading import U, V, assert_read, read

pytestmark = pytest.mark.usefixtures("here")
STEPS = range(3)
A = U[:3]
B = V[:3]


def write(path, values, sample="regular_ll_sfc_grib2", **keys):
    """Append a message."""
    import eccodes

    message = eccodes.codes_grib_new_from_samples(sample)
    for key, value in ({"Ni": 3, "Nj": 2, "bitsPerValue": 24} | keys).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, values)
    with open(path, "ab") as file:
        eccodes.codes_write(message, file)
    eccodes.codes_release(message)


def write_member(path, values, number, **keys):
    keys |= {"localDefinitionNumber": 1, "stream": "enfo", "type": "pf" if number else "cf"}
    write(path, values, "regular_ll_sfc_grib1", **keys, number=number, shortName="2t")


@pytest.mark.parametrize("file", ["{step}.grib", "{kind}.grib", "{kind}{step}.grib"])
def test_one_name_on_two_kinds_of_level_is_two_variables(file):
    for step in STEPS:
        keys = {"shortName": "t", "step": step}
        write(file.format(kind="a", step=step), B[step], typeOfLevel="surface", **keys)
        write(file.format(kind="b", step=step), A[step], "regular_ll_pl_grib2", level=500, **keys)
    fields = read("*.grib").fields
    assert [field.name for field in fields] == ["t", "t_surface"]
    np.testing.assert_allclose(
        [field.parts[0][2].values.ravel() for field in fields], [A[2], B[2]], atol=1e-5
    )


def test_parameters_without_a_name_stay_apart():
    for step, (number, values) in product(STEPS, {250: A, 251: B}.items()):
        write("a.grib", values[step], parameterCategory=19, parameterNumber=number, step=step)
    assert_read("a.grib", np.c_[A, B], names="unknown,unknown_0_19_251")


def test_two_accumulations_stay_apart():
    for step in STEPS:
        write("a.grib", A[step], shortName="tp", stepRange=f"0-{step + 2}")
        write("a.grib", B[step], shortName="tp", stepRange=f"{step + 1}-{step + 2}")
    assert_read("a.grib", np.c_[A, B], names="tp,tp_recent")


def test_an_earlier_store_keeps_the_first_accumulation_of_each_time():
    for step, start in enumerate((0, 1, 2)):  # as in GFS, the two are the same at first
        write("a.grib", A[step], shortName="tp", stepRange=f"{start}-{step + 1}")
        write("a.grib", B[step], shortName="tp", stepRange=f"0-{step + 1}")
    with reading_of({"reading": 2}):
        assert_read("a.grib", A, variables=["tp"])


@pytest.mark.parametrize("file", ["{step}.grib", "{is_later}.grib"])
def test_a_field_that_only_later_files_have_does_not_take_the_place_of_another(file):
    for step in range(4):
        path = file.format(step=step, is_later=step > 1)
        write(path, U[step], shortName="t", typeOfLevel="surface", step=step)
        if step > 1:
            write(path, V[step], "regular_ll_pl_grib2", shortName="t", level=500, step=step)
    assert_read("*.grib", U[:4], variables=["t" if "step" in file else "t_surface"])


def test_a_repeated_message_is_named(caplog):
    for step in (*STEPS, 1):
        write("a.grib", A[step], shortName="2t", step=step)
    assert_read("a.grib", A)
    assert "1 of the 4 messages of t2m of a.grib" in caplog.text


def test_what_the_first_step_lacks_is_named_and_can_be_had():
    for step in STEPS:
        write(f"f{step}.grib", A[step], shortName="2t", step=step)
        if step:
            write(f"f{step}.grib", B[step], shortName="tp", stepRange=f"0-{step}")
    with pytest.raises(cnm.InputError, match="leave out the files that lack it"):
        read("f*.grib", variables=["tp"])
    assert read("f[12].grib", variables=["tp"]).count == 2


@pytest.mark.parametrize("file", ["all.grib", "{is_perturbed}.grib"])
def test_the_control_forecast_is_a_member(file):
    for number, step in product(range(3), STEPS):
        path = file.format(is_perturbed=number > 0, step=step)
        write_member(path, A[step] + number, number, step=step)
    snapshots = assert_read("*.grib", np.r_[A, A + 1, A + 2])
    np.testing.assert_array_equal(snapshots.timeline.member, np.repeat(range(3), 3))


def test_the_advice_for_forecasts_makes_each_member_of_each_start_a_trajectory():
    for number, start, step in product((0, 1), (0, 1), STEPS):
        write_member(
            "a.grib", A[step] + 2 * number + start, number, dataTime=100 * start, step=step
        )
    with pytest.raises(cnm.InputError, match="`time_dim='step'` and `ensemble_dim='time'`"):
        read("a.grib")
    rows = np.vstack([A + offset for offset in range(4)])
    snapshots = assert_read("a.grib", rows, time_dim="step", ensemble_dim="time")
    assert snapshots.timeline.trajectory[-1] == 3


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_cut_message_is_refused_wherever_it_lies(goes_on):
    write("a.grib", A[0], step=0)
    write("a.grib", A[1], step=1)
    Path("a.grib").write_bytes(Path("a.grib").read_bytes()[:-9])
    for step in (2, 3) if goes_on else ():
        write("a.grib", U[step], step=step)
    with pytest.raises(cnm.InputError, match="cut short"):
        read("a.grib")
