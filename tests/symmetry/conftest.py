import sys

import pytest

from jaxmc.symmetry import find as automatic


@pytest.fixture
def uncached():
    """For tests that change how the search runs."""
    automatic._searched.cache_clear()
    yield
    automatic._searched.cache_clear()


@pytest.fixture
def without_igraph(uncached, monkeypatch):
    monkeypatch.setitem(sys.modules, "igraph", None)
