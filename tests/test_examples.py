"""The worked examples run as they are printed, and do what their text says.

With REDRAW=1 in the environment, the pictures that they draw replace those in docs/examples/.
"""

import os
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.test_manual import ROOT, examples, run_command

FOLDER = ROOT / "docs" / "examples"


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Gives a function that runs a page, and returns the names that its code has defined."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        page, names = FOLDER / name, {}
        for language, code in examples(page):
            if language == "python":
                exec(code, names)
            else:
                for line in code.replace("\\\n", "").splitlines():
                    run_command(line)
        pictures = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))
        assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
        for picture in pictures:
            if os.environ.get("REDRAW"):
                shutil.copy(picture, FOLDER)
            assert plt.imread(picture).shape == plt.imread(FOLDER / picture).shape
        return names

    yield run
    plt.close("all")


def test_a_flow_from_files_is_simulated_with_its_energy(follow, tmp_path):
    names = follow("flow.md")
    files = np.array([np.loadtxt(path, skiprows=1) for path in tmp_path.glob("solver/*")])
    simulated = names["fields"]["v"]
    assert simulated.shape == (2001, 41, 17)
    assert len(verdict := names["model"].verdict_) == 1 and "spectrum" in verdict[0]
    energy = files[..., 3].var(axis=0).mean()
    assert float(simulated.var("time").mean()) == pytest.approx(energy, rel=0.15)
    assert (tmp_path / "flow.gif").exists()


def test_the_planted_regimes_and_their_rain_are_found(follow):
    names = follow("regimes.md")
    assert names["agreement"] > 0.9 and names["analysis"]["is_clustered"]
    np.testing.assert_allclose(names["analysis"]["residence_time"], 1 / (0.15 * 0.75), rtol=0.3)
    rain, centroids = names["composite"]["rain"], names["model"].centroids_["slp"]
    assert np.corrcoef(rain.values.ravel(), centroids.values.ravel())[0, 1] < -0.8


def test_rare_events_are_forecast_better_than_by_the_plain_rivals(follow):
    names = follow("rare-events.md")
    assert 0.01 < names["skill"]["event_share"] < 0.05
    score = names["skill"]["brier_score"].mean("lead").to_series()
    assert score["model"] < score[["climatology", "persistence", "markov", "linear"]].min()
    chance = names["forecast"]["exceedance_so_far"].values
    assert chance[0] == 0 and chance[-1] > 0.5
