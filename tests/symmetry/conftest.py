import sys

import pytest

from jaxmc.symmetry import kinds


@pytest.fixture
def uncached():
    """For tests that change how the search runs."""
    kinds._finished_search.cache_clear()
    yield
    kinds._finished_search.cache_clear()


@pytest.fixture
def without_igraph(uncached, monkeypatch):
    monkeypatch.setitem(sys.modules, "igraph", None)
