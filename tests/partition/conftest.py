import math

import pytest

from jaxmc.partition import bidirectional


@pytest.fixture(autouse=True)
def ceiling(monkeypatch):
    """Mini-buckets would solve these small models, and hide a fault in annealing's own bounds."""
    real = bidirectional.mini_bucket_ceiling
    monkeypatch.setattr(bidirectional, "mini_bucket_ceiling", lambda *_: math.inf)
    return real
