"""The command as a process: what it imports, and what it keeps between runs."""

import os
import subprocess
import sys

import pytest

import jaxmc
from jaxmc.cli import options
from jaxmc.marginal.marginals import METHODS as MARGINAL_METHODS
from jaxmc.partition.log_partition import METHODS as LOG_Z_METHODS
from jaxmc.sampling.observables import OBSERVERS

pytestmark = pytest.mark.slow

ANNEAL = "logz ising:4x4 --beta 0.1 --method anneal"


def command(line, cache, *flags):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment.pop("TF_CPP_MIN_LOG_LEVEL", None)
    words = [sys.executable, *flags, "-m", "jaxmc", *line.split()]
    environment["XDG_CACHE_HOME"] = str(cache)
    return subprocess.run(words, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("line", ["--help", "sweep --help"])
def test_help_imports_neither_jax_nor_numpy(line, tmp_path):
    done = command(line, tmp_path, "-X", "importtime")
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "Usage" in done.stdout
    assert imported & {"typer", "jax", "numpy"} == {"typer"}


def test_the_help_lists_what_the_library_offers():
    assert tuple(LOG_Z_METHODS) == options.LOG_Z_METHODS
    assert ("auto", *MARGINAL_METHODS) == options.MARGINAL_METHODS
    assert tuple(OBSERVERS) == options.OBSERVERS


def test_a_repeated_command_reads_its_programs_and_gives_the_same_answer(tmp_path):
    first = command(ANNEAL, tmp_path)
    programs = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-cache")}
    second = command(ANNEAL, tmp_path)
    assert programs
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-cache")} == programs
    assert "certified" in first.stdout
    assert (second.stdout, second.stderr) == (first.stdout, "")


def test_it_runs_where_no_cache_can_be_made(tmp_path):
    (tmp_path / "file").touch()
    done = command("info missing.uai", tmp_path / "file")
    assert (done.returncode, done.stderr) == (2, "error: missing.uai: No such file or directory\n")


def test_the_package_lists_its_names_and_has_no_others():
    assert "sample" in dir(jaxmc)
    with pytest.raises(AttributeError, match="no attribute 'smaple'"):
        _ = jaxmc.smaple
