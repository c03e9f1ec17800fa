import math

import pytest

from jaxmc.partition.annealing import method


@pytest.fixture(autouse=True)
def ceiling(monkeypatch):
    """Mini-buckets would solve these small models, and hide a fault in annealing's own bounds."""
    real = method.mini_bucket_ceiling
    monkeypatch.setattr(method, "mini_bucket_ceiling", lambda *_: math.inf)
    return real
