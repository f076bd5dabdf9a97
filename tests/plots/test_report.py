import re
from html import unescape

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure

import cnm_dask as cnm
from cnm_dask.plots.contents import sections
from tests.helpers import waves


def drawn(plot, model, **options):
    ax = Figure().subplots()
    assert plot(model, ax, **options) is ax
    return ax


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(6, 2).fit(waves())


def test_curves_show_the_stored_measures(model):
    ax = drawn(cnm.plots.autocorrelation, model)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), model.validation_.autocorrelation_data)
    assert ax.get_xlabel() == "lag [s]"


def test_the_transition_matrix_has_a_column_for_each_origin():
    model = cnm.CNM(3).fit(np.tile(np.eye(3), (9, 1)))
    matrix = drawn(cnm.plots.transition_matrix, model).images[0].get_array().filled(0)
    assert matrix.tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0]]


def test_a_map_has_x_across_whatever_the_axis_order():
    ax = drawn(
        cnm.plots.mean_field, cnm.POD().fit(waves().transpose("x", "time", "y")), variable="v"
    )
    assert isinstance(ax.collections[0], QuadMesh)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [m]", "y")
    assert ax.figure.axes[1].get_ylabel() == "v [m/s]"


def test_a_line_a_slice_and_a_mesh():
    line = drawn(cnm.plots.mean_field, cnm.POD().fit(waves().isel(y=0)))
    np.testing.assert_allclose(line.lines[0].get_ydata(), waves().u[:, 0].mean("time"))

    volume = waves().u * xr.DataArray(np.arange(5.0), dims="z")
    for at, factor in ((None, 2), ({"z": 4}, 4)):
        shown = drawn(cnm.plots.mean_field, cnm.POD().fit(volume), at=at).collections[0].get_array()
        np.testing.assert_allclose(shown, factor * waves().u.mean("time"))

    mesh = waves().stack(point=("y", "x")).reset_index("point").expand_dims(component=2, axis=-1)
    points = drawn(cnm.plots.mode_field, cnm.POD().fit(mesh), mode=1).collections[0]
    assert isinstance(points, PathCollection)
    np.testing.assert_array_equal(points.get_offsets(), np.column_stack([mesh.x, mesh.y]))


def test_the_page_stands_alone_leads_with_the_verdict_and_escapes_text(tmp_path):
    name = '<img src=x>"$\\nope{$'
    dataset = waves()[["u"]].rename(u=name)
    dataset[name].attrs["units"] = "<b>$\\bad$"
    dataset.time.attrs["units"] = "<script>"
    model = cnm.CNM(5, 2).fit(dataset)
    model.select([4, 5], [1, 2])
    model.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "_img src=x_" in page and "&lt;script&gt;" in page
    assert not re.search("<img src=x|<b>|<script|http", re.sub('base64,[^"]*', "", page))
    assert page.index('<p class="verdict">') < page.index("<table") < page.index("<figure")
    assert page.count("<img") == page.count("<figcaption>") == 16
    assert page.count('src="data:image/png') == 15 and page.count('src="data:image/gif') == 1


def test_a_single_signal_and_the_shortest_record_can_be_reported(tmp_path):
    cnm.CNM(2).fit(np.array([0.0, 1, 0])).report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<figure>") == 8


def test_the_checks_of_the_papers_network_stand_beside_those_of_other_dynamics(
    model, tmp_path, monkeypatch
):
    monkeypatch.setattr("cnm_dask.plots.report.sections", lambda run, network: [])
    chain = cnm.CNM(6, 2, dynamics="markov").fit(waves())
    chain.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    cells = re.findall(r"[✓✗] (good|not good):</strong> (.*?)</td>", unescape(page))
    for fitted, column in ((chain, cells[::2]), (model, cells[1::2])):
        checks = fitted._fitted.checks
        assert column == [("good" if c.is_good else "not good", c.figure) for c in checks]
    assert {mark for mark, _ in cells} == {"good", "not good"}


def test_what_would_be_empty_is_left_out():
    record = waves(90).assign(a=0 * waves(90).u + 1, b=np.nan * waves(90).u)
    model = cnm.CNM(4, variables=["a", "u"], threshold=1e3).fit(record.isel(time=slice(60)))
    model.skill(record.isel(time=slice(60, None)), 2, forecasts=5)
    model.composite(record[["b", "v"]])
    text = " ".join(p.caption for _, panels in sections(model._fitted, None) for p in panels)
    assert "mean of u" in text and "mean of a" not in text
    assert "how v departs" in text and "how b departs" not in text
    assert "error of forecasts" in text and "probability of the event" not in text


def test_a_centroid_can_be_drawn_as_an_anomaly(model):
    ax = drawn(cnm.plots.centroid_field, model, cluster=2, anomaly=True)
    expected = waves().u[model.labels_.values == 2].mean("time") - waves().u.mean("time")
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-12)


def test_maps_give_each_cluster_its_share_of_the_time_and_not_of_the_snapshots():
    times = [0.0]
    while times[-1] < 200:
        times.append(times[-1] + (0.125 if times[-1] % 20 < 10 else 0.25))
    values = (np.array(times) % 20 < 10)[:, None] * np.arange(1.0, 7)
    model = cnm.CNM(2).fit(xr.DataArray(values, {"time": times}, ("time", "x"), "u"))
    titles = [axes.get_title() for axes in np.ravel(cnm.plots.centroid_maps(model))]
    shares = [float(re.search(r"([\d.]+)%", title)[1]) for title in titles]
    assert shares == pytest.approx([50, 50], abs=1)
