"""What a fit would be given, without the cost of fitting it."""

import pickle

import numpy as np

from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources

U, V = np.random.default_rng(0).standard_normal((2, 12, 6)).round(3)
TIMES = 0.25 * np.arange(1, 13)
HOURS = np.datetime64("2021-03-12T18") + np.arange(12) * np.timedelta64(1, "h")
MONTHS = np.arange("2019-07", "2020-07", dtype="M8[M]")
X, Y = np.repeat([0.5, 1.5], 3), np.tile([1.0, 2.0, 3.0], 2)


def read(source, **settings):
    return prepare(open_sources(source, settings.get("time_dim")), Excerpt(**settings))


def rows_of(snapshots):
    """As a worker reads them, with all variables side by side."""

    def rows(part):
        values = pickle.loads(pickle.dumps(part)).transpose(snapshots.time_dim, ...).values
        return values.reshape(len(values), -1)

    return np.hstack([np.vstack([*map(rows, field.parts)]) for field in snapshots.fields])


def assert_read(source, rows, stamps=None, names=None, **settings):
    snapshots = read(source, **settings)
    np.testing.assert_allclose(rows_of(snapshots), rows, atol=1e-5)
    if stamps is not None:
        np.testing.assert_array_equal(snapshots.timeline.stamps, stamps)
    if names is not None:
        assert [field.name for field in snapshots.fields] == names.split(",")
    return snapshots


def write_table(path, header, *columns, separator=","):
    lines = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    with open(path, "w", encoding="utf-8") as file:
        file.write(header + "\n" + "\n".join(lines) + "\n")
