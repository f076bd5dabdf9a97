"""The check after reading, tried on readers that lose something."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.accounting import UNEXPLAINED, Count, with_inventory
from cnm_dask.data.formats import registry
from cnm_dask.data.roles.role import WORDS, with_unread
from tests.data.reading import TIMES, U, V


@pytest.fixture
def inspect_with(here, monkeypatch):
    """Inspects a file of u and v at 12 steps, whose reader applies `change` to what it has read."""
    np.savez("flow.npz", u=U, v=V)

    def inspect(change, left_out=None, **settings):
        def read(path, time_dim):
            arrays = np.load(path)
            fields = {name: (("time", "x"), values) for name, values in arrays.items()}
            record = change(xr.Dataset(fields, {"time": TIMES}))
            steps = Count(len(arrays["u"]), "time", left_out or {})
            return with_inventory(record, arrays.files, steps=steps)

        monkeypatch.setitem(registry._READERS, "npz", read)
        return cnm.inspect("flow.npz", **settings)

    return inspect


def test_a_reader_that_loses_nothing_passes_in_silence(inspect_with, caplog):
    assert inspect_with(lambda record: record).variables == ["u", "v"]
    assert not caplog.text


def test_a_variable_that_is_dropped_without_a_reason_is_named(inspect_with, caplog):
    reading = inspect_with(lambda record: record.drop_vars("v"))
    assert tuple(reading.roles.loc["v"]) == UNEXPLAINED
    assert "could not be read: 'v'" in caplog.text


def test_a_variable_that_is_dropped_with_a_reason_keeps_it(inspect_with, caplog):
    reading = inspect_with(lambda record: with_unread(record.drop_vars("v"), {"v": WORDS}))
    assert tuple(reading.roles.loc["v"]) == WORDS
    assert not caplog.text


@pytest.mark.parametrize("steps", [range(11), [*range(12), 11]])
def test_lost_or_invented_steps_are_refused(inspect_with, steps):
    with pytest.raises(cnm.InputError, match=f"lists 12 steps, but {len(steps)} were read"):
        inspect_with(lambda record: record.isel(time=list(steps)))


def test_steps_that_are_left_out_are_warned_of_whatever_variables_are_chosen(inspect_with, caplog):
    left_out = {"the solver was stopped": 2}
    reading = inspect_with(lambda record: record.isel(time=slice(10)), left_out, variables="u")
    assert reading.roles.role["2 of the 12 steps of flow.npz"] == "omitted"
    assert "the solver was stopped: 2 of the 12 steps of flow.npz." in caplog.text
