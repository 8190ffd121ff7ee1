import pytest

from parsmenkf.formats.observations import read


@pytest.fixture
def common(team, tmp_path, monkeypatch):
    """One folder for all ranks, which share a file however small it is."""
    monkeypatch.setattr(read, "SMALL_FILE", 0)
    yield team.broadcast(tmp_path)
    team.barrier()
