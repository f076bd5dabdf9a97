import pytest

from cnm_dask.data import sources
from cnm_dask.data.accounting import is_audited
from cnm_dask.data.formats import registry


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Runs the test in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def every_reader_states_an_inventory(monkeypatch):
    """Whatever format a test of the data opens, its reader must account for all that it holds."""

    def open_paths(kind, *arguments):
        opened = registry.open_paths(kind, *arguments)
        for source in opened:
            assert is_audited(source.dataset), f"The reader of {kind} states no inventory."
        return opened

    monkeypatch.setattr(sources, "open_paths", open_paths)
