import os

import pytest


@pytest.fixture(autouse=True)
def unflushed(monkeypatch):
    """Flushing guards against a power cut, which no test can see, and a cycle waits for it many times."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
