import gc
import json
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing and compiling take most of the time. Neither needs source locations, and both make many
# objects that live to the end.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
# Each part of a compiled program maps memory, and XLA crashes at Linux's limit of 65,530 maps.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public model files are absent from ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def answers(shared_data):
    return {case["name"]: case for case in json.loads((shared_data / "answers.json").read_text())}


@pytest.fixture(scope="module", autouse=True)
def room_for_more_programs():
    """Drop the compiled programs of earlier modules before the memory maps run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
