"""The scripts run only before a release, so a renamed internal must show here."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(path.relative_to(ROOT) for path in (ROOT / "experiments").rglob("*.py"))
OF_OTHER_EXTRAS = {"dimod", "nbformat", "peapods", "thrml"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [".".join(path.with_suffix("").parts) for path in SCRIPTS])
def test_a_script_finds_all_that_it_imports(name):
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name not in OF_OTHER_EXTRAS:
            raise
        pytest.skip(f"{error.name} is not installed")
